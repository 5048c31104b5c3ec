"""This module reads the settings `model` and `set`, by which a user states a whole model."""

import ast
import dataclasses
import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from apm_fem.cases.settings import Values, ValueType
from apm_fem.cases.users_code import CODE, NamedCode, code_of
from apm_fem.errors import InputError, require

POTTS_SETTINGS = (
    *("angles", "beta", "epsilon", "D", "J", "r", "flip_rule", "flip_rate", "velocity"),
    *("field", "field_file", "disorder", "disorder_seed", "max_occupancy", "repulsion"),
)
"""These settings state the built-in model, and have no meaning for a `System`."""


def keyword_value(text: Any) -> Any:
    """Return what a value on the command line stands for, which may be a number, a list or text."""
    if isinstance(text, str):
        with suppress(ValueError, SyntaxError):
            return ast.literal_eval({"true": "True", "false": "False"}.get(text, text.strip()))
    return text


def _keywords(given: Any) -> Values:
    """Read a mapping or words like NAME=VALUE. The values must be data that a case file can hold."""
    if not isinstance(given, Mapping):
        words = [str(word).split("=", 1) for word in ([given] if isinstance(given, str) else given)]
        given = {name.strip(): keyword_value(text) for name, text in words}
        if len(given) < len(words):
            raise ValueError
    values = {name: x.tolist() if hasattr(x, "tolist") else x for name, x in given.items()}
    if not all(str.isidentifier(name) and _is_data(x) for name, x in values.items()):
        raise ValueError
    return json.loads(json.dumps(values, allow_nan=False))


def _is_data(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return isinstance(value, int | float | str)


MODEL = replace(
    CODE,
    description="a System, a Model, a function that returns one, or FILE.py:name",
    annotation="Any",
    metavar="FILE.py:NAME",
)
KEYWORDS = ValueType(
    "NAME=VALUE for different names, with finite numbers, text or lists as values",
    _keywords,
    "Mapping[str, Any] | Iterable[str]",
    "NAME=VALUE",
    is_list=True,
)


def _loaded(given: Any) -> Any:
    from apm_fem.model import users_code

    code = code_of(MODEL.convert(given))
    require(
        users_code.names_a_file(code) or not isinstance(code, str),
        f"model = {given!r}, but it must be {MODEL.description}.",
    )
    return users_code.load(code) if isinstance(code, str) else code


def keywords_of(given: Any) -> list[str]:
    """Return the keywords that the function of a `model` setting takes, if it is a function."""
    code = None if given is None else _loaded(given)
    return list(inspect.signature(code).parameters) if callable(code) else []


def evaluated_model(given: Any, keywords: Values, changes: bool) -> Values:
    """Call the user's function, and return the settings that state its result.

    A `Model` becomes the settings of the built-in model. A `System` stays the value of `model`, so
    that no other process needs to call the function again. A stored one refuses `changes`.
    """
    from apm_fem.model.flips import usual_r
    from apm_fem.model.parameters import Model
    from apm_fem.model.system import System
    from apm_fem.model.users_code import user_code_error

    if isinstance(given, NamedCode) and isinstance(given.code, System):
        require(
            not changes,
            f"The function of the stored model {given} is gone, so --set cannot change it.",
        )
        return {}
    name, made = MODEL.convert(given), _loaded(given)
    require(
        callable(made) or not keywords,
        f"--set gives the keywords of a function, but the model {name} is none.",
    )
    if callable(function := made):
        signature = inspect.signature(function)
        try:
            signature.bind(**keywords)
        except TypeError as error:
            raise InputError(f"--set does not fit the model {name}{signature}: {error}.") from None
        try:
            made = function(**keywords)
        except Exception as error:
            if isinstance(error, InputError):
                raise
            raise user_code_error(f"The model {name} failed", error, function) from None
    if isinstance(made, System):
        return {"model": NamedCode.of(name, made)}
    require(
        isinstance(made, Model),
        f"The model {name} is of the type {type(made).__name__}, and not an apm_fem.System or an "
        "apm_fem.Model.",
    )
    values = {field.name: getattr(made, field.name) for field in dataclasses.fields(made)}
    usual = {"r": None} if made.r == usual_r(made.flip_law) else {}
    return values | usual | dict.fromkeys(["model", "set", "angles"])
