"""This module finds out how a flip's rate depends on a site's counts, by reading its formula.

The answers are exact, and choose the cheapest way to average the rate.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.model.formula import Formula
from apm_fem.model.rules import COUNTS
from apm_fem.model.tracing import trace


class Affine(NamedTuple):
    """An `Affine` is the function slopes . counts + offset."""

    slopes: Floats
    offset: float


def interpret(formula: Formula, leaf: Callable[[Affine], Any], apply: Callable[..., Any]) -> Any:
    """Evaluate a formula on other things than numbers.

    Steps that are affine in the counts are first joined. `leaf` then gives the value of each such
    part, and `apply(operation, *operands)` that of every other step.
    """
    unit = np.eye(len(formula.arguments))
    known: dict[Any, Any] = {name: Affine(row, 0.0) for name, row in zip(formula.arguments, unit)}

    def value(operand: Any) -> Any:
        return leaf(operand) if isinstance(operand, Affine) else operand

    for index, (operation, *names) in enumerate(formula.steps):
        operands = [known[x] if isinstance(x, str) else Affine(0 * unit[0], x) for x in names]
        result = _joined(operation, *operands) if all(type(x) is Affine for x in operands) else None
        known[f"t{index}"] = result or apply(operation, *map(value, operands))
    return value(known[f"t{len(formula.steps) - 1}"])


def _joined(operation: str, first: Affine, second: Any = None, *_: Any) -> Affine | None:
    if operation == "multiply" and not first.slopes.any():
        first, second = second, first
    is_scaled = operation in ("multiply", "divide") and not second.slopes.any()
    if is_scaled and (operation == "multiply" or second.offset):
        return Affine(*(operate(operation, part, second.offset) for part in first))
    if operation in ("positive", "negative", "add", "subtract"):
        parts = zip(first, second) if second else zip(first)
        return Affine(*(operate(operation, *part) for part in parts))
    return None


def operate(operation: str, *operands: Any) -> Any:
    """Apply one operation of a formula to numbers, arrays or the tracer's symbols."""
    return _one_step(operation, len(operands))(*operands)


@cache
def _one_step(operation: str, count: int) -> Formula:
    names = ("a", "b", "c")[:count]
    return Formula(names, ((operation, *names),))


def state_groups(rate: Formula) -> list[list[int]]:
    """Return the groups of states such that the rate depends only on each group's summed count.

    States that the rate does not depend on are left out.
    """
    slopes: list[Floats] = []
    interpret(rate, lambda part: slopes.append(part.slopes), lambda *_: None)
    groups: dict[tuple[float, ...], list[int]] = {}
    for state, column in enumerate(np.transpose(slopes)):
        if column.any():
            groups.setdefault(tuple(map(_rounded, column)), []).append(state)
    return list(groups.values())


def pair_rule(rates: Mapping[tuple[int, int], Formula], states: int) -> Formula | None:
    """Return the one rule of (own, other, total) that all pairs of states follow, if there is one."""
    if len(rates) < states * (states - 1):
        return None
    rules = (_as_pair_rule(rate, *pair) for pair, rate in rates.items())
    first = next(rules)
    return first if first and all(rule == first for rule in rules) else None


def _as_pair_rule(rate: Formula, source: int, target: int) -> Formula | None:
    rest = set(range(len(rate.arguments))) - {source, target}
    if any(0 < len(rest & set(group)) < len(rest) for group in state_groups(rate)):
        return None

    def rule(own: Any, other: Any, total: Any) -> Any:
        def leaf(part: Affine) -> Any:
            of_own, of_other = part.slopes[[source, target]]
            common = part.slopes[min(rest)] if rest else of_own * (of_own == of_other)
            terms = zip((of_own - common, of_other - common, common), (own, other, total))
            summands = [x if a == 1 else _rounded(a) * x for a, x in terms if a]
            summands += [_rounded(part.offset)] * bool(part.offset or not summands)
            return sum(summands[1:], summands[0])

        return interpret(rate, leaf, operate)

    return trace(rule, COUNTS)


def _rounded(number: float) -> float:
    """Drop the last digits, in which equal coefficients differ if they were summed otherwise."""
    return float(f"{number:.14e}")
