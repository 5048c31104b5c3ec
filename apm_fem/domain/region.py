"""The plane modulo two period vectors."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats
from apm_fem.errors import require

Winding = tuple[int, int]
"""How often a plane wave repeats along each of the two periods."""

_HIGHEST_WINDING = 4


class Region:
    def __init__(self, periods: ArrayLike) -> None:
        self.periods = np.array(periods, dtype=float).reshape(2, 2)
        require(np.isfinite(self.periods).all(), f"The periods {self} are not finite.")
        self.lengths = np.linalg.norm(self.periods, axis=1)
        self.area = abs(float(np.linalg.det(self.periods)))
        require(
            self.area > 1e-9 * self.lengths.prod(),
            f"The periods {self} are parallel or zero. Give two independent vectors.",
        )
        self._inverse = np.linalg.inv(self.periods)

    def __str__(self) -> str:
        return " and ".join(map(point_text, self.periods))

    def fractions(self, points: Floats) -> Floats:
        """Coordinates in units of the periods."""
        return points @ self._inverse

    def shortest(self, displacements: Floats) -> Floats:
        """The image of each displacement that lies within half a period."""
        return displacements - np.round(self.fractions(displacements)) @ self.periods

    @property
    def centre(self) -> Floats:
        return self.periods.sum(axis=0) / 2

    @cached_property
    def reduced(self) -> "Torus":
        """The same torus, spanned by its two shortest periods, the shorter first."""
        short, long = self.periods[np.argsort(self.lengths, kind="stable")]
        while abs(overlap := short @ long / (short @ short)) > 0.5 + 1e-9:
            long = long - round(overlap) * short
            if long @ long < short @ short:
                short, long = long, short
        return Region([short, long])

    @property
    def girth(self) -> float:
        """The length of the shortest way round."""
        return float(self.reduced.lengths[0])

    def translations(self, reach: int) -> Floats:
        """Every sum of up to `reach` of each period, forward or back."""
        return np.array([*itertools.product(range(-reach, reach + 1), repeat=2)]) @ self.periods

    def distances(self, displacements: Floats) -> Floats:
        """The length of the shortest image of each displacement."""
        near = self.reduced.shortest(displacements)
        images = self.reduced.translations(1)
        return np.min([np.linalg.norm(near + image, axis=1) for image in images], axis=0)

    def in_brick(self, points: Floats) -> Floats:
        """The images in a rectangle at the origin that covers the torus once.

        Its base is a period along x if there is one, and otherwise the shortest. So it does not
        depend on which two periods span the torus.
        """
        steps = np.vstack([self.periods, -self.periods, self.reduced.translations(8)])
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
        """The normals of the simplest closed stripes, the two axes first."""
        yield from [(1, 0), (0, 1)]
        for m in range(1, _HIGHEST_WINDING + 1):
            for n in range(1, _HIGHEST_WINDING + 1):
                if math.gcd(m, n) == 1:
                    yield from [(m, n), (m, -n)]

    def same_as(self, other: "Torus") -> bool:
        change = self.fractions(other.periods)
        whole = np.allclose(change, np.round(change), rtol=0, atol=1e-6)
        return whole and math.isclose(self.area, other.area, rel_tol=1e-6)


class PointIndex:
    """Finds the nearest of a set of points, in any periodic image."""

    def __init__(self, region: Region, points: Floats) -> None:
        from scipy.spatial import KDTree

        self._region = region
        self._tree = KDTree(self._in_box(points), boxsize=region.lengths, balanced_tree=False)

    def nearest(self, points: Floats, count: int = 1) -> tuple[Any, Any]:
        """Distances and indices. Distances treat the periods as perpendicular."""
        return self._tree.query(self._in_box(points), k=count)

    def close_pairs(self, distance: float) -> Any:
        return self._tree.query_pairs(distance, output_type="ndarray")

    def _in_box(self, points: Floats) -> Floats:
        lengths = self._region.lengths
        # The second remainder catches a tiny negative coordinate that the first rounds up to 1.
        return (self._region.fractions(points) % 1 * lengths) % lengths


def point_text(point: Floats) -> str:
    return f"({point[0] + 0.0:.8g}, {point[1] + 0.0:.8g})"
