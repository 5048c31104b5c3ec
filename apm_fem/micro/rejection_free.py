"""For any temperature and any crowding: no table of contents, and no bound on the flips.

Hops have the same total rate on every particle, so a token for each particle picks their sites.
Tokens also cover a site's flips up to a small rate for each particle. What a site has beyond that
is drawn by Gillespie's algorithm. That excess is rounded up, so that few hops change it.

Restricted hops are drawn at their free rates and then refused, so that a site's rate does not
depend on its neighbours.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64, uint32, uint64

from apm_fem.arrays import Floats, Indices
from apm_fem.micro.bounds import flip_bounds_from
from apm_fem.micro.extras import admission, extras_of
from apm_fem.micro.fast_sites import FastSites, append, rate_in, remove, set_rate, site_at
from apm_fem.micro.intrinsics import LONGEST_BATCH, batch_of, fetch, prefetch, rarely
from apm_fem.micro.jit import inlined, inner_kernel, kernel
from apm_fem.micro.random import ahead, exponential, fraction, mixed, narrow_split
from apm_fem.micro.replica import Replica, State
from apm_fem.micro.site_flips import SITE_WORDS, TOTAL, Flips, at, flip_at, flip_rate
from apm_fem.model.rates import Rates

# Stored histories depend on these.
_COVER, _MOST_COVER = 1.25, 0.5  # of a lone particle's flip rate, and of its hopping rate
_ROUNDED_OFF = (1 << 49) - 1  # all but three bits of a mantissa
_WAIT, _FAST, _TOKEN, _EVENT, _PARTICLE, _VETO = range(1, 7)  # an attempt's random numbers

_SLOT, _NEIGHBOURS = TOTAL + 1, TOTAL + 2  # in a site's words
_SLOW = -1  # in place of a slot


class _Model(NamedTuple):
    hop: float
    cover: float
    # Tokens cover all flips of a site with more particles than this, or with all in one state.
    surely_covered: int
    covers_pure: bool
    limits: Floats  # for each state, the rates of its first moves together
    moves: tuple[int, ...]
    flips: Flips


class RejectionFreeReplica(Replica):
    def __init__(
        self, rates: Rates, neighbours: Indices, state: State, key: tuple[int, int]
    ) -> None:
        super().__init__(state, key)
        self._model, self._extras = _model_of(rates), extras_of(rates)
        sites, totals = len(neighbours), self._counts.sum(axis=1)
        self._sites = np.zeros((sites, SITE_WORDS), np.int32)
        self._sites[:, : rates.q], self._counts = self._counts, self._sites[:, : rates.q]
        self._sites[:, TOTAL], self._sites[:, _SLOT] = totals, _SLOW
        self._sites[:, _NEIGHBOURS : _NEIGHBOURS + neighbours.shape[1]] = neighbours
        self._tokens = np.array(state.get("tokens", np.repeat(np.arange(sites), totals)), np.uint32)
        # Format 1 had no idle attempts, so the time that it stored is that of an event.
        is_certain = bool(state.get("is_certain", "next_event" in state))
        self._next = float(state.get("next_event", -1.0)), is_certain
        self._fast, order = FastSites.none_of(sites), state.get("fast_sites", np.arange(sites))
        _list(self._model, self._extras, self._sites.ravel(), self._fast, np.uint32(order))

    def advance(self, t: float) -> None:
        self._next = _advance(
            *(float(t), *self._next, self._model, self._extras),
            *(self._sites.ravel(), self._fast, self._tokens, self._generator),
        )

    def state(self) -> State:
        own = dict(zip(("next_event", "is_certain"), self._next))
        return super().state() | own | {"tokens": self._tokens, "fast_sites": self._fast.listed()}


def _model_of(rates: Rates) -> _Model:
    hop, lone = rates.total_hop, (rates.q - 1) * rates.flip
    cover, surely_covered, covers_pure = min(_COVER * lone, _MOST_COVER * hop), 2**31, False
    if rates.rule is None and rates.field is None:
        bounds = flip_bounds_from(rates)
        if bounds[-1] <= _MOST_COVER * hop:
            cover = max(cover, float(bounds[-1]))
            surely_covered = int(np.argmax(bounds <= cover))
        covers_pure = bool(rates.alignment >= 0 and 1.01 * lone <= cover)
    limits = np.cumsum(rates.hops, axis=1, dtype=float)[:, :-1]
    moves = tuple(range(limits.shape[1]))
    return _Model(hop, cover, surely_covered, covers_pure, limits.flatten(), moves, Flips.of(rates))


@inlined
def _refresh(model: Any, extras: Any, sites: Any, fast: Any, site: Any) -> None:
    excess = flip_rate(model.flips, extras, sites, site) - model.cover * sites[at(site, TOTAL)]
    slot = np.int64(sites[at(site, _SLOT)])
    if excess > 0:
        pattern = np.float64(excess).view(np.int64)
        excess = np.int64((pattern + _ROUNDED_OFF) & ~_ROUNDED_OFF).view(np.float64)
        if slot == _SLOW:
            sites[at(site, _SLOT)] = slot = append(fast, site)
        if rate_in(fast, slot) != excess:
            set_rate(fast, slot, excess)
    elif slot != _SLOW:
        sites[at(remove(fast, slot), _SLOT)] = slot
        sites[at(site, _SLOT)] = _SLOW


@kernel
def _list(model: Any, extras: Any, sites: Any, fast: Any, candidates: Any) -> None:
    for site in candidates:
        _refresh(model, extras, sites, fast, uint64(site))


@inlined
def _state_at(model: Any, sites: Any, site: Any, bits: Any) -> Any:
    """That of a random particle of the site."""
    number = uint64(bits) * uint64(fetch(sites, at(site, TOTAL))) >> uint64(32)
    state = below = uint64(0)
    for s in range(len(model.flips.states) - 1):
        below += uint64(sites[at(site, s)])
        state += uint64(number >= below)
    return state


@inlined
def _destination(model: Any, sites: Any, site: Any, state: Any, chance: float) -> Any:
    move, first = uint64(_NEIGHBOURS), state * uint64(len(model.moves))
    for option in range(len(model.moves)):
        move += uint64(chance >= model.limits[first + uint64(option)])
    return uint64(sites[at(site, move)])


@inlined
def _may_be_fast(model: Any, sites: Any, site: Any, state: Any) -> Any:
    """Before or after a particle in `state` came or went."""
    total = sites[at(site, TOTAL)]
    is_pure = (sites[at(site, state)] == total) & model.covers_pure
    return (total <= model.surely_covered) & ~is_pure


@inlined
def _bits(start: Any, attempt: int, use: int) -> Any:
    return mixed(ahead(start, _VETO * attempt + use))


@inner_kernel
def _advance(
    until: float,
    next_event: float,
    is_certain: bool,
    model: Any,
    extras: Any,
    sites: Any,
    fast: Any,
    tokens: Any,
    generator: Any,
) -> tuple[float, bool]:
    """Return the time of the first attempt after `until`. A negative `next_event` is not drawn yet.

    Each hop of a batch is guessed ahead. A right guess spares the processor the wait for its
    addresses, and a wrong one is replaced.
    """
    each, q = model.hop + model.cover, len(model.flips.states)
    covered = each * len(tokens)
    waits, lots, chances = batch_of(float64), batch_of(float64), batch_of(float64)
    picks, particles, origins = batch_of(uint32), batch_of(uint32), batch_of(uint32)
    states, destinations = batch_of(uint32), batch_of(uint32)
    while len(tokens):
        start = generator[0]
        for n in range(LONGEST_BATCH):
            waits[n] = exponential(_bits(start, n, _WAIT))
        for n in range(LONGEST_BATCH):
            lots[n] = fraction(_bits(start, n, _FAST))
            picks[n] = narrow_split(_bits(start, n, _TOKEN), len(tokens))[0]
            chances[n] = fraction(_bits(start, n, _EVENT)) * each
            particles[n] = _bits(start, n, _PARTICLE) >> uint64(32)
        for n in range(LONGEST_BATCH):
            origins[n] = fetch(tokens, picks[n])
            prefetch(sites, at(origins[n], 0))
        for n in range(LONGEST_BATCH):
            state = _state_at(model, sites, origins[n], particles[n])
            states[n] = state
            destinations[n] = _destination(model, sites, origins[n], state, chances[n])
            prefetch(sites, at(destinations[n], 0))

        for n in range(LONGEST_BATCH):
            if rarely(next_event > until):
                generator[0] = ahead(start, _VETO * n)
                return next_event, is_certain
            lot = lots[n] * (covered + fast.tree[0]) - covered
            is_fast = (lot >= 0) & (fast.tree[0] > 0)
            if rarely(next_event < 0):
                next_event = 0.0
            elif chances[n] < model.hop and not is_fast:
                site, state = uint64(origins[n]), uint64(states[n])
                destination = uint64(destinations[n])
                now = _state_at(model, sites, site, particles[n])
                if rarely((tokens[picks[n]] ^ origins[n]) | (now ^ state) != 0):
                    site = uint64(tokens[picks[n]])
                    state = _state_at(model, sites, site, particles[n])
                    destination = _destination(model, sites, site, state, chances[n])
                if extras is not None:
                    crowd = sites[at(destination, TOTAL)]
                    if fraction(_bits(start, n, _VETO)) >= admission(
                        extras.capacity, extras.repulsion, crowd
                    ):
                        destination = site
                tokens[picks[n]] = destination
                sites[at(site, state)] -= 1
                sites[at(site, TOTAL)] -= 1
                sites[at(destination, state)] += 1
                sites[at(destination, TOTAL)] += 1
                if _may_be_fast(model, sites, site, state):
                    _refresh(model, extras, sites, fast, site)
                if _may_be_fast(model, sites, destination, state):
                    _refresh(model, extras, sites, fast, destination)
            else:
                site = uint64(site_at(fast, lot) if is_fast else tokens[picks[n]])
                total, slot = sites[at(site, TOTAL)], sites[at(site, _SLOT)]
                bound = model.cover * total + (0.0 if slot == _SLOW else rate_in(fast, slot))
                chance = fraction(_bits(start, n, _PARTICLE)) * bound
                old, new = flip_at(model.flips, extras, sites, site, chance)
                if old < q:
                    sites[at(site, old)] -= 1
                    sites[at(site, new)] += 1
                    if total <= model.surely_covered:
                        _refresh(model, extras, sites, fast, site)
                elif rarely(is_certain):
                    continue
            is_certain = False
            next_event += waits[n] / (covered + fast.tree[0])
        generator[0] = ahead(start, _VETO * LONGEST_BATCH)
    return math.inf, False
