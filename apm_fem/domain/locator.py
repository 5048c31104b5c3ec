"""Point location: finding the cell that holds a point, in any periodic image."""

from collections.abc import Iterator

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange
from apm_fem.domain.region import PointIndex, Region

ROUNDING = 1e-9
"""The search for a point ends at a triangle where no barycentric coordinate is below minus this."""
MESH_ROUNDING = 1e-5
"""A point this far outside its best triangle is still in the mesh, which may be far from 0."""


def locate(
    region: Region, mesh_points: Floats, cells: Indices, points: Floats, degree: int = 1
) -> tuple[Indices, Floats, Floats]:
    """Return the best cell for each point, the barycentric coordinates in it, and their depth.

    `cells` indexes `mesh_points`, and lists either the corners of each cell or all its nodes of
    this `degree`. The depth is the least barycentric coordinate. It is negative for a point
    outside the mesh, which gets a nearby cell.
    """
    found, barycentric, depths = _search(region, mesh_points, cells[:, :3], points)
    if cells.shape[1] > 3:
        cell_points = mesh_points[cells[found]]
        curved = (depths > -1) & lagrange.is_curved(degree, cell_points)
        cell_points, straight = cell_points[curved], barycentric[curved]
        images = np.einsum("cn,cnx->cx", straight, cell_points[:, :3])
        barycentric[curved], depths[curved] = _in_curved(degree, cell_points, images, straight)
        # The straight triangle that holds a point need not belong to the curved cell that does.
        missing = np.flatnonzero(depths < -ROUNDING)
        for rows, cell, images in _curved_near(region, mesh_points, cells, points[missing], degree):
            cell_points, point = mesh_points[cells[cell]], missing[rows]
            centres = cell_points[:, :3].mean(axis=1)
            straight = _barycentric((cell_points[:, :3] - centres[:, None]).T, (images - centres).T)
            trial, depth = _in_curved(degree, cell_points, images, straight.T)
            better = depth > depths[point]
            point = point[better]
            found[point], barycentric[point] = cell[better], trial[better]
            depths[point] = depth[better]
    return found, barycentric, depths


def _in_curved(
    degree: int, cell_points: Floats, points: Floats, guess: Floats
) -> tuple[Floats, Floats]:
    """Return the barycentric coordinates of point i in curved cell i, and its depth.

    A point for which Newton's method fails lies well outside. It keeps `guess`, at the depth -1.
    """
    found = lagrange.barycentric_in(degree, cell_points, points, guess)
    residual = points - np.einsum("cn,cnx->cx", lagrange.basis(degree, found), cell_points)
    size = lagrange.edge_lengths(cell_points).min(axis=1)
    converged = np.linalg.norm(residual, axis=1) < MESH_ROUNDING * size
    return np.where(converged[:, None], found, guess), np.where(converged, found.min(axis=1), -1)


def _curved_near(
    region: Region, mesh_points: Floats, cells: Indices, points: Floats, degree: int
) -> Iterator[tuple[Indices, Indices, Floats]]:
    """Yield distinct rows of `points`, a curved cell that may hold each, and its image there."""
    if not len(points):
        return
    curved = np.flatnonzero(lagrange.is_curved(degree, mesh_points[cells]))
    if not len(curved):
        return
    cell_points = mesh_points[cells[curved]]
    centres = cell_points[:, :3].mean(axis=1)
    # A curved edge may reach a little further than its nodes.
    radii = 1.25 * np.linalg.norm(cell_points - centres[:, None], axis=2).max(axis=1)
    # The index measures distances as if the periods were perpendicular.
    radii /= np.sqrt(1 - abs(region.sides[0] @ region.sides[1]) / region.lengths.prod())
    index = PointIndex(region, centres)
    rows, count = np.arange(len(points)), 0
    while len(rows) and count < len(curved):
        count = min(4 * count + 8, len(curved))
        distances, candidates = (x.reshape(-1, count) for x in index.nearest(points[rows], count))
        is_last = (distances[:, -1] > radii.max()) | (count == len(curved))
        for distance, cell in zip(distances.T, candidates.T):
            if (near := is_last & (distance <= radii[cell])).any():
                row, centre = rows[near], centres[cell[near]]
                yield row, curved[cell[near]], centre + region.shortest(points[row] - centre)
        rows = rows[~is_last]


def _search(
    region: Region, vertices: Floats, triangles: Indices, points: Floats
) -> tuple[Indices, Floats, Floats]:
    """Try the triangles in the order of their centres' distance from each point.

    The search ends when one holds the point, or when the rest are too far away to reach it.
    """
    # Work in fractions of the periods. The long axis is last, as NumPy is slow along short ones.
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
            rows = rows[depth[point] < -ROUNDING]
            if not len(rows):
                break
        missing = missing[rows[distances.reshape(-1, count)[rows, -1] <= radius]]
    return cells, barycentric.T, depth


def _barycentric(arms: Floats, offset: Floats) -> Floats:
    """Return barycentric coordinates from the vectors that lead from each triangle's centre.

    `arms`, of shape (2, 3, points), lead to its corners, and `offset`, (2, points), to the point.
    """
    x, y = arms[:, [2, 0, 1]] - arms[:, [1, 2, 0]]  # the side opposite each corner
    return 1 / 3 + (x * offset[1] - y * offset[0]) / (x[0] * y[1] - y[0] * x[1])
