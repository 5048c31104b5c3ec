"""Stand-ins for numbers, which record what Python and NumPy do with them."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from apm_fem.model.formulas.formula import COMPARISONS, FUNCTIONS, MOST_STEPS, SIGNS, Step

_OFFERED = (
    f"arithmetic, **, comparisons and NumPy's {', '.join(FUNCTIONS)}, "
    "abs, minimum, maximum and where"
)
_GREATEST_MULTIPLIED_POWER = 64


class Untraceable(Exception):
    """Not a TypeError or a ValueError, which NumPy would catch and reword."""


class Tape:
    """The steps so far, each distinct one once, and the outcomes assumed for `if`."""

    def __init__(self) -> None:
        self.steps: dict[Step, str] = {}
        self.outcomes: dict[str, bool] = {}

    def record(self, operation: str, *operands: Any) -> "Symbol":
        if len(self.steps) >= MOST_STEPS:
            raise Untraceable(f"it takes more than {MOST_STEPS} operations")
        step = (operation, *map(_operand, operands))
        return Symbol(self.steps.setdefault(step, f"t{len(self.steps)}"), self)


def _operand(value: Any) -> str | float:
    if isinstance(value, Symbol):
        return value.name
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise Untraceable(f"a real number is needed where it has {value!r}")
    if not math.isfinite(value):
        raise Untraceable(f"it holds the number {value}, which is not finite")
    return float(value)


def _step(operation: str) -> Callable[..., "Symbol"]:
    def record(*operands: Any) -> "Symbol":
        return next(x for x in operands if isinstance(x, Symbol)).tape.record(operation, *operands)

    return record


def _power(base: Any, exponent: Any) -> Any:
    """Whole powers are products, which are quick and hold for a negative base."""
    number = _operand(exponent)
    if isinstance(number, str) or number % 0.5 or abs(number) > _GREATEST_MULTIPLIED_POWER:
        return _step("power")(base, exponent)
    if number <= 0:
        return 1 / _power(base, -number) if number else 1.0
    if number % 1:
        return np.sqrt(base) * _power(base, number - 0.5)
    if number == 1:
        return base
    half = _power(base, number // 2)
    return half * half * base if number % 2 else half * half


_where = _step("where")
# By NumPy's names.
_RECORDERS: dict[str, Callable[..., Any]] = {
    **{name: _step(name) for name in (*SIGNS, *FUNCTIONS, *COMPARISONS, "positive", "negative")},
    **dict.fromkeys(["power", "float_power"], _power),
    **dict.fromkeys(["absolute", "fabs"], lambda x: _where(x < 0, -x, x)),
    **dict.fromkeys(["minimum", "fmin"], lambda x, y: _where(x < y, x, y)),
    **dict.fromkeys(["maximum", "fmax"], lambda x, y: _where(x < y, y, x)),
    **dict.fromkeys(["logical_and", "bitwise_and"], lambda x, y: _where(x, y != 0, 0)),
    **dict.fromkeys(["logical_or", "bitwise_or"], lambda x, y: _where(x, 1, y != 0)),
    **dict.fromkeys(["logical_not", "invert"], lambda x: x == 0),
    "where": _where,
    "greater": lambda x, y: _step("less")(y, x),
    "greater_equal": lambda x, y: _step("less_equal")(y, x),
    "not_equal": lambda x, y: _where(x == y, 0, 1),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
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
    __and__, __or__, __invert__ = _method("logical_and"), _method("logical_or"), _method("invert")

    def __bool__(self) -> bool:
        return self.tape.outcomes.setdefault(self.name, True)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return self._apply(name, operands, options)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return self._apply(function.__name__, operands, options)

    def _apply(self, name: str, operands: Any, options: Any) -> Any:
        if name not in _RECORDERS or options:
            with_options = f" with {', '.join(options)}=" if name in _RECORDERS else ""
            raise Untraceable(f"{name}{with_options} is not among {_OFFERED}")
        # NumPy hands its own numbers over as arrays, which would call back here.
        return _RECORDERS[name](*(x if isinstance(x, Symbol) else _operand(x) for x in operands))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable(
            "its arguments are symbols, which the math module, float(), int(), rounding, indices "
            f"and arrays cannot take. Use {_OFFERED}"
        )

    __float__ = __int__ = __index__ = __complex__ = __round__ = __array__ = __hash__ = _refuse
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = _refuse

    def __repr__(self) -> str:
        return "a symbol"
