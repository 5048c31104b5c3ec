"""Finds the triangle that holds a point, in any periodic image."""

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.torus import PointIndex, Torus

# How far a barycentric coordinate may fall below 0 for the search to end at once, and for the best
# of all triangles to count. The second allows for rounding in a mesh far from the origin.
_ROUNDING = 1e-9
_GAP = 1e-5


def locate(torus: Torus, corners: Floats, points: Floats) -> tuple[Indices, Floats]:
    """For each point its triangle, or -1 if there is none, and its barycentric coordinates.

    Triangles are tried by the distance of their centres, until one holds the point or the rest are
    too far away to reach it.
    """
    origin = corners[0, 0]
    corners, points = torus.fractions(corners - origin), torus.fractions(points - origin) % 1
    centres = (corners[:, 0] + corners[:, 1] + corners[:, 2]) / 3
    arms = corners - centres[:, None]
    extents = np.abs(arms)
    # In these units the usual triangle is as wide as high, however thin or sheared the torus.
    scale = 1 / extents.mean(axis=(0, 1))
    index = PointIndex(Torus(np.diag(scale)), centres * scale)
    radius = 1.001 * np.hypot(*(extents.max(axis=(0, 1)) * scale))
    # On a torus of one or two cells, a triangle reaches beyond half a period.
    images = Torus(np.eye(2)).translations(int(extents.max() + 0.501))
    slopes = _slopes(arms)

    cells, barycentric = np.zeros(len(points), int), np.zeros((len(points), 3))
    depth = np.full(len(points), -np.inf)
    missing, count = np.arange(len(points)), 0
    while len(missing) and count < len(centres):
        count = min(4 * count + 1, len(centres))
        distances, candidates = index.nearest(points[missing] * scale, count)
        # Equally distant centres come in any order, so each round begins with the nearest again.
        rows = np.arange(len(missing))
        for column in candidates.reshape(-1, count).T:
            cell, point = column[rows], missing[rows]
            offset = points[point] - centres[cell]
            offset -= np.round(offset)
            for image in images:
                trial = 1 / 3 + np.einsum("pkd,pd->pk", slopes[cell], offset + image)
                least = np.minimum(np.minimum(trial[:, 0], trial[:, 1]), trial[:, 2])
                better = least > depth[point]
                found = point[better]
                cells[found], barycentric[found] = cell[better], trial[better]
                depth[found] = least[better]
            rows = rows[depth[point] < -_ROUNDING]
            if not len(rows):
                break
        missing = missing[rows[distances.reshape(-1, count)[rows, -1] <= radius]]
    return np.where(depth >= -_GAP, cells, -1), barycentric


def _slopes(arms: Floats) -> Floats:
    """The gradient of each barycentric coordinate of each triangle."""
    opposite = arms[:, [2, 0, 1]] - arms[:, [1, 2, 0]]
    twice_area = opposite[:, 0, 0] * opposite[:, 1, 1] - opposite[:, 0, 1] * opposite[:, 1, 0]
    return opposite[..., ::-1] * [-1, 1] / twice_area[:, None, None]
