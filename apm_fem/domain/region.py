"""The region in which particles move: a parallelogram with two, one or no periods, and holes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import require

Winding = tuple[int, int]
"""A `Winding` says how often a plane wave repeats along each of the two sides."""

_HIGHEST_WINDING = 4
_ON_THE_WALL = 1e-9  # A point within this fraction of the region's size of a wall is on it.


class Region:
    """A `Region` lies in the parallelogram `origin + fractions @ sides`, with fractions in [0, 1].

    Along a side that is not `periodic`, it ends at walls. `outline` says which part of the
    parallelogram is open: the whole "box", the "disc" inside it, or what a user's "mesh" covers.
    `obstacles` has a row x, y, radius for each disc that is left out.
    """

    def __init__(
        self,
        sides: ArrayLike,
        periodic: Sequence[bool] = (True, True),
        origin: ArrayLike = (0, 0),
        obstacles: ArrayLike = (),
        outline: str = "box",
    ) -> None:
        self.sides = np.array(sides, dtype=float).reshape(2, 2)
        self.periodic = np.array(periodic, bool)
        self.origin, self.outline = np.array(origin, float), outline
        self.obstacles = np.array(obstacles, float).reshape(-1, 3)
        sides_text = " and ".join(map(point_text, self.sides))
        require(np.isfinite(self.sides).all(), f"The periods {sides_text} are not finite.")
        self.lengths = np.linalg.norm(self.sides, axis=1)
        self.area = abs(float(np.linalg.det(self.sides)))
        require(
            self.area > 1e-9 * self.lengths.prod(),
            f"The periods {sides_text} are parallel or zero. Give two independent vectors.",
        )
        self._inverse = np.linalg.inv(self.sides)

    @classmethod
    def upright(
        cls,
        width: float,
        height: float,
        walls: str | None = None,
        obstacles: ArrayLike | None = None,
        is_disc: bool = False,
    ) -> "Region":
        """Return the rectangle at the origin that `--walls`, `--obstacle` and `--shape disc`
        describe.
        """
        require(
            not is_disc or walls in (None, "all"),
            f"A disc has one wall all round, so it cannot have --walls {walls}.",
        )
        periodic = [not is_disc and walls not in (axis, "all") for axis in "xy"]
        discs = np.array(() if obstacles is None else obstacles, float).reshape(-1, 3)
        size = np.array([width, height], float)
        wrapped = np.column_stack(
            [np.where(periodic, discs[:, :2] % size, discs[:, :2]), discs[:, 2]]
        )
        region = cls(np.diag(size), periodic, (0, 0), wrapped, "disc" if is_disc else "box")
        for *centre, radius in wrapped:
            require(
                region._clearance_of_outline(np.array([centre]))[0] > -radius,
                f"The obstacle at {point_text(np.array(centre))} lies outside the walls.",
            )
        return region

    def as_data(self) -> dict[str, Any]:
        """Return the constructor's arguments for this region, as plain lists."""
        arrays = ("sides", "periodic", "origin", "obstacles")
        return {name: getattr(self, name).tolist() for name in arrays} | {"outline": self.outline}

    def __str__(self) -> str:
        return " and ".join(map(point_text, self.periods)) or "none"

    @property
    def periods(self) -> Floats:
        return self.sides[self.periodic]

    @property
    def is_filled(self) -> bool:
        """This is true if the whole parallelogram is open."""
        return self.outline == "box" and not len(self.obstacles)

    @property
    def is_torus(self) -> bool:
        return self.is_filled and bool(self.periodic.all())

    @property
    def circles(self) -> Floats:
        """These are the round walls as rows x, y, radius, with their nearest periodic images."""
        steps = np.pad(self.translations(1), [(0, 0), (0, 1)])
        images = (self.obstacles[:, None] + steps).reshape(-1, 3)
        rim = [[*self.centre, self.lengths[0] / 2]] * (self.outline == "disc")
        return np.vstack([images, *rim])

    def contains(self, points: Floats) -> Indices:
        """Return whether each point is inside the region or on a wall.

        For a user's mesh, only the surrounding parallelogram is known here.
        """
        inside = self._clearance_of_outline(points) >= -_ON_THE_WALL * self.lengths.max()
        for *centre, radius in self.obstacles:
            inside &= self.distances(points - centre) >= radius - _ON_THE_WALL * self.lengths.max()
        return inside

    def _clearance_of_outline(self, points: Floats) -> Floats:
        """Return each point's distance from the outer walls, which is negative beyond them."""
        if self.outline == "disc":
            return self.lengths[0] / 2 - np.linalg.norm(points - self.centre, axis=1)
        beyond = (np.abs(self.fractions(points - self.centre)) - 0.5) * self.lengths
        beyond = np.where(self.periodic, -np.inf, beyond)
        return -np.where(beyond.min(axis=1) > 0, np.hypot(*beyond.T), beyond.max(axis=1))

    def even_points(self) -> Floats:
        """Return a Fibonacci lattice of points that covers the parallelogram evenly.

        No two points have a coordinate in common, so thin regions are sampled well too.
        """
        return self.origin + np.outer(np.arange(4181), [1, 2584]) % 4181 / 4181 @ self.sides

    def fractions(self, points: Floats) -> Floats:
        """Return the coordinates of the points in units of the two sides."""
        return points @ self._inverse

    def shortest(self, displacements: Floats) -> Floats:
        """Return the periodic image of each displacement that lies within half a period."""
        return (
            displacements - (np.round(self.fractions(displacements)) * self.periodic) @ self.sides
        )

    @property
    def centre(self) -> Floats:
        return self.origin + self.sides.sum(axis=0) / 2

    @cached_property
    def reduced(self) -> "Region":
        """This is the same torus, spanned by its two shortest periods. Without two, it is
        unchanged.
        """
        if not self.periodic.all():
            return self
        short, long = self.sides[np.argsort(self.lengths, kind="stable")]
        while abs(overlap := short @ long / (short @ short)) > 0.5 + 1e-9:
            long = long - round(overlap) * short
            if long @ long < short @ short:
                short, long = long, short
        return Region([short, long])

    @property
    def girth(self) -> float:
        """This is the length of the shortest way round the torus, or from wall to wall."""
        return float(self.reduced.lengths.min())

    def translations(self, reach: int) -> Floats:
        """Return every sum of up to `reach` of each period, forward or back, as rows."""
        counts = (range(-reach * wraps, reach * wraps + 1) for wraps in self.periodic.tolist())
        return np.array([*itertools.product(*counts)]) @ self.sides

    def distances(self, displacements: Floats) -> Floats:
        """Return the length of the shortest periodic image of each displacement."""
        near = self.reduced.shortest(displacements)
        images = self.reduced.translations(1)
        return np.min([np.linalg.norm(near + image, axis=1) for image in images], axis=0)

    def in_brick(self, points: Floats) -> Floats:
        """Return the images of the points in a rectangle at the origin that covers the torus once.

        Its base is a period along x if there is one, and otherwise the shortest period. So it does
        not depend on which two periods span the torus.
        """
        if not self.periodic.all():
            return points - (np.floor(self.fractions(points)) * self.periodic) @ self.sides
        steps = np.vstack([self.sides, -self.sides, self.reduced.translations(8)])
        x, y = np.round(steps / self.girth, 5).T
        order = np.lexsort([-y, -x, np.round(np.hypot(x, y), 4), y != 0, (x == 0) & (y == 0)])
        base = steps[order[0]]
        upward = np.array([-base[1], base[0]]) / self.area
        rise = steps[np.abs(steps @ upward - 1).argmin()]
        points = points - np.floor(points @ upward)[:, None] * rise
        return points - np.floor(points @ base / (base @ base))[:, None] * base

    def wavevector(self, winding: Winding) -> Floats:
        return 2 * np.pi * self._inverse @ np.array(winding)

    def stripe_windings(self) -> Iterator[Winding]:
        """Yield the windings of the simplest closed stripes, beginning with the two sides."""
        yield from [(1, 0), (0, 1)]
        if not self.periodic.all():
            return
        for m in range(1, _HIGHEST_WINDING + 1):
            for n in range(1, _HIGHEST_WINDING + 1):
                if math.gcd(m, n) == 1:
                    yield from [(m, n), (m, -n)]

    def has_periods_of(self, other: "Region") -> bool:
        """Return whether a function on this region is periodic on the `other`. Two tori must be
        equal.
        """
        gaps = np.abs(self.fractions(self.shortest(other.periods)))
        same_area = math.isclose(self.area, other.area, rel_tol=1e-6)
        return bool(gaps.max(initial=0) <= 1e-6 and (same_area or not other.periodic.all()))


class PointIndex:
    """A `PointIndex` finds the nearest of a set of points, in any periodic image."""

    def __init__(self, region: Region, points: Floats) -> None:
        from scipy.spatial import KDTree

        self._region, box = region, region.lengths * region.periodic  # 0 means not periodic.
        self._tree = KDTree(self._in_box(points), boxsize=box, balanced_tree=False)

    def nearest(self, points: Floats, count: int = 1) -> tuple[Any, Any]:
        """Return the distances and indices of the nearest points, as if the periods were
        perpendicular.
        """
        return self._tree.query(self._in_box(points), k=count)

    def close_pairs(self, distance: float) -> Any:
        return self._tree.query_pairs(distance, output_type="ndarray")

    def _in_box(self, points: Floats) -> Floats:
        lengths, fractions = self._region.lengths, self._region.fractions(points)
        # The second remainder catches a tiny negative coordinate that the first rounds up to 1.
        wrapped = (fractions % 1 * lengths) % lengths
        return np.where(self._region.periodic, wrapped, fractions * lengths)


def point_text(point: Floats) -> str:
    return f"({point[0] + 0.0:.8g}, {point[1] + 0.0:.8g})"
