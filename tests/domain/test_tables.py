import codecs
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
