"""The unknowns that a rank owns, and the cells around them."""

from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import curved, lagrange
from apm_fem.domain.shares.layers import cells_around, incidence
from apm_fem.domain.shares.partition import Partition
from apm_fem.domain.shares.routing import Lookup, Route, inverse, run_starts
from apm_fem.domain.shares.share import Share, Unknowns


class Territory:
    """Unknowns are numbered anew, rank by rank. A field is an array with a row for each owned one.

    `near` lists the unknowns that this rank knows of, in a banded order that the owned ones follow
    too, and `depths` says in which layer around those each lies. It has every cell that touches
    the first `layers`, and `near_cells` gives their nodes as places in `near`. `cell_points` has
    their corners, or all their nodes if any cell of the mesh is curved.
    """

    def __init__(self, share: Share, layers: int) -> None:
        self.comm = comm = share.comm
        self.region, self.degree = share.region, share.degree
        positions = share.points.take(share.representatives, axis=0)
        self.partition = Partition(comm, self.region, positions)
        self._from_stored = route = Route(comm, self.partition.owners(positions))
        self._first_stored = int(run_starts(comm, len(positions))[comm.rank])
        starts = run_starts(comm, route.arrivals)
        self.first, self.owned, self.count = int(starts[comm.rank]), route.arrivals, int(starts[-1])

        # Drafts of the numbers, which tell the owner, serve until the banded order is known.
        drafts = route.answer(np.arange(self.first, self.first + self.owned, dtype=np.int32))
        drafts = Lookup(comm, len(drafts), share.unknown)(drafts)
        may_bend = self.degree > 1 and len(self.region.circles)
        cells, points, around = cells_around(
            comm,
            starts,
            Lookup(comm, len(drafts), share.cells)(drafts),
            np.ascontiguousarray(share.cells if may_bend else share.cells[:, :3], np.int32),
            layers,
        )
        order = self._number(Lookup(comm, self.owned, cells), around, layers)
        numbers = Lookup(comm, self.owned, drafts)(self.first + inverse(self._order))
        self.at_points = Lookup(comm, self.owned, numbers)
        """Takes a field to the share's run of the points."""
        self.positions = self.from_stored(positions)
        self._shape(Lookup(comm, len(share.points), points.take(order, axis=0))(share.points))

    @cached_property
    def cells(self) -> Indices:
        """Their unknowns."""
        return self.near[self.near_cells]

    def from_stored(self, values: Floats) -> Floats:
        """The field, from each rank's rows for its `stored` unknowns."""
        return self._from_stored.send(values).take(self._order, axis=0)

    def to_stored(self, field: Floats) -> Floats:
        return self._from_stored.answer(field.take(inverse(self._order), axis=0))

    def stored(self) -> Unknowns:
        """This rank's run of the unknowns as run folders number them: those of its `Share`."""
        positions, weights = self.to_stored(self.positions), self.to_stored(self.weights)
        return Unknowns(
            self.comm,
            self.region,
            positions,
            weights,
            self._first_stored,
            self.count,
            self._spacing,
        )

    def _number(self, known: Lookup, around: list[Indices], layers: int) -> Indices:
        """Neighbours come close in memory, and in an order in which incomplete factors are good.

        Returns the order of the cells, which follow their nodes.
        """
        size = self.owned + len(known.foreign)
        banded = np.zeros(0, int)
        if size:
            banded = reverse_cuthill_mckee(neighbours(known.index, size), symmetric_mode=True)
        self._order = banded[banded < self.owned]
        self.near: Indices = known.table(self.first + inverse(self._order))[banded]
        depths = np.zeros(size, np.int8)
        depths[self.owned :] = layers + 1
        for depth, layer in enumerate(around, 1):
            depths[self.owned + np.searchsorted(known.foreign, layer)] = depth
        self.depths = depths[banded]
        cells = inverse(banded).take(known.index)
        order = np.argsort(reduce(np.minimum, cells.T))
        self.near_cells: Indices = cells.take(order, axis=0)
        return order

    def _shape(self, points: Floats) -> None:
        bent = np.zeros(0, int)
        if points.shape[1] > 3:
            bent = np.flatnonzero(curved.is_curved(self.degree, points))
        is_curved = self.comm.allreduce(len(bent))
        self.cell_points = points if is_curved else np.ascontiguousarray(points[:, :3])
        first, second = (
            points.view(complex)[:, k, 0] - points.view(complex)[:, 0, 0] for k in (1, 2)
        )
        self.areas: Floats = (first.real * second.imag - first.imag * second.real) / 2
        shares = np.outer(self.areas, lagrange.basis_means(self.degree))
        if len(bent):
            shares[bent] = curved.basis_integrals(self.degree, points[bent])
        sums = np.bincount(self.near_cells.ravel(), shares.ravel(), len(self.near))
        self.weights: Floats = sums[self.depths == 0].astype(float)
        self.area = float(self.comm.allreduce(self.weights.sum()))

    def _spacing(self) -> float:
        corners = self.cell_points.view(complex)[:, :3, 0]
        own = min(np.abs(corners[:, k] - corners[:, k - 1]).min(initial=np.inf) for k in range(3))
        return float(self.comm.allreduce(own, op=min)) / self.degree


def neighbours(cells: Indices, count: int) -> sparse.csr_matrix:
    """Which of `count` nodes share a cell."""
    touched = incidence(cells, count)
    return touched.T.tocsr() @ touched
