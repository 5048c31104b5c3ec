"""A periodic Lagrange space, distributed over MPI ranks.

DOLFINx sees each rank's cells as an ordinary mesh with a border. It inserts into a PETSc matrix
through the matrix's local-to-global map, and ours sends all images of a node to one unknown.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.shares.share import Share, gathered
from apm_fem.domain.shares.territory import Territory, neighbours
from apm_fem.fem import backend
from apm_fem.fem.backend import PETSc
from apm_fem.fem.exchange import Fetcher, petsc_indices

LAYERS = 3  # of nodes around a rank's own, whose cells it knows


class PeriodicSpace(Territory):
    """From each rank's share, or from the whole `Nodes` on rank 0.

    DOLFINx's mesh takes longer to make than all the rest, and is made only if a form needs it.
    """

    def __init__(self, comm: Any, nodes: Share | Nodes | None) -> None:
        super().__init__(Share.of(comm, nodes), LAYERS)

    @cached_property
    def mesh(self) -> Any:
        """Each cell is in that of one rank."""
        points = self.cell_points[self._own_cells]
        nodes = self.near_cells[self._own_cells, : points.shape[1]]
        one_image = np.zeros((len(self.near), 2))
        one_image[nodes] = points
        # Images lie a few periods apart at most, so these keys tell them apart.
        shifts = np.round(self.region.fractions(points - one_image[nodes])).astype(np.int64)
        keys = (nodes.astype(np.int64) << 24) + shifts @ [1 << 12, 1]
        _, firsts, cells = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        return backend.create_mesh(points.reshape(-1, 2)[firsts], cells.reshape(nodes.shape))

    @cached_property
    def scalar(self) -> Any:
        return backend.lagrange_space(self.mesh, self.degree)

    def gather(self, field: Floats) -> Floats | None:
        """On rank 0, in the order of `Nodes`."""
        return gathered(self.comm, self.to_stored(field))

    def norm(self, field: Floats) -> float:
        """The Euclidean norm of all nodal values."""
        return math.sqrt(self.comm.allreduce(float(np.vdot(field, field))))

    def mass(self, field: Floats) -> float:
        """The integral of the sum of all columns."""
        return float(self.comm.allreduce(float((self.weights @ field).sum())))

    def fetcher(self, wanted: Indices, width: int) -> Fetcher:
        return Fetcher(self.comm, self.owned, wanted, width)

    def blocked(self, width: int) -> tuple[Any, Indices]:
        """A DOLFINx space with `width` components, and the unknown of each of its local nodes."""
        space = backend.lagrange_space(self.mesh, self.degree, width)
        return space, self._unknowns_of(space)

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
        matrix = self.matrix(self._unknowns_of(self.scalar))
        backend.assemble_into(matrix, backend.compile_form(self.comm, form))
        return matrix

    @property
    def _own_cells(self) -> Indices:
        return np.flatnonzero(self.depths[self.near_cells[:, 0]] == 0)

    def _unknowns_of(self, space: Any) -> Indices:
        nodes = backend.cell_dofs(space)[:, backend.basis_of_nodes(self.degree)]
        cells = self._own_cells[np.asarray(self.mesh.topology.original_cell_index, int)]
        unknowns = np.zeros(nodes.max(initial=-1) + 1, int)
        unknowns[nodes] = self.near[self.near_cells[cells]]
        return unknowns

    @cached_property
    def _row_lengths(self) -> list[Indices]:
        """For each owned unknown, how many neighbours this rank owns, and how many others do."""
        is_own = self.depths == 0
        graph = neighbours(self.near_cells, len(self.near))[is_own]
        return [petsc_indices(graph @ whose.astype(int)) for whose in (is_own, ~is_own)]
