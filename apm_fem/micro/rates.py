"""This module evaluates the lattice's rates inside the kernels, and finds upper bounds on them.

A user's flip rule is compiled separately and called through its address, so a new rule recompiles
no kernel.

The upper bounds set the rate of attempts. A user's rule may grow without limit with the number of
particles, so a bound is estimated from sites with few particles, and the kernels check it whenever
a site's counts change. `AdaptiveBoundReplica` raises a bound that fails.
"""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from apm_fem.arrays import Floats
from apm_fem.errors import InputError
from apm_fem.micro.jit import compiling, inlined, kernel
from apm_fem.model.formula import Formula
from apm_fem.model.rates import Rates

POTTS = 0
"""This value stands for the paper's rule, in place of the address of a compiled one."""

_GREATEST_RATE = 1e290  # A sum of such rates over a lattice does not overflow.

_ENUMERATED = 32  # Bounds are estimated from sites with at most so many particles.
_MARGIN = 1.1  # This factor allows for fuller sites.


class Extensions(NamedTuple):
    """`Extensions` holds what a model adds to the paper's: a flip rule, restricted hops, a field.

    For the paper's model the kernels get None instead, and numba then compiles none of that code.
    `field_weights` is `Rates.field_weights`, with the shape (sites, q), or (1, q) for a uniform field.
    """

    rule: int
    capacity: float
    repulsion: float
    field_weights: Floats


def extensions_of(rates: Rates) -> Extensions | None:
    if rates.is_paper_model:
        return None
    return Extensions(
        rule_address(rates), float(rates.capacity), rates.repulsion, rates.field_weights
    )


def rule_address(rates: Rates) -> int:
    return POTTS if rates.rule is None else int(_compiled(rates.rule).address)


@cache
def _compiled(rule: Formula) -> Any:
    """Compile a rule. The result is cached for good, because replicas hold only its address."""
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
    """Call the C function at `address`, which takes and returns doubles."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(arguments))
        unpacked = [builder.extract_value(values[1], n) for n in range(len(arguments))]
        return builder.call(builder.inttoptr(values[0], function_type.as_pointer()), unpacked)

    return numba.float64(address, arguments), generate


@kernel
def rule_rate(rule: int, alignment: float, own: int, other: int, total: int) -> float:
    """Return one particle's flip rate in units of `Rates.flip`, without the field's factor.

    `own` and `other` count the site's particles in its state and in the target state.
    """
    if rule == POTTS:
        return math.exp(-alignment * ((own - other - 1) / total))
    rate = _call(rule, (1.0 * own, 1.0 * other, 1.0 * total))
    if not 0 <= rate <= _GREATEST_RATE:
        raise BadRate(rate, own, other, total)
    return rate


@inlined
def hop_acceptance(capacity: float, repulsion: float, total: int) -> float:
    """Return the probability that a hop onto a site with `total` particles is accepted."""
    return (1 - total / capacity) * (math.exp(-repulsion * total) if repulsion else 1.0)


@inlined
def field_weight(extensions: Any, site: int, state: int) -> float:
    return extensions.field_weights[min(site, len(extensions.field_weights) - 1), state]


@inlined
def occupancy_of(counts: Any, site: int) -> int:
    total = 0
    for s in range(counts.shape[1]):
        total += counts[site, s]
    return total


def most_enumerated(rates: Rates, density: float) -> int:
    """Return the greatest number of particles on the sites from which the bounds are estimated.

    A user's rule may grow with that number, so occupancies that are unlikely at this mean density
    are left out.
    """
    likely = math.inf if rates.rule is None else density + 4 * math.sqrt(density) + 2
    return int(min(_ENUMERATED, rates.capacity, likely))


def flip_bound(rates: Rates, density: float = math.inf, factors: Floats | None = None) -> float:
    """Return an upper bound on a site's total flip rate divided by its number of particles.

    `factors[k, s, t]` is the field's factor on the rate from s to t, for sites of class k.
    """
    matrices = []
    for matrix in np.ones((1, rates.q, rates.q)) if factors is None else factors:
        # The fastest sites have most of their particles in the most or the least favoured state.
        order = np.argsort(matrix.sum(axis=0), kind="stable")
        matrices += [matrix[np.ix_(way, way)] for way in (order, order[::-1])]
    arguments = _enumeration(rates, density)
    with compiling():
        found = [_greatest_flip_rates(*arguments, m) for m in np.unique(matrices, axis=0)]
    return rates.flip * _with_margin(rates, np.max(found, axis=0)) * (1 + 1e-12)


def flip_bounds_by_occupancy(rates: Rates) -> Floats:
    """Return, for each n, a bound on the flip rate per particle of sites with n or more particles.

    This holds for the paper's rule only. Its rate is exp(alignment / n) times a smooth function of
    the states' fractions, and so falls with n.
    """
    return rates.flip * _potts_bounds(rates.q, float(rates.alignment), _ENUMERATED)


@lru_cache(maxsize=16)  # Each new replica asks for these.
def _potts_bounds(q: int, alignment: float, most: int) -> Floats:
    found = _greatest_flip_rates(q, alignment, most, POTTS, np.ones((q, q)))
    found[-1] *= _MARGIN
    return np.maximum.accumulate(found[::-1])[::-1]


def rule_bound(rates: Rates, density: float) -> float:
    """Return an upper bound on `rule_rate` for any one particle."""
    if rates.rule is None:
        return math.exp(rates.alignment)
    arguments = _enumeration(rates, density)
    with compiling():
        return _with_margin(rates, _greatest_rule_rates(*arguments)) or 1.0


def _enumeration(rates: Rates, density: float) -> tuple[int, float, int, int]:
    """Return the arguments of the kernels that search all sites for the greatest rates."""
    return rates.q, float(rates.alignment), most_enumerated(rates, density), rule_address(rates)


def _with_margin(rates: Rates, greatest: Floats) -> float:
    """Return the greatest of the rates by occupancy, with a margin if fuller sites can occur."""
    margin = _MARGIN if rates.capacity >= len(greatest) else 1.0
    return float(max(greatest.max(), margin * greatest[-1]))


@kernel
def _greatest_flip_rates(q: int, alignment: float, most: int, rule: int, factors: Any) -> Any:
    """Return the greatest flip rate per particle of a site with 0, 1, ..., `most` particles."""
    greatest, counts = np.zeros(most + 1), np.zeros(q, np.int64)
    while True:
        # Step to the next counts in descending order. The other orders follow by symmetry.
        s = q - 1
        while s >= 0 and (counts.sum() == most or (s and counts[s] == counts[s - 1])):
            counts[s] = 0
            s -= 1
        if s < 0:
            return greatest
        counts[s] += 1
        total, rate = counts.sum(), 0.0
        for s in range(q):
            for t in range(q):
                if counts[s] and t != s:
                    if rule == POTTS:  # Stored histories depend on how this is rounded.
                        each = math.exp(-alignment * (counts[s] - counts[t] - 1) / total)
                    else:
                        each = rule_rate(rule, alignment, counts[s], counts[t], total)
                    rate += counts[s] * each * factors[s, t]
        greatest[total] = max(greatest[total], rate / total)


@kernel
def _greatest_rule_rates(q: int, alignment: float, most: int, rule: int) -> Any:
    """Return the greatest `rule_rate` on a site with 0, 1, ..., `most` particles."""
    greatest = np.zeros(most + 1)
    for total in range(1, most + 1):
        for own in range(1, total + 1):
            for other in range(total - own if q == 2 else 0, total - own + 1):
                rate = rule_rate(rule, alignment, own, other, total)
                greatest[total] = max(greatest[total], rate)
    return greatest
