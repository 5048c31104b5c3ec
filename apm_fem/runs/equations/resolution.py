"""Whether a mesh with walls, which no even grid can stand for, resolves the field."""

import math

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import curved, lagrange
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.parameters import Model

_LAYER_ERROR = 0.01


class Edges:
    """Those that begin or end at one of this rank's unknowns. Edge 3 c + k is opposite corner k."""

    def __init__(self, space: PeriodicSpace) -> None:
        self._space = space
        ends = space.cells[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2).astype(np.int64)
        own = np.flatnonzero(
            ((ends >= space.first) & (ends < space.first + space.owned)).any(axis=1)
        )
        keys = np.sort(ends[own], axis=1) @ [space.count, 1]
        order = np.argsort(keys, kind="stable")
        shared = np.flatnonzero(np.diff(keys[order]) == 0)
        near, far = own[order[shared]], own[order[shared + 1]]
        self._walls = np.setdiff1d(own, np.r_[near, far])
        wanted, columns = np.unique(space.cells, return_inverse=True)
        self._fetch = space.fetcher(wanted, 1)
        self._misses = self._extrapolation(near, far, columns.reshape(space.cells.shape))

    def largest_difference(self, values: Floats) -> float:
        """By how much a cell's polynomial misses the next node beyond an edge.

        On a line of nodes that is their difference of order p + 1.
        """
        own = np.abs(self._misses @ self._fetch(values[:, None])).max(initial=0)
        return float(self._space.comm.allreduce(float(own), op=max))

    def layer_warning(self, model: Model) -> str | None:
        """If the cells at a wall interpolate exp(-v x / D_parallel) worse than to a percent."""
        space, degree = self._space, self._space.degree
        cells, corner = np.divmod(self._walls, 3)
        start, end = (space.cell_points[cells, (corner + k) % 3] for k in (1, 2))
        heights = 2 * space.areas[cells] / np.linalg.norm(end - start, axis=1)
        height = space.comm.allreduce(float(heights.max(initial=0)), op=max)
        if not model.speed:
            return None
        width = model.diffusion_tensors[0, 0, 0] / model.speed
        if not width:
            return (
                "Without diffusion, particles pile up on walls in a layer of no width. Raise --D."
            )
        ratio = (_LAYER_ERROR * math.factorial(degree + 1) * 2 ** (2 * degree + 1)) ** (
            1 / (degree + 1)
        )
        if height <= ratio * width:
            return None
        return (
            f"The wall layer is under-resolved: it is {width:.3g} wide, and cells at a wall are up to "
            f"{height:.3g} thick. Make them {math.ceil(10 * height / (ratio * width)) / 10:g} times "
            "thinner with --grading, --N or --subdivide, or raise --degree."
        )

    def _extrapolation(self, near: Indices, far: Indices, columns: Indices) -> sparse.csr_matrix:
        degree, points = self._space.degree, self._space.cell_points
        (cell, corner), (other, other_corner) = np.divmod(near, 3), np.divmod(far, 3)
        lattice = lagrange.lattice(degree)
        # For each edge of a cell, the node one step inside it that is nearest to its middle.
        next_to = np.argmin(
            np.abs(lattice - 1) * 10 * degree + lattice.max(axis=1)[:, None], axis=0
        )
        node = next_to[other_corner]
        if points.shape[1] > 3:
            target = points[other, node]
        else:
            target = np.einsum("ek,ekx->ex", lattice[node] / degree, points[other])
        # The two cells run through their edge in opposite ways, and may be a period apart.
        target += points[cell, (corner + 1) % 3] - points[other, (other_corner + 2) % 3]
        sides = (points[cell, 1:3] - points[cell, :1]).swapaxes(1, 2)
        steps = np.linalg.solve(sides, (target - points[cell, 0])[..., None])[..., 0]
        barycentric = np.eye(3)[0] + steps @ lagrange.SIDES
        if points.shape[1] > 3:
            barycentric = curved.barycentric_in(degree, points[cell], target, barycentric)
        values = np.column_stack([lagrange.basis(degree, barycentric), -np.ones(len(cell))])
        entries = np.column_stack([columns[cell], columns[other, node]])
        starts = np.arange(len(cell) + 1) * values.shape[1]
        shape = len(cell), len(self._fetch.rows)
        return sparse.csr_matrix((values.ravel(), entries.ravel(), starts), shape)
