"""The tracer turns a Python function into a `Formula`.

It calls the function with symbols in place of numbers, and the symbols record what Python and NumPy
do with them.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from apm_fem.model.formula import COMPARISONS, FUNCTIONS, MAX_STEPS, SIGNS, Formula, Step

_SUPPORTED = (
    f"arithmetic, **, comparisons and NumPy's {', '.join(FUNCTIONS)}, "
    "abs, minimum, maximum, clip and where"
)
_GREATEST_MULTIPLIED_POWER = 64
_MAX_NESTED_CHOICES, _MAX_PATHS = 32, 512


class TracingError(Exception):
    """The function does something that a formula cannot express.

    This is not a `TypeError` or a `ValueError`, because NumPy would catch those and reword them.
    """


class Tape:
    """A `Tape` holds each distinct step recorded so far, and the outcome assumed for each `if`."""

    def __init__(self) -> None:
        self.steps: dict[Step, str] = {}
        self.outcomes: dict[str, bool] = {}
        self.has_negation = False
        self.refusal: TracingError | None = None

    def refuse(self, cause: str) -> NoReturn:
        """Raise a `TracingError`, and remember it in case the traced function catches it."""
        self.refusal = TracingError(cause)
        raise self.refusal

    def record(self, operation: str, *operands: Any) -> "Symbol":
        if len(self.steps) >= MAX_STEPS:
            raise TracingError(f"it takes more than {MAX_STEPS} operations")
        step = (operation, *map(_operand, operands))
        return Symbol(self.steps.setdefault(step, f"t{len(self.steps)}"), self)


def _operand(value: Any) -> str | float:
    if isinstance(value, Symbol):
        return value.name
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TracingError(f"a real number is needed where it has {value!r}")
    if not math.isfinite(value):
        raise TracingError(f"it holds the number {value}, which is not finite")
    return float(value)


def _recorder(operation: str) -> Callable[..., "Symbol"]:
    def record(*operands: Any) -> "Symbol":
        return next(x for x in operands if isinstance(x, Symbol)).tape.record(operation, *operands)

    return record


def _power(base: Any, exponent: Any) -> Any:
    """Record whole powers as products, which are quick and also hold for a negative base."""
    number = _operand(exponent)
    if isinstance(number, str) or number % 0.5 or abs(number) > _GREATEST_MULTIPLIED_POWER:
        return _recorder("power")(base, exponent)
    if number <= 0:
        return 1 / _power(base, -number) if number else 1.0
    if number % 1:
        return np.sqrt(base) * _power(base, number - 0.5)
    if number == 1:
        return base
    half = _power(base, number // 2)
    return half * half * base if number % 2 else half * half


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bounds, choose in ((a_min, min), np.maximum), ((a_max, max), np.minimum):
        for bound in bounds:
            if isinstance(bound, Symbol) or (bound is not None and not math.isinf(bound)):
                a = choose(a, bound)
    return a


_where = _recorder("where")
# How to record each supported operation, under its name in NumPy.
_RECORDERS: dict[str, Callable[..., Any]] = {
    **{
        name: _recorder(name) for name in (*SIGNS, *FUNCTIONS, *COMPARISONS, "positive", "negative")
    },
    **dict.fromkeys(["power", "float_power"], _power),
    **dict.fromkeys(["absolute", "fabs"], lambda x: _where(x < 0, -x, x)),
    **dict.fromkeys(["minimum", "fmin"], lambda x, y: _where(x < y, x, y)),
    **dict.fromkeys(["maximum", "fmax"], lambda x, y: _where(x < y, y, x)),
    **dict.fromkeys(["logical_and", "bitwise_and"], lambda x, y: _where(x, y != 0, 0)),
    **dict.fromkeys(["logical_or", "bitwise_or"], lambda x, y: _where(x, 1, y != 0)),
    **dict.fromkeys(["logical_not", "invert"], lambda x: x == 0),
    "where": _where,
    "greater": lambda x, y: _recorder("less")(y, x),
    "greater_equal": lambda x, y: _recorder("less_equal")(y, x),
    "not_equal": lambda x, y: _where(x == y, 0, 1),
    "sign": lambda x: (x > 0) - (x < 0),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "zeros_like": lambda x: 0.0,
    "ones_like": lambda x: 1.0,
}


def _method(name: str, reflected: bool = False) -> Any:
    recorder = _RECORDERS[name]
    return lambda *operands: recorder(*operands[:: -1 if reflected else 1])


class Symbol:
    """A `Symbol` stands for an argument or an intermediate value, and records operations on it."""

    def __init__(self, name: str, tape: Tape) -> None:
        self.name, self.tape = name, tape

    __add__, __radd__ = _method("add"), _method("add", reflected=True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", reflected=True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", reflected=True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", reflected=True)
    __pow__, __rpow__ = _method("power"), _method("power", reflected=True)
    __pos__, __neg__, __abs__ = _method("positive"), _method("negative"), _method("absolute")
    __lt__, __le__, __eq__ = _method("less"), _method("less_equal"), _method("equal")
    __gt__, __ge__, __ne__ = _method("greater"), _method("greater_equal"), _method("not_equal")
    __and__, __or__ = _method("logical_and"), _method("logical_or")
    __rand__, __ror__ = (
        _method("logical_and", reflected=True),
        _method("logical_or", reflected=True),
    )

    def __invert__(self) -> Any:
        self.tape.has_negation = True
        return self == 0

    def __bool__(self) -> bool:
        return self.tape.outcomes.setdefault(self.name, True)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return self._apply(name, operands, options)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return self._apply(function.__name__, operands, options)

    def _apply(self, name: str, operands: Any, options: Any) -> Any:
        if name == "clip":
            return _clip(*operands, **options)
        if name not in _RECORDERS or options:
            with_options = f" with {', '.join(options)}=" if name in _RECORDERS else ""
            self.tape.refuse(f"{name}{with_options} is not among {_SUPPORTED}")
        # NumPy hands its own numbers over as arrays, which would call back here.
        return _RECORDERS[name](*(x if isinstance(x, Symbol) else _operand(x) for x in operands))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        self.tape.refuse(
            "its arguments are symbols, which the math module, float(), int(), rounding, indices "
            f"and arrays cannot take. Use {_SUPPORTED}"
        )

    __float__ = __int__ = __index__ = __complex__ = __round__ = __array__ = __hash__ = _refuse
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = _refuse

    def __repr__(self) -> str:
        return "a symbol"


def trace(
    function: Callable[..., Any], arguments: tuple[str, ...], tape: Tape | None = None
) -> Formula:
    """Return the formula of a function whose arguments have these names.

    The function is called once for each path through its `if`, `min` and `max`, and the results are
    joined with `where`.
    """
    tape, paths = tape or Tape(), 0
    symbols = [Symbol(name, tape) for name in arguments]

    def explore(assumed: dict[str, bool]) -> Any:
        nonlocal paths
        paths += 1
        tape.outcomes = outcomes = _BranchOutcomes(assumed)
        value = function(*symbols)
        choices = list(outcomes.items())
        if paths > _MAX_PATHS:
            raise TracingError(f"there are more than {_MAX_PATHS} ways through it. Use numpy.where")
        for depth in reversed(range(len(assumed), len(choices))):
            condition = choices[depth][0]
            otherwise = explore(dict(choices[:depth]) | {condition: False})
            value = tape.record("where", Symbol(condition, tape), value, otherwise)
        return value

    result = explore({})
    if not isinstance(result, Symbol) or result.name in arguments:
        result = tape.record("positive", result)
    return Formula(arguments, _needed_steps(result.name, tape))


class _BranchOutcomes(dict[str, bool]):
    """This dict holds the outcome of each condition on one path, and stops an endless loop."""

    def setdefault(self, condition: str, outcome: bool = True, /) -> bool:
        if len(self) > _MAX_NESTED_CHOICES:
            raise TracingError("a loop ends on a condition on its arguments")
        return super().setdefault(condition, outcome)


def _needed_steps(result: str, tape: Tape) -> tuple[Step, ...]:
    """Return the steps on which the result depends, numbered anew."""
    needed = {result}
    for step, name in reversed(tape.steps.items()):
        if name in needed:
            needed.update(step[1:])
    kept = {name: step for step, name in tape.steps.items() if name in needed}
    names = {name: f"t{index}" for index, name in enumerate(kept)}
    return tuple(tuple(names.get(word, word) for word in step) for step in kept.values())
