"""Chooses the algorithm, and makes its replicas."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.lattice import Lattice
from apm_fem.errors import require
from apm_fem.micro.event_table import EventTable, flip_bound
from apm_fem.micro.jit import compiling
from apm_fem.micro.literal import LiteralReplica, attempt_rate
from apm_fem.micro.rejection_free import RejectionFreeReplica
from apm_fem.micro.replica import Replica, State
from apm_fem.micro.thinning import Board, ThinningReplica
from apm_fem.model.rates import Rates

Factory = Callable[[State, tuple[int, int]], Replica]

# Where the two fast methods break even.
_MOST_ATTEMPTS_PER_HOP = 30
_MOST_CONTENTS = 200_000


def choose_method(algorithm: str, rates: Rates, density: float) -> str:
    """ "literal", "thinning" or "rejection-free". The tables need moderate rates and crowds."""
    if algorithm == "paper":
        require(
            attempt_rate(rates) < 1e9,
            f"The paper's algorithm would make {attempt_rate(rates):.1e} attempts for each particle "
            "and unit of time. Use --algorithm fast.",
        )
        return "literal"
    with compiling():
        wasteful = flip_bound(rates) >= _MOST_ATTEMPTS_PER_HOP * rates.total_hop
    crowded = math.comb(round(2 * density) + rates.q, rates.q) > _MOST_CONTENTS
    return "rejection-free" if wasteful or crowded else "thinning"


def factory(method: str, rates: Rates, lattice: Lattice) -> Factory:
    """Its kernels are compiled. The replicas of one factory must stay on one thread at a time."""
    with compiling():
        _factory(method, rates, Lattice(1, 1, lattice.triangular))(
            {"counts": np.ones((1, rates.q))}, (0, 0)
        ).advance(0.0)
    return _factory(method, rates, lattice)


def scattered(densities: Floats, particles: int, key: tuple[int, int]) -> State:
    """Particles placed independently, with chances in proportion to `densities`."""
    chances = np.maximum(densities, 0).ravel()
    generator = np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=(key[1], 2)))
    return {
        "counts": generator.multinomial(particles, chances / chances.sum()).reshape(densities.shape)
    }


def _factory(method: str, rates: Rates, lattice: Lattice) -> Factory:
    if method == "thinning":
        return partial(ThinningReplica, EventTable(rates), Board(lattice))
    kind = LiteralReplica if method == "literal" else RejectionFreeReplica
    return partial(kind, rates, lattice.neighbours())
