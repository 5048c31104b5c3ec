"""Settings declared once, and checked alike as flags, case-file keys and Python keywords."""

import dataclasses
import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from apm_fem.errors import InputError, require


@dataclass(frozen=True)
class Kind:
    """What a setting may be. `convert` raises ValueError or TypeError for anything else."""

    description: str
    convert: Callable[[Any], Any]
    metavar: str = "X"
    is_list: bool = False


def _number(value: Any) -> float:
    if isinstance(value, bool) or not math.isfinite(float(value)):
        raise ValueError
    return float(value)


def _whole(value: Any) -> int:
    if isinstance(value, str) and value.isdigit():
        return int(value)
    if not _number(value).is_integer():
        raise ValueError
    return int(value if isinstance(value, numbers.Integral) else float(value))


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
SWITCH = restricted("true or false", lambda value: value, lambda value: value in (True, False))
TEXT = restricted("text", lambda value: value, lambda value: isinstance(value, str), "TEXT")
PATH = Kind("a path", lambda value: Path(os.path.expanduser(value)), "PATH")


def setting(default: Any, kind: Kind, help: str) -> Any:
    return dataclasses.field(default=default, metadata={"kind": kind, "help": help})


@dataclass(frozen=True, kw_only=True)
class Settings:
    ignored: ClassVar[tuple[str, ...]] = ()
    """Inherited settings that a case file may hold, but that mean nothing here."""
    foreign: ClassVar[tuple[str, ...]] = ()
    """The other solver's settings, which a case file may hold too."""

    def __post_init__(self) -> None:
        self._convert()

    def _convert(self) -> None:
        for field in dataclasses.fields(self):
            value, kind = getattr(self, field.name), field.metadata["kind"]
            if value is None and field.default is None:
                continue
            try:
                object.__setattr__(self, field.name, kind.convert(value))
            except (ValueError, TypeError, OverflowError):
                raise InputError(
                    f"{field.name} = {value!r}, but it must be {kind.description}."
                ) from None

    @classmethod
    def kinds(cls) -> dict[str, Kind]:
        return {field.name: field.metadata["kind"] for field in dataclasses.fields(cls)}

    @classmethod
    def canonical(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """The same values under the fields' own names, in whatever letter case they came."""
        names = {name.lower(): name for name in cls.kinds()}
        result = {}
        for key, value in values.items():
            folded = key.strip().lower().replace("-", "_")
            if folded not in names:
                (nearest,) = difflib.get_close_matches(folded, names, n=1, cutoff=0)
                raise InputError(f"There is no setting {key!r}. Did you mean {names[nearest]!r}?")
            require(names[folded] not in result, f"The setting {names[folded]} is given twice.")
            result[names[folded]] = value
        return result

    @classmethod
    def build(cls, case_file: str | os.PathLike[str] | None, overrides: Mapping[str, Any]) -> Self:
        """From a case file, if any, and then from `overrides`, which win."""
        from apm_fem.cases.case_file import read_case_file

        values = {} if case_file is None else read_case_file(Path(case_file), cls)
        overrides = {k: v for k, v in cls.canonical(overrides).items() if v is not None}
        for rivals in cls.alternatives():
            chosen = {key for side in rivals if overrides.keys() & set(side) for key in side}
            if chosen:
                displaced = {key for side in rivals for key in side} - chosen
                values = {key: value for key, value in values.items() if key not in displaced}
        return cls(**values | overrides)

    @classmethod
    def alternatives(cls) -> list[list[tuple[str, ...]]]:
        """Groups of settings that exclude each other, so that a flag displaces a file's choice."""
        return []

    def changed(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def as_dict(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def _default(self, **values: Any) -> None:
        """Fill in defaults that depend on other settings."""
        for name, value in values.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)

    def _require_one_alternative(self) -> None:
        given = {name for name, value in self.as_dict().items() if value is not False}
        for rivals in self.alternatives():
            names = [min(given & set(side)) for side in rivals if given & set(side)]
            require(len(names) < 2, f"{' and '.join(names)} exclude each other. Give only one.")
