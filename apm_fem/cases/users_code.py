"""Settings whose value may be the user's own code."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apm_fem.cases.kinds import Kind, as_path


class Supplied(str):
    """The text that is stored for a class, a function or a stored formula, with the thing itself."""

    thing: Any

    @classmethod
    def of(cls, text: str, thing: Any) -> "Supplied":
        supplied = cls(text)
        supplied.thing = thing
        return supplied


def thing_of(value: Any) -> Any:
    return value.thing if isinstance(value, Supplied) else value


def from_folder(value: Any, folder: Path) -> Any:
    """With the file of any "FILE.py:name" taken from that folder."""
    if isinstance(value, list):
        return [from_folder(entry, folder) for entry in value]
    if not isinstance(value, str) or ":" not in value or isinstance(value, Supplied):
        return value
    file, _, name = value.rpartition(":")
    return f"{os.path.abspath(folder / as_path(file))}:{name}"


def _code(value: Any) -> str:
    """A file is read once, and a name that the program has registered is looked up once."""
    from apm_fem.model import users_code
    from apm_fem.model.flips import BUILT_IN_LAWS, FLIP_LAWS

    if isinstance(value, Supplied):
        return value
    if not isinstance(value, str):
        return Supplied.of(getattr(value, "__name__", type(value).__name__), value)
    if value in FLIP_LAWS:
        is_own = FLIP_LAWS[value] is not BUILT_IN_LAWS.get(value)
        return Supplied.of(value, FLIP_LAWS[value]) if is_own else str(value)
    if users_code.names_a_file(value):
        reference = from_folder(value, Path())
        return Supplied.of(reference, users_code.pin(reference))
    return value.strip().lower()


def _functions(values: Any) -> dict[str, Any]:
    from apm_fem.model.users_code import load

    if not isinstance(values, Mapping):
        listed = [values] if isinstance(values, str) or callable(values) else list(values)
        loaded = [load(one) if isinstance(one, str) else one for one in listed]
        values = {getattr(function, "__name__", ""): function for function in loaded}
        if len(values) < len(listed):
            raise ValueError
    if not all(callable(f) and str.isidentifier(name) for name, f in values.items()):
        raise ValueError
    return dict(values)


CODE = Kind("a name, FILE.py:name, or the thing itself", _code, "NAME")
FUNCTIONS = Kind(
    "functions of different names, as FILE.py:name, or in a dict by names like mean_x",
    _functions,
    "FILE.py:NAME",
    is_list=True,
)
