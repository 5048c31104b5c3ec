"""Triangle meshes of a region, checked and glued."""

from functools import cached_property

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import curved, lagrange
from apm_fem.domain.meshes import border
from apm_fem.domain.meshes.arcs import Arcs
from apm_fem.domain.region import PointIndex, Region, point_text
from apm_fem.errors import InputError, require

# Of the shortest edge: wide enough for coordinates printed with six digits.
_MATCH_TOLERANCE = 5e-3
_THINNEST_CURVED_CELL = 0.05  # its least local area, over that of the straight one


class Mesh:
    """One fundamental domain, with the periodic images on its border kept as separate points.

    Images are moved onto exact translates of each other, because mass is conserved only if the
    glued sides coincide. `edge_numbers` is equal for the rows of `edges` that two triangles share.
    `border` lists the rows that belong to one, and `walls` those of them that are not glued.

    The mesh of a torus may have holes. Any other walls that its region lacks need `any_walls`.
    """

    def __init__(
        self, points: Floats, triangles: Indices, region: Region, any_walls: bool = False
    ) -> None:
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
        self._glue(any_walls or not region.is_torus)
        self._require_room_for_arcs()

    def placed(self, barycentric: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """These places (rows) in each of the `cells`, bent smoothly so as to follow round walls."""
        points = barycentric @ self.points[self.triangles[cells]]
        if len(self._arcs.rows):
            self._arcs.bend(points, barycentric, np.arange(len(self.triangles))[cells])
        return points

    @cached_property
    def _arcs(self) -> Arcs:
        ends = self.points[self.edges()[self.walls]] if len(self.walls) else np.zeros((0, 2, 2))
        return Arcs(self.walls, ends, self.region.circles, self.tolerance)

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

    def _glue(self, any_walls: bool) -> None:
        edges, region = self.edges(), self.region
        require(len(self.border), "The mesh has no border to glue: its triangles overlap.")
        original = self.originals(self.points, np.unique(edges[self.border]))
        self.walls = self.border[self._lacks_partner(edges[self.border])]
        if len(self.walls):
            outline = border.Outline(self.points, self.triangles, region, original, self.tolerance)
            outline.require_true_walls(edges[self.walls], len(self.border), any_walls)
            outline.require_one_piece(edges)
        self.points -= region.shortest(self.points - self.points[original])

        share = self.areas.sum() / region.area
        if len(self.walls) and region.is_filled and share < 1 - 1e-8:
            self.region = Region(**region.as_data() | {"outline": "mesh"})
        require(
            abs(share - 1) < 1e-8 or (share < 1 and not self.region.is_filled),
            f"The mesh has the area {share * region.area:.8g}, but its periods {region} span "
            f"{region.area:.8g}. It must cover the torus once: check --periods.",
        )
        ends = region.fractions(self.points[edges])
        require(
            np.abs((ends[:, 1] - ends[:, 0]) * region.periodic).max() < 0.5 + 1e-9,
            "The mesh has an edge longer than half a period. Use more cells.",
        )

    def _lacks_partner(self, border_edges: Indices) -> Indices:
        ends = self.points[border_edges]
        middles, spans = ends.mean(axis=1), ends[:, 1] - ends[:, 0]
        _, nearest = PointIndex(self.region, middles).nearest(middles, 2)
        itself = np.arange(len(middles))
        partner = np.where(nearest[:, 0] == itself, nearest[:, 1], nearest[:, 0])
        gap = np.linalg.norm(self.region.shortest(middles[partner] - middles), axis=1)
        return gap + np.linalg.norm(spans + spans[partner], axis=1) / 2 > self.tolerance

    def _require_room_for_arcs(self) -> None:
        cells = np.unique(self._arcs.rows // 3)
        if not len(cells):
            return
        nodes = lagrange.lattice(4) / 4
        cell_points = self.placed(nodes, cells)
        thinness = curved.local_areas(4, cell_points, nodes).min(axis=1) / self.areas[cells]
        require(
            thinness.min() > _THINNEST_CURVED_CELL,
            f"The gap between two walls at {point_text(cell_points[thinness.argmin(), 0].round(4))} "
            "is too narrow for the mesh. Move the obstacle, or raise --N or --grading.",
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
