"""Gillespie's algorithm over a tree of the sites' rates: for any temperature and any crowding.

Restricted hops are drawn at their free rates and then refused, so that a site's rate does not
depend on its neighbours.
"""

import math
from typing import Any

import numpy as np

from apm_fem.arrays import Indices
from apm_fem.micro.extras import POTTS, admission, boost, extras_of, rule_rate, total_on
from apm_fem.micro.jit import inlined, kernel
from apm_fem.micro.random import loaded, store, uniform
from apm_fem.micro.replica import Replica, State
from apm_fem.model.rates import Rates


class RejectionFreeReplica(Replica):
    def __init__(
        self, rates: Rates, neighbours: Indices, state: State, key: tuple[int, int]
    ) -> None:
        super().__init__(state, key)
        self._rates, self._neighbours, self._extras = rates, neighbours, extras_of(rates)
        self._tree = np.zeros(2 << (len(neighbours) - 1).bit_length())
        _plant(self._tree, self._counts, rates.total_hop, rates.flip, rates.alignment, self._extras)
        self._next_event = float(state.get("next_event", -1.0))

    def advance(self, t: float) -> None:
        rates = self._rates
        self._next_event = _advance(
            *(float(t), self._next_event, rates.hops, rates.flip, rates.alignment),
            *(self._extras, self._neighbours, self._tree, self._counts, self._generator),
        )

    def state(self) -> State:
        return super().state() | {"next_event": self._next_event}


@inlined
def _weigh(
    counts: Any, site: int, total: int, alignment: float, extras: Any, weights: Any
) -> float:
    """Put the rate of the flips s -> t under any rule in `weights[s q + t]`, and return the sum."""
    q, flips = counts.shape[1], 0.0
    for s in range(q):
        own = np.int64(counts[site, s])
        for t in range(q):
            weight = 0.0
            if own and t != s:
                weight = rule_rate(extras.rule, alignment, own, np.int64(counts[site, t]), total)
                weight *= own * boost(extras, site, t) / boost(extras, site, s)
            weights[s * q + t] = weight
            flips += weight
    return flips


@inlined
def _site_rate(
    counts: Any, site: int, hop: float, flip: float, alignment: float, extras: Any, boosts: Any
) -> float:
    """All events of a site together.

    The paper's rule gives flips s -> t the rate flip n_s boosts[t] / boosts[s] lift. Another
    leaves its weights in `boosts`.
    """
    q, total = counts.shape[1], total_on(counts, site)
    if total == 0:
        return 0.0
    if extras is not None and extras.rule != POTTS:
        return hop * total + flip * _weigh(counts, site, total, alignment, extras, boosts)
    for s in range(q):
        boosts[s] = math.exp(alignment * counts[site, s] / total) if counts[site, s] else 1.0
        if extras is not None:
            boosts[s] *= boost(extras, site, s)
    boosts[q] = math.exp(alignment / total)  # the lift
    flips = 0.0
    for s in range(q):
        others = 0.0
        for t in range(q):
            others += boosts[t] if t != s else 0.0
        if counts[site, s]:
            flips += counts[site, s] * (boosts[q] / boosts[s]) * others
    return hop * total + flip * flips


@kernel
def _plant(tree: Any, counts: Any, hop: float, flip: float, alignment: float, extras: Any) -> None:
    leaves, boosts = len(tree) // 2, np.empty(counts.shape[1] ** 2)
    for site in range(len(counts)):
        tree[leaves + site] = _site_rate(counts, site, hop, flip, alignment, extras, boosts)
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@inlined
def _update(tree: Any, site: int, rate: float) -> None:
    """Sums are made anew, never corrected, so that a huge rate leaves no rounding behind."""
    node = len(tree) // 2 + site
    while node > 1:
        tree[node] = rate
        rate += tree[node ^ 1]
        node >>= 1
    tree[1] = rate


@inlined
def _pick(weights: Any, count: int, u: float) -> int:
    """An index below `count`, by its weight. One of no weight is never picked."""
    total = 0.0
    for index in range(count):
        total += weights[index]
    chance, picked = u * total, 0
    for index in range(count):
        if weights[index] > 0 and chance >= 0:
            picked = index
        chance -= weights[index]
    return picked


@kernel
def _advance(
    until: float,
    next_event: float,
    hops: Any,
    flip: float,
    alignment: float,
    extras: Any,
    neighbours: Any,
    tree: Any,
    counts: Any,
    generator: Any,
) -> float:
    """Return the time of the first event after `until`. A negative `next_event` is not drawn yet."""
    q, hop, leaves, random = len(hops), hops[0].sum(), len(tree) // 2, loaded(generator)
    boosts, weights = np.empty(q * q), np.empty(q * q)
    while next_event <= until:
        if next_event >= 0:
            u, random = uniform(random)
            chance, node = u * tree[1], 1
            while node < leaves:
                left = tree[2 * node]
                right = (chance >= left) & (tree[2 * node + 1] > 0)
                chance -= left * right
                node = 2 * node + right
            site, total = node - leaves, 0
            for s in range(q):
                weights[s] = counts[site, s]
                total += counts[site, s]
            u, random = uniform(random)
            v, random = uniform(random)
            if u * tree[node] < hop * total:
                state = target = _pick(weights, q, v)
                v, random = uniform(random)
                destination = neighbours[site, _pick(hops[state], hops.shape[1], v)]
                if extras is not None:
                    v, random = uniform(random)
                    crowd = total_on(counts, destination)
                    if v >= admission(extras.capacity, extras.repulsion, crowd):
                        destination = site
            else:
                _site_rate(counts, site, hop, flip, alignment, extras, boosts)
                for s in range(q):
                    for t in range(q):
                        if extras is not None and extras.rule != POTTS:
                            weight = boosts[s * q + t]
                        else:
                            weight = (s != t) * counts[site, s] * (boosts[t] / boosts[s])
                        weights[s * q + t] = weight
                state, target = divmod(_pick(weights, q * q, v), q)
                destination = site
            if extras is None or destination != site or target != state:
                counts[site, state] -= 1
                counts[destination, target] += 1
                _update(tree, site, _site_rate(counts, site, hop, flip, alignment, extras, boosts))
            if destination != site:
                rate = _site_rate(counts, destination, hop, flip, alignment, extras, boosts)
                _update(tree, destination, rate)
        u, random = uniform(random)
        next_event = max(next_event, 0.0) + (-math.log1p(-u) / tree[1] if tree[1] > 0 else math.inf)
    store(generator, random)
    return next_event
