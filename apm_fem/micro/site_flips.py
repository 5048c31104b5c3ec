"""A site's flips, worked out from its counts.

The paper's rule gives s -> t the rate n_s p_t / p_s times a lift, with p = exp(alignment n / rho).
So a state has a pull p and a push n / p, and a sum over pairs takes one pass in which nothing
cancels. Any other rule is asked for each pair.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import float64, uint64

from apm_fem.arrays import Floats
from apm_fem.micro.extras import POTTS, boost, rule_rate
from apm_fem.micro.intrinsics import batch_of, rarely
from apm_fem.micro.jit import inlined, inner_kernel, kernel
from apm_fem.model.rates import Rates

# A site is one cache line: its counts by state, their total, and what `rejection_free.py` adds.
SITE_WORDS, TOTAL = 16, 6
_MOST_TABULATED = 1000  # particles on a site


class Flips(NamedTuple):
    flip: float
    alignment: float
    states: tuple[int, ...]  # The compiler knows the length of a tuple, and unrolls loops over it.
    powers: Floats  # the pull and the push of n among rho, at rho (rho + 1) / 2 + n

    @classmethod
    def of(cls, rates: Rates) -> "Flips":
        alignment = float(rates.alignment)
        powers = _shared_powers(alignment, _MOST_TABULATED)
        return cls(float(rates.flip), alignment, tuple(range(rates.q)), powers)


@inlined
def at(site: Any, word: Any) -> Any:
    return uint64(site) * uint64(SITE_WORDS) + uint64(word)


@inner_kernel
def _power(alignment: float, count: Any, total: Any) -> tuple[float, float]:
    value = math.exp(alignment * count / total)
    return value, count / value


@kernel
def _powers(alignment: float, most: int) -> Any:
    powers = np.zeros((most + 1) * (most + 2))
    for total in range(1, most + 1):
        for count in range(total + 1):
            first = total * (total + 1) + 2 * count
            powers[first], powers[first + 1] = _power(alignment, count, total)
    return powers


_shared_powers = lru_cache(maxsize=2)(_powers)


@inlined
def _looked_up(flips: Any, count: Any, total: Any) -> tuple[float, float]:
    first = uint64(total) * uint64(total + 1)
    if rarely(first >= uint64(len(flips.powers))):
        return _power(flips.alignment, count, total)
    first += uint64(2 * count)
    return flips.powers[first], flips.powers[first + uint64(1)]


@inlined
def _pull_and_push(flips: Any, extras: Any, sites: Any, site: Any, s: int) -> Any:
    pull, push = _looked_up(flips, sites[at(site, s)], sites[at(site, TOTAL)])
    if extras is not None:
        field = boost(extras, np.int64(site), np.int64(s))
        return pull * field, push / field
    return pull, push


@inlined
def _lift(flips: Any, total: Any) -> float:
    return float(flips.flip * _looked_up(flips, min(total, 1), total)[0])


@inner_kernel
def _by_pairs(flips: Any, extras: Any, sites: Any, site: Any, chance: float) -> Any:
    """The flip at which the sum of the rates passes `chance`, and the sum so far."""
    q, total, rate = len(flips.states), np.int64(sites[at(site, TOTAL)]), 0.0
    for s in range(q):
        own = np.int64(sites[at(site, s)])
        for t in range(q if own else 0):
            if t != s:
                other = np.int64(sites[at(site, t)])
                each = rule_rate(extras.rule, flips.alignment, own, other, total)
                field = boost(extras, np.int64(site), t) / boost(extras, np.int64(site), s)
                rate += flips.flip * own * each * field
                if rate > chance:
                    return s, t, rate
    return q, q, rate


@inlined
def flip_rate(flips: Any, extras: Any, sites: Any, site: Any) -> float:
    if extras is not None and extras.rule != POTTS:
        return float(_by_pairs(flips, extras, sites, site, math.inf)[2])
    pulls = pushes = pairs = 0.0
    for s in range(len(flips.states)):
        pull, push = _pull_and_push(flips, extras, sites, site, s)
        pairs += push * pulls + pull * pushes
        pulls, pushes = pulls + pull, pushes + push
    return _lift(flips, sites[at(site, TOTAL)]) * pairs


@inlined
def flip_at(flips: Any, extras: Any, sites: Any, site: Any, chance: float) -> Any:
    """The state and the target at which the sum of the rates passes `chance`. Else the state is q."""
    if extras is not None and extras.rule != POTTS:
        return _by_pairs(flips, extras, sites, site, chance)[:2]
    q, lift = len(flips.states), _lift(flips, sites[at(site, TOTAL)])
    pulls, pushes = batch_of(float64), batch_of(float64)
    others, sums = batch_of(float64), batch_of(float64)
    earlier = later = rate = 0.0
    for s in range(q):
        pulls[s], pushes[s] = _pull_and_push(flips, extras, sites, site, s)
        others[s], earlier = earlier, earlier + pulls[s]
    for s in range(q - 1, -1, -1):
        others[s], later = others[s] + later, later + pulls[s]
    state = target = 0
    for s in range(q):
        sums[s] = rate
        rate += lift * (pushes[s] * others[s])
        state += chance >= rate
    own, passed = min(state, q - 1), 0.0
    for t in range(q - 2):
        passed += pulls[t + (t >= own)]
        target += chance - sums[own] >= lift * (pushes[own] * passed)
    return state, target + (target >= own)
