"""One rank's share of the constant matrices, with a few layers of its neighbours' nodes.

With that overlap the preconditioner (restricted additive Schwarz) hardly notices the partition.
"""

from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange
from apm_fem.fem import backend, weak_form
from apm_fem.fem.backend import ufl
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.space import LAYERS, PeriodicSpace
from apm_fem.model.parameters import Model

PatchField = tuple[Floats, Floats]
"""The owned rows of a field, and those of the overlap."""

_EVEN = 1.5  # the most by which the areas of an even mesh differ


class Patch:
    """Mass and transport, from the weak form's element tensors, on the patch's nodes in banded order.

    `transport` has a row for each entry of the sparse matrix `mass` and a column for each state.
    `row_of` gives each node's row in this rank's fields, or -1, -2, ... for those in `overlap`.
    `transport_rate` is the mean ratio of the two diagonals, or the rate at which propulsion
    passes nodes if that is greater. `cells` lists the nodes of the triangles within the patch.
    """

    def __init__(self, model: Model, space: PeriodicSpace, layers: int = LAYERS) -> None:
        kernels = Kernels("assembly.c", model, np.float64)
        kernels.bind(
            "Element",
            per_cell=space.near_cells.shape[1],
            shaping=space.cell_points.shape[1],
            basis=backend.basis_of_nodes(space.degree),
        )
        chosen = np.flatnonzero(space.depths <= layers)
        self.size = len(chosen)
        cells, starts, columns = _pattern(kernels, space, chosen)
        if space.degree > 1:
            # Nodes inside cells, then on edges, then vertices: that is how few neighbours they
            # have, and eliminating them in this order causes the least fill.
            kinds = np.minimum(np.diff(starts), (space.degree + 1) ** 2 + 1)
            chosen = chosen[np.argsort(kinds, kind="stable")]
            cells, starts, columns = _pattern(kernels, space, chosen)

        mass, self.transport = np.zeros(len(columns)), np.zeros((len(columns), model.q))
        forms, constants = zip(*_element_tensors(model, space))
        addresses = (np.array(x, np.uintp) for x in (forms, [c.ctypes.data for c in constants]))
        mesh = len(cells), cells, space.cell_points
        kernels.run("assemble", *addresses, *mesh, starts, columns, mass, self.transport)
        self.mass = sparse.csr_matrix((mass, columns, starts), (self.size, self.size))

        unknowns, foreign = space.near[chosen], space.depths[chosen] > 0
        self.row_of: Indices = np.where(foreign, -np.cumsum(foreign), unknowns - space.first)
        self.overlap: Indices = unknowns[foreign]
        self._space, self._cells = space, cells
        rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(starts))
        diagonal = np.flatnonzero(columns == rows)
        rates = reduce(np.maximum, self.transport.take(diagonal, axis=0).T) / mass[diagonal]
        diffusive = float(space.comm.allreduce(rates[~foreign].sum()) / space.count)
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

    def fineness(self) -> Floats | None:
        """For each node, how many times stiffer its cells are than the coarse ones. None if even."""
        areas = self._space.areas
        if not len(areas) or areas.max() < _EVEN * areas.min():
            return None
        corners = self._space.cell_points.view(complex)[:, :3, 0]
        stiffness = (np.abs(corners - np.roll(corners, 1, axis=1)).max(axis=1) / areas) ** 2
        nodes, size = self._cells.ravel() + 1, self.size + 1
        sums = np.bincount(nodes, np.repeat(stiffness, self._cells.shape[1]), size)
        means = sums[1:] / np.bincount(nodes, minlength=size)[1:]
        return means / np.quantile(means, 0.1)

    @cached_property
    def _is_inside(self) -> Indices:
        return reduce(np.minimum, self._cells.T) >= 0


def _pattern(
    kernels: Kernels, space: PeriodicSpace, chosen: Indices
) -> tuple[Indices, Indices, Indices]:
    """The space's cells by the places of their nodes in `chosen`, or -1, and who shares one."""
    places = np.full(len(space.near), -1, np.int32)
    places[chosen] = np.arange(len(chosen))
    cells = places.take(space.near_cells)
    starts, lengths = np.zeros((2, len(chosen) + 1), np.int32)
    columns = np.empty(cells.size * cells.shape[1], np.int32)
    kernels.run("pattern", len(chosen), len(cells), cells, starts, lengths, columns)
    return cells, starts.copy(), columns[: starts[-1]].copy()


def _element_tensors(model: Model, space: PeriodicSpace) -> list[tuple[int, Floats]]:
    """Of the mass, and of each state's transport. To compile them, a mesh of one cell will do."""
    degree = space.degree
    points = lagrange.lattice(degree)[: space.cell_points.shape[1], 1:] / degree
    mesh = backend.create_mesh(points, np.arange(len(points))[None])
    scalar = backend.lagrange_space(mesh, degree)
    rho, w = ufl.TrialFunction(scalar), ufl.TestFunction(scalar)
    forms = [weak_form.transport(model, mesh, state, rho, w) for state in range(model.q)]
    return [backend.element_tensor(space.comm, form) for form in (weak_form.mass(rho, w), *forms)]
