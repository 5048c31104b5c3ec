"""A periodic Lagrange space, distributed over MPI ranks.

DOLFINx sees an ordinary mesh with a border. It inserts into a PETSc matrix through the matrix's
local-to-global map, and ours sends all periodic images of a node to one unknown.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import PointIndex
from apm_fem.fem import backend
from apm_fem.fem.backend import PETSc
from apm_fem.fem.exchange import Fetcher, petsc_indices

LAYERS = 3  # of nodes around a rank's own, whose cells it knows


class PeriodicSpace:
    """Unknowns are numbered rank by rank. A field is an array with a row for each owned unknown.

    Only rank 0 passes `nodes`, and the arguments called `whole`, which are in the order of
    `nodes`. The other ranks pass None.
    """

    def __init__(self, comm: Any, nodes: Nodes | None) -> None:
        self.comm = comm
        self.degree: int = comm.bcast(nodes and nodes.degree)
        self.region = comm.bcast(nodes and nodes.region)
        shaping = comm.bcast(nodes and (nodes.cells.shape[1] if nodes.is_curved.any() else 3))
        if nodes is None:
            self.mesh = backend.create_mesh(comm, np.zeros((0, 2)), np.zeros((0, shaping), int))
        else:
            cells = nodes.cells[:, :shaping]
            self.mesh = backend.create_mesh(comm, nodes.points[: cells.max() + 1], cells)
        self.scalar = backend.lagrange_space(self.mesh, self.degree)
        self._number_unknowns(nodes)
        self.weights = self.scatter(nodes and nodes.weights)
        self.positions = self.scatter(nodes and nodes.positions)
        self.area = float(comm.allreduce(self.weights.sum()))
        self.cells, self.cell_points, self.areas = comm.scatter(
            nodes and self._cells_by_rank(nodes, shaping)
        )

    def scatter(self, whole: Floats | None) -> Floats:
        parts = None if whole is None else np.split(whole[self._order], self._starts[1:-1])
        return self.comm.scatter(parts)

    def gather(self, field: Floats) -> Floats | None:
        parts = self.comm.gather(field)
        return None if parts is None else np.concatenate(parts)[self._numbers]

    def norm(self, field: Floats) -> float:
        """The Euclidean norm of all nodal values."""
        return math.sqrt(self.comm.allreduce(float(np.vdot(field, field))))

    def mass(self, field: Floats) -> float:
        """The integral of the sum of all columns."""
        return float(self.comm.allreduce(float((self.weights @ field).sum())))

    def fetcher(self, wanted: Indices, width: int) -> Fetcher:
        return Fetcher(self.comm, self.owned, wanted, width)

    def linear_map(self, whole: Any, width: int, unit: int = 1) -> Callable[[Floats], Floats]:
        """A sparse matrix on the unknowns, as a function of a field.

        Each rank gets a run of the result's rows, a multiple of `unit` long.
        """
        parts = None
        if whole is not None:
            bounds = unit * (
                np.arange(self.comm.size + 1) * (whole.shape[0] // unit) // self.comm.size
            )
            renumbered = whole[:, self._order]
            parts = [renumbered[start:stop] for start, stop in pairwise(bounds)]
        part = self.comm.scatter(parts)
        wanted, columns = np.unique(part.indices, return_inverse=True)
        local = sparse.csr_matrix((part.data, columns, part.indptr), (part.shape[0], len(wanted)))
        fetch = self.fetcher(wanted, width)
        return lambda field: local @ fetch(field)

    def blocked(self, width: int) -> tuple[Any, Indices]:
        """A DOLFINx space with `width` components, and the unknown of each of its local nodes."""
        space = backend.lagrange_space(self.mesh, self.degree, width)
        unknowns = np.zeros_like(self.local_unknowns)
        unknowns[backend.cell_dofs(space)] = self.local_unknowns[backend.cell_dofs(self.scalar)]
        return space, unknowns

    def matrix(self, unknowns: Indices, width: int = 1, kind: str = "aij") -> Any:
        """An empty periodic matrix for a space whose local nodes are `unknowns`."""
        size = (self.owned * width, self.count * width)
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes((size, size), bsize=width)
        matrix.setType(kind)
        lengths = self._row_lengths
        if "baij" not in kind:
            lengths = [np.repeat(width * blocks, width) for blocks in lengths]
        # Empty arrays would put this rank alone into PETSc's mode without preallocation.
        matrix.setPreallocationNNZ(lengths if self.owned else (1, 1))
        mapping = PETSc.LGMap().create(petsc_indices(unknowns), bsize=width, comm=self.comm)
        matrix.setLGMap(mapping, mapping)
        return matrix

    def assemble(self, form: Any) -> Any:
        """The periodic matrix of a bilinear form on the scalar space."""
        matrix = self.matrix(self.local_unknowns)
        backend.assemble_into(matrix, backend.compile_form(self.comm, form))
        return matrix

    def _number_unknowns(self, nodes: Nodes | None) -> None:
        coordinates = self.comm.gather(self.scalar.tabulate_dof_coordinates()[:, :2])
        shares = places = None
        if nodes is not None:
            index = PointIndex(nodes.region, nodes.positions)
            seen = [index.nearest(points)[1] for points in coordinates]
            owner = np.empty(nodes.count, int)
            for rank, unknowns in enumerate(seen):
                owner[unknowns] = rank
            graph = _neighbours(nodes)
            # Neighbours close in memory, and an order in which incomplete factors are good.
            banded = reverse_cuthill_mckee(graph, symmetric_mode=True)
            self._order = banded[np.argsort(owner[banded], kind="stable")]
            self._numbers = np.argsort(self._order)
            places = np.argsort(banded)[:, None].astype(float)
            self._starts = np.r_[0, np.cumsum(np.bincount(owner, minlength=self.comm.size))]
            lengths = _row_lengths(graph, owner)[self._order]
            shares = [
                (self._numbers[unknowns], start, lengths[start:stop])
                for unknowns, start, stop in zip(seen, self._starts, self._starts[1:])
            ]
        self.local_unknowns, first, lengths = self.comm.scatter(shares)
        self.first, self.owned = int(first), len(lengths)
        self.banded_positions = self.scatter(places)
        self.count: int = self.comm.allreduce(self.owned)
        self._row_lengths = [petsc_indices(lengths[:, 0]), petsc_indices(lengths[:, 1])]

    def _cells_by_rank(self, nodes: Nodes, shaping: int) -> list[tuple[Indices, Floats, Floats]]:
        """For each rank, the unknowns, points and areas of the triangles near its own unknowns.

        The points are the corners, or all nodes if any cell of the mesh is curved.
        """
        cells = self._numbers[nodes.unknown[nodes.cells]]
        incidence = _incidence(cells, self.count)
        everyone = np.arange(self.count)
        reached = sparse.csr_matrix((np.ones(self.count, bool), everyone, self._starts))
        for _ in range(LAYERS):
            touched = reached @ incidence.T
            reached = touched @ incidence
        chosen = np.split(touched.sorted_indices().indices, touched.indptr[1:-1])
        return [
            (cells[own], nodes.points[nodes.cells[own, :shaping]], nodes.areas[own])
            for own in chosen
        ]


def _incidence(cells: Indices, count: int) -> sparse.csr_matrix:
    """Which of `count` unknowns (columns) each cell (rows) has."""
    starts = np.arange(len(cells) + 1) * cells.shape[1]
    return sparse.csr_matrix(
        (np.ones(cells.size, bool), cells.ravel(), starts), (len(cells), count)
    )


def _neighbours(nodes: Nodes) -> sparse.csr_matrix:
    """Which unknowns share a triangle."""
    incidence = _incidence(nodes.unknown[nodes.cells], nodes.count)
    return (incidence.T @ incidence).tocsr()


def _row_lengths(graph: sparse.csr_matrix, owner: Indices) -> Indices:
    """For each unknown, how many neighbours its own rank has and how many other ranks have."""
    lengths = np.diff(graph.indptr)
    at_home = np.add.reduceat(
        np.repeat(owner, lengths) == owner[graph.indices], graph.indptr[:-1], dtype=int
    )
    return np.column_stack([at_home, lengths - at_home])
