"""What a model adds to the paper's, as the kernels take it: a flip rule, a field, restricted hops.

A rule is compiled by itself, and called through its address. So no kernel depends on it.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.extending import intrinsic

from apm_fem.arrays import Floats
from apm_fem.errors import InputError
from apm_fem.micro.jit import inlined, kernel
from apm_fem.model.formulas.formula import Formula
from apm_fem.model.rates import Rates

POTTS = 0
"""In place of an address."""

_GREATEST_RATE = 1e290  # leaves room for sums over a lattice


class Extras(NamedTuple):
    """The paper's model has None in its place, for which numba leaves out all that uses it."""

    rule: int
    capacity: float
    repulsion: float
    boosts: Floats


def extras_of(rates: Rates) -> Extras | None:
    if rates.is_papers:
        return None
    return Extras(address_of(rates), float(rates.capacity), rates.repulsion, rates.boosts)


def address_of(rates: Rates) -> int:
    return POTTS if rates.rule is None else int(_compiled(rates.rule).address)


@cache
def _compiled(rule: Formula) -> Any:
    """Kept for good, since replicas hold only its address."""
    source, numbers = rule.python_source("rate")
    names: dict[str, Any] = {"math": math}
    exec(source, names)  # A formula holds only known operations.
    rate, constants = inlined(names["rate"]), tuple(map(float, numbers))
    to_c = numba.cfunc("float64(float64, float64, float64)", error_model="numpy")
    return to_c(lambda own, other, total: rate(own, other, total, constants))


class BadRate(InputError):
    def __str__(self) -> str:
        rate, own, other, total = self.args
        return (
            f"The flip rule gives {rate:g} at own = {own}, other = {other}, total = {total}. "
            f"A rate must be a number from 0 to {_GREATEST_RATE:g}."
        )


@intrinsic
def _call(_: Any, address: Any, arguments: Any) -> Any:
    """The C function at `address`, which takes and returns doubles."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(arguments))
        unpacked = [builder.extract_value(values[1], n) for n in range(len(arguments))]
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)

    return numba.float64(address, arguments), generate


@kernel
def rule_rate(rule: int, alignment: float, own: int, other: int, total: int) -> float:
    """Of one particle, in units of `Rates.flip` and without the field."""
    if rule == POTTS:
        return math.exp(-alignment * ((own - other - 1) / total))
    rate = _call(rule, (1.0 * own, 1.0 * other, 1.0 * total))
    if not 0 <= rate <= _GREATEST_RATE:
        raise BadRate(rate, own, other, total)
    return rate


@inlined
def admission(capacity: float, repulsion: float, total: int) -> float:
    """The chance that a site with `total` particles lets another in."""
    return (1 - total / capacity) * (math.exp(-repulsion * total) if repulsion else 1.0)


@inlined
def boost(extras: Any, site: int, state: int) -> float:
    return extras.boosts[min(site, len(extras.boosts) - 1), state]


@inlined
def total_on(counts: Any, site: int) -> int:
    total = 0
    for s in range(counts.shape[1]):
        total += counts[site, s]
    return total
