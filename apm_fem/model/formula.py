"""A formula is a function written as a list of elementary steps.

Flip laws and flip rules are kept in this form, which can be evaluated with NumPy, compiled, and
stored. It is plain data, so loading it executes nothing.
"""

import operator
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from apm_fem.errors import require

# A step is an operation followed by its operands. Each operand is a number, the name of an
# argument, or a name such as "t3" for the value of step 3.
Step = tuple[Any, ...]

FUNCTIONS = ("exp", "expm1", "log", "log1p", "sqrt", "sinh", "cosh", "tanh")
COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
OPERAND_COUNTS = {
    **dict.fromkeys(["positive", "negative", *FUNCTIONS], 1),
    **dict.fromkeys([*SIGNS, "power", *COMPARISONS], 2),
    "where": 3,
}
MAX_STEPS = 5000


def _as_number(compare: Any) -> Callable[[Any, Any], Any]:
    # NumPy breaks a tie by the imaginary parts, so a complex step stays on one side of a kink.
    return lambda left, right: compare(left, right) * 1.0


_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*FUNCTIONS, "power", "where")},
    **{name: _as_number(getattr(np, name)) for name in COMPARISONS},
    "positive": lambda x: np.float64(x) if type(x) is float else x,
    "negative": operator.neg,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
}
ARITHMETIC = {
    "positive": "{}",
    "negative": "-{}",
    **{name: f"{{}} {sign} {{}}" for name, sign in SIGNS.items()},
}


@dataclass(frozen=True)
class Formula:
    """A `Formula` is a list of steps, and its value is that of the last step.

    A comparison gives 1 or 0, and `where` evaluates both of its branches.
    """

    arguments: tuple[str, ...]
    steps: tuple[Step, ...]

    def __call__(self, *values: Any) -> Any:
        """Evaluate the formula on numbers or broadcastable arrays, real or complex."""
        # NumPy's numbers give inf where Python's would raise, in a branch that may not be taken.
        operands = (
            np.array(x)[()] * 1.0 if type(x) in (int, float, complex) else x for x in values
        )
        known = dict(zip(self.arguments, operands, strict=True))
        with np.errstate(all="ignore"):
            for name, operation, inputs, last_uses in self._schedule:
                known[name] = _NUMPY[operation](*[known.get(x, x) for x in inputs])
                for operand in last_uses:
                    del known[operand]
        return known[name]

    def uses(self, argument: str) -> bool:
        """Return whether the result depends on this argument."""
        return any(argument in step[1:] for step in self.steps)

    @property
    def branches(self) -> bool:
        """Return whether the formula has a comparison, and so may not be smooth."""
        return any(step[0] in (*COMPARISONS, "where") for step in self.steps)

    def assignments(
        self, templates: Mapping[str, str], number: str = "constants[{}]", first: int = 0
    ) -> tuple[list[str], list[float]]:
        """Return lines of source such as "t3 = exp(t2)", and the constants that they read.

        `templates` gives the text of each operation. The constants are referred to by the template
        `number`, with indices that start at `first`. None is written into the source, so that one
        compilation serves every value of the parameters.
        """
        numbers: list[float] = []

        def named(operand: Any) -> str:
            if isinstance(operand, str):
                return operand
            numbers.append(operand)
            return number.format(first + len(numbers) - 1)

        lines = [
            f"t{index} = {templates[operation].format(*map(named, operands))}"
            for index, (operation, *operands) in enumerate(self.steps)
        ]
        return lines, numbers

    def to_data(self) -> list[list[Any]]:
        """Return the steps as lists that JSON can store."""
        return [list(step) for step in self.steps]

    @classmethod
    def from_data(cls, arguments: tuple[str, ...], data: Any) -> "Formula":
        """Return the formula that `to_data` stored, after checking every step.

        The steps become C source, so only known operations, known names and finite numbers pass.
        """
        require(
            isinstance(data, list) and 0 < len(data) <= MAX_STEPS,
            f"its steps are not a list of 1 to {MAX_STEPS}",
        )
        names, steps = set(arguments), []
        for index, step in enumerate(data):
            require(
                isinstance(step, list)
                and step
                and isinstance(step[0], str)
                and OPERAND_COUNTS.get(step[0]) == len(step) - 1,
                f"step {index} is no known operation with its number of operands",
            )
            require(
                all(x in names if isinstance(x, str) else is_finite_number(x) for x in step[1:]),
                f"an operand of step {index} is no finite number, argument or earlier step",
            )
            require(
                step[0] == "positive" or any(isinstance(x, str) for x in step[1:]),
                f"step {index} has only numbers as operands",
            )
            steps.append(tuple(x if isinstance(x, str) else float(x) for x in step))
            names.add(f"t{index}")
        return cls(arguments, tuple(steps))

    @cached_property
    def _schedule(self) -> list[tuple[str, str, list[Any], set[str]]]:
        """List each step with the values that it is the last to use, so that they can be freed."""
        schedule, needed = [], set[str]()
        for index, (operation, *operands) in reversed(list(enumerate(self.steps))):
            last_uses = {x for x in operands if isinstance(x, str)} - needed
            needed |= last_uses
            schedule.append((f"t{index}", operation, operands, last_uses))
        return schedule[::-1]


def is_finite_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max
