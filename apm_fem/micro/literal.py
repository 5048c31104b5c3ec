"""The paper's algorithm, literally: random particles, and a fixed time for each attempt."""

import math
from typing import Any

import numpy as np

from apm_fem.arrays import Indices
from apm_fem.micro.jit import kernel
from apm_fem.micro.random import loaded, store, uniform
from apm_fem.micro.replica import Replica, State
from apm_fem.model.rates import Rates


def attempt_rate(rates: Rates) -> float:
    """1 / Delta t: no particle's hops and flips together can be faster."""
    return rates.total_hop + (rates.q - 1) * rates.flip * math.exp(rates.alignment)


class LiteralReplica(Replica):
    def __init__(
        self, rates: Rates, neighbours: Indices, state: State, key: tuple[int, int]
    ) -> None:
        super().__init__(state, key)
        self._rates, self._neighbours = rates, neighbours
        slots = np.repeat(np.arange(self._counts.size), self._counts.ravel())
        self._particles = np.array(state.get("particles", np.divmod(slots, rates.q)), np.int32)
        self._done = int(state.get("attempts", 0))

    def advance(self, t: float) -> None:
        rates, (sites, states) = self._rates, self._particles
        due = round(t * attempt_rate(rates) * len(sites))
        _attempt(
            *(due - self._done, attempt_rate(rates), rates.hops, rates.flip, rates.alignment),
            *(self._neighbours, sites, states, self._counts, self._generator),
        )
        self._done = due

    def state(self) -> State:
        return super().state() | {"particles": self._particles, "attempts": self._done}


@kernel
def _attempt(
    attempts: int,
    rate: float,
    hops: Any,
    flip: float,
    alignment: float,
    neighbours: Any,
    sites: Any,
    states: Any,
    counts: Any,
    generator: Any,
) -> None:
    q, total_hop, random = len(hops), hops[0].sum(), loaded(generator)
    for _ in range(attempts):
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
            sites[particle] = neighbours[site, move]
        else:
            u, random = uniform(random)
            target = (state + 1 + int(u * (q - 1))) % q
            excess = (counts[site, state] - counts[site, target] - 1) / counts[site].sum()
            if chance - total_hop >= (q - 1) * flip * math.exp(-alignment * excess):
                continue
            states[particle] = target
        counts[site, state] -= 1
        counts[sites[particle], states[particle]] += 1
    store(generator, random)
