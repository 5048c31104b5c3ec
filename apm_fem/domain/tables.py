"""Tables of numbers with named columns, as people and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.text_files import decode, naming, read_bytes
from apm_fem.errors import InputError, require

_DELIMITERS = ",;\t| "
# A spreadsheet's error in the first column, such as #DIV/0! or #N/A, is no comment.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/?[AV]\b|##+[,;\t])")


def read_table(path: Path, names: list[str], refused: str | None = None) -> Floats:
    """The columns `names`, in that order. Others are ignored, unless they match `refused`."""
    with naming(path):
        lines = decode(read_bytes(path)).replace("\u2212", "-").replace("\xa0", " ").split("\n")
        start, delimiter, header = _find_header(lines, names)
        for name in header:
            require(
                name in names or not (refused and re.fullmatch(refused, name)),
                f"It has a column {name}, but only {', '.join(names)} are expected. Check q.",
            )
        for name in names:
            require(
                header.count(name) == 1,
                f"It needs one column {name}, but its header (line {start + 1}) has "
                f"{', '.join(header)}.",
            )
        columns = [header.index(name) for name in names]
        rows = {
            number: [cells[column] for column in columns]
            for number, cells in _rows(lines, start + 1, delimiter, header)
        }
        require(rows, "It has a header but no rows.")
        return _numbers(rows, names, decimal_comma=delimiter != ",")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip("\"'") for cell in line.split()]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _find_header(lines: list[str], names: list[str]) -> tuple[int, str, list[str]]:
    """Of the first lines, the last that has the most of `names`: a title may name some too."""
    candidates = []
    for number, line in enumerate(lines[:200]):
        for preference, delimiter in enumerate(_DELIMITERS):
            header = [cell.lower() for cell in _cells(line[:100_000].lstrip("#% "), delimiter)]
            header = [re.sub(r"^rho[ _-]?(\d+)$", r"rho_\1", name) for name in header]
            candidates.append(
                (len(set(names) & set(header)), number, -preference, delimiter, header)
            )
    found, number, _, delimiter, header = max(candidates)
    require(found, f"It has no header line with the columns {', '.join(names)}.")
    return number, delimiter, header


def _rows(
    lines: list[str], start: int, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width = max(column for column, name in enumerate(header) if name) + 1
    for number, line in enumerate(lines[start:], start + 1):
        cells = _cells(line, delimiter)
        if any(cells) and not _COMMENT.match(line):
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"Line {number} has {len(cells)} values, but the header has {width}. Decimal "
                    "commas need semicolons or tabs between the columns."
                )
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
