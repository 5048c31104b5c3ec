"""Triangle meshes of a torus, checked and glued."""

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.meshes.border import loops
from apm_fem.domain.region import PointIndex, Region, point_text
from apm_fem.errors import InputError, require

# Of the shortest edge: wide enough for coordinates printed with six digits.
_MATCH_TOLERANCE = 5e-3


class Mesh:
    """One fundamental domain, with the periodic images on its border kept as separate points.

    Images are moved onto exact translates of each other, because mass is conserved only if the
    glued sides coincide. `edge_numbers` is equal for the rows of `edges` that two triangles share,
    and `border` lists the rows that belong to one.
    """

    def __init__(self, points: Floats, triangles: Indices, region: Region) -> None:
        used, triangles = np.unique(triangles, return_inverse=True)
        self.region = region
        self.points = np.array(points[used], dtype=float)
        self.triangles = triangles.reshape(-1, 3)
        self.tolerance = match_tolerance(self.points, self.triangles)
        self._orient_triangles()
        _, first, self.edge_numbers, counts = np.unique(
            self._edge_keys(), return_index=True, return_inverse=True, return_counts=True
        )
        self.border = first[counts == 1]
        self._glue()

    def edges(self) -> Indices:
        """The ends of the edge opposite each corner of each triangle, of shape (3 cells, 2)."""
        return self.triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)

    def originals(self, points: Floats, on_border: Indices) -> Indices:
        """For each point, the first one that is a periodic image of it. `on_border` is sorted."""
        pairs = PointIndex(self.region, points[on_border]).close_pairs(self.tolerance)
        original = np.arange(len(points))
        np.minimum.at(original, on_border[pairs[:, 1]], on_border[pairs[:, 0]])
        return original

    def _edge_keys(self) -> Indices:
        start, end = self.edges().T
        return np.minimum(start, end) * len(self.points) + np.maximum(start, end)

    @property
    def areas(self) -> Floats:
        return signed_areas(self.points, self.triangles)

    def _orient_triangles(self) -> None:
        areas = self.areas
        flat = np.abs(areas) <= 1e-12 * np.abs(areas).max()
        if flat.any():
            raise _flat_triangle(self.points[self.triangles[flat.argmax(), 0]])
        self.triangles[areas < 0] = self.triangles[areas < 0, ::-1]

    def _glue(self) -> None:
        border_edges = self.edges()[self.border]
        require(len(border_edges), "The mesh has no border to glue: its triangles overlap.")
        original = self.originals(self.points, np.unique(border_edges))
        self._refuse_open_edges(self._without_partner(border_edges), original)
        self.points -= self.region.shortest(self.points - self.points[original])

        area = self.areas.sum()
        require(
            abs(area / self.region.area - 1) < 1e-8,
            f"The mesh has the area {area:.8g}, but its periods {self.region} span "
            f"{self.region.area:.8g}. It must cover the torus once: check --periods.",
        )
        ends = self.region.fractions(self.points[self.edges()])
        require(
            np.abs(ends[:, 1] - ends[:, 0]).max() < 0.5 + 1e-9,
            "The mesh has an edge longer than half a period. Use more cells.",
        )

    def _without_partner(self, border_edges: Indices) -> Indices:
        ends = self.points[border_edges]
        middles, spans = ends.mean(axis=1), ends[:, 1] - ends[:, 0]
        _, nearest = PointIndex(self.region, middles).nearest(middles, 2)
        itself = np.arange(len(middles))
        partner = np.where(nearest[:, 0] == itself, nearest[:, 1], nearest[:, 0])
        gap = np.linalg.norm(self.region.shortest(middles[partner] - middles), axis=1)
        unmatched = gap + np.linalg.norm(spans + spans[partner], axis=1) / 2 > self.tolerance
        return border_edges[unmatched]

    def _refuse_open_edges(self, edges: Indices, original: Indices) -> None:
        if not len(edges):
            return
        found = list(loops(self.points, edges, original))
        require(
            not all(loop.is_hole(self.tolerance) for loop in found),
            f"The mesh has a hole around {point_text(np.round(found[0].centre, 9))}"
            + (f", and {len(found) - 1} more" if found[1:] else "")
            + ". Obstacles and walls are not supported: mesh the whole torus.",
        )
        start, end = self.points[edges[0]]
        raise InputError(
            f"The mesh is not periodic under {self.region}: the border edge from "
            f"{point_text(start)} to {point_text(end)} has no partner on another side "
            f"({len(edges)} of {len(self.border)} have none). Check the periods, and mesh opposite "
            "sides alike (gmsh: Periodic Curve; FreeFem++: as many points on each border)."
        )


def match_tolerance(points: Floats, triangles: Indices) -> float:
    """How near two points must be, to count as one."""
    corners = points[triangles]
    require(np.isfinite(corners).all(), "The mesh has coordinates that are not finite.")
    lengths = np.linalg.norm(corners - corners[:, [1, 2, 0]], axis=2)
    if lengths.min() == 0:
        raise _flat_triangle(corners.reshape(-1, 2)[lengths.argmin()])
    return _MATCH_TOLERANCE * float(lengths.min())


def _flat_triangle(corner: Floats) -> InputError:
    return InputError(f"The triangle at {point_text(corner)} has no area. Repair the mesh.")


def signed_areas(points: Floats, triangles: Indices) -> Floats:
    first, second = (points[triangles[:, k]] - points[triangles[:, 0]] for k in (1, 2))
    return (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2
