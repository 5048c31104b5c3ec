"""The values of these settings may be the user's own classes and functions."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apm_fem.cases.settings import ValueType, as_path


class NamedCode(str):
    """A `NamedCode` is the name under which a user's law or rule is stored, and carries its `code`."""

    code: Any

    @classmethod
    def of(cls, text: str, code: Any) -> "NamedCode":
        named = cls(text)
        named.code = code
        return named


def code_of(value: Any) -> Any:
    return value.code if isinstance(value, NamedCode) else value


def from_folder(value: Any, folder: Path) -> Any:
    """Return the value with the file of each "FILE.py:name" in it taken from `folder`."""
    if isinstance(value, list):
        return [from_folder(entry, folder) for entry in value]
    if not isinstance(value, str) or ":" not in value or isinstance(value, NamedCode):
        return value
    file, _, name = value.rpartition(":")
    return f"{os.path.abspath(folder / as_path(file))}:{name}"


def _code(value: Any) -> str:
    """Look a law or a rule up once, so that all later uses see the same file or registered name."""
    from apm_fem.model import users_code
    from apm_fem.model.flips import BUILT_IN_LAWS, FLIP_LAWS

    if isinstance(value, NamedCode):
        return value
    if not isinstance(value, str):
        return NamedCode.of(getattr(value, "__name__", type(value).__name__), value)
    if value in FLIP_LAWS:
        is_own = FLIP_LAWS[value] is not BUILT_IN_LAWS.get(value)
        return NamedCode.of(value, FLIP_LAWS[value]) if is_own else str(value)
    if users_code.names_a_file(value):
        reference = from_folder(value, Path())
        return NamedCode.of(reference, users_code.read_source(reference))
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


CODE = ValueType(
    "a name, FILE.py:name, or the class or function itself",
    _code,
    "str | Callable[..., Any]",
    "NAME",
)
FUNCTIONS = ValueType(
    "functions of different names, as FILE.py:name, or in a dict by names like mean_x",
    _functions,
    "Any",
    "FILE.py:NAME",
    is_list=True,
)
