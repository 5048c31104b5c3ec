"""What is left of a mesh's border once the periodic sides are glued: walls, or a mistake."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import locator
from apm_fem.domain.region import Region, point_text
from apm_fem.errors import InputError, require

_ALIKE = (
    "mesh opposite sides alike (gmsh: Periodic Curve; FreeFem++: as many points on each border)"
)


class Outline(NamedTuple):
    """Points of one `original` are periodic images of each other."""

    points: Floats
    triangles: Indices
    region: Region
    original: Indices
    tolerance: float

    def require_true_walls(self, walls: Indices, border_edges: int, any_walls: bool) -> None:
        """Edges without a partner must not be sides that failed to match."""
        unmatched = walls[self._faces_the_mesh(walls)]
        if not any_walls:
            found = list(loops(self.points, walls, self.original))
            if not all(loop.is_hole(self.tolerance) for loop in found):
                cure = "" if len(unmatched) else " If these are walls, add --walls all."
                raise self._not_periodic(unmatched if len(unmatched) else walls, border_edges, cure)
            for loop in found:
                require(
                    len(loop.path) > 4,
                    f"The mesh has a hole of one triangle around {point_text(loop.centre.round(9))}. "
                    "Repair it, or add --walls all if it is meant as an obstacle.",
                )
        if len(unmatched):
            raise self._not_periodic(unmatched, border_edges)
        steps = np.round(self.region.fractions(self.points - self.points[self.original]))
        for period, is_used in zip(self.region.periods, steps.any(axis=0)[self.region.periodic]):
            require(
                is_used or len(self.region.obstacles),
                f"No two sides of the mesh are {point_text(period)} apart, so that period would "
                f"become a pair of walls. Check the periods, and {_ALIKE}.",
            )

    def require_one_piece(self, edges: Indices) -> None:
        """`edges` has three rows for each triangle."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        ends = np.sort(self.original[edges], axis=1)
        numbers = np.unique(ends @ [len(self.points), 1], return_inverse=True)[1]
        starts = np.arange(0, len(edges) + 1, 3)
        incidence = sparse.csr_matrix((np.ones(len(edges), bool), numbers, starts))
        count, piece = connected_components(incidence @ incidence.T, directed=False)
        smallest = self.triangles[piece == np.bincount(piece).argmin()]
        require(
            count == 1,
            f"Walls cut the region into {count} pieces that exchange no particles; one holds "
            f"{point_text(self.points[smallest[0]].mean(axis=0).round(4))}. Open a passage, or run "
            "each piece alone.",
        )

    def _faces_the_mesh(self, edges: Indices) -> Indices:
        """Whether there is more of the mesh, or of its images, just beyond each edge."""
        start, end = self.points[edges].swapaxes(0, 1)
        outward = (end - start) @ [[0, -1], [1, 0]]
        outward *= 2 * self.tolerance / np.linalg.norm(outward, axis=1, keepdims=True)
        beyond = (start + end) / 2 + outward
        return locator.locate(self.region, self.points, self.triangles, beyond, 1e-9)[0] >= 0

    def _not_periodic(self, edges: Indices, border_edges: int, cure: str = "") -> InputError:
        start, end = self.points[edges[0]]
        if not self.region.periodic.any():
            return InputError(
                f"The mesh has a crack: the edge from {point_text(start)} to {point_text(end)} "
                "touches triangles that do not share it. Mesh the parts together."
            )
        return InputError(
            f"The mesh is not periodic under {self.region}: the border edge from "
            f"{point_text(start)} to {point_text(end)} has no partner on another side "
            f"({len(edges)} of {border_edges} have none). Check the periods, and {_ALIKE}.{cure}"
        )


class Loop(NamedTuple):
    """A path along edges with the mesh on its left, unrolled into the plane.

    It ends where it starts, or at an image of that point if it goes round the torus.
    """

    path: Floats

    def is_hole(self, tolerance: float) -> bool:
        """Whether it closes, clockwise, around more than a slit."""
        x, y = (self.path - self.path[0]).T
        area = (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
        length = np.linalg.norm(np.diff(self.path, axis=0), axis=1).sum()
        return bool(np.hypot(x[-1], y[-1]) < 4 * tolerance and area < -tolerance * length)

    @property
    def centre(self) -> Floats:
        return (self.path.min(axis=0) + self.path.max(axis=0)) / 2


def loops(points: Floats, edges: Indices, original: Indices) -> Iterator[Loop]:
    """The directed `edges` joined end to start. Points of one `original` count as one."""
    leaving = defaultdict(list)
    for start, end in edges:
        leaving[original[start]].append((start, end))
    for first in list(leaving):
        while leaving[first]:
            path, here = [points[leaving[first][-1][0]]], first
            while leaving[here]:
                start, end = leaving[here].pop()
                path.append(path[-1] + points[end] - points[start])
                here = original[end]
            yield Loop(np.array(path))
