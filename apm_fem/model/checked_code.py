"""These guards make sure that what is computed is what a user's function says.

Its arguments are bound by name, and its traced formula is compared with the function itself.
"""

import functools
import inspect
import pickle
import random
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from apm_fem.errors import InputError, require
from apm_fem.model.formula import COMPARISONS, SIGNS, Formula
from apm_fem.model.tracing import Tape, trace
from apm_fem.model.users_code import return_line, user_code_error

# A parameter with one of these names never stands for a count, a position or the densities.
_RESERVED = {"q", "beta", "beta_J", "J", "gamma", "epsilon", "t", "time", "weights"}
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def undecorated(function: Any) -> Any:
    """Return the Python function inside numba's `njit` or NumPy's `vectorize`, or else this one."""
    if isinstance(function, functools.partial):
        return functools.partial(undecorated(function.func), *function.args, **function.keywords)
    return (
        function.pyfunc
        if isinstance(function, np.vectorize)
        else getattr(function, "py_func", function)
    )


def _hidden_function(function: Any) -> Any:
    """Return the function inside a decorator that takes only *args and **kwargs, or else None."""
    wrapper = function.func if isinstance(function, functools.partial) else function
    if not inspect.isfunction(wrapper):
        return None
    kinds = [x.kind for x in inspect.signature(wrapper).parameters.values()]
    if kinds[:1] != [inspect.Parameter.VAR_POSITIONAL]:
        return None
    cells = inspect.getclosurevars(wrapper).nonlocals.values()
    inner = [x for x in cells if inspect.isfunction(x) and x is not wrapper]
    return (_hidden_function(inner[0]) or inner[0]) if len(inner) == 1 else None


def parameters_of(function: Any) -> dict[str, inspect.Parameter]:
    """Return the parameters that are still free, also behind a decorator that hides them."""
    fixed = function.keywords if isinstance(function, functools.partial) else {}
    try:
        found = inspect.signature(undecorated(function)).parameters
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return {"all": inspect.Parameter("all", inspect.Parameter.VAR_POSITIONAL)}
    if any(x.kind is x.VAR_KEYWORD for x in found.values()) and (
        inner := _hidden_function(function)
    ):
        # A wrapper may supply some arguments itself, so only those with defaults are trusted.
        optional = (x for x in parameters_of(inner).values() if _has_default(x))
        found = {x.name: x.replace(kind=x.KEYWORD_ONLY) for x in optional} | dict(found)  # type: ignore[assignment]
    return {name: parameter for name, parameter in found.items() if name not in fixed}


def by_name(
    function: Any, names: Sequence[str], optional: Collection[str] = ()
) -> Callable[..., Any]:
    """Return a function that takes the values of `names` in order, and `optional` as keywords.

    Each value goes to the parameter of its own name, if `function` has one. The others go to its
    parameters without a default, in order. An optional value is passed only if it is asked for.
    """
    parameters = parameters_of(function)
    unnamed = [name for name in names if name not in parameters]
    source_of = {name: name for name in parameters if name in (*names, *optional)}
    slots = [k for k, x in parameters.items() if x.kind in _POSITIONAL and k not in source_of]
    slots = [name for name in slots if name not in _RESERVED and not _has_default(parameters[name])]
    takes_rest = any(x.kind is x.VAR_POSITIONAL for x in parameters.values())
    if takes_rest or len(slots) >= len(unnamed):
        source_of |= dict(zip(slots, unnamed))
    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    lacking = [
        name
        for name, x in parameters.items()
        if name not in source_of and x.default is x.empty and x.kind not in variadic
    ]
    offered = f", and may ask for {' and '.join(optional)}" if optional else ""
    require(
        not lacking, f"it needs {', '.join(lacking)}, but it gets only {', '.join(names)}{offered}"
    )
    positional = [name for name, x in parameters.items() if x.kind in _POSITIONAL]
    for name, parameter in zip(names, positional):
        if source_of.get(parameter, name) != name:  # It has an order of its own.
            break
        require(
            name in source_of.values() or parameter in {*source_of, *_RESERVED},
            f"its parameter {parameter} has a default, but stands in the place of {name}. Name it "
            f"{name}, or put a parameter {name} before it",
        )
    if inner := _hidden_function(function):
        order = [name for name in parameters_of(inner) if name in names]
        require(
            order == [name for name in names if name in order],
            f"a decorator hides that it takes {', '.join(order)} in this order. Use "
            "functools.wraps in the decorator",
        )
    while positional and positional[-1] not in source_of:
        positional.pop()
    keywords = [name for name in source_of if name not in positional]
    rest = unnamed[len(slots) :] if takes_rest else []

    def call(*values: Any, **options: Any) -> Any:
        known = dict(zip(names, values)) | options
        given = [
            known[source_of[k]] if k in source_of else parameters[k].default for k in positional
        ]
        return function(*given, *map(known.get, rest), **{name: known[name] for name in keywords})

    return call


def _has_default(parameter: inspect.Parameter) -> bool:
    return parameter.default is not parameter.empty


def checked_formula(
    function: Callable[..., Any],
    arguments: tuple[str, ...],
    samples: Any,
    subject: str,
    source: Any = None,
    labels: Sequence[str] = (),
) -> Formula:
    """Return a function's formula, and refuse it if it differs from the function on plain numbers.

    `samples` has the shape (arguments, count), and is of integers if the arguments are counts. A
    message starts with `subject`, calls the arguments by their `labels`, and shows a line of
    `source`, which by default is the function.
    """
    source, tape = function if source is None else source, Tape()
    try:
        generators = _generator_states(source)
        formula = trace(function, arguments, tape)
        is_random = generators != _generator_states(source)
        points = np.hstack([samples, *_beyond_thresholds(formula, samples)])
        with np.errstate(all="ignore"):
            own = np.array([_value(function, x, tape.has_negation) for x in points.T.tolist()])
    except Exception as error:
        raise user_code_error(subject, error, source) from None
    compiled = np.broadcast_to(formula(*points.astype(float)), own.shape)
    finite = np.abs(own[np.isfinite(own)])
    scale = np.median(finite) if len(finite) else 0.0
    # Where neither is finite, the caller's own checks have the better message.
    agree = np.isclose(compiled, own, 1e-8, 1e-11 * scale) | ~(
        np.isfinite(own) | np.isfinite(compiled)
    )
    for at in np.flatnonzero(~agree):
        point = ", ".join(
            f"{name} = {x:.6g}" for name, x in zip(labels or arguments, points[:, at])
        )
        raise InputError(
            f"{subject}: at {point} it gives {own[at]:.10g} on numbers, but {compiled[at]:.10g} on the "
            "symbols from which it is compiled. It must not use try and except, tests of type, `is`, "
            f"bit operations, random numbers or a memory of earlier calls.{return_line(source)}"
        )
    if is_random:
        cause = "it draws random numbers, and one draw would be compiled for all time"
        raise user_code_error(subject, InputError(cause), source)
    if tape.refusal:  # The function caught it, in a branch that no sample has reached.
        raise user_code_error(subject, tape.refusal, source)
    return formula


def _generator_states(function: Any) -> list[bytes]:
    """Return the states of the random generators that a function names."""
    function = undecorated(function)
    function = getattr(function, "func", getattr(function, "__func__", function))
    if not inspect.isfunction(function):
        return []
    names = inspect.getclosurevars(function)
    values = [*names.nonlocals.values(), *names.globals.values()]
    generators = [getattr(x, "__self__", x) if callable(x) else x for x in values]
    kinds = random.Random, np.random.Generator, np.random.RandomState
    states: list[Any] = [x for x in generators if type(x) in kinds]
    if "random" in function.__code__.co_names:
        states += random.getstate(), np.random.get_state()  # noqa: NPY002
    return list(map(pickle.dumps, states))


def _value(function: Callable[..., Any], point: list[Any], needs_numpy: bool) -> float:
    """Return the value on Python's numbers or, where those raise an error, on NumPy's.

    NumPy's give inf in a branch of `where` that is not taken, and read ~ as "not".
    """
    try:
        value = function(*(np.array(point) if needs_numpy else point))
    except (ArithmeticError, ValueError, AttributeError):
        value = function(*np.array(point, float))
    return np.nan if np.iscomplexobj(value) else float(value)


def _beyond_thresholds(formula: Formula, samples: Any) -> list[Any]:
    """Return multiples of some samples that pass each number with which the formula compares."""
    # A threshold may also be written as in `total - 500 > 0` or `total / 500 > 1`.
    operations = (*COMPARISONS, *SIGNS) if formula.branches else ()
    compared = (x for step in formula.steps if step[0] in operations for x in step[1:])
    thresholds = sorted({abs(x) for x in compared if isinstance(x, float) and 1 < abs(x) < 1e6})
    some = samples[:, :: max(samples.shape[1] // 12, 1)]
    sizes = np.maximum(np.abs(some).max(axis=0), 1)
    return [
        some * np.ceil(factor * (threshold + 1) / sizes).astype(samples.dtype)
        for threshold in thresholds[-8:]
        for factor in (1, 3)
    ]


def overridden_defaults(function: Any, values: Mapping[str, float]) -> dict[str, Any]:
    """Return those defaults of a function's parameters that differ from these values."""
    defaults = {k: x.default for k, x in parameters_of(function).items() if _has_default(x)}
    return {k: x for k, x in defaults.items() if k in values and x is not None and x != values[k]}
