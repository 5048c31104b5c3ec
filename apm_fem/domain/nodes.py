"""The nodes and unknowns of a finite-element function, in the order that run folders store."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, final

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange, locator, numbering
from apm_fem.domain.distributed import (
    AllToAll,
    GlobalIndex,
    block_offsets,
    block_owners,
    gather_rows,
    weighted_mean,
)
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.region import Region, point_text
from apm_fem.errors import InputError
from apm_fem.launch.communicators import SerialCommunicator, on_root


@final
@dataclass(frozen=True, eq=False)
class Nodes:
    """`Nodes` describes continuous piecewise polynomials by their values at equispaced nodes.

    `points`, of shape (points, 2), begins with the mesh's vertices and lists periodic images
    separately. `cells`, of shape (cells, nodes per cell), gives the points of each triangle in the
    order of `lagrange.lattice`. A cell is curved if its nodes follow a curved wall. `unknown` gives
    each point's unknown. Periodic images have the same one, and unknowns are numbered in the order
    of their first points. On a lattice with walls, every unknown has the weight `site_area`,
    whatever cells surround it.

    Each rank of `comm` holds one block of the rows of these arrays, and the unknowns whose first
    points are in its block. The numbers are global, and do not depend on the number of ranks. All
    ranks must use a property or a method together. `interpolation` and `locate` need the whole
    mesh, and so a communicator of one rank, which is the default and needs no MPI.
    """

    region: Region
    degree: int
    points: Floats
    cells: Indices
    unknown: Indices
    site_area: float | None = None
    comm: Any = field(default_factory=SerialCommunicator)

    @classmethod
    def on(cls, mesh: Mesh, degree: int = 1, refinement: int = 1, comm: Any = None) -> "Nodes":
        """Return the nodes on `mesh`, after cutting each of its edges into `refinement` parts.

        Every rank passes the whole mesh, but none holds the whole refined one.
        """
        comm = SerialCommunicator() if comm is None else comm
        return cls(
            mesh.region, degree, *numbering.on_mesh(comm, mesh, refinement, degree), comm=comm
        )

    @classmethod
    def on_torus(cls, box: Box, degree: int = 1, refinement: int = 1, comm: Any = None) -> "Nodes":
        """Return the nodes on a structured torus with `refinement` times the box's cells a side.

        Each rank generates only its own block, and gmsh is not called.
        """
        comm = SerialCommunicator() if comm is None else comm
        return cls(
            box.region, degree, *numbering.on_torus(comm, box, refinement, degree), comm=comm
        )

    @classmethod
    def distributed(cls, comm: Any, nodes: "Nodes | None") -> "Nodes":
        """Return `nodes` as distributed over `comm`, if they are not already.

        Serial nodes become the block of rank 0. The other ranks get empty blocks, and may pass None.
        """
        if nodes and nodes.comm.size == comm.size:
            return nodes
        arrays: Any = nodes and (nodes.points, nodes.cells, nodes.unknown)
        region, degree, site_area, empty = comm.bcast(
            nodes and (nodes.region, nodes.degree, nodes.site_area, [x[:0] for x in arrays])
        )
        points, cells, unknown = empty if comm.rank else arrays
        return cls(region, degree, points, cells, unknown, site_area, comm)

    @cached_property
    def representatives(self) -> Indices:
        """These are the rows of `points` at which each of this rank's unknowns first appears."""
        highest = self.comm.allgather(self.unknown.max(initial=-1))
        before = max(highest[: self.comm.rank], default=-1)
        return np.flatnonzero(np.diff(np.maximum.accumulate(np.r_[before, self.unknown])))

    @property
    def block(self) -> range:
        """These are the global numbers of this rank's unknowns."""
        return range(*self._offsets[self.comm.rank : self.comm.rank + 2].tolist())

    @property
    def count(self) -> int:
        """This is the number of unknowns on all ranks together."""
        return int(self._offsets[-1])

    @property
    def positions(self) -> Floats:
        """These are the coordinates of this rank's unknowns, of shape (unknowns, 2)."""
        return self.points.take(self.representatives, axis=0)

    @property
    def triangles(self) -> Indices:
        return self.cells[:, :3]

    @property
    def geometry(self) -> Indices:
        """These points determine each cell's shape: its corners, or all if it may be curved."""
        return self.cells if len(self.region.circles) or self._is_curved_file else self.triangles

    @cached_property
    def areas(self) -> Floats:
        """These are the areas of the straight triangles between the cells' corners."""
        return lagrange.signed_areas(self._at(self.triangles, self.points))

    @cached_property
    def spacing(self) -> float:
        """This is the least distance between two nodes along an edge."""
        shortest = lagrange.edge_lengths(self._at(self.triangles, self.points)).min(initial=np.inf)
        return float(self.comm.allreduce(shortest, op=min)) / self.degree

    @cached_property
    def weights(self) -> Floats:
        """These are the integrals of the basis functions of this rank's unknowns."""
        if self.site_area:
            return np.full(len(self.block), self.site_area)
        integrals = lagrange.basis_integrals(self.degree, self._at(self.geometry, self.points))
        unknowns, block = self._at(self.cells, self.unknown).ravel(), self.block
        # Contributions arrive in the order of the cells, so their sums round alike on any ranks.
        to_owners = AllToAll(self.comm, block_owners(self._offsets, unknowns))
        rows, contributions = (
            to_owners.send(unknowns) - block.start,
            to_owners.send(integrals.ravel()),
        )
        return np.bincount(rows, contributions, len(block)).astype(float, copy=False)

    def mean(self, values: Floats) -> Floats:
        """Return the spatial mean of `values`, which has a row for each of this rank's unknowns."""
        return weighted_mean(self.comm, self.weights, values)

    def evaluate_on_root(self, function: Callable[[Floats], Floats]) -> Floats:
        """Call `function` once, on rank 0, with all positions, and return this rank's rows of it."""
        comm = self.comm
        positions: Any = gather_rows(comm, self.positions)
        rows: Any = on_root(comm, lambda: function(positions))
        empty = comm.bcast(None if comm.rank else rows[:0])
        rows = empty if comm.rank else rows
        return AllToAll(comm, block_owners(self._offsets, np.arange(len(rows)))).send(rows)

    def interpolation(self, points: Floats) -> sparse.csr_matrix:
        """Return the matrix, of shape (points, unknowns), that evaluates a function at `points`.

        The points may be in any periodic image. Those beyond a wall get the value NaN.
        """
        cells, barycentric = self._locate_or_nan(points)
        values = lagrange.basis(self.degree, barycentric)
        starts = np.arange(len(points) + 1) * values.shape[1]
        columns = self.unknown[self.cells[cells]]
        return sparse.csr_matrix(
            (values.ravel(), columns.ravel(), starts), shape=(len(points), self.count)
        )

    def locate(self, points: Floats) -> tuple[Indices, Floats]:
        """Return the cell that holds each point, and the point's barycentric coordinates in it."""
        cells, barycentric = self._locate_or_nan(points)
        if (outside := np.isnan(barycentric[:, 0])).any():
            raise InputError(f"No triangle holds the point {point_text(points[outside.argmax()])}.")
        return cells, barycentric

    def contains(self, points: Floats) -> Indices:
        """Return whether each of the `points`, which all ranks pass alike, lies in the open region."""
        if self.region.outline != "mesh":
            return self.region.contains(points)
        cell_points, inside = self._at(self.geometry, self.points), np.zeros(len(points), bool)
        if len(cell_points):
            own = cell_points.reshape(-1, 2)
            cells = np.arange(len(own)).reshape(len(cell_points), -1)
            depths = locator.locate(self.region, own, cells, points, self.degree)[2]
            inside = depths >= -locator.MESH_ROUNDING
        return np.any(self.comm.allgather(inside), axis=0)

    @cached_property
    def _offsets(self) -> Indices:
        return block_offsets(self.comm, len(self.representatives))

    @cached_property
    def _is_curved_file(self) -> bool:
        if self.degree == 1 or self.region.outline != "mesh":
            return False
        curved = lagrange.is_curved(self.degree, self._at(self.cells, self.points))
        return bool(self.comm.allreduce(int(curved.sum())))

    def _at(self, numbers: Indices, values: Any) -> Any:
        """Return the rows of `values`, which has one for each point, at these global numbers."""
        return GlobalIndex(self.comm, len(self.points), numbers).take(values)

    def _locate_or_nan(self, points: Floats) -> tuple[Indices, Floats]:
        region = self.region
        # Cells only approximate a round wall, so there the region decides what is inside, and a
        # point between the wall and the cells gets the nearest cell.
        cells_decide = region.is_torus or region.outline == "mesh"
        inside = np.full(len(points), True) if cells_decide else region.contains(points)
        cells, barycentric = np.zeros(len(points), int), np.full((len(points), 3), np.nan)
        cells[inside], barycentric[inside], depths = locator.locate(
            region, self.points, self.geometry, points[inside], self.degree
        )
        if cells_decide:
            barycentric[depths < -locator.MESH_ROUNDING] = np.nan
        elif self.site_area:  # Particle counts must not be extrapolated.
            barycentric = barycentric.clip(0) / barycentric.clip(0).sum(axis=1, keepdims=True)
        return cells, barycentric
