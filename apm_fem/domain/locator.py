"""Finds the triangle that holds a point, in any periodic image."""

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.region import PointIndex, Region

# How far a barycentric coordinate may fall below 0 for the search to end at once, and for the best
# of all triangles to count. The second allows for rounding in a mesh far from the origin.
_ROUNDING = 1e-9
_GAP = 1e-5


def locate(
    region: Region, vertices: Floats, triangles: Indices, points: Floats, gap: float = _GAP
) -> tuple[Indices, Floats]:
    """For each point its triangle, or -1 if there is none, and its barycentric coordinates.

    Triangles are tried by the distance of their centres, until one holds the point or the rest are
    too far away to reach it.
    """
    # In fractions of the periods, with the long axis last: NumPy is slow along short ones.
    wraps = region.periodic[:, None]
    points = np.ascontiguousarray(region.fractions(points - vertices[0]).T)
    points -= np.floor(points) * wraps
    corners = region.fractions(vertices - vertices[0]).T.take(triangles.T, axis=1)
    centres = corners.mean(axis=1)
    arms = corners - centres[:, None]
    extents = np.abs(arms).max(axis=1)
    # In these units the usual triangle is as wide as high, however thin or sheared the torus.
    scale = 1 / extents.mean(axis=1)
    index = PointIndex(Region(np.diag(scale), region.periodic.tolist()), centres.T * scale)
    radius = 1.001 * np.hypot(*(extents.max(axis=1) * scale))
    # On a torus of one or two cells, a triangle reaches beyond half a period.
    images = Region(np.eye(2), region.periodic.tolist()).translations(int(extents.max() + 0.501))

    total = points.shape[1]
    cells, barycentric, depth = np.zeros(total, int), np.zeros((3, total)), np.full(total, -np.inf)
    missing, count = np.arange(total), 0
    while len(missing) and count < len(triangles):
        count = min(4 * count + 1, len(triangles))
        distances, candidates = index.nearest(points[:, missing].T * scale, count)
        # Equally distant centres come in any order, so each round begins with the nearest again.
        rows = np.arange(len(missing))
        for column in candidates.reshape(-1, count).T:
            cell, point = column[rows], missing[rows]
            offset = points.take(point, axis=1) - centres.take(cell, axis=1)
            offset -= np.round(offset) * wraps
            for image in images:
                trial = _barycentric(arms.take(cell, axis=2), offset + image[:, None])
                least = trial.min(axis=0)
                better = np.flatnonzero(least > depth[point])
                found = point[better]
                cells[found], depth[found] = cell[better], least[better]
                barycentric[:, found] = trial[:, better]
            rows = rows[depth[point] < -_ROUNDING]
            if not len(rows):
                break
        missing = missing[rows[distances.reshape(-1, count)[rows, -1] <= radius]]
    return np.where(depth >= -gap, cells, -1), barycentric.T


def _barycentric(arms: Floats, offset: Floats) -> Floats:
    """`arms` lead from each triangle's centre to its corners, and `offset` to the point."""
    x, y = arms[:, [2, 0, 1]] - arms[:, [1, 2, 0]]  # the side opposite each corner
    return 1 / 3 + (x * offset[1] - y * offset[0]) / (x[0] * y[1] - y[0] * x[1])
