"""This module reads and writes case files, which are TOML with the command's flags as keys."""

import json
import re
import tomllib
from collections.abc import Container
from pathlib import Path
from typing import Any

from apm_fem.cases.settings import Values
from apm_fem.domain.user_files import CASE_FILE, decode, reading
from apm_fem.errors import InputError, require

_FORMAT = 3
_ESCAPED = re.compile("[\x7f\xa0\ufeff]")  # TOML forbids the first, and the reader drops the rest


def read_case_file(path: Path) -> tuple[Values, Values | None]:
    """Return the file's settings, and the record of derived values that format 2 adds.

    Sections only group the settings, except for a sweep's [vary] and a model's [set].
    """
    with reading(path, CASE_FILE) as content:
        return _parsed(decode(content))


def _parsed(text: str) -> tuple[Values, Values | None]:
    try:
        document = tomllib.loads(_tidied(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'It is not valid TOML: {error}. Write lines like beta = 0.75 or init = "band", '
            "with decimal points and straight quotes."
        ) from None
    derived = document.pop("derived", {}) if document.get("format") in (2, _FORMAT) else None
    values = _flattened(document)
    require(values, "It holds no settings. Write lines like beta = 0.75.")
    version = values.pop(next((key for key in values if key.lower() == "format"), ""), 1)
    require(
        version in range(1, _FORMAT + 1),
        f"It has format {version}, but this apm_fem reads up to format {_FORMAT}. Upgrade apm_fem.",
    )
    return values, derived


def case_text(values: Values, given: Container[str]) -> str:
    """Return a case file that sets the `given` values, and records the others as derived."""
    lines = {True: f"format = {_FORMAT}\n", False: "\n[derived]  # a record: this sets nothing\n"}
    for name, value in values.items():
        text = _ESCAPED.sub(_escape, _toml(value))
        lines[name in given] += f"{name} = {text}\n"
    return "".join(lines.values())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(x)}" for key, x in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def _escape(match: re.Match[str]) -> str:
    return f"\\u{ord(match[0]):04x}"


def _tidied(text: str) -> str:
    """Remove a title, and turn decimal commas into points. Line numbers stay as they are."""
    lines = text.replace("\xa0", " ").split("\n")
    for number, line in enumerate(lines):
        # A first line like `beta 0.6` is a mistyped setting, not a title.
        if "=" in line or re.match(r"\s*(\[|\S+\s+[-+.\d]+\s*$|\S+:\s*\S+\s*$)", line):
            break
        lines[number] = ""
    for number, line in enumerate(lines):
        if found := re.fullmatch(r"([\w\s-]+=\s*[-+]?)(\d+),(\d+)([eE][-+]?\d+)?\s*(#.*)?", line):
            start, whole, decimals, exponent, _ = found.groups("")
            require(
                int(whole) == 0 or len(decimals) != 3,
                f"In line {number + 1}, {whole},{decimals} may have a decimal comma or count "
                "thousands. Use a point, or no mark.",
            )
            lines[number] = f"{start}{whole}.{decimals}{exponent}"
    return "\n".join(lines)


def _flattened(table: dict[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in table.items():
        for name, item in (
            _flattened(value)
            if isinstance(value, dict) and key not in ("vary", "set")
            else {key: value}
        ).items():
            require(name not in values, f"The setting {name} is given twice.")
            values[name] = item
    return values
