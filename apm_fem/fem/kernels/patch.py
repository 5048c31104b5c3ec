"""One rank's share of the constant matrices, with a few layers of its neighbours' nodes.

With that overlap the preconditioner (restricted additive Schwarz) hardly notices the partition.
"""

from typing import Any

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.fem import weak_form
from apm_fem.fem.backend import PETSc, ufl
from apm_fem.fem.space import LAYERS, PeriodicSpace
from apm_fem.model.parameters import Model

PatchField = tuple[Floats, Floats]
"""The owned rows of a field, and those of the overlap."""


class Patch:
    """Mass and transport, assembled by DOLFINx, on the patch's nodes in banded order.

    `transport` has a row for each entry of the sparse matrix `mass` and a column for each state.
    `row_of` gives each node's row in this rank's fields, or -1, -2, ... for those in `overlap`.
    `transport_rate` is the mean ratio of the two diagonals, or the rate at which propulsion
    passes nodes if that is greater. `cells` lists the nodes of the triangles within the patch.
    """

    def __init__(self, model: Model, space: PeriodicSpace, layers: int = LAYERS) -> None:
        rho, w = ufl.TrialFunction(space.scalar), ufl.TestFunction(space.scalar)
        mass = space.assemble(weak_form.mass(rho, w))
        chosen = PETSc.IS().createStride(space.owned, space.first, 1, comm=PETSc.COMM_SELF)
        mass.increaseOverlap(chosen.toGeneral(), layers)
        chosen.sort()
        self.size: int = chosen.size
        local_mass = _take(mass, chosen)
        # One order on all ranks: rows then move between patch and field in long runs.
        banded = space.fetcher(chosen.indices, 1)(space.banded_positions).ravel()
        # Nodes inside cells, then on edges, then vertices: that is how few neighbours they have,
        # and eliminating them in this order causes the least fill.
        on_edge = (space.degree + 1) ** 2
        kind = np.minimum(np.diff(local_mass.indptr), on_edge + 1) * (space.degree > 1)
        order = np.lexsort((banded, kind))

        # All the matrices have one pattern, so one permutation of their entries reorders them.
        self.mass = local_mass.copy()
        self.mass.data = np.arange(local_mass.nnz)
        self.mass = self.mass[order][:, order].sorted_indices()
        entries = self.mass.data
        self.mass.data = local_mass.data[entries]
        self.transport: Floats = np.empty((len(entries), model.q))
        for state in range(model.q):
            matrix = space.assemble(weak_form.transport(model, space.mesh, state, rho, w))
            self.transport[:, state] = _take(matrix, chosen).data[entries]

        unknowns = chosen.indices[order]
        rows = unknowns - space.first
        foreign = (rows < 0) | (rows >= space.owned)
        self.row_of: Indices = np.where(foreign, -np.cumsum(foreign), rows)
        self.overlap: Indices = unknowns[foreign]
        # With fewer layers, some of the space's cells lie outside.
        inside = np.isin(space.cells, chosen.indices).all(axis=1)
        self.cells: Indices = np.argsort(order)[
            np.searchsorted(chosen.indices, space.cells[inside])
        ]
        self.cell_points, self.areas = space.cell_points[inside], space.areas[inside]
        on_diagonal = self.mass.indices == np.repeat(
            np.arange(self.size), np.diff(self.mass.indptr)
        )
        rates = self.transport[on_diagonal].max(axis=1) / self.mass.data[on_diagonal]
        diffusive = float(space.comm.allreduce(rates[~foreign].sum()) / space.count)
        self.transport_rate: float = max(diffusive, model.speed * (space.count / space.area) ** 0.5)


def _take(matrix: Any, chosen: Any) -> sparse.csr_matrix:
    """The chosen rows and columns. The distributed matrix is freed."""
    (local,) = matrix.createSubMatrices(chosen)
    starts, columns, values = local.getValuesCSR()
    local.destroy()
    matrix.destroy()
    return sparse.csr_matrix((values, columns, starts), shape=(chosen.size, chosen.size))
