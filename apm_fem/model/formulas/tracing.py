"""Turns a Python function into a `Formula`, and says where in a user's file a fault lies."""

import inspect
import linecache
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.errors import InputError
from apm_fem.model.formulas.formula import Formula, Step
from apm_fem.model.formulas.symbols import Symbol, Tape, Untraceable

_MOST_NESTED_CHOICES, _MOST_PATHS = 32, 512


def trace(function: Callable[..., Any], arguments: tuple[str, ...]) -> Formula:
    """The function is run once for each way through its `if`s, `min`s and `max`es."""
    tape, paths = Tape(), 0
    symbols = [Symbol(name, tape) for name in arguments]

    def explore(assumed: dict[str, bool]) -> Any:
        nonlocal paths
        paths += 1
        tape.outcomes = outcomes = _Outcomes(assumed)
        value = function(*symbols)
        choices = list(outcomes.items())
        if paths > _MOST_PATHS:
            raise Untraceable(f"there are more than {_MOST_PATHS} ways through it. Use numpy.where")
        for depth in reversed(range(len(assumed), len(choices))):
            condition = choices[depth][0]
            otherwise = explore(dict(choices[:depth]) | {condition: False})
            value = tape.record("where", Symbol(condition, tape), value, otherwise)
        return value

    result = explore({})
    if not isinstance(result, Symbol) or result.name in arguments:
        result = tape.record("positive", result)
    return Formula(arguments, _steps_toward(result.name, tape))


class _Outcomes(dict[str, bool]):
    def setdefault(self, condition: str, outcome: bool = True, /) -> bool:
        if len(self) > _MOST_NESTED_CHOICES:
            raise Untraceable("a loop ends on a condition on its arguments")
        return super().setdefault(condition, outcome)


def _steps_toward(result: str, tape: Tape) -> tuple[Step, ...]:
    """Those that the result needs, numbered anew."""
    needed = {result}
    for step, name in reversed(tape.steps.items()):
        if name in needed:
            needed.update(step[1:])
    kept = {name: step for step, name in tape.steps.items() if name in needed}
    names = {name: f"t{index}" for index, name in enumerate(kept)}
    return tuple(tuple(names.get(word, word) for word in step) for step in kept.values())


def refusal(subject: str, error: BaseException, function: Any) -> InputError:
    """For an error in a user's code. It names the innermost line that is the user's own."""
    libraries = Path(__file__).parents[2], Path(np.__file__).parent
    standard, installed = sysconfig.get_path("stdlib"), sysconfig.get_path("purelib")
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not any(Path(frame.filename).is_relative_to(folder) for folder in libraries)
        and not frame.filename.startswith((standard, installed, "<frozen", "<__array"))
        and (frame.filename, frame.name) != ("<string>", "__init__")  # a dataclass's
    ]
    where = place(frames[-1].filename, frames[-1].lineno) if frames else place_of(function)
    plain = isinstance(error, Untraceable | InputError)
    cause = str(error) if plain else f"{type(error).__name__}: {error}"
    return InputError(f"{subject}: {cause.rstrip('.')}.{where}")


def place_of(function: Any) -> str:
    """Where a function gives its result, as the end of a message."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if code is None:
        return ""
    lines = sorted({line for *_, line in code.co_lines() if line})
    returns = [line for line in lines if "return" in linecache.getline(code.co_filename, line)]
    return place(code.co_filename, (returns or lines)[-1])


def place(file: str, line: int | None) -> str:
    text = linecache.getline(file, line or 0).strip()
    return f"\n  {file}, line {line}" + (f": {text}" if text else "")
