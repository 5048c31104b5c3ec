"""Cuts a region into a box for each rank, all with equally many unknowns."""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.region import Region

_BITS = 24  # of each coordinate
_NUDGE = 1.2345e-7  # so that rounding does not scatter a line of nodes over two places


class Partition:
    """Strips across the first side, each cut along the second, in the way with the shortest cuts.

    Each rank passes any part of the `positions`.
    """

    def __init__(self, comm: Any, region: Region, positions: Floats) -> None:
        self._comm, self._region = comm, region
        self._strip_cuts = self._cuts = np.zeros(0, np.int64)
        if comm.size > 1:
            strips = min(range(comm.size, 0, -1), key=self._length_of_cuts)
            shares = np.arange(comm.size) * comm.allreduce(len(positions)) // comm.size
            places = self._places(positions)
            first_ranks = np.arange(1, strips) * comm.size // strips
            self._strip_cuts = self._quantiles(places[0] << _BITS | places[1], shares[first_ranks])
            self._cuts = self._quantiles(self._keys(places), shares[1:])

    def owners(self, points: Floats) -> Indices:
        if not len(self._cuts):
            return np.zeros(len(points), int)
        return np.searchsorted(self._cuts, self._keys(self._places(points)), "right")

    def _length_of_cuts(self, strips: int) -> float:
        counts, region = np.array([strips, self._comm.size / strips]), self._region
        cuts = counts - 1 + np.minimum(counts - 1, 1) * region.periodic
        return round(float(cuts @ region.lengths[::-1] / region.lengths.sum()), 6)

    def _places(self, points: Floats) -> list[Indices]:
        fractions = self._region.fractions(points - self._region.origin).T
        steps = [np.floor((x + _NUDGE) * 2**_BITS).astype(np.int64) for x in fractions]
        last = 2**_BITS - 1
        return [
            x & last if wraps else x.clip(0, last) for x, wraps in zip(steps, self._region.periodic)
        ]

    def _keys(self, places: list[Indices]) -> Indices:
        along, across = places
        strip = np.searchsorted(self._strip_cuts, along << _BITS | across, "right")
        return (strip << _BITS | across) << _BITS | along

    def _quantiles(self, keys: Indices, counts: Indices) -> Indices:
        """The greatest values with at most `counts` of all ranks' keys below them, bit by bit."""
        found = np.zeros(len(counts), np.int64)
        if len(counts):
            keys = np.sort(keys)
            for bit in reversed(range(2 * _BITS + self._comm.size.bit_length())):
                own = np.searchsorted(keys, found + (1 << bit))
                self._comm.Allreduce(own, below := np.empty_like(own))
                found += (below <= counts) << bit
        return found
