"""What a user's file really is, so that a refusal can say so."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from apm_fem.domain.text_files import decode, naming, read_bytes
from apm_fem.errors import InputError


class Role(NamedTuple):
    """What a file can be to this package, and how to make one."""

    name: str
    advice: str


class Kind(NamedTuple):
    name: str
    pattern: str  # matches from the file's start
    role: Role | None = None
    advice: str = ""


MESH = Role(
    "a mesh", "Save the triangles in gmsh's format 4.1 or 2.2, or with FreeFem++'s savemesh."
)
TABLE = Role("a table", "Save the columns as text (CSV), under a line with their names.")
CASE_FILE = Role("a case file", "Write TOML, with lines like beta = 0.75.")

_UNPACK = "Unpack it first."
_BINARY_KINDS = [
    Kind("a gzip archive", r"\x1f\x8b", advice=_UNPACK),
    Kind("a bzip2 archive", r"BZh\d1AY", advice=_UNPACK),
    Kind("an xz archive", r"\xfd7zXZ", advice=_UNPACK),
    Kind("a zstd archive", r"\x28\xb5\x2f\xfd", advice=_UNPACK),
    Kind("a 7z archive", r"7z\xbc\xaf", advice=_UNPACK),
    Kind("a tar archive", r".{257}ustar[\0 ]", advice=_UNPACK),
    Kind("an Excel workbook (xlsx)", r"PK\x03\x04.*xl/(workbook|worksheets)"),
    Kind("an OpenDocument file (ods)", r"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis"),
    Kind("a NumPy archive (.npz)", r"PK\x03\x04.{26}[^\0]{1,200}\.npy"),
    Kind("a zip archive", r"PK\x03\x04", advice=_UNPACK),
    Kind("an Excel workbook (xls) or another Office file", r"\xd0\xcf\x11\xe0"),
    Kind("a NumPy array (.npy)", r"\x93NUMPY"),
    Kind("a MATLAB file (.mat)", r"MATLAB \d\.\d MAT-file"),
    Kind("an HDF5 file, as XDMF, MED and netCDF use", r"\x89HDF"),
    Kind("a netCDF or Exodus file", r"CDF[\x01\x02\x05]"),
    Kind("a Parquet file", r"PAR1\x15"),
    Kind("a Python pickle", r"\x80[\x02-\x05][\x95c}\](]"),
    Kind("a PDF document", r"%PDF-"),
    Kind("a picture", r"\x89PNG|\xff\xd8\xff|GIF8[79]a"),
    Kind("a binary Medit mesh (.meshb)", r"\x01\0\0\0[\x01-\x04]\0\0\0\x03\0\0\0"),
]

_LINES = r"(?:[^\n]*\n)*?[ \t]*"  # leads to the start of any line
_NUMBER = r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?"
_SETTING = r"(?:\s*(?:#[^\n]*|\[[\w.-]+\])\n)*+\s*[\w-]+[ \t]*=[ \t]*[^\s;,][^\n]*\n"
_GMSH = r"\s*(?:\$Comments.*?\$EndComments\s*)?\$MeshFormat\s+"
GMSH_MESH = Kind("a gmsh mesh", _GMSH + r"(?:[23](?:\.\d)?|4(?:\.[01])?)\s", MESH)
# The counts of vertices, triangles and border edges, and then a vertex with its label.
FREEFEM_MESH = Kind(
    "a FreeFem++ mesh",
    rf"\s*(\d+)[ \t]+(\d+)[ \t]+\d+[ \t]*\n\s*(?:{_NUMBER}[ \t]+){{2}}-?\d+[ \t]*\n",
    MESH,
)
_TEXT_KINDS = [
    GMSH_MESH,
    Kind("a gmsh mesh of format 1", r"\s*\$NOD\s"),
    Kind("a gmsh mesh of an unknown format", _GMSH),
    Kind("a Medit mesh (.mesh)", _LINES + r"MeshVersionFormatted\s"),
    Kind("an XDMF file", r"\s*<.*<Xdmf|\s*<Xdmf"),
    Kind("a VTK file", r"\s*# vtk DataFile|\s*<.*<VTKFile|\s*<VTKFile"),
    Kind("a DOLFIN XML mesh", r"\s*<.*<dolfin"),
    Kind("a web page", r"(?i:\s*<(?:!doctype html|html))"),
    Kind("an XML file", r"\s*<\?xml"),
    Kind("an STL surface", r"\s*solid\b[^\n]*\s+facet\s"),
    Kind("a PLY surface", r"ply\nformat "),
    Kind("a STEP geometry", r"ISO-10303-21;"),
    Kind("an Abaqus mesh (.inp)", _LINES + r"(?i:\*node)\b"),
    Kind("a universal mesh file (.unv)", r"\s*-1\s+(?:151|164|2411|2420)\s"),
    Kind("an SU2 mesh", _LINES + r"NDIME="),
    Kind("a Nastran mesh (.bdf)", _LINES + r"GRID[*, ] *\d+[, ]"),
    Kind("a Git LFS pointer", r"version https://git-lfs", advice="Fetch the file: git lfs pull."),
    Kind("a JSON file", r'\s*(?:\[\s*)?\{\s*"'),
    Kind(
        "a gmsh script (.geo)",
        _LINES + r"(?:SetFactory\s*\(|(?:Point|Rectangle|Disk)\s*\([^)\n]*\)\s*=\s*\{)",
        advice="Mesh it with gmsh -2, and give the .msh file as --mesh.",
    ),
    Kind("a FreeFem++ script (.edp)", _LINES + r"(?:mesh\s+\w+\s*=|border\s+\w+\s*\(|fespace\s)"),
    Kind("a Python script", _LINES + r"(?:import \w[\w., ]*\n|from [\w.]+ import |def \w+\()"),
    FREEFEM_MESH,
]
# These bear no mark, and one file can look like both.
_PLAIN_KINDS = [
    Kind("a case file (TOML)", rf"{_SETTING}(?:{_SETTING}|\s*\Z|(?<=\[\n))", CASE_FILE),
    Kind(
        "a table",
        _LINES + rf'(?:(?="?{_NUMBER}"?[,;|\t ]+"?{_NUMBER})[^\n=]*+\n\s*){{2}}',
        TABLE,
    ),
]
_BINARY_STL = Kind("a binary STL surface", "")
_HEAD = 8192


@contextmanager
def reading(path: Path, role: Role) -> Iterator[bytes]:
    """The file's content. A complaint names the file, and what it is if it is something else."""
    with naming(path):
        if path.is_dir():
            kind = "a run folder" if (path / "run.json").exists() else "a folder"
            raise InputError(f"It is {kind}, not {role.name}. Name a file.")
        content = read_bytes(path)
        if packed := _binary_kind(content):
            raise _refusal(packed, role)
        try:
            yield content
        except InputError:
            marked = marked_kind(content)
            found = [marked] if marked else _matching(_PLAIN_KINDS, _head(content))
            if not found or any(kind.role == role for kind in found):
                raise
            raise _refusal(found[0], role) from None


def marked_kind(content: bytes) -> Kind | None:
    """The kind of a text file that has a mark of its own."""
    head = _head(content)
    found = _matching(_TEXT_KINDS, head)
    if found == [FREEFEM_MESH]:
        vertices, triangles = map(int, head.split()[:2])
        if not 1 <= vertices - 2 <= triangles <= 2 * vertices:  # Euler's formula
            return None
    return found[0] if found else None


def _head(content: bytes) -> str:
    return decode(content[:_HEAD]) + "\n"


def _matching(kinds: list[Kind], text: str) -> list[Kind]:
    return [kind for kind in kinds if re.match(kind.pattern, text, re.DOTALL)]


def _binary_kind(content: bytes) -> Kind | None:
    # After a free header of 80 bytes, STL counts its triangles, of 50 bytes each.
    if len(content) > 84 and len(content) == 84 + 50 * int.from_bytes(content[80:84], "little"):
        return _BINARY_STL
    # A zip archive lists its members at the end.
    ends = (content[:_HEAD] + content[-_HEAD:]).decode("latin-1")
    return next(iter(_matching(_BINARY_KINDS, ends)), None)


def _refusal(found: Kind, role: Role) -> InputError:
    verdict = f"not {role.name}" if found.role else f"which is not taken as {role.name}"
    return InputError(f"It is {found.name}, {verdict}. {found.advice or role.advice}")
