"""Bounds on the flip rates, which set the rate of attempts, and what happens when one fails.

Nothing bounds a user's rule on sites of any crowding. So a bound is estimated from sites with few
particles, and each content is checked as it occurs. At the instant of the first that exceeds the
bound, the history goes on with a higher one. The process has no memory, so that is exact.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.micro.extras import POTTS, address_of, rule_rate
from apm_fem.micro.jit import compiling, kernel
from apm_fem.micro.replica import Replica, State
from apm_fem.model.rates import Rates

_ENUMERATED, _MARGIN = 32, 1.1


class BoundExceeded(RuntimeError):
    """The replica has stopped at `time`, with a site whose flip rate exceeds its bound."""

    def __init__(self, time: float) -> None:
        super().__init__("A site's flip rate exceeds its bound.")
        self.time = time


class RisingReplica(Replica):
    """A chain of replicas, each with the bound of the next level and a time of its own."""

    def __init__(self, make: Callable[[int, State], Replica], state: State) -> None:
        self._make = make
        self._level, self._since = int(state.get("level", 0)), float(state.get("since", 0.0))
        self._current = make(self._level, state)

    def advance(self, t: float) -> None:
        while True:
            try:
                return self._current.advance(max(t - self._since, 0.0))
            except BoundExceeded as exceeded:
                self._level, self._since = self._level + 1, self._since + exceeded.time
            self._current = self._make(self._level, Replica.state(self._current))

    @property
    def counts(self) -> Indices:
        return self._current.counts

    def state(self) -> State:
        return self._current.state() | {"level": self._level, "since": self._since}


def enumerated(rates: Rates, density: float) -> int:
    """The most particles on the sites from which the bounds are estimated.

    A user's rule may grow with the count, so it is not judged by crowds that may never form.
    """
    likely = math.inf if rates.rule is None else density + 4 * math.sqrt(density) + 2
    return int(min(_ENUMERATED, rates.capacity, likely))


def flip_bound(rates: Rates, density: float = math.inf, factors: Floats | None = None) -> float:
    """On a site's flip rate per particle. `factors[k, s, t]` is the field's, on sites of kind k."""
    matrices = []
    for matrix in np.ones((1, rates.q, rates.q)) if factors is None else factors:
        # The fastest sites have their crowd in the most favoured state, or in the least.
        order = np.argsort(matrix.sum(axis=0), kind="stable")
        matrices += [matrix[np.ix_(way, way)] for way in (order, order[::-1])]
    arguments = rates.q, float(rates.alignment), enumerated(rates, density), address_of(rates)
    with compiling():
        found = [_greatest_flip_rates(*arguments, m) for m in np.unique(matrices, axis=0)]
    return rates.flip * _with_margin(rates, np.max(found, axis=0)) * (1 + 1e-12)


def flip_bounds_from(rates: Rates) -> Floats:
    """Entry n bounds the flip rate per particle of all sites with n or more, under the paper's rule.

    That rate is exp(alignment / n) times a smooth function of the states' shares, so it falls with n.
    """
    factors = np.ones((rates.q, rates.q))
    found = _greatest_flip_rates(rates.q, float(rates.alignment), _ENUMERATED, POTTS, factors)
    found[-1] *= _MARGIN
    return rates.flip * np.maximum.accumulate(found[::-1])[::-1]


def rule_bound(rates: Rates, density: float) -> float:
    """On the rule's rate for any one particle."""
    if rates.rule is None:
        return math.exp(rates.alignment)
    arguments = rates.q, float(rates.alignment), enumerated(rates, density), address_of(rates)
    with compiling():
        return _with_margin(rates, _greatest_rule_rates(*arguments)) or 1.0


def _with_margin(rates: Rates, greatest: Floats) -> float:
    """For sites more crowded than those that gave `greatest`, if there can be any."""
    margin = _MARGIN if rates.capacity >= len(greatest) else 1.0
    return float(max(greatest.max(), margin * greatest[-1]))


@kernel
def _greatest_flip_rates(q: int, alignment: float, most: int, rule: int, factors: Any) -> Any:
    """For each number of particles, over all ways to share them among the states."""
    greatest, counts = np.zeros(most + 1), np.zeros(q, np.int64)
    while True:
        # The next counts that do not increase from state to state.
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
    """For each number of particles."""
    greatest = np.zeros(most + 1)
    for total in range(1, most + 1):
        for own in range(1, total + 1):
            for other in range(total - own if q == 2 else 0, total - own + 1):
                rate = rule_rate(rule, alignment, own, other, total)
                greatest[total] = max(greatest[total], rate)
    return greatest
