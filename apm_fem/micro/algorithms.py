"""Chooses the algorithm, and makes its replicas."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from apm_fem.domain.lattice import Lattice
from apm_fem.errors import require
from apm_fem.micro.board import Board
from apm_fem.micro.bounds import RisingReplica, flip_bound
from apm_fem.micro.event_table import EventTable, Kinds
from apm_fem.micro.jit import compiling
from apm_fem.micro.literal import LiteralReplica, Pace, attempt_rate, require_feasible
from apm_fem.micro.rejection_free import RejectionFreeReplica
from apm_fem.micro.replica import Replica, State
from apm_fem.micro.thinning import ThinningReplica, vetoes_of
from apm_fem.model.rates import Rates

Factory = Callable[[State, tuple[int, int]], Replica]

# Where the two fast methods break even.
_MOST_ATTEMPTS_PER_HOP = 16
_MOST_CONTENTS = 200_000

# Stored histories depend on these, and on the two above.
_MOST_KINDS = 12
_RISE = 1.25


def choose_method(algorithm: str, rates: Rates, density: float) -> str:
    """ "literal", "thinning" or "rejection-free". The tables need moderate rates and crowds."""
    if algorithm == "paper":
        require_feasible(attempt_rate(rates, density))
        return "literal"
    bound = flip_bound(rates, density, _kinds(rates, density).factors)
    crowded = _contents(rates, density) > _MOST_CONTENTS
    return "rejection-free" if _is_wasteful(rates, bound) or crowded else "thinning"


def factory(method: str, rates: Rates, lattice: Lattice) -> Factory:
    """The replicas of one factory must stay on one thread at a time."""
    require(
        len(rates.boosts) in (1, lattice.sites),
        f"The field has {len(rates.boosts)} rows, but the lattice has {lattice.sites} sites.",
    )
    if rates.is_papers:
        return _at_level(method, rates, lattice, 0, density=1.0)  # which plays no part
    at_level = lru_cache(maxsize=16)(partial(_at_level, method, rates, lattice))

    def make(state: State, key: tuple[int, int]) -> Replica:
        totals = np.sum(state["counts"], axis=1)
        require(
            totals.max() <= rates.capacity,
            f"A site starts with {totals.max():g} particles, but max_occupancy = {rates.capacity:g}.",
        )
        density = float(totals.mean())
        return RisingReplica(lambda level, start: at_level(level, density)(start, key), state)

    return make


def _is_wasteful(rates: Rates, bound: float) -> bool:
    return bound >= _MOST_ATTEMPTS_PER_HOP * rates.total_hop


def _contents(rates: Rates, density: float) -> int:
    """About how many occur."""
    return math.comb(int(min(round(2 * density), rates.capacity)) + rates.q, rates.q)


def _kinds(rates: Rates, density: float) -> Kinds:
    """Each kind of site has its own records in the table."""
    return Kinds.of(rates, min(max(_MOST_CONTENTS // _contents(rates, density), 1), _MOST_KINDS))


def _at_level(method: str, rates: Rates, lattice: Lattice, level: int, density: float) -> Factory:
    """With the bound raised `level` times. Its kernels are compiled."""
    if method == "literal":
        pace = Pace.of(rates, density, _RISE**level)
        require_feasible(pace.rate)
    elif method == "thinning":
        kinds = _kinds(rates, density)
        bound = (rates.total_hop + flip_bound(rates, density, kinds.factors)) * _RISE**level
        if level and _is_wasteful(rates, bound - rates.total_hop):
            method = "rejection-free"

    def on(lattice: Lattice, rates: Rates) -> Factory:
        if method == "thinning":
            board, table = Board(lattice), EventTable(rates, kinds, lattice.moves, bound)
            return partial(ThinningReplica, table, board, vetoes_of(rates, kinds, board), level)
        if method == "literal":
            return partial(LiteralReplica, rates, pace, lattice.neighbours())
        return partial(RejectionFreeReplica, rates, lattice.neighbours())

    one_site = replace(rates, field=None if rates.field is None else rates.field[:1])
    with compiling():
        trial = on(Lattice(1, 1, lattice.triangular), one_site)
        trial({"counts": np.zeros((1, rates.q))}, (0, 0)).advance(0.0)
    return on(lattice, rates)
