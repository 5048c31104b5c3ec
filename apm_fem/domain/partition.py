"""The domain decomposition: which rank owns each unknown, and the halo of cells around them."""

from typing import Any

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.distributed import AllToAll, block_offsets, block_owners
from apm_fem.domain.meshes.mesh import incidence
from apm_fem.domain.region import Region

_BITS = 24  # Each coordinate is rounded to an integer of this many bits.
_NUDGE = 1.2345e-7  # This offset keeps rounding errors from splitting a line of nodes in two.


class Partition:
    """A `Partition` cuts a region into one box for each rank, all with equally many unknowns.

    The region is cut into strips along its first side, and each strip along the second. The number
    of strips minimises the total length of the cuts. Each rank passes any part of the unknowns'
    `positions`.
    """

    def __init__(self, comm: Any, region: Region, positions: Floats) -> None:
        self._comm, self._region = comm, region
        self._strip_cuts = self._cuts = np.zeros(0, np.int64)
        if comm.size > 1:
            strips = min(range(comm.size, 0, -1), key=self._length_of_cuts)
            offsets = np.arange(comm.size) * comm.allreduce(len(positions)) // comm.size
            along, across = self._integer_coordinates(positions)
            first_ranks = np.arange(1, strips) * comm.size // strips
            self._strip_cuts = self._quantiles(along << _BITS | across, offsets[first_ranks])
            self._cuts = self._quantiles(self._keys(along, across), offsets[1:])

    def owners(self, points: Floats) -> Indices:
        """Return the rank whose box holds each point."""
        if not len(self._cuts):
            return np.zeros(len(points), int)
        return np.searchsorted(self._cuts, self._keys(*self._integer_coordinates(points)), "right")

    def _length_of_cuts(self, strips: int) -> float:
        counts, region = np.array([strips, self._comm.size / strips]), self._region
        cuts = counts - 1 + np.minimum(counts - 1, 1) * region.periodic
        return round(float(cuts @ region.lengths[::-1] / region.lengths.sum()), 6)

    def _integer_coordinates(self, points: Floats) -> list[Indices]:
        fractions = self._region.fractions(points - self._region.origin).T
        steps = [np.floor((x + _NUDGE) * 2**_BITS).astype(np.int64) for x in fractions]
        last = 2**_BITS - 1
        return [
            x & last if wraps else x.clip(0, last) for x, wraps in zip(steps, self._region.periodic)
        ]

    def _keys(self, along: Indices, across: Indices) -> Indices:
        """Return keys that sort points by their strip, and then by their position in it."""
        strip = np.searchsorted(self._strip_cuts, along << _BITS | across, "right")
        return (strip << _BITS | across) << _BITS | along

    def _quantiles(self, keys: Indices, counts: Indices) -> Indices:
        """Find by bisection the greatest values with at most `counts` of all ranks' keys below."""
        found = np.zeros(len(counts), np.int64)
        if len(counts):
            keys = np.sort(keys)
            for bit in reversed(range(2 * _BITS + self._comm.size.bit_length())):
                own = np.searchsorted(keys, found + (1 << bit))
                self._comm.Allreduce(own, below := np.empty_like(own))
                found += (below <= counts) << bit
        return found


def distribute_cells(
    comm: Any, offsets: Indices, unknowns: Indices, cell_data: Indices, layers: int
) -> tuple[Indices, Indices, list[Indices]]:
    """Give each rank the cells that touch its owned unknowns or the `layers` of ghosts around them.

    Rank r owns the unknowns from `offsets[r]` up to `offsets[r + 1]`. Each rank passes any of the
    cells: their `unknowns`, of shape (cells, nodes per cell), and a row of `cell_data` that travels
    with each. It gets back both arrays for its own cells, and the ghost unknowns of each layer.
    """
    if comm.size == 1:
        return unknowns, cell_data, []
    first, owned = int(offsets[comm.rank]), int(offsets[comm.rank + 1] - offsets[comm.rank])
    cell_offsets = block_offsets(comm, len(unknowns))
    cell_numbers = np.arange(*cell_offsets[comm.rank : comm.rank + 2], dtype=np.int32)
    own = _send_to_owners(comm, offsets, [unknowns, cell_data, cell_numbers])
    rows = np.minimum((own[0] - first).view(np.uint32), owned)  # All ghosts get the row `owned`.
    latest = [array[_rows_with_any(rows == owned)] for array in own]
    batches, seen, ghosts = [own], latest[2], list[Indices]()
    for _ in range(layers):
        # Ask the owners of the next layer's unknowns for all cells that touch them.
        layer = np.setdiff1d(latest[0], np.concatenate([latest[0][:0, 0], *ghosts]))
        ghosts.append(layer[(layer < first) | (layer >= first + owned)])
        to_owners = AllToAll(comm, block_owners(offsets, ghosts[-1]))
        requested = to_owners.send(ghosts[-1]) - first
        is_requested = np.zeros(owned + 1, bool)
        is_requested[requested] = True
        touching = _rows_with_any(is_requested[rows])
        requests = sparse.csr_matrix(
            (np.ones(len(requested), bool), (to_owners.senders, requested)), (comm.size, owned + 1)
        )
        ranks, cells = (requests @ incidence(rows[touching], owned + 1).T).nonzero()
        to_requesters = AllToAll(comm, ranks)
        latest = [to_requesters.send(array[touching[cells]]) for array in own]
        distinct, first_rows = np.unique(latest[2], return_index=True)
        latest = [array[first_rows[~np.isin(distinct, seen)]] for array in latest]
        batches.append(latest)
        seen = np.r_[seen, latest[2]]
    unknowns, cell_data = (np.concatenate([batch[k] for batch in batches]) for k in (0, 1))
    return unknowns, cell_data, ghosts


def _send_to_owners(comm: Any, offsets: Indices, arrays: list[Indices]) -> list[Indices]:
    """Send each cell once to every rank that owns one of its unknowns, which are `arrays[0]`."""
    owners = block_owners(offsets, arrays[0])
    entries = np.flatnonzero(owners != owners[:, :1])
    pairs = np.unique(entries // owners.shape[1] * comm.size + owners.flat[entries])
    on_cuts, others = np.divmod(pairs, comm.size)
    first, further = AllToAll(comm, owners[:, 0]), AllToAll(comm, others)
    return [np.concatenate([first.send(array), further.send(array[on_cuts])]) for array in arrays]


def _rows_with_any(mask: Indices) -> Indices:
    return np.unique(np.flatnonzero(mask) // mask.shape[1])
