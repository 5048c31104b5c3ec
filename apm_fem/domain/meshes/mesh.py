"""The input mesh: its checks, the gluing of its periodic sides, and its curved walls."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange, locator
from apm_fem.domain.region import PointIndex, Region, point_text
from apm_fem.errors import InputError, require

# Points match within this fraction of the shortest edge, which allows for six printed digits.
_MATCH_TOLERANCE = 5e-3
# A curved cell's Jacobian determinant must stay above this fraction of the straight cell's.
_THINNEST_CURVED_CELL = 0.05
_ALIKE = (
    "mesh opposite sides alike (gmsh: Periodic Curve; FreeFem++: as many points on each border)"
)


class Mesh:
    """A `Mesh` is a whole triangulation of one fundamental domain of a region.

    `points` has the shape (vertices, 2), and lists the periodic images on the border separately.
    They are moved onto exact translates of each other, because mass is conserved only if the glued
    sides coincide. `triangles` has the shape (cells, 3) and runs anticlockwise. `border` lists the
    rows of `edges()` that belong to only one triangle, and `walls` those of them that are not
    glued.

    The mesh of a torus may have holes. Other walls that the region does not declare are refused,
    unless `any_walls` is set. `bulges` curves the edges, and is as in `Triangulation`.
    """

    def __init__(
        self,
        points: Floats,
        triangles: Indices,
        region: Region,
        any_walls: bool = False,
        bulges: Floats | None = None,
    ) -> None:
        used, triangles = np.unique(triangles, return_inverse=True)
        self.region = region
        self.points = np.array(points[used], dtype=float)
        self.triangles = triangles.reshape(-1, 3)
        self.tolerance = match_tolerance(self.points, self.triangles)
        if bulges is not None:
            bulges = np.where(self.areas[:, None, None] < 0, bulges[:, ::-1], bulges).reshape(-1, 2)
        self._orient_triangles()
        self._require_one_sheet()
        _, first, counts = np.unique(
            self._edge_keys(self.edges()), return_index=True, return_counts=True
        )
        self.border = first[counts == 1]
        self._glue(any_walls or not region.is_torus)
        # Unless a wall is curved, straight cells cover the same region.
        if bulges is not None and bulges[self.walls].any():
            self.region = Region(**self.region.as_data() | {"outline": "mesh"})
            self._arcs = _Parabolas(self._matched(bulges))
        self._require_room_for_arcs()

    def map_points(self, barycentric: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """Map barycentric points into each of the `cells`, which bend to follow round walls.

        `barycentric` has the shape (points, 3), and the result (cells, points, 2).
        """
        points = barycentric @ self.points[self.triangles[cells]]
        if len(self._arcs.rows):
            self._arcs.bend(points, barycentric, np.arange(len(self.triangles))[cells])
        return points

    @cached_property
    def _arcs(self) -> "_Arcs":
        ends = self.points[self.edges()[self.walls]] if len(self.walls) else np.zeros((0, 2, 2))
        return _Arcs(self.walls, ends, self.region.circles, self.tolerance)

    def edges(self) -> Indices:
        """Return the ends of all edges, of shape (3 cells, 2). Row 3 c + k is opposite corner k."""
        return self.triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)

    def _first_images(self, on_border: Indices) -> Indices:
        """Return the first periodic image of each point, given the sorted points `on_border`."""
        pairs = PointIndex(self.region, self.points[on_border]).close_pairs(self.tolerance)
        original = np.arange(len(self.points))
        np.minimum.at(original, on_border[pairs[:, 1]], on_border[pairs[:, 0]])
        return original

    @property
    def areas(self) -> Floats:
        return lagrange.signed_areas(self.points.take(self.triangles, axis=0))

    def _edge_keys(self, edges: Indices) -> Indices:
        """Return a number for each edge that does not depend on its direction."""
        start, end = edges.T
        return np.minimum(start, end) * len(self.points) + np.maximum(start, end)

    def _orient_triangles(self) -> None:
        areas = self.areas
        flat = np.abs(areas) <= 1e-12 * np.abs(areas).max()
        if flat.any():
            raise _flat_triangle(self.points[self.triangles[flat.argmax(), 0]])
        self.triangles[areas < 0] = self.triangles[areas < 0, ::-1]

    def _require_one_sheet(self) -> None:
        """Refuse two triangles on the same side of an edge, which would hide it from the border."""
        start, end = self.edges().T
        keys = np.sort(start * len(self.points) + end)
        for key in keys[1:][keys[1:] == keys[:-1]]:
            start, end = self.points[list(divmod(key, len(self.points)))]
            raise InputError(
                f"The mesh's triangles overlap: two lie on the same side of the edge from "
                f"{point_text(start)} to {point_text(end)}. A surface may have been added twice."
            )

    def _glue(self, any_walls: bool) -> None:
        edges, region = self.edges(), self.region
        original = self._first_images(np.unique(edges[self.border]))
        self.walls = self.border[self._lacks_partner(edges[self.border])]
        if len(self.walls):
            self._require_true_walls(edges[self.walls], original, any_walls)
            self._require_connected(original)
        self.points -= region.shortest(self.points - self.points[original])

        coverage = self.areas.sum() / region.area
        if len(self.walls) and region.is_filled and coverage < 1 - 1e-8:
            self.region = Region(**region.as_data() | {"outline": "mesh"})
        require(
            abs(coverage - 1) < 1e-8 or (coverage < 1 and not self.region.is_filled),
            f"The mesh has the area {coverage * region.area:.8g}, but its periods {region} span "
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

    def _require_true_walls(self, walls: Indices, original: Indices, any_walls: bool) -> None:
        """Refuse edges without a partner if they are periodic sides that failed to match."""
        unmatched = walls[self._faces_the_mesh(walls)]
        if not any_walls:
            found = list(_loops(self.points, walls, original))
            if not all(loop.is_hole(self.tolerance) for loop in found):
                cure = "" if len(unmatched) else " If these are walls, add --walls all."
                raise self._not_periodic(unmatched if len(unmatched) else walls, cure)
            for loop in found:
                require(
                    len(loop.path) > 4,
                    f"The mesh has a hole of one triangle around {point_text(loop.centre.round(9))}. "
                    "Repair it, or add --walls all if it is meant as an obstacle.",
                )
        if len(unmatched):
            raise self._not_periodic(unmatched)
        steps = np.round(self.region.fractions(self.points - self.points[original]))
        for period, is_used in zip(self.region.periods, steps.any(axis=0)[self.region.periodic]):
            require(
                is_used or len(self.region.obstacles),
                f"No two sides of the mesh are {point_text(period)} apart, so that period would "
                f"become a pair of walls. Check the periods, and {_ALIKE}.",
            )

    def _require_connected(self, original: Indices) -> None:
        from scipy.sparse.csgraph import connected_components

        distinct, numbers = np.unique(self._edge_keys(original[self.edges()]), return_inverse=True)
        cell_edges = incidence(numbers.reshape(-1, 3), len(distinct))
        count, piece = connected_components(cell_edges @ cell_edges.T, directed=False)
        smallest = self.triangles[piece == np.bincount(piece).argmin()]
        require(
            count == 1,
            f"Walls cut the region into {count} pieces that exchange no particles; one holds "
            f"{point_text(self.points[smallest[0]].mean(axis=0).round(4))}. Open a passage, or run "
            "each piece alone.",
        )

    def _faces_the_mesh(self, edges: Indices) -> Indices:
        """Return whether the mesh, or a periodic image of it, continues just beyond each edge."""
        start, end = self.points[edges].swapaxes(0, 1)
        outward = (end - start) @ [[0, -1], [1, 0]]
        outward *= 2 * self.tolerance / np.linalg.norm(outward, axis=1, keepdims=True)
        beyond = (start + end) / 2 + outward
        return (
            locator.locate(self.region, self.points, self.triangles, beyond)[2] >= -locator.ROUNDING
        )

    def _not_periodic(self, edges: Indices, cure: str = "") -> InputError:
        start, end = self.points[edges[0]]
        if not self.region.periodic.any():
            return InputError(
                f"The mesh has a crack or an overlap: the edge from {point_text(start)} to "
                f"{point_text(end)} touches triangles that do not have it in common. Mesh the parts "
                "together, after fusing any that overlap."
            )
        return InputError(
            f"The mesh is not periodic under {self.region}: the border edge from "
            f"{point_text(start)} to {point_text(end)} has no partner on another side "
            f"({len(edges)} of {len(self.border)} have none). Check the periods, and {_ALIKE}.{cure}"
        )

    def _matched(self, bulges: Floats) -> Floats:
        """Give the two cells at each edge, glued or not, exactly the same bulge."""
        middles = self.points[self.edges()].mean(axis=1)
        first, second = PointIndex(self.region, middles).close_pairs(self.tolerance).T
        gaps = np.linalg.norm(bulges[first] - bulges[second], axis=1)
        if (apart := first[gaps > self.tolerance]).size:
            raise InputError(
                f"The two triangles at the edge through {point_text(middles[apart[0]].round(4))} "
                f"curve it differently. Mesh the parts together, and {_ALIKE}."
            )
        bulges[second] = bulges[first]
        return bulges

    def _require_room_for_arcs(self) -> None:
        cells = np.unique(self._arcs.rows // 3)
        if not len(cells):
            return
        nodes = lagrange.lattice(4) / 4
        cell_points = self.map_points(nodes, cells)
        samples = lagrange.lattice(self._arcs.SAMPLES) / self._arcs.SAMPLES
        thinness = lagrange.local_areas(4, cell_points, samples).min(axis=1) / self.areas[cells]
        require(
            thinness.min() > _THINNEST_CURVED_CELL,
            self._arcs.TOO_THIN.format(point_text(cell_points[thinness.argmin(), 0].round(4))),
        )


def match_tolerance(points: Floats, triangles: Indices) -> float:
    """Return the distance within which two points of this mesh count as one."""
    corners = points.take(triangles, axis=0)
    require(np.isfinite(corners).all(), "The mesh has coordinates that are not finite.")
    lengths = lagrange.edge_lengths(corners)
    if lengths.min() == 0:
        raise _flat_triangle(corners[:, [1, 2, 0]].reshape(-1, 2)[lengths.argmin()])
    return _MATCH_TOLERANCE * float(lengths.min())


def _flat_triangle(corner: Floats) -> InputError:
    return InputError(f"The triangle at {point_text(corner)} has no area. Repair the mesh.")


def incidence(cells: Indices, count: int) -> sparse.csr_matrix:
    """Return the matrix, of shape (cells, count), that is true at the numbers in each cell's row."""
    starts = np.arange(len(cells) + 1) * cells.shape[1]
    return sparse.csr_matrix(
        (np.ones(cells.size, bool), cells.ravel(), starts), (len(cells), count)
    )


class _Arcs:
    """`_Arcs` holds the wall edges that are chords of the region's circles, and bends their cells.

    `rows` lists those of the `walls` whose two `ends` lie on one of the `circles`. Both are rows of
    `Mesh.edges()`.
    """

    SAMPLES = 4  # A cell's Jacobian is checked at the nodes of this degree.
    TOO_THIN = (
        "The gap between two walls at {} is too narrow for the mesh. Move the obstacle, or raise "
        "--N or --grading."
    )

    def __init__(self, walls: Indices, ends: Floats, circles: Floats, tolerance: float) -> None:
        chords, centres = ends @ [1, 1j], np.full(len(walls), np.nan, complex)
        for x, y, radius in circles:
            is_on = np.abs(np.abs(chords - complex(x, y)) - radius).max(axis=1) < 1e-3 * tolerance
            centres[is_on] = complex(x, y)
        is_arc = np.isfinite(centres)
        self.rows = walls[is_arc]
        self._arms = chords[is_arc] - centres[is_arc, None]

    def bend(self, points: Floats, barycentric: Floats, cells: Indices) -> None:
        """Move the `points` of the straight `cells`, which must be distinct, onto the curved cells.

        The blending function is analytic and vanishes on a cell's other edges, so that elements of
        any degree keep their order.
        """
        slots = np.full(max(self.rows.max() // 3, cells.max(initial=0)) + 1, -1)
        slots[cells] = np.arange(len(cells))
        for corner in range(3):
            chosen = (self.rows % 3 == corner) & (slots[self.rows // 3] >= 0)
            first, second = barycentric[:, (corner + 1) % 3], barycentric[:, (corner + 2) % 3]
            along = (1 + second - first) / 2
            bulge = self._off_chord(chosen, along)
            shift = bulge * first * second / np.maximum(along * (1 - along), 1e-300)
            points[slots[self.rows[chosen] // 3]] += np.stack([shift.real, shift.imag], axis=-1)

    def _off_chord(self, chosen: Indices, along: Floats) -> Floats:
        """Return the complex steps from the chords to the curves, of shape (chosen, along)."""
        start, end = self._arms[chosen].T[:, :, None]
        return start * (end / start) ** along - (start + along * (end - start))


class _Parabolas(_Arcs):
    """`_Parabolas` holds the curved edges of 6-node triangles, given each edge's bulge."""

    SAMPLES = 12
    TOO_THIN = (
        "The triangle at {} is turned inside out, or nearly so, by its curved edges. Use shorter "
        "edges along that wall, or set gmsh's Mesh.HighOrderOptimize = 2."
    )

    def __init__(self, bulges: Floats) -> None:
        self.rows = np.flatnonzero(bulges.any(axis=1))
        self._bulges = bulges[self.rows] @ [1, 1j]

    def _off_chord(self, chosen: Indices, along: Floats) -> Floats:
        return np.outer(self._bulges[chosen], 4 * along * (1 - along))


class _Loop(NamedTuple):
    """A `_Loop` is a path along border edges, with the mesh on its left, unrolled into the plane.

    It ends where it starts, or at an image of that point if it goes round the torus.
    """

    path: Floats

    def is_hole(self, tolerance: float) -> bool:
        """Return whether the loop closes clockwise around more than a slit."""
        x, y = (self.path - self.path[0]).T
        area = (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
        length = np.linalg.norm(np.diff(self.path, axis=0), axis=1).sum()
        return bool(np.hypot(x[-1], y[-1]) < 4 * tolerance and area < -tolerance * length)

    @property
    def centre(self) -> Floats:
        return (self.path.min(axis=0) + self.path.max(axis=0)) / 2


def _loops(points: Floats, edges: Indices, original: Indices) -> Iterator[_Loop]:
    """Join the directed `edges` end to start. Points with the same `original` count as one."""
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
            yield _Loop(np.array(path))
