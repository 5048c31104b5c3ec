"""Lagrange nodes on a periodic mesh, numbered without regard to any partition."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, final

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import curved, lagrange, locator
from apm_fem.domain.meshes.mesh import Mesh, signed_areas
from apm_fem.domain.region import Region, point_text
from apm_fem.errors import InputError
from apm_fem.launch.communicators import Alone


@final
@dataclass(frozen=True, eq=False)
class Nodes:
    """Continuous piecewise polynomials on a region, given by their values at equispaced nodes.

    `points` includes periodic images, and begins with the mesh's vertices. `cells` lists the nodes
    of each triangle in the order of `lagrange.lattice`. `unknown` numbers the points with images
    identified. Cells are curved where their nodes follow a round wall. On a lattice with walls,
    each unknown stands for its `site_area`, whatever cells it has.
    """

    region: Region
    degree: int
    points: Floats
    cells: Indices
    unknown: Indices
    site_area: float | None = None
    # As the one run of all unknowns, they serve in place of `shares.share.Unknowns`.
    comm: ClassVar[Any] = Alone()
    first: ClassVar = 0

    @classmethod
    def on(cls, mesh: Mesh, degree: int = 1) -> "Nodes":
        cells, count = node_numbers(mesh, degree)
        points = np.empty((count, 2))
        points[cells] = mesh.placed(lagrange.lattice(degree) / degree)
        cell, corner = np.divmod(mesh.border, 3)
        on_border = np.unique(cells[cell][lagrange.lattice(degree).T[corner] == 0])
        unknown = np.unique(mesh.originals(points, on_border), return_inverse=True)[1]
        return cls(mesh.region, degree, points, cells, unknown)

    @cached_property
    def representatives(self) -> Indices:
        """The first point of each unknown."""
        return np.unique(self.unknown, return_index=True)[1]

    @property
    def count(self) -> int:
        return len(self.representatives)

    @property
    def positions(self) -> Floats:
        """One position for each unknown."""
        return self.points[self.representatives]

    @property
    def triangles(self) -> Indices:
        return self.cells[:, :3]

    @cached_property
    def areas(self) -> Floats:
        """Of the straight triangles between the corners."""
        return signed_areas(self.points, self.triangles)

    @cached_property
    def is_curved(self) -> Indices:
        """For each cell."""
        if self.degree == 1 or not len(self.region.circles):
            return np.zeros(len(self.cells), bool)
        return curved.is_curved(self.degree, self.points[self.cells])

    @cached_property
    def spacing(self) -> float:
        """The least distance between nodes."""
        corners = self.points[self.triangles]
        sides = corners - np.roll(corners, 1, axis=1)
        return float(np.linalg.norm(sides, axis=2).min() / self.degree)

    @cached_property
    def weights(self) -> Floats:
        """The integral of each unknown's basis function."""
        if self.site_area:
            return np.full(self.count, self.site_area)
        shares = np.outer(self.areas, lagrange.basis_means(self.degree))
        if self.is_curved.any():
            bent = self.points[self.cells[self.is_curved]]
            shares[self.is_curved] = curved.basis_integrals(self.degree, bent)
        return np.bincount(self.unknown[self.cells].ravel(), shares.ravel())

    def mean(self, values: Floats) -> Floats:
        return self.weights @ values / self.weights.sum()

    def interpolation(self, points: Floats) -> sparse.csr_matrix:
        """The matrix that takes the unknowns to the values at `points`, in any periodic image.

        It gives NaN at those that lie beyond a wall.
        """
        cells, barycentric = self._located(points)
        values = lagrange.basis(self.degree, barycentric)
        starts = np.arange(len(points) + 1) * values.shape[1]
        columns = self.unknown[self.cells[cells]]
        return sparse.csr_matrix(
            (values.ravel(), columns.ravel(), starts), shape=(len(points), self.count)
        )

    def locate(self, points: Floats) -> tuple[Indices, Floats]:
        """For each point, the triangle that holds it and its barycentric coordinates there."""
        cells, barycentric = self._located(points)
        if (outside := np.isnan(barycentric[:, 0])).any():
            raise InputError(f"No triangle holds the point {point_text(points[outside.argmax()])}.")
        return cells, barycentric

    def _located(self, points: Floats) -> tuple[Indices, Floats]:
        """A point between a round wall and the cells that stand for it gets the nearest cell."""
        region = self.region
        if region.is_torus or region.outline == "mesh":
            cells, barycentric = locator.locate(region, self.points, self.triangles, points)
            return cells, np.where(cells[:, None] < 0, np.nan, barycentric)
        inside = region.contains(points)
        cells, barycentric = np.zeros(len(points), int), np.full((len(points), 3), np.nan)
        cells[inside], barycentric[inside] = locator.locate(
            region, self.points, self.triangles, points[inside], gap=np.inf
        )
        if self.site_area:  # counts are not extrapolated
            barycentric = barycentric.clip(0) / barycentric.clip(0).sum(axis=1, keepdims=True)
        elif (bent := inside & self.is_curved[cells]).any():
            cell_points, straight = self.points[self.cells[cells[bent]]], barycentric[bent]
            images = np.einsum("cn,cnx->cx", straight, cell_points[:, :3])
            barycentric[bent] = curved.barycentric_in(self.degree, cell_points, images, straight)
        return cells, barycentric


def node_numbers(mesh: Mesh, degree: int, cells: slice = slice(None)) -> tuple[Indices, int]:
    """The points of these cells, and the count of all: vertices, then on edges, then within."""
    corners, steps = mesh.triangles[cells], np.arange(degree - 1)
    along = np.where((corners[:, [1, 2, 0]] < corners[:, [2, 0, 1]])[..., None], steps, steps[::-1])
    edges = mesh.edge_numbers.reshape(-1, 3, 1)
    on_edges = len(mesh.points) + edges[cells] * (degree - 1) + along
    first_inner = len(mesh.points) + (int(edges.max()) + 1) * (degree - 1)
    per_cell = (degree - 1) * (degree - 2) // 2
    inner = first_inner + per_cell * np.arange(len(edges))[cells, None] + np.arange(per_cell)
    numbers = np.hstack([corners, on_edges.reshape(len(corners), 3 * (degree - 1)), inner])
    return numbers, first_inner + per_cell * len(edges)
