"""For any temperature and any crowding: no table of contents, and no bound on the flips.

Hops have the same total rate on every particle, so a token for each particle picks their sites.
Tokens also cover a site's flips up to a small rate for each particle. What a site has beyond that
is drawn without rejection, by Gillespie's algorithm over a tree, which few hops need to touch.

Restricted hops are drawn at their free rates and then refused, so that a site's rate does not
depend on its neighbours.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from apm_fem.arrays import Floats, Indices
from apm_fem.micro.bounds import flip_bounds_from
from apm_fem.micro.extras import POTTS, admission, boost, extras_of, rule_rate
from apm_fem.micro.jit import inlined, inner_kernel, kernel
from apm_fem.micro.random import advanced, loaded, split, store, uniform
from apm_fem.micro.replica import Replica, State
from apm_fem.model.rates import Rates

# Stored histories depend on these two.
_COVER, _MOST_COVER = 1.25, 0.5  # of a lone particle's flip rate, and of its hopping rate
_MOST_TABULATED = 600  # particles on a site


class _Model(NamedTuple):
    hop: float
    flip: float
    alignment: float
    cover: float
    surely_covered: int  # tokens cover all flips of a site with this many particles or more
    limits: Any  # for each state, the chances of its first moves together, in units of 2^-63
    # The compiler knows the length of a tuple, and unrolls loops over it.
    states: tuple[int, ...]
    moves: tuple[int, ...]
    powers: Floats  # exp(alignment k / n) and k over that, at n (n + 1) / 2 + k


class _Sites(NamedTuple):
    counts: Indices
    totals: Indices
    tree: Floats  # its leaves hold what tokens do not cover


class RejectionFreeReplica(Replica):
    def __init__(
        self, rates: Rates, neighbours: Indices, state: State, key: tuple[int, int]
    ) -> None:
        super().__init__(state, key)
        self._neighbours, self._extras = neighbours, extras_of(rates)
        totals = self._counts.sum(axis=1, dtype=np.int32)
        tokens = np.repeat(np.arange(len(totals)), totals)
        self._tokens = np.array(state.get("tokens", tokens), np.uint32)
        self._next_event = float(state.get("next_event", -1.0))
        # Format 1 had no idle attempts, so the time that it stored is that of an event.
        self._is_certain = bool(state.get("is_certain", "next_event" in state))
        self._weights = np.empty(rates.q**2)
        self._model = _model_of(rates)
        tree = np.zeros(2 << (len(totals) - 1).bit_length())
        self._sites = _Sites(self._counts, totals, tree)
        _plant(self._model, self._extras, self._sites)

    def advance(self, t: float) -> None:
        self._next_event, self._is_certain = _advance(
            *(float(t), self._next_event, self._is_certain, self._model, self._extras),
            *(self._sites, self._neighbours, self._tokens, self._generator, self._weights),
        )

    def state(self) -> State:
        own = {"next_event": self._next_event, "is_certain": self._is_certain}
        return super().state() | own | {"tokens": self._tokens}


def _model_of(rates: Rates) -> _Model:
    hop, flip, alignment = rates.total_hop, float(rates.flip), float(rates.alignment)
    cover, surely_covered = min(_COVER * (rates.q - 1) * flip, _MOST_COVER * hop), 2**31
    if rates.rule is None and rates.field is None:
        bounds = flip_bounds_from(rates)
        if bounds[-1] <= _MOST_COVER * hop:
            cover = max(cover, float(bounds[-1]))
            surely_covered = int(np.argmax(bounds <= cover))
    chances = np.cumsum(rates.hops, axis=1)[:, :-1] / (hop or 1)
    limits = (chances.clip(0, 1) * 2.0**63).astype(np.uint64)
    states, moves = (tuple(range(count)) for count in limits.shape)
    powers = _shared_powers(alignment, _MOST_TABULATED)
    return _Model(hop, flip, alignment, cover, surely_covered, limits, states, moves, powers)


@inner_kernel
def _power(alignment: float, count: Any, total: Any) -> tuple[float, float]:
    value = math.exp(alignment * count / total)
    return value, count / value


@kernel
def _powers(alignment: float, most: int) -> Any:
    powers = np.ones(((most + 1) * (most + 2) // 2, 2))
    for total in range(1, most + 1):
        for count in range(total + 1):
            powers[total * (total + 1) // 2 + count] = _power(alignment, count, total)
    return powers


_shared_powers = lru_cache(maxsize=4)(_powers)


@inner_kernel
def _looked_up(model: Any, count: Any, total: Any) -> tuple[float, float]:
    first = uint64(total) * uint64(total + 1) >> uint64(1)
    if first >= uint64(len(model.powers)):
        return _power(model.alignment, count, total)
    return model.powers[first + uint64(count), 0], model.powers[first + uint64(count), 1]


@inner_kernel
def _weigh(model: Any, extras: Any, sites: Any, site: Any, weights: Any) -> float:
    """Put the rate of the flips s -> t under any rule in `weights[s q + t]`, and return the sum."""
    counts, total = sites.counts, np.int64(sites.totals[site])
    q, flips = len(model.states), 0.0
    for s in range(q):
        own = np.int64(counts[site, s])
        for t in range(q):
            weight = 0.0
            if own and t != s:
                if extras is not None and extras.rule != POTTS:
                    other = np.int64(counts[site, t])
                    weight = own * rule_rate(extras.rule, model.alignment, own, other, total)
                else:  # in units of the lift, which all share
                    weight = _looked_up(model, own, total)[1]
                    weight *= _looked_up(model, counts[site, t], total)[0]
                if extras is not None:
                    weight *= boost(extras, np.int64(site), t) / boost(extras, np.int64(site), s)
            weights[s * q + t] = weight
            flips += weight
    return flips


@inlined
def _flip_rate(model: Any, extras: Any, sites: Any, site: Any, weights: Any) -> float:
    """The paper's rule gives s -> t the rate n_s p_t / p_s times a lift, with p = exp(alignment n / rho).

    So the sum over pairs takes one pass, in which nothing cancels.
    """
    total = sites.totals[site]
    if extras is not None and extras.rule != POTTS:
        return model.flip * _weigh(model, extras, sites, site, weights)
    pulls = pushes = flips = 0.0
    for s in range(len(model.states)):
        pull, push = _looked_up(model, sites.counts[site, s], total)
        if extras is not None:
            field = boost(extras, np.int64(site), np.int64(s))
            pull, push = pull * field, push / field
        flips += push * pulls + pull * pushes
        pulls, pushes = pulls + pull, pushes + push
    return model.flip * _looked_up(model, min(total, 1), total)[0] * flips * (total > 0)


@inlined
def _refresh(model: Any, extras: Any, sites: Any, site: Any, weights: Any) -> None:
    """Sums are made anew, never corrected, so that a huge rate leaves no rounding behind."""
    if sites.totals[site] > model.surely_covered:
        return
    rate = _flip_rate(model, extras, sites, site, weights)
    tree, excess = sites.tree, max(rate - model.cover * sites.totals[site], 0.0)
    node = uint64(len(tree) >> 1) + site
    if tree[node] != excess:
        while node > uint64(1):
            tree[node] = excess
            excess += tree[node ^ uint64(1)]
            node >>= uint64(1)
        tree[1] = excess


@kernel
def _plant(model: Any, extras: Any, sites: Any) -> None:
    weights = np.empty(sites.counts.shape[1] ** 2)
    for site in range(uint64(len(sites.counts))):
        _refresh(model, extras, sites, site, weights)


@inner_kernel
def _pick(weights: Any, count: int, chance: float) -> int:
    """The index at which their running sum passes `chance`. One of no weight is never picked."""
    picked = 0
    for index in range(count):
        picked += (index - picked) * ((weights[index] > 0) & (chance >= 0))
        chance -= weights[index]
    return picked


@inner_kernel
def _leaf(tree: Any, chance: float) -> Any:
    node, leaves = uint64(1), uint64(len(tree) >> 1)
    while node < leaves:
        node += node
        left = tree[node]
        right = (chance >= left) & (tree[node + uint64(1)] > 0)
        chance -= left * right
        node += uint64(right)
    return node - leaves


@inlined
def _hop(model: Any, sites: Any, site: Any, bits: Any) -> tuple[Any, Any]:
    """The state of a random particle of the site, and its move."""
    number, bits = split(bits, uint64(sites.totals[site]))
    state = move = below = uint64(0)
    for s in range(len(model.states) - 1):
        below += uint64(sites.counts[site, s])
        state += uint64(number >= below)
    for option in range(len(model.moves)):
        move += uint64(bits >> uint64(1) >= model.limits[state, option])
    return state, move


@inner_kernel
def _advance(
    until: float,
    next_event: float,
    is_certain: bool,
    model: Any,
    extras: Any,
    sites: Any,
    neighbours: Any,
    tokens: Any,
    generator: Any,
    weights: Any,
) -> tuple[float, bool]:
    """Return the time of the first attempt after `until`. A negative `next_event` is not drawn yet."""
    counts, totals, tree = sites
    q, each, random = len(model.states), model.hop + model.cover, loaded(generator)
    covered, share = each * len(tokens), 1 / max(len(tokens), 1)
    while next_event <= until:
        if next_event >= 0:
            u, random = uniform(random)
            chance, is_hop, is_flip = u * (covered + tree[1]), False, True
            bits, random = advanced(random)
            if chance < covered or not tree[1]:
                token = split(bits, uint64(len(tokens)))[0]
                site, chance = uint64(tokens[token]), chance * share - model.hop
                is_hop = chance < 0
                if not is_hop:
                    is_flip = chance * totals[site] < _flip_rate(
                        model, extras, sites, site, weights
                    )
            else:
                site = _leaf(tree, np.int64(bits >> uint64(11)) * 2.0**-53 * tree[1])
            if is_hop:
                bits, random = advanced(random)
                state, move = _hop(model, sites, site, bits)
                destination = uint64(neighbours[site, move])
                if extras is not None:
                    u, random = uniform(random)
                    if u >= admission(extras.capacity, extras.repulsion, totals[destination]):
                        destination = site
                tokens[token] = destination
                counts[site, state] -= 1
                totals[site] -= 1
                counts[destination, state] += 1
                totals[destination] += 1
                _refresh(model, extras, sites, destination, weights)
            elif is_flip:
                u, random = uniform(random)
                pair = _pick(weights, q * q, u * _weigh(model, extras, sites, site, weights))
                counts[site, pair // q] -= 1
                counts[site, pair % q] += 1
            elif is_certain:
                continue
            if is_flip:  # also true of a hop
                _refresh(model, extras, sites, site, weights)
            is_certain = False
        u, random = uniform(random)
        rate = covered + tree[1]
        next_event = max(next_event, 0.0) + (-math.log(1 - u) / rate if rate > 0 else math.inf)
    store(generator, random)
    return next_event, is_certain
