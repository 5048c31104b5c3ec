"""Interpolation of high order where the data are smooth, and without overshoot where they jump."""

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange
from apm_fem.domain.nodes import Nodes

# Fourth differences over second ones: 0.75 for a wave of seven points, 1 or more beside any edge.
_SMOOTH_RATIO = 0.9
# Of the range around a triangle: neighbouring nodes differ by all of it at an edge, and by a third
# at most in a resolved field.
_SHARP_JUMP = 0.5


def on_grid(grid: Floats, coordinates: Floats) -> Floats:
    """A periodic grid with the state as its last axis, at `coordinates` (a row for each axis)."""
    return np.column_stack(
        [_limited_spline(values, coordinates) for values in np.moveaxis(grid, -1, 0)]
    )


def resampled(nodes: Nodes, values: Floats, points: Floats) -> Floats:
    """The field with `values` at the nodes, at other points.

    A polynomial swings past its nodal values at a sharp edge. There it is cut off at them.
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
    jump = np.ptp(by_cell[:, lagrange.linear_pieces(nodes.degree)], axis=2).max(axis=1)
    sharp = jump >= _SHARP_JUMP * spread
    return _bounded(result, least[cells], most[cells], sharp[cells])


def _limited_spline(values: Floats, coordinates: Floats) -> Floats:
    from scipy import ndimage

    coordinates = coordinates % np.array(values.shape)[:, None]
    cells = tuple(coordinates.astype(int) % np.array(values.shape)[:, None])

    def largest(data: Floats, width: int) -> Floats:
        """Over the `width` points a side around each point's cell."""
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
    """Within the cell's values where it is `sharp`. Elsewhere, positive at least if they are."""
    floor = np.where(least >= 0, 1e-9 * least, -np.inf)
    return np.where(sharp, np.clip(result, least, most), np.maximum(result, floor))
