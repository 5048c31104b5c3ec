"""Wall edges that are chords of known circles, and the cells that bend with them."""

import numpy as np

from apm_fem.arrays import Floats, Indices


class Arcs:
    """`rows` are those of the `walls` whose two `ends` lie on one of the `circles`.

    Row 3 c + k is the edge opposite corner k of cell c.
    """

    def __init__(self, walls: Indices, ends: Floats, circles: Floats, tolerance: float) -> None:
        places, centres = ends @ [1, 1j], np.full(len(walls), np.nan, complex)
        for x, y, radius in circles:
            is_on = np.abs(np.abs(places - complex(x, y)) - radius).max(axis=1) < 1e-3 * tolerance
            centres[is_on] = complex(x, y)
        is_arc = np.isfinite(centres)
        self.rows = walls[is_arc]
        self._arms = places[is_arc] - centres[is_arc, None]

    def bend(self, points: Floats, barycentric: Floats, cells: Indices) -> None:
        """Move the `points` of straight `cells`, which are distinct, to their curved places.

        The blend is analytic and vanishes on a cell's other edges, so that elements of any degree
        keep their order.
        """
        slots = np.full(max(self.rows.max() // 3, cells.max(initial=0)) + 1, -1)
        slots[cells] = np.arange(len(cells))
        for corner in range(3):
            chosen = (self.rows % 3 == corner) & (slots[self.rows // 3] >= 0)
            start, end = self._arms[chosen].T[:, :, None]
            first, second = barycentric[:, (corner + 1) % 3], barycentric[:, (corner + 2) % 3]
            along = (1 + second - first) / 2
            bulge = start * (end / start) ** along - (start + along * (end - start))
            shift = bulge * first * second / np.maximum(along * (1 - along), 1e-300)
            points[slots[self.rows[chosen] // 3]] += np.stack([shift.real, shift.imag], axis=-1)
