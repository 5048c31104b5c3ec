"""The kinds of value that a setting may have."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apm_fem.errors import InputError


@dataclass(frozen=True)
class Kind:
    """What a setting may be. `convert` raises ValueError or TypeError for anything else."""

    description: str
    convert: Callable[[Any], Any]
    metavar: str = "X"
    is_list: bool = False
    group: int = 0
    """If not 0, the flag takes this many values, and may be repeated."""


def _number(value: Any) -> float:
    if type(value).__name__ in ("bool", "bool_") or not math.isfinite(float(value)):
        raise ValueError
    return float(value)


def _whole(value: Any) -> int:
    if isinstance(value, str) and value.isdigit():
        return int(value)
    if not _number(value).is_integer():
        raise ValueError
    return int(value if isinstance(value, numbers.Integral) else float(value))


def _path(value: Any) -> Path:
    if not (text := os.fsdecode(value)) or "\0" in text:
        raise ValueError
    return Path(os.path.expanduser(text))


def as_path(value: Any) -> Path:
    """Of an argument that is not a setting."""
    try:
        return _path(value)
    except (ValueError, TypeError):
        raise InputError(f"{value!r} is not a path.") from None


def restricted(description: str, convert: Any, allows: Any, metavar: str = "X") -> Kind:
    def checked(value: Any) -> Any:
        if not allows(converted := convert(value)):
            raise ValueError
        return converted

    return Kind(description, checked, metavar)


def one_of(*names: str) -> Kind:
    spelled = {name.lower(): name for name in names}
    return restricted(
        "one of " + ", ".join(names),
        lambda value: spelled.get(str(value).strip().lower()),
        bool,
        "|".join(names),
    )


def whole_between(least: float, greatest: float = math.inf) -> Kind:
    bounds = f"{least} or more" if greatest == math.inf else f"{least} to {greatest}"
    description = "a whole number" + f", {bounds}" * (least > -math.inf)
    return restricted(description, _whole, lambda n: least <= n <= greatest, "N")


def list_of(kind: Kind) -> Kind:
    def flat(values: Any) -> tuple[Any, ...]:
        if isinstance(values, str | numbers.Number):
            return (kind.convert(values),)
        if isinstance(values, Mapping) or not len(values):
            raise ValueError
        return tuple(item for value in values for item in flat(value))

    return Kind(f"a list, each {kind.description}", flat, kind.metavar, is_list=True)


NUMBER = Kind("a finite number", _number)
POSITIVE = restricted("a finite number above 0", _number, lambda x: x > 0)
NON_NEGATIVE = restricted("a finite number, 0 or more", _number, lambda x: x >= 0)
FRACTION = restricted("a number between 0 and 1", _number, lambda x: 0 < x < 1)
COUNT = whole_between(1)
SWITCH = Kind("true or false", lambda value: bool((False, True).index(value)))
TEXT = restricted("text", lambda value: value, lambda value: isinstance(value, str), "TEXT")
PATH = Kind("a path", _path, "PATH")
