"""Finding triangles that cover the same part of the plane."""

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.lagrange import signed_areas
from apm_fem.domain.meshes.mesh import match_tolerance
from apm_fem.domain.region import point_text
from apm_fem.errors import InputError


def require_no_overlap(points: Floats, triangles: Indices) -> None:
    """Refuse overlapping `triangles`, of shape (cells, 3), whether or not they are connected.

    A part that is covered twice ends at edges that lack a triangle on their other side. So only the
    triangles at such edges are compared with those near them.
    """
    tolerance = match_tolerance(points, triangles)
    is_clockwise = signed_areas(points[triangles]) < 0
    triangles = np.where(is_clockwise[:, None], triangles[:, ::-1], triangles).astype(np.int64)
    start, end = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    keys = np.minimum(start, end) * len(points) + np.maximum(start, end)
    edges = np.unique(keys, return_inverse=True)[1]
    is_unpaired = np.bincount(edges, np.sign(end - start))[edges] != 0
    corners = points[triangles]
    pairs = _close_pairs(corners, np.unique(np.flatnonzero(is_unpaired) // 3))
    first, second = (corners[cells] @ [1, 1j] for cells in pairs)
    depths = np.minimum(_penetration(first, second), _penetration(second, first))
    if (depths > tolerance).any():
        place = corners[pairs[0][depths.argmax()]].mean(axis=0)
        raise InputError(
            f"The mesh's triangles overlap near {point_text(place.round(4))}. A surface may have "
            "been added twice, or laid over another. Remove it, fuse the two, or cut it out as a hole."
        )


def _close_pairs(corners: Floats, chosen: Indices) -> Indices:
    """Return, with the shape (2, pairs), each `chosen` triangle with all others that may touch it."""
    from scipy.spatial import KDTree

    centres, every = corners.mean(axis=1), np.arange(len(corners))
    reach = 2 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    found = []
    # Each pair is found from its larger triangle.
    for sources, targets in (chosen, every), (every, chosen):
        tree = KDTree(centres[targets], balanced_tree=False)
        counts = tree.query_ball_point(centres[sources], reach[sources], return_length=True)
        sources, counts = sources[counts > 0], counts[counts > 0]
        near = np.concatenate(tree.query_ball_point(centres[sources], reach[sources]))
        found.append([np.repeat(sources, counts), targets[near]])
    pairs = np.hstack(found)
    return pairs[:, pairs[0] != pairs[1]]


def _penetration(first: Floats, second: Floats) -> Floats:
    """Return the least distance by which each `second` triangle reaches past an edge of the `first`.

    Both hold anticlockwise complex corners, of shape (pairs, 3). Two triangles are apart exactly if
    an edge of one separates them, which makes this distance zero or negative.
    """
    edges = np.roll(first, -1, axis=1) - first
    inward = ((second[:, None] - first[:, :, None]) * (np.abs(edges) / edges)[:, :, None]).imag
    return inward.max(axis=2).min(axis=1)
