"""Initial counts."""

import math

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import require
from apm_fem.micro.replica import State


def scattered(
    densities: Floats, particles: int, key: tuple[int, int], capacity: float = math.inf
) -> State:
    """Particles placed at random, with mean counts in proportion to `densities`.

    They are independent unless a site can be full. What a site has no room for goes to the others.
    """
    chances = np.maximum(densities, 0)
    weights = chances.sum(axis=1)
    room = capacity * np.count_nonzero(weights)
    require(
        particles <= room,
        f"{particles} particles do not fit: the sites that the initial state occupies have room "
        f"for {room:.0f}, with {capacity:g} on each. Lower --rho0 or raise --max-occupancy.",
    )
    generator = np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=(key[1], 2)))
    # Poisson counts exceed this with a chance below 1e-38.
    if capacity > 4 * particles * weights.max() / weights.sum() + 50:
        counts = generator.multinomial(particles, chances.ravel() / chances.ravel().sum())
        return {"counts": counts.reshape(densities.shape)}
    used, counts = weights > 0, np.zeros(densities.shape, np.int64)
    seats = int(capacity)
    totals = _seated(_filled(weights[used], particles / seats), seats, particles, generator)
    counts[used] = generator.multinomial(totals, chances[used] / weights[used, None])
    return {"counts": counts}


def _filled(weights: Floats, total: float) -> Floats:
    """Shares of at most 1 that add up to `total`. Those below 1 are in proportion to `weights`."""
    shares, is_free = np.ones(len(weights)), np.ones(len(weights), bool)
    while is_free.any():
        left = max(total - np.count_nonzero(~is_free), 0)
        shares[is_free] = weights[is_free] / weights[is_free].sum() * left
        if shares.max() <= 1:
            break
        is_free &= shares < 1
        shares[~is_free] = 1
    return shares


def _seated(shares: Floats, seats: int, particles: int, generator: np.random.Generator) -> Indices:
    """Each of a site's `seats` is taken with the chance of its share, by systematic sampling.

    The seats lie end to end in a random order, each as long as its share, and a comb of unit
    spacing picks them. That fixes the total and leaves each chance exact.
    """
    while True:
        sites = generator.permutation(len(shares) * seats) // seats
        ends = np.floor(np.cumsum(shares[sites]) + generator.random()).astype(np.int64)
        taken = np.diff(ends, prepend=0)
        if ends[-1] == particles and taken.max() <= 1:  # but for rounding, always
            return np.bincount(sites[taken > 0], minlength=len(shares))
