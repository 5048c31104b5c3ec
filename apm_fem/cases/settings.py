"""A setting is declared once, and is then a flag, a case-file key and a Python keyword."""

import math
import numbers
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from apm_fem.errors import InputError, require

SECTIONS = ("study", "model", "domain", "start", "numerics", "output")

Values = dict[str, Any]
Unused = Iterator[tuple[str, str]]
"""Each item has the names of settings that have no effect, split by spaces, and the reason."""


@dataclass(frozen=True)
class ValueType:
    """A `ValueType` says which values a setting may have.

    `convert` returns a value in its standard form, and raises ValueError or TypeError for one that
    is not allowed. `annotation` is the type of the Python keyword.
    """

    description: str
    convert: Callable[[Any], Any]
    annotation: str = "float"
    metavar: str = "X"
    is_list: bool = False
    group: int = 0
    """If this is not 0, the flag takes that many values and may be repeated."""

    def restricted(self, description: str, allows: Callable[[Any], object]) -> "ValueType":
        """Return the type that has only the values which `allows` accepts."""

        def convert(value: Any) -> Any:
            if not allows(converted := self.convert(value)):
                raise ValueError
            return converted

        return replace(self, description=description, convert=convert)

    def or_function(self, description: str) -> "ValueType":
        """Return the type that also takes any function."""
        return replace(
            self,
            description=description,
            convert=lambda value: value if callable(value) else self.convert(value),
            annotation=f"{self.annotation} | Callable[..., Any]",
        )


def _number(value: Any) -> float:
    if type(value).__name__ in ("bool", "bool_") or not math.isfinite(float(value)):
        raise ValueError
    return float(value)


def _whole_number(value: Any) -> int:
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
    """Convert an argument that is not a setting to a path, or raise `InputError`."""
    try:
        return _path(value)
    except (ValueError, TypeError):
        raise InputError(f"{value!r} is not a path.") from None


def one_of(*names: str) -> ValueType:
    spelled = {name.lower(): name for name in names}
    word = ValueType(
        "", lambda value: spelled.get(str(value).strip().lower()), "str", "|".join(names)
    )
    return word.restricted("one of " + ", ".join(names), bool)


def whole_between(least: float, greatest: float = math.inf) -> ValueType:
    bounds = f"{least} or more" if greatest == math.inf else f"{least} to {greatest}"
    return WHOLE.restricted(f"a whole number, {bounds}", lambda n: least <= n <= greatest)


def list_of(item: ValueType) -> ValueType:
    def flat(values: Any) -> tuple[Any, ...]:
        if isinstance(values, str | numbers.Number):
            return (item.convert(values),)
        if isinstance(values, Mapping) or not len(values):
            raise ValueError
        return tuple(entry for value in values for entry in flat(value))

    return ValueType(f"a list, each {item.description}", flat, "ArrayLike", item.metavar, True)


NUMBER = ValueType("a finite number", _number)
POSITIVE = NUMBER.restricted("a finite number above 0", lambda x: x > 0)
NON_NEGATIVE = NUMBER.restricted("a finite number, 0 or more", lambda x: x >= 0)
FRACTION = NUMBER.restricted("a number between 0 and 1", lambda x: 0 < x < 1)
WHOLE = ValueType("a whole number", _whole_number, "int", "N")
COUNT = whole_between(1)
SWITCH = ValueType("true or false", lambda value: bool((False, True).index(value)), "bool")
TEXT = ValueType("", lambda value: value, "str", "TEXT").restricted(
    "text", lambda value: isinstance(value, str)
)
PATH = ValueType("a path", _path, "str | PathLike[str]", "PATH")


class Setting(NamedTuple):
    default: Any
    type: ValueType
    help: str
    stored: bool
    section: str

    @property
    def help_with_default(self) -> str:
        if self.default is None or self.type is SWITCH:
            return self.help
        shown = " ".join(map(str, self.default)) if self.type.is_list else self.default
        return f"{self.help} (default: {shown})"

    def converted(self, name: str, value: Any) -> Any:
        try:
            result = self.type.convert(value)
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError):
            raise InputError(
                f"{name} = {value!r}, but it must be {self.type.description}."
            ) from None
        # An input stays the same file if the program changes its working folder.
        return result.absolute() if self.stored and isinstance(result, Path) else result


def setting(
    default: Any, type: ValueType, help: str, stored: bool = True, section: str = ""
) -> Any:
    """Declare a setting. One that does not change the result is not `stored` with it.

    `section` is its heading in `--help`, and by default that of the group which declares it.
    """
    return Setting(default, type, help, stored, section)


class Settings:
    """A `Settings` class is a group of settings. A command inherits the groups that it uses.

    A command that needs a single setting of a group names it, as in `seed = StartSettings.seed`.
    `given` holds what the user said, and the attributes also hold the defaults. Each group may
    define `_prepare` to set what all groups rely on, `_derive` to fill in defaults that depend on
    other settings, `_check` to refuse bad combinations, `_unused` to name settings without an
    effect, and `_cautions` to yield other warnings. Those of all groups are called.
    """

    declared: ClassVar[dict[str, Setting]] = {}
    alternatives: ClassVar[list[tuple[str, ...]]] = []
    """Each entry lists rival ways to state one thing, and each way is names split by spaces.
    A way that a flag chooses displaces the others in the case file."""
    unsupported: ClassVar[dict[str, str]] = {}
    """These settings would state another problem, so they are refused with this reason."""
    needs_mpi: ClassVar = False
    forwards: ClassVar = False
    """Whether the settings of `run` and `mc` are collected in `forwarded`."""

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    forwarded: Any = None
    repeats: Path | None = None
    """This is the run folder whose case.toml the settings were read from."""

    def __init_subclass__(cls, section: str = "study") -> None:
        cls.declared = {}
        for group in reversed(cls.__mro__):
            for name, own in list(vars(group).items()):
                if isinstance(own, Setting):
                    if not own.section:
                        earlier = cls.declared.get(name)
                        own = own._replace(section=earlier.section if earlier else section)
                        setattr(cls, name, own)
                    cls.declared[name] = own

    def __init__(self, **given: Any) -> None:
        self.given = {
            k: self.declared[k].converted(k, x) for k, x in given.items() if x is not None
        }
        vars(self).update({name: own.default for name, own in self.declared.items()} | self.given)
        # The most specific group chooses its defaults first, and the most basic checks first.
        first, then = self.of_groups("_prepare"), self.of_groups("_derive")
        for hook in (*first, *then, *reversed(self.of_groups("_check"))):
            hook(self)

    @classmethod
    def of_groups(cls, member: str) -> list[Any]:
        """Return this member of each group that defines it, the most specific group first."""
        return [vars(group)[member] for group in cls.__mro__ if member in vars(group)]

    def unused(self) -> dict[str, str]:
        """Return the given settings that have no effect, each with the reason."""
        found = (entry for hook in self.of_groups("_unused") for entry in hook(self))
        return {name: why for names, why in found for name in names.split() if name in self.given}

    def changed(self, **changes: Any) -> Self:
        """Return the settings that the user would have got by giving `changes` too."""
        return type(self)(**self.given | changes)

    def values_for(self, other: type["Settings"]) -> Values:
        """Return the values, given or derived, of the settings that `other` has too."""
        return {name: getattr(self, name) for name in self.declared if name in other.declared}

    def stored(self) -> Values:
        """Return all the settings that decide the result, as plain data."""
        values = {name: getattr(self, name) for name, own in self.declared.items() if own.stored}
        return {name: plain(value) for name, value in values.items() if value is not None}

    def _default(self, **values: Any) -> None:
        vars(self).update({name: x for name, x in values.items() if getattr(self, name) is None})

    def _require_one_of(self, rivals: tuple[str, ...]) -> None:
        given = {name for name, value in self.given.items() if value is not False}
        names = [min(chosen) for way in rivals if (chosen := given & set(way.split()))]
        require(len(names) < 2, f"{' and '.join(names)} exclude each other. Give only one.")


def plain(value: Any) -> Any:
    """Return a setting's value as JSON or TOML can hold it. A function becomes "callable"."""
    if isinstance(value, Path):
        return os.fsencode(os.path.abspath(value)).decode(errors="replace")
    if isinstance(value, str):
        return str.__str__(value)  # without what a subclass carries
    return list(value) if isinstance(value, tuple) else "callable" if callable(value) else value
