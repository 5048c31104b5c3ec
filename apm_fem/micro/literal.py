"""The paper's algorithm, literally: random particles, and a fixed time for each attempt."""

import math
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Indices
from apm_fem.errors import require
from apm_fem.micro.bounds import BoundExceeded, enumerated, rule_bound
from apm_fem.micro.extras import POTTS, admission, boost, extras_of, rule_rate, total_on
from apm_fem.micro.jit import inlined, kernel
from apm_fem.micro.random import loaded, store, uniform
from apm_fem.micro.replica import Replica, State
from apm_fem.model.rates import Rates

_ALL = -1


class Pace(NamedTuple):
    """`rate` is 1 / Delta t while the rule is within `bound`, as it is up to `known` particles."""

    rate: float
    bound: float
    known: int

    @classmethod
    def of(cls, rates: Rates, density: float, raised: float = 1.0) -> "Pace":
        bound = rule_bound(rates, density) * raised
        fastest = bound * float(rates.greatest_factors.max())
        rate = rates.total_hop + (rates.q - 1) * rates.flip * fastest
        return cls(rate, bound, enumerated(rates, density))


def attempt_rate(rates: Rates, density: float = math.inf) -> float:
    """1 / Delta t at the start: no particle's hops and flips together are faster."""
    return Pace.of(rates, density).rate


def require_feasible(rate: float) -> None:
    require(
        rate < 1e9,
        f"The paper's algorithm would make {rate:.1e} attempts for each particle "
        "and unit of time. Use --algorithm fast.",
    )


class LiteralReplica(Replica):
    def __init__(
        self, rates: Rates, pace: Pace, neighbours: Indices, state: State, key: tuple[int, int]
    ) -> None:
        super().__init__(state, key)
        self._rates, self._neighbours, self._extras = rates, neighbours, extras_of(rates)
        self._rate, self._limits = pace.rate, (pace.known, pace.bound)
        slots = np.repeat(np.arange(self._counts.size), self._counts.ravel())
        self._particles = np.array(state.get("particles", np.divmod(slots, rates.q)), np.int32)
        self._done = int(state.get("attempts", 0))

    def advance(self, t: float) -> None:
        rates, (sites, states) = self._rates, self._particles
        due = round(t * self._rate * len(sites))
        made = _attempt(
            *(due - self._done, self._rate, rates.hops, rates.flip, rates.alignment),
            *(self._extras, self._limits, self._neighbours),
            *(sites, states, self._counts, self._generator),
        )
        if made != _ALL:
            raise BoundExceeded((self._done + made) / (self._rate * len(sites) or math.inf))
        self._done = due

    def state(self) -> State:
        return super().state() | {"particles": self._particles, "attempts": self._done}


@inlined
def _exceeds(counts: Any, site: int, rule: int, alignment: float, limits: Any) -> bool:
    """`limits` are the most particles for which the rule's bound is known to hold, and the bound."""
    q, total, greatest = counts.shape[1], total_on(counts, site), 0.0
    if total > limits[0]:
        for s in range(q):
            for t in range(q):
                own, other = np.int64(counts[site, s]), np.int64(counts[site, t])
                if own and t != s:
                    greatest = max(greatest, rule_rate(rule, alignment, own, other, total))
    return greatest > limits[1]


@kernel
def _attempt(
    attempts: int,
    rate: float,
    hops: Any,
    flip: float,
    alignment: float,
    extras: Any,
    limits: Any,
    neighbours: Any,
    sites: Any,
    states: Any,
    counts: Any,
    generator: Any,
) -> int:
    """Return _ALL, or the number of attempts after which a site exceeds the rule's bound."""
    q, total_hop, random = len(hops), hops[0].sum(), loaded(generator)
    if extras is not None and extras.rule != POTTS:
        for site in range(len(counts)):
            if _exceeds(counts, site, extras.rule, alignment, limits):
                return 0
    for attempt in range(attempts):
        u, random = uniform(random)
        particle = int(u * len(sites))
        site, state = sites[particle], states[particle]
        u, random = uniform(random)
        chance = u * rate
        if chance < total_hop:
            move = 0
            while chance >= hops[state, move] and move < hops.shape[1] - 1:
                chance -= hops[state, move]
                move += 1
            if extras is not None:
                u, random = uniform(random)
                crowd = total_on(counts, neighbours[site, move])
                if u >= admission(extras.capacity, extras.repulsion, crowd):
                    continue
            sites[particle] = neighbours[site, move]
        else:
            u, random = uniform(random)
            target = (state + 1 + int(u * (q - 1))) % q
            own, other = np.int64(counts[site, state]), np.int64(counts[site, target])
            rule = POTTS if extras is None else extras.rule
            each = rule_rate(rule, alignment, own, other, total_on(counts, site))
            if extras is not None:
                each *= boost(extras, site, target) / boost(extras, site, state)
            if chance - total_hop >= (q - 1) * flip * each:
                continue
            states[particle] = target
        counts[site, state] -= 1
        counts[sites[particle], states[particle]] += 1
        if extras is not None and extras.rule != POTTS:
            for changed in (site, sites[particle]):
                if _exceeds(counts, changed, extras.rule, alignment, limits):
                    store(generator, random)
                    return attempt + 1
    store(generator, random)
    return _ALL
