import codecs
import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apm_fem import InputError
from apm_fem.domain.tables import read_table

CLEAN = "x,y\n1.5,-2\n3,4e-1\n"
TABLES = {
    "mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": b"x,y\r\n1.5,-2\r\n3,4e-1",
    "case and order": b"Y,label,X\n-2,a,1.5\n4e-1,b,3\n",
    "spaces and empty rows": b"\n x , y \n\n 1.5 , -2 \n,\n3,4e-1\n\n",
    "title": "Points x, y of caf\xe9 3\n\nx,y\n1.5,-2\n3,4e-1\n".encode("cp1252"),
    "semicolons": b"sep=;\nx;y;\n1,5;-2;\n3;4e-1;\n",
    "whitespace": b"#  x    y\n 1.5\t-2\n   3 4e-1\n",
    "quotes and index": '"","x","y"\n"0","1.5","\u22122"\n"1","3","4e-1"\n'.encode(),
    "paraview": b'"rho","Points:0","Points:1","Points:2"\n7,1.5,-2,0\n7,3,0.4,0\n',
    "paraview's spreadsheet": b"Point ID,Points_0,Points_1,Points_2,Points_Magnitude,P_0\n"
    b"0,1.5,-2,0,2.5,1\n1,3,0.4,0,3,1\n",
    "paraview with arrays x and y": b'"x","y","Points:0","Points:1"\n1.5,-2,0,0\n3,0.4,1,1\n',
    "gnuplot's set table": b'\n# Surface 0 of 1 surfaces\n\n# Curve title: "f(x,y)"\n\n'
    b"# IsoCurve 0, 1 points\n# x y z type\n1.5 -2  0 i\n\n"
    b"# IsoCurve 1, 1 points\n# x y z type\n 3 0.4  9 o\n\n",
    "gnuplot's marks without a name": b"# x y\n1.5 -2  i\n\n\n3 0.4  o\n",
    "numbered columns": b"# 1:x 2:y\n1.5\t-2\t\n3\t0.4\t\n",
    "labelled header, remarks": b"# columns: x, y\n1.5 -2 # first\n3 0.4\n",
    "list as a header": b"# ['x', 'y']\n1.5,-2\n3,0.4\n",
    "any mark of a comment": b"$ x, y\n1.5 -2\n3 0.4\n",
    "two files joined": b"x,y\n1.5,-2\nx,y\n3,0.4\n",
    "pandas with spaces": b" x y\n0 1.5 -2.0\n1 3.0 0.4\n",
    "pandas printed": b"     x    y\n0  1.5 -2.0\n1  3.0  0.4",
    "markdown": b"|    |   x |    y |\n|---:|----:|-----:|\n|  0 | 1.5 | -2   |\n|  1 | 3   |  0.4 |",
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(name):
    Path("t.csv").write_bytes(TABLES[name])
    assert read_table(Path("t.csv"), ["x", "y"]).tolist() == [[1.5, -2], [3, 0.4]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,5,2,5\n", "Line 2 has 4 values.*Decimal commas"),
        ("x;y\n1.234;2,5\n", "thousands"),
        ("x,y\n1,2\n3,n/a\n", "Line 3 has 'n/a' in the column y"),
        ("x,y\n1,\n", "Line 2"),
        ("x,y\n# remark\n#DIV/0!,2\n", "Line 3"),
        ("x,y,X\n1,2,3\n", "one column x"),
        ("1,2\n3,4\n", "no header"),
        ("", "no header"),
        ("x,y\n", "no rows"),
        ("x y\n0 0 7\n1 0 7\n", "Line 2 has 3 values"),
        ("# x y\n1,2\n3 4\n", "Line 3"),
        ("# x y type\n1 2 i\n2 0 u\n", "line 3, gnuplot marks the point as undefined"),
        ("# f(x,y)\n1 2 3\n", "needs one column x"),
    ],
)
def test_ambiguous_tables_name_the_cause(text, cause):
    Path("t.csv").write_text(text)
    with pytest.raises(InputError, match="t.csv: .*" + cause):
        read_table(Path("t.csv"), ["x", "y"])


@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("  ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_table_round_trip(rows, style, encoding, end):
    lines = [style[0].join(map(str, row)).replace(".", style[1]) for row in [("x", "y"), *rows]]
    Path("t.csv").write_bytes(end.join(lines).encode(encoding))
    assert np.array_equal(read_table(Path("t.csv"), ["x", "y"]), rows)


@pytest.mark.parametrize("comments", ["# ", "#", "", "% ", "// ", "! "])
def test_savetxt_with_any_header_and_delimiter(comments):
    table, names = np.array([[1, 2, -3], [0.5, 1e-7, 4]]), ["x", "y", "H_1"]
    delimiters = [" ", ",", ", ", ";", "\t", " | ", " & ", ":"]
    for between, delimiter, form in itertools.product(delimiters, delimiters, ["%.18e", "%g"]):
        header, footer = "t = 5, 2 rows\n" + between.join(names), "end" if comments else ""
        np.savetxt("t.txt", table, form, delimiter, "\n", header, footer, comments)
        assert np.array_equal(read_table(Path("t.txt"), names), table), (between, delimiter)
