"""Reading tables with named columns, as people, spreadsheets and plotting programs save them."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.user_files import TABLE, decode, reading
from apm_fem.errors import InputError, require

_DELIMITERS = ",;\t| &:"
# A spreadsheet's error in the first column, such as #DIV/0! or #N/A, is no comment.
_COMMENT = re.compile(
    r"\s*(#(?![A-Z/0]+[!?]|N/?[AV]\b|##+[,;\t])|%|//|!|```|[-=:|+ ]*---[-=:|+ ]*$)"
)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][-+]?\d+)?")
_PARAVIEW_AXIS = re.compile(r"(?:points|coordinates)[:_ ]?([01xy])")
_HEADER_LINES = 200


def read_table(path: Path, names: list[str], refused: str | None = None) -> Floats:
    """Return the columns `names`, in any letter case, as an array of shape (rows, names).

    Other columns are ignored, unless their name matches the regular expression `refused`.
    """
    with reading(path, TABLE) as content:
        lines = decode(content).replace("\u2212", "-").replace("\xa0", " ").split("\n")
        keys = [name.lower() for name in names]
        start, readings = _find_header(lines, keys)
        # Columns are never taken by position: x, y, rho, m, P_x, P_y has six too.
        require(
            readings,
            f"It has no header line with the columns {', '.join(names)}. Put the names of its "
            f'columns above the numbers (NumPy: header="{" ".join(names)}").',
        )
        body = _body(lines, start)
        header, delimiter = _header_and_delimiter(
            readings, body, keys, indented=lines[start][:1].isspace()
        )
        for name in header:
            require(
                name in keys or not (refused and re.fullmatch(refused, name, re.IGNORECASE)),
                f"It has a column {name}, but only {', '.join(names)} are expected. Check q.",
            )
        for name, key in zip(names, keys):
            require(
                header.count(key) == 1,
                f"It needs one column {name}, but its header (line {start + 1}) has "
                f"{', '.join(header)}.",
            )
        require(body, "It has a header but no rows.")
        columns = [header.index(key) for key in keys]
        rows = {
            number: [cells[column] for column in columns]
            for number, cells in _rows(body, delimiter, header)
        }
        return _numbers(rows, names, decimal_comma=delimiter != ",")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split()
        return [cell.strip("\"'") for cell in cells]
    if '"' in line:
        cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _find_header(lines: list[str], keys: list[str]) -> tuple[int, list[tuple[list[str], str]]]:
    """Return the index of the line with the most `keys`, and each way to split it that shows them.

    Among equally good lines the last one above the numbers wins, because a title may name some
    columns too, and gnuplot repeats the header above every block.
    """
    start, most, best, in_rows = 0, 1, [], False
    for number, line in enumerate(lines[:_HEADER_LINES]):
        splits = list(_splits(line[:100_000].replace("\0", "")))
        counts = [len(set(keys) & set(header)) for header, _ in splits]
        if max(counts) >= most + in_rows:
            start, most, in_rows = number, max(counts), False
            best = [split for split, count in zip(splits, counts) if count == most]
        elif best and not _COMMENT.match(line):
            in_rows |= any(sum(map(_is_number, cells)) >= 2 for cells, _ in splits)
    return start, best


def _splits(line: str) -> Iterator[tuple[list[str], str]]:
    """Yield each list of names that a header line may hold, with the delimiter that gives it."""
    line = re.sub(r"^[#%/!*@ ]+", "", line.lower())
    for delimiter in _DELIMITERS:
        yield _plain_names(_cells(line, delimiter)), delimiter
    # The names may follow any comment sign, as in "$ x, y  rho_1", "['x', 'y']" or "columns: x y".
    for text in (re.sub(r"^\W+", "", line), line.partition(": ")[2]):
        yield _plain_names(re.findall(r"""[^\s,;|&'"\[\]]+""", text.strip("() "))), " "


def _plain_names(cells: list[str]) -> list[str]:
    """Drop a column's number from its name, and rename ParaView's coordinates to x and y."""
    names = [re.sub(r"^(?:\d+:)?(rho|h)[ _-]?(\d+)$", r"\1_\2", cell) for cell in cells]
    names = [re.sub(r"^\d+:([xy])$", r"\1", name) for name in names]
    for column, name in enumerate(names):
        if found := _PARAVIEW_AXIS.fullmatch(name):
            axis = "x" if found[1] in "0x" else "y"
            names[column] = name if axis in names else axis
    return names


def _body(lines: list[str], start: int) -> dict[int, str]:
    """Return the lines of data below the header, keyed by their line numbers."""
    return {
        number: line
        for number, line in enumerate(lines[start + 1 :], start + 2)
        if line.strip(',;|\t "') and line != lines[start] and not _COMMENT.match(line)
    }


def _header_and_delimiter(
    readings: list[tuple[list[str], str]], body: dict[int, str], keys: list[str], indented: bool
) -> tuple[list[str], str]:
    """Return the header and the delimiter that fit the first row.

    Header and rows may be split differently, as numpy.savetxt does not apply its delimiter to the
    header.
    """
    first = next(iter(body.values()), "")
    others = itertools.product((header for header, _ in readings), _DELIMITERS)
    for header, delimiter in [*readings, *others]:
        cells = _cells(first, delimiter)
        wanted = (cell for name, cell in zip(header, cells) if name in keys)
        if _fits(cells, _width(header)) and all(map(_is_number, wanted)):
            return header, delimiter
    header, delimiter = readings[0]
    # A printed pandas table has no name above its index.
    if indented and delimiter == " " and len(body) > 1:
        index = (line.split()[0] for line in body.values())
        if all(cell == str(row) for row, cell in enumerate(index)):
            return ["", *header], delimiter
    # Nothing fits. The error about the row is clearest if it is split at its own delimiter.
    fitting = (d for d in delimiter + _DELIMITERS if _fits(_cells(first, d), _width(header)))
    return header, next(fitting, delimiter)


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _width(header: list[str]) -> int:
    return max(column for column, name in enumerate(header) if name) + 1


def _fits(cells: list[str], width: int) -> bool:
    """Return whether a row has `width` cells, apart from a remark or gnuplot's in-range flag."""
    rest = "".join(cells[width:])
    return len(cells) >= width and (rest in ("", "i", "o") or rest.startswith("#"))


def _rows(
    body: dict[int, str], delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width = _width(header)
    for number, line in body.items():
        cells = _cells(line, delimiter)
        if not _fits(cells, width):
            cause = f"Line {number} has {len(cells)} values, but the header has {width}."
            if delimiter == "," and len(cells) > width:
                cause += " Decimal commas need semicolons or tabs between the columns."
            raise InputError(cause)
        if header[width - 1] == "type" and cells[width - 1] == "u":
            raise InputError(f"In line {number}, gnuplot marks the point as undefined.")
        yield number, cells


def _numbers(rows: dict[int, list[str]], names: list[str], decimal_comma: bool) -> Floats:
    first_with = {
        mark: next((number for number, row in rows.items() if mark in "".join(row)), None)
        for mark in ".,"
    }
    require(
        not (decimal_comma and first_with["."] and first_with[","]),
        f"Line {first_with['.']} has a point and line {first_with[',']} a comma in a number, so one "
        "may separate thousands. Use one decimal mark and no such separators.",
    )
    table = np.empty((len(rows), len(names)))
    for index, (number, row) in enumerate(rows.items()):
        for column, cell in enumerate(row):
            try:
                value = float(cell.replace(",", ".") if decimal_comma else cell)
            except ValueError:
                value = math.nan
            if not math.isfinite(value):
                raise InputError(
                    f"Line {number} has {cell!r} in the column {names[column]}, "
                    "which is not a finite number."
                )
            table[index, column] = value
    return table
