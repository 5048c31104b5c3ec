"""The constant mass and transport matrices on one rank's overlapping subdomain.

With a few layers of overlap, the preconditioner (restricted additive Schwarz) hardly depends on the
partition.
"""

from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange
from apm_fem.fem import backend, weak_form
from apm_fem.fem.backend import ufl
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.space import HALO_LAYERS, LocalSpace
from apm_fem.model.system_model import AnyModel

GhostedValues = tuple[Floats, Floats]
"""These are a function's owned rows, and its ghost rows in the overlap."""

_UNIFORM_AREA_RATIO = 1.5  # A mesh counts as uniform if its areas differ by less than this factor.


class LocalMatrices:
    """`LocalMatrices` holds the matrices on the owned unknowns and on `layers` of ghosts around
    them.

    They are assembled from the weak form's element tensors, for these `size` nodes in banded order.
    `mass` is a sparse matrix. `transport` has its sparsity, and the shape (entries of `mass`, q).

    `overlap` lists the global numbers of the ghosts. `row_of` gives each node's row among the owned
    unknowns, or -1, -2, ... for the ghosts in the order of `overlap`. `cells`, `cell_points` and
    `areas` describe the triangles that lie wholly in the subdomain. `transport_rate` is the mean
    ratio of the two matrices' diagonals, or the rate at which self-propulsion passes nodes if that
    is greater.
    """

    def __init__(self, model: AnyModel, space: LocalSpace, layers: int = HALO_LAYERS) -> None:
        kernels = Kernels("assembly.c", model, np.float64)
        kernels.bind(
            "Element",
            per_cell=space.local_cells.shape[1],
            shaping=space.cell_points.shape[1],
            basis=backend.basis_of_nodes(space.degree),
        )
        chosen = np.flatnonzero(space.halo_layer <= layers)
        self.size = len(chosen)
        cells, starts, columns = _sparsity(kernels, space, chosen)
        if space.degree > 1:
            # Eliminating the nodes with the fewest neighbours first causes the least fill. So those
            # inside cells come first, then those on edges, and then the vertices.
            kinds = np.minimum(np.diff(starts), (space.degree + 1) ** 2 + 1)
            chosen = chosen[np.argsort(kinds, kind="stable")]
            cells, starts, columns = _sparsity(kernels, space, chosen)

        mass, self.transport = np.zeros(len(columns)), np.zeros((len(columns), model.q))
        forms, constants = zip(*_element_tensors(model, space))
        addresses = (np.array(x, np.uintp) for x in (forms, [c.ctypes.data for c in constants]))
        mesh = len(cells), cells, space.cell_points
        kernels.run("assemble", *addresses, *mesh, starts, columns, mass, self.transport)
        self.mass = sparse.csr_matrix((mass, columns, starts), (self.size, self.size))

        unknowns, is_ghost = space.local_to_global[chosen], space.halo_layer[chosen] > 0
        self.row_of: Indices = np.where(is_ghost, -np.cumsum(is_ghost), unknowns - space.first)
        self.overlap: Indices = unknowns[is_ghost]
        self._space, self._cells = space, cells
        rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(starts))
        diagonal = np.flatnonzero(columns == rows)
        rates = reduce(np.maximum, self.transport.take(diagonal, axis=0).T) / mass[diagonal]
        diffusive = float(space.comm.allreduce(rates[~is_ghost].sum()) / space.count)
        self.transport_rate: float = max(diffusive, model.speed * (space.count / space.area) ** 0.5)

    @cached_property
    def cells(self) -> Indices:
        return self._cells.compress(self._is_inside, axis=0)

    @property
    def cell_points(self) -> Floats:
        return self._space.cell_points[self._is_inside]

    @property
    def areas(self) -> Floats:
        return self._space.areas[self._is_inside]

    def relative_stiffness(self) -> Floats | None:
        """Return how many times stiffer each node's cells are than the coarse ones. None if
        uniform.
        """
        areas = self._space.areas
        if not len(areas) or areas.max() < _UNIFORM_AREA_RATIO * areas.min():
            return None
        stiffness = (lagrange.edge_lengths(self._space.cell_points).max(axis=1) / areas) ** 2
        nodes, size = self._cells.ravel() + 1, self.size + 1
        sums = np.bincount(nodes, np.repeat(stiffness, self._cells.shape[1]), size)
        means = sums[1:] / np.bincount(nodes, minlength=size)[1:]
        return means / np.quantile(means, 0.1)

    @cached_property
    def _is_inside(self) -> Indices:
        return reduce(np.minimum, self._cells.T) >= 0


def _sparsity(
    kernels: Kernels, space: LocalSpace, chosen: Indices
) -> tuple[Indices, Indices, Indices]:
    """Return the cells, and the CSR row starts and columns, of the matrix on the `chosen` unknowns.

    The cells list their nodes as indices into `chosen`, with -1 for the others.
    """
    rows = np.full(len(space.local_to_global), -1, np.int32)
    rows[chosen] = np.arange(len(chosen))
    cells = rows.take(space.local_cells)
    starts, lengths = np.zeros((2, len(chosen) + 1), np.int32)
    columns = np.empty(cells.size * cells.shape[1], np.int32)
    kernels.run("pattern", len(chosen), len(cells), cells, starts, lengths, columns)
    return cells, starts.copy(), columns[: starts[-1]].copy()


def _element_tensors(model: AnyModel, space: LocalSpace) -> list[tuple[int, Floats]]:
    """Compile the element tensors of the mass and of each state's transport, on a mesh of one cell."""
    degree = space.degree
    points = lagrange.lattice(degree)[: space.cell_points.shape[1], 1:] / degree
    mesh = backend.create_mesh(points, np.arange(len(points))[None])
    scalar = backend.lagrange_space(mesh, degree)
    rho, w = ufl.TrialFunction(scalar), ufl.TestFunction(scalar)
    forms = [weak_form.transport(model, mesh, state, rho, w) for state in range(model.q)]
    return [backend.element_tensor(space.comm, form) for form in (weak_form.mass(rho, w), *forms)]
