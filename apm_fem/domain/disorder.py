"""A quenched random field, in which each unit square favours one state."""

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.region import Region

# A point this near the edge of a square counts as on it, and so in the square above or to the right.
_EDGE = 1.2345e-4
_STREAM = 0xD150  # This keeps the field independent of other draws from the same seed.


def disorder(strength: float, q: int, seed: int, region: Region, points: Floats) -> Floats:
    """Return the external field H at `points`, of shape (points, q).

    In each square [i, i + 1) x [j, j + 1), H is `strength` for one state and 0 for the others. That
    state is a hash of the seed and the square, so it depends neither on the mesh nor on the order
    of the points. Where a period is not a whole number, the squares along one side of the box are
    cut short.
    """
    squares = np.floor(region.in_brick(points + _EDGE)).astype(np.int64)
    hashed = np.random.SeedSequence(seed, spawn_key=(_STREAM,)).generate_state(1, np.uint64)
    for index in squares.T:
        hashed = _mixed(hashed + index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    return strength * np.eye(q)[(hashed % np.uint64(q)).astype(int)]


def _mixed(bits: Indices) -> Indices:
    """Apply the output function of the generator SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
