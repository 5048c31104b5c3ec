"""Reading users' files in any encoding, and recognising their format so that errors can name it."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from apm_fem.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of any `InputError` that is raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror}.") from None


def decode(content: bytes) -> str:
    """Return the text with Unix line ends. Bytes of an unknown code page become U+FFFD."""
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding or "utf-8", errors="replace").replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


class InputKind(NamedTuple):
    """An `InputKind` is a kind of file that the package reads, with advice on how to write one."""

    name: str
    advice: str


class FileFormat(NamedTuple):
    """A `FileFormat` is recognised by a regular expression that matches from a file's start.

    `kind` is the input that the package reads it as, if any.
    """

    name: str
    pattern: str
    kind: InputKind | None = None
    advice: str = ""


MESH = InputKind(
    "a mesh", "Save the triangles in gmsh's format 4.1 or 2.2, or with FreeFem++'s savemesh."
)
TABLE = InputKind("a table", "Save the columns as text (CSV), under a line with their names.")
CASE_FILE = InputKind("a case file", "Write TOML, with lines like beta = 0.75.")

_UNPACK = "Unpack it first."
_BINARY_FORMATS = [
    FileFormat("a gzip archive", r"\x1f\x8b", advice=_UNPACK),
    FileFormat("a bzip2 archive", r"BZh\d1AY", advice=_UNPACK),
    FileFormat("an xz archive", r"\xfd7zXZ", advice=_UNPACK),
    FileFormat("a zstd archive", r"\x28\xb5\x2f\xfd", advice=_UNPACK),
    FileFormat("a 7z archive", r"7z\xbc\xaf", advice=_UNPACK),
    FileFormat("a tar archive", r".{257}ustar[\0 ]", advice=_UNPACK),
    FileFormat("an Excel workbook (xlsx)", r"PK\x03\x04.*xl/(workbook|worksheets)"),
    FileFormat("an OpenDocument file (ods)", r"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis"),
    FileFormat("a NumPy archive (.npz)", r"PK\x03\x04.{26}[^\0]{1,200}\.npy"),
    FileFormat("a zip archive", r"PK\x03\x04", advice=_UNPACK),
    FileFormat("an Excel workbook (xls) or another Office file", r"\xd0\xcf\x11\xe0"),
    FileFormat("a NumPy array (.npy)", r"\x93NUMPY"),
    FileFormat("a MATLAB file (.mat)", r"MATLAB \d\.\d MAT-file"),
    FileFormat("an HDF5 file, as XDMF, MED and netCDF use", r"\x89HDF"),
    FileFormat("a netCDF or Exodus file", r"CDF[\x01\x02\x05]"),
    FileFormat("a Parquet file", r"PAR1\x15"),
    FileFormat("a Python pickle", r"\x80[\x02-\x05][\x95c}\](]"),
    FileFormat("a PDF document", r"%PDF-"),
    FileFormat("a picture", r"\x89PNG|\xff\xd8\xff|GIF8[79]a"),
    FileFormat("a binary Medit mesh (.meshb)", r"\x01\0\0\0[\x01-\x04]\0\0\0\x03\0\0\0"),
]

_LINES = r"(?:[^\n]*\n)*?[ \t]*"  # This skips to the start of any line.
_NUMBER = r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?"
_SETTING = r"(?:\s*(?:#[^\n]*|\[[\w.-]+\])\n)*+\s*[\w-]+[ \t]*=[ \t]*[^\s;,][^\n]*\n"
_GMSH = r"\s*(?:\$Comments.*?\$EndComments\s*)?\$MeshFormat\s+"
GMSH_MESH = FileFormat("a gmsh mesh", _GMSH + r"(?:[23](?:\.\d)?|4(?:\.[01])?)\s", MESH)
# It begins with the counts of vertices, triangles and border edges, and then a labelled vertex.
FREEFEM_MESH = FileFormat(
    "a FreeFem++ mesh",
    rf"\s*(\d+)[ \t]+(\d+)[ \t]+\d+[ \t]*\n\s*(?:{_NUMBER}[ \t]+){{2}}-?\d+[ \t]*\n",
    MESH,
)
_TEXT_FORMATS = [
    GMSH_MESH,
    FileFormat("a gmsh mesh of format 1", r"\s*\$NOD\s"),
    FileFormat("a gmsh mesh of an unknown format", _GMSH),
    FileFormat("a Medit mesh (.mesh)", _LINES + r"MeshVersionFormatted\s"),
    FileFormat("an XDMF file", r"\s*<.*<Xdmf|\s*<Xdmf"),
    FileFormat("a VTK file", r"\s*# vtk DataFile|\s*<.*<VTKFile|\s*<VTKFile"),
    FileFormat("a DOLFIN XML mesh", r"\s*<.*<dolfin"),
    FileFormat("a web page", r"(?i:\s*<(?:!doctype html|html))"),
    FileFormat("an XML file", r"\s*<\?xml"),
    FileFormat("an STL surface", r"\s*solid\b[^\n]*\s+facet\s"),
    FileFormat("a PLY surface", r"ply\nformat "),
    FileFormat("a STEP geometry", r"ISO-10303-21;"),
    FileFormat("an Abaqus mesh (.inp)", _LINES + r"(?i:\*node)\b"),
    FileFormat("a universal mesh file (.unv)", r"\s*-1\s+(?:151|164|2411|2420)\s"),
    FileFormat("an SU2 mesh", _LINES + r"NDIME="),
    FileFormat("a Nastran mesh (.bdf)", _LINES + r"GRID[*, ] *\d+[, ]"),
    FileFormat(
        "a Git LFS pointer", r"version https://git-lfs", advice="Fetch the file: git lfs pull."
    ),
    FileFormat("a JSON file", r'\s*(?:\[\s*)?\{\s*"'),
    FileFormat(
        "a gmsh script (.geo)",
        _LINES + r"(?:SetFactory\s*\(|(?:Point|Rectangle|Disk)\s*\([^)\n]*\)\s*=\s*\{)",
        advice="Mesh it with gmsh -2, and give the .msh file as --mesh.",
    ),
    FileFormat(
        "a FreeFem++ script (.edp)", _LINES + r"(?:mesh\s+\w+\s*=|border\s+\w+\s*\(|fespace\s)"
    ),
    FileFormat(
        "a Python script", _LINES + r"(?:import \w[\w., ]*\n|from [\w.]+ import |def \w+\()"
    ),
    FREEFEM_MESH,
]
# These formats have no signature, and one file can look like both.
_PLAIN_FORMATS = [
    FileFormat("a case file (TOML)", rf"{_SETTING}(?:{_SETTING}|\s*\Z|(?<=\[\n))", CASE_FILE),
    FileFormat(
        "a table",
        _LINES + rf'(?:(?="?{_NUMBER}"?[,;|\t ]+"?{_NUMBER})[^\n=]*+\n\s*){{2}}',
        TABLE,
    ),
]
_BINARY_STL = FileFormat("a binary STL surface", "")
_HEAD = 8192


@contextmanager
def reading(path: Path, kind: InputKind) -> Iterator[bytes]:
    """Yield the content of a file that should be of this `kind`.

    An `InputError` in the block gets the file's name. If the file is of another kind, the error
    says which instead.
    """
    with naming(path):
        if path.is_dir():
            folder = "a run folder" if (path / "run.json").exists() else "a folder"
            raise InputError(f"It is {folder}, not {kind.name}. Name a file.")
        content = _read_bytes(path)
        if packed := _binary_format(content):
            raise _refusal(packed, kind)
        try:
            yield content
        except InputError:
            recognised = recognised_format(content)
            found = [recognised] if recognised else _matching(_PLAIN_FORMATS, _head(content))
            if not found or any(one.kind == kind for one in found):
                raise
            raise _refusal(found[0], kind) from None


def recognised_format(content: bytes) -> FileFormat | None:
    """Return the format of a text file that has a signature, and otherwise None."""
    head = _head(content)
    found = _matching(_TEXT_FORMATS, head)
    if found == [FREEFEM_MESH]:
        vertices, triangles = map(int, head.split()[:2])
        if not 1 <= vertices - 2 <= triangles <= 2 * vertices:  # Euler's formula
            return None
    return found[0] if found else None


def _head(content: bytes) -> str:
    return decode(content[:_HEAD]) + "\n"


def _matching(formats: list[FileFormat], text: str) -> list[FileFormat]:
    return [one for one in formats if re.match(one.pattern, text, re.DOTALL)]


def _binary_format(content: bytes) -> FileFormat | None:
    # After a free header of 80 bytes, STL counts its triangles, of 50 bytes each.
    if len(content) > 84 and len(content) == 84 + 50 * int.from_bytes(content[80:84], "little"):
        return _BINARY_STL
    # A zip archive lists its members at the end.
    ends = (content[:_HEAD] + content[-_HEAD:]).decode("latin-1")
    return next(iter(_matching(_BINARY_FORMATS, ends)), None)


def _refusal(found: FileFormat, kind: InputKind) -> InputError:
    verdict = f"not {kind.name}" if found.kind else f"which is not taken as {kind.name}"
    return InputError(f"It is {found.name}, {verdict}. {found.advice or kind.advice}")
