"""Settings declared once, and checked alike as flags, case-file keys and Python keywords."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from apm_fem.cases.kinds import Kind
from apm_fem.errors import InputError, require

Values = dict[str, Any]
Idle = Iterator[tuple[str, str]]
"""Names of settings, split by spaces, and why they have no effect."""


class Setting(NamedTuple):
    default: Any
    kind: Kind
    help: str
    stored: bool
    section: str = ""

    def converted(self, name: str, value: Any) -> Any:
        try:
            result = self.kind.convert(value)
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError):
            raise InputError(
                f"{name} = {value!r}, but it must be {self.kind.description}."
            ) from None
        # An input stays the same file wherever the program goes next.
        return result.absolute() if self.stored and isinstance(result, Path) else result


def setting(default: Any, kind: Kind, help: str, stored: bool = True) -> Any:
    """One that does not change the result is not `stored` with it."""
    return Setting(default, kind, help, stored)


class Settings:
    """A group of settings. A command's class inherits the groups that it uses.

    `given` holds what the user said, and the attributes also what follows from it. Each group may
    define `_derive`, `_check` and `_idle`. All are called, the most specific first.
    """

    declared: ClassVar[dict[str, Setting]] = {}
    alternatives: ClassVar[list[tuple[str, ...]]] = []
    """Rival ways to say one thing, each as names split by spaces. A flag displaces a file's way."""
    cannot_serve: ClassVar[dict[str, str]] = {}
    """Settings that state another problem, and so cannot be passed over, with the reason."""
    needs_mpi: ClassVar = False
    forwards: ClassVar = False
    """Whether the settings of `run` and `mc` are handed on to them."""

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    handed_on: Any = None

    def __init_subclass__(cls, section: str = "study") -> None:
        cls.declared = {}
        for group in reversed(cls.__mro__):
            for name, own in vars(group).items():
                if isinstance(own, Setting):
                    first = cls.declared.get(name) or vars(group)["declared"].get(name)
                    cls.declared[name] = own._replace(section=first.section if first else section)

    def __init__(self, **given: Any) -> None:
        self.given = {
            k: self.declared[k].converted(k, x) for k, x in given.items() if x is not None
        }
        vars(self).update({name: own.default for name, own in self.declared.items()} | self.given)
        for hook in (*self.of_groups("_derive"), *reversed(self.of_groups("_check"))):
            hook(self)

    @classmethod
    def of_groups(cls, member: str) -> list[Any]:
        return [vars(group)[member] for group in cls.__mro__ if member in vars(group)]

    def idle(self) -> dict[str, str]:
        """Why each given setting that has no effect has none."""
        found = (entry for hook in self.of_groups("_idle") for entry in hook(self))
        return {name: why for names, why in found for name in names.split() if name in self.given}

    def changed(self, **changes: Any) -> Self:
        """As if these had been given too."""
        return type(self)(**self.given | changes)

    def values_for(self, other: type["Settings"]) -> Values:
        """The values, given or derived, of the settings that `other` has too."""
        return {name: getattr(self, name) for name in self.declared if name in other.declared}

    def stored(self) -> Values:
        """All that decides the result, as plain data."""
        values = {name: getattr(self, name) for name, own in self.declared.items() if own.stored}
        return {name: _plain(value) for name, value in values.items() if value is not None}

    def _default(self, **values: Any) -> None:
        vars(self).update({name: x for name, x in values.items() if getattr(self, name) is None})

    def _require_one_of(self, rivals: tuple[str, ...]) -> None:
        given = {name for name, value in self.given.items() if value is not False}
        names = [min(chosen) for way in rivals if (chosen := given & set(way.split()))]
        require(len(names) < 2, f"{' and '.join(names)} exclude each other. Give only one.")


def _plain(value: Any) -> Any:
    if isinstance(value, Path):
        return os.fsencode(os.path.abspath(value)).decode(errors="replace")
    if isinstance(value, str):
        return str.__str__(value)  # without what a subclass carries
    return list(value) if isinstance(value, tuple) else "callable" if callable(value) else value
