"""Interpolation that has a high order where the data are smooth, and no overshoot where they jump."""

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange
from apm_fem.domain.nodes import Nodes

# Gridded data count as sharp where fourth differences exceed this fraction of the second ones. The
# ratio is 0.75 for a wave of seven points, and 1 or more beside any jump.
_SMOOTH_RATIO = 0.9
# A cell counts as sharp if neighbouring nodes differ by this fraction of the range around it. They
# differ by all of it at a jump, and by a third at most in a resolved function.
_SHARP_JUMP = 0.5


def on_grid(grid: Floats, coordinates: Floats) -> Floats:
    """Interpolate a periodic grid, whose last axis is the state, to an array (points, states).

    `coordinates` has the shape (axes, points), and is in units of the grid's spacing.
    """
    return np.column_stack(
        [_limited_spline(values, coordinates) for values in np.moveaxis(grid, -1, 0)]
    )


def resampled(nodes: Nodes, values: Floats, points: Floats) -> Floats:
    """Evaluate the function with these nodal `values` at other points, as (points, states).

    A polynomial overshoots its nodal values at a jump, so there it is clipped to their range.
    """
    cells, barycentric = nodes.locate(points)
    unknowns = nodes.unknown[nodes.cells]
    by_cell = values[unknowns]
    result = np.einsum("pn,pns->ps", lagrange.basis(nodes.degree, barycentric), by_cell[cells])

    least, most = by_cell.min(axis=1), by_cell.max(axis=1)
    corners = unknowns[:, :3]
    least_around, most_around = values.copy(), values.copy()
    np.minimum.at(least_around, corners, least[:, None])
    np.maximum.at(most_around, corners, most[:, None])
    spread = most_around[corners].max(axis=1) - least_around[corners].min(axis=1)
    jump = np.ptp(by_cell[:, lagrange.subtriangles(nodes.degree)], axis=2).max(axis=1)
    sharp = jump >= _SHARP_JUMP * spread
    return _bounded(result, least[cells], most[cells], sharp[cells])


def _limited_spline(values: Floats, coordinates: Floats) -> Floats:
    from scipy import ndimage

    coordinates = coordinates % np.array(values.shape)[:, None]
    cells = tuple(coordinates.astype(int) % np.array(values.shape)[:, None])

    def largest(data: Floats, width: int) -> Floats:
        """Return the maximum over `width` grid points a side around each point's cell."""
        padded = np.pad(data, (width // 2 - 1, width // 2), mode="wrap")
        return ndimage.maximum_filter(padded, width, origin=-(width // 2))[cells]

    def differences(data: Floats, axis: int) -> Floats:
        return np.roll(data, 1, axis) - 2 * data + np.roll(data, -1, axis)

    seconds = [differences(values, axis) for axis in range(values.ndim)]
    second = np.abs(seconds).max(axis=0)
    fourth = np.abs([differences(data, axis) for axis, data in enumerate(seconds)]).max(axis=0)
    linear, spline = (
        ndimage.map_coordinates(values, coordinates, order=order, mode="grid-wrap")
        for order in (1, 5)
    )
    # A spline rings far from an edge. Allow it twice what the cell's own curvature explains.
    within = coordinates % 1
    bulge = largest(second, 2) * (within * (1 - within)).sum(axis=0)
    result = np.clip(spline, linear - bulge, linear + bulge)
    sharp = largest(fourth, 6) >= _SMOOTH_RATIO * largest(second, 6)
    return _bounded(result, -largest(-values, 2), largest(values, 2), sharp)


def _bounded(result: Floats, least: Floats, most: Floats, sharp: Indices) -> Floats:
    """Clip to the cell's range where it is `sharp`. Elsewhere, only keep positive data positive."""
    floor = np.where(least >= 0, 1e-9 * least, -np.inf)
    return np.where(sharp, np.clip(result, least, most), np.maximum(result, floor))
