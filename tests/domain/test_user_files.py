import bz2
import gzip
import io
import lzma
import pickle
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

from apm_fem import InputError
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.tables import read_table
from apm_fem.domain.user_files import CASE_FILE, reading

TABLE = b"x,y\n1,2\n3,4\n"


def zipped(*names):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        for name in names:
            file.writestr(name, b"\n" + TABLE)
    return archive.getvalue()


def saved(save):
    file = io.BytesIO()
    save(file, np.eye(2))
    return file.getvalue()


def read_case(path):
    with reading(path, CASE_FILE) as content:
        try:
            tomllib.loads(content.decode(errors="replace"))
        except tomllib.TOMLDecodeError:
            raise InputError("It is not valid TOML.") from None


READERS = {
    "mesh": read_mesh,
    "table": lambda path: read_table(path, ["x", "y"]),
    "case file": read_case,
}
# What the refusal says, the content, and the reader that takes it.
FILES = [
    ("gmsh mesh,", (ROOT / "meshes" / "square_unstructured.msh").read_bytes(), "mesh"),
    ("FreeFem.. mesh", b"4 2 0\n0 0 1\n1 0 1\n1 1 1\n0 1 1\n1 2 3 0\n1 3 4 0\n", "mesh"),
    ("a table", TABLE, "table"),
    ("a table", b"# x y z\n1 2 3\n4 5 6\n", "table"),
    ("a table", "x;y\r\n1,5;2\r\n3;4\r\n".encode("utf-16"), "table"),
    ("case file", (ROOT / "examples" / "band.toml").read_bytes(), "case file"),
    (r"\(\.geo\).*gmsh -2", (ROOT / "meshes" / "rhombus.geo").read_bytes(), None),
    (r"\.edp", b"// square\nmesh Th = square(4, 4);\n", None),
    ("format 1", b"$NOD\n1\n1 0 0 0\n$ENDNOD\n", None),
    ("unknown format", b"$MeshFormat\n5.0 0 8\n$EndMeshFormat\n", None),
    ("SU2", b"NDIME= 2\nNELEM= 1\n5 0 1 2 0\n", None),
    (r"\.unv", b"    -1\n  2411\n 1 1 1 11\n 0.0 0.0 0.0\n", None),
    ("Medit", b" MeshVersionFormatted 2\n Dimension\n 3\n Vertices\n2\n0 0 0 1\n1 0 0 1\n", None),
    ("XDMF", b'<?xml version="1.0"?>\n<Xdmf Version="3.0">', None),
    ("HDF5", b"\x89HDF\r\n\x1a\n\0\0", None),
    ("VTK", b"# vtk DataFile Version 2.0\nmesh\nASCII\n", None),
    ("VTK", b'<VTKFile type="UnstructuredGrid">', None),
    ("STL", b"solid Created by Gmsh\nfacet normal 0 0 1\n", None),
    ("STL", bytes(80) + b"\1\0\0\0" + bytes(50), None),
    ("gzip.*Unpack", gzip.compress(TABLE), None),
    ("bzip2", bz2.compress(TABLE), None),
    ("xz", lzma.compress(TABLE), None),
    ("a zip", zipped("t.csv"), None),
    ("xlsx", zipped("[Content_Types].xml", "xl/workbook.xml"), None),
    (r"\.npy", saved(np.save), None),
    (r"\.npz", saved(np.savez), None),
    ("pickle", pickle.dumps(np.eye(2)), None),
    ("Python script", (ROOT / "examples" / "smooth_start.py").read_bytes(), None),
]


@pytest.mark.parametrize(("kind", "content", "own"), FILES, ids=[file[0] for file in FILES])
def test_a_refusal_names_what_the_file_is(kind, content, own):
    Path("input").write_bytes(content)
    for role in READERS.keys() - {own}:
        with pytest.raises(InputError, match=f"^input: It is .*{kind}") as refusal:
            READERS[role](Path("input"))
        assert f"a {role}." in str(refusal.value)


@pytest.mark.parametrize("role", READERS)
def test_a_folder_is_named(role):
    with pytest.raises(InputError, match=f"It is a folder, not a {role}"):
        READERS[role](Path())


@pytest.mark.parametrize(
    ("role", "content", "cause"),
    [
        ("table", b"beta = 0.75\nx y\n1 2\n3 4\n5 six\n", "Line 5"),
        ("table", b"beta = 0.75\nx y\n1 two\n", "Line 3"),
        ("case file", b"vary = [\n1, 2,\n3, 4,\n", "not valid TOML"),
        ("mesh", b"Dear colleague,\n", "not a gmsh mesh"),
    ],
)
def test_a_faulty_file_of_the_right_kind_keeps_its_own_complaint(role, content, cause):
    Path("input").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        READERS[role](Path("input"))
