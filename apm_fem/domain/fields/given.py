"""Initial densities and external fields that users give as a table or a function.

Each comes back with a row of q values for each node or site.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.fields.interpolation import on_grid
from apm_fem.domain.region import PointIndex, Region, point_text
from apm_fem.domain.shares.share import Places, from_whole
from apm_fem.domain.tables import read_table
from apm_fem.domain.text_files import naming
from apm_fem.errors import InputError, require

# Of the largest coordinate: ParaView prints five digits.
_PRINTING_ERROR = 1e-4
_MARGIN = 24  # points, over which a spline forgets what lies beyond


def read_initial_state(path: Path, q: int, nodes: Places) -> Floats:
    """From a table with the columns x, y, rho_1 .. rho_q."""
    return from_whole(nodes, lambda whole: _from_table(path, "rho", q, whole))


def read_field(path: Path, q: int, nodes: Places) -> Floats:
    """From a table with the columns x, y, H_1 .. H_q."""
    return from_whole(nodes, lambda whole: _from_table(path, "H", q, whole))


def from_function(function: Callable[..., Any], name: str, q: int, points: Floats) -> Floats:
    """From the q values of `function(x, y)`, which complaints call `name`."""
    try:
        result = function(*points.T.copy())
    except (TypeError, ValueError):  # It may be written for one point, with `if` or `math`.
        values = np.vstack([_columns(function(x, y), name, q, 1) for x, y in points.tolist()])
    else:
        values = _columns(result, name, q, len(points))
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        raise InputError(f"{name}(x, y) is not finite at {point_text(points[bad.argmax()])}.")
    return values


def _columns(result: Any, name: str, q: int, count: int) -> Floats:
    try:
        states = [np.broadcast_to(state, count).astype(complex) for state in result]
    except (TypeError, ValueError):
        states = []
    require(
        len(states) == q and not isinstance(result, dict | set | str) and not np.imag(states).any(),
        f"{name}(x, y) must return {q} real values, one for each state, "
        "each a number or shaped like x.",
    )
    return np.column_stack(states).real.copy()


def _from_table(path: Path, symbol: str, q: int, nodes: Places) -> Floats:
    """Values at the nodes as they are, or else values on a regular grid, interpolated."""
    names = ["x", "y", *(f"{symbol}_{s + 1}" for s in range(q))]
    table = read_table(path, names, refused=rf"{symbol}_\d+")
    points, values = table[:, :2], table[:, 2:]
    with naming(path):
        distances, nearest = PointIndex(nodes.region, nodes.positions).nearest(points)
        slack = np.clip(_PRINTING_ERROR * np.abs(points).max() / nodes.spacing, 5e-3, 0.1)
        on_node = distances < slack * nodes.spacing
        missing = np.setdiff1d(np.arange(nodes.count), nearest[on_node])
        if not len(missing):
            return _one_value_each(nearest[on_node], points[on_node], values[on_node])
        frame = _frame_of_grid(nodes.region, points)
        grid = _as_grid(frame, points, values) if frame else None
        if frame is None or grid is None:
            raise InputError(
                f"Its {len(points)} points are neither the mesh's nodes ({len(missing)} of "
                f"{nodes.count} are missing, such as {point_text(nodes.positions[missing[0]])}) nor "
                f"a full regular grid over the box (periods: {nodes.region}). Check the box and the rows."
            )
        return _on_nodes(grid, frame, points, nodes)


def _frame_of_grid(region: Region, points: Floats) -> Region | None:
    """A torus that the points would cover evenly. They must come within a step of each wall."""
    stretch = np.ones(2)
    for axis in np.flatnonzero(~region.periodic):
        places = np.sort(region.fractions(points - region.origin)[:, axis])
        step = np.diff(places).max(initial=0)
        if not step or max(places[0], 1 - places[-1]) > 0.75 * step:
            return None
        stretch[axis] = np.ptp(places) + step
    return Region(stretch[:, None] * region.sides)


def _on_nodes(grid: Floats, frame: Region, points: Floats, nodes: Places) -> Floats:
    """`grid` begins at the first point. Beyond a wall it is continued with its slope."""
    shape, walled = np.array(grid.shape[:2]), ~nodes.region.periodic[::-1]
    places, lines = (
        frame.fractions(x - points[0])[:, ::-1] * shape for x in (nodes.positions, points)
    )
    first, margins = np.round(lines.min(axis=0)).astype(int) * walled, _MARGIN * walled
    widths = [(margin, margin) for margin in (*margins, 0)]
    padded = np.pad(np.roll(grid, -first, (0, 1)), widths, "reflect", reflect_type="odd")
    return on_grid(padded, (places - first + margins).T)


def _one_value_each(slots: Indices, points: Floats, values: Floats) -> Floats:
    _, first = np.unique(slots, return_index=True)
    conflict = np.abs(values - values[first][slots]).max(axis=1)
    row = conflict.argmax()
    require(
        conflict[row] <= 1e-5 * np.abs(values).max(),
        f"The rows at {point_text(points[first[slots[row]]])} and {point_text(points[row])} are one "
        f"point of the torus, but differ by {conflict[row]:.3g}. The field must be periodic: "
        "if it jumps at a side of the box, list that side only once.",
    )
    return values[first]


def _as_grid(region: Region, points: Floats, values: Floats) -> Floats | None:
    """Rows along the first period, evenly spaced. Each may be offset, as on a triangular grid."""
    along, across = region.fractions(points - points[0]).T
    error = _PRINTING_ERROR * np.abs(points).max() * region.lengths.max() / region.area
    rows = _even_steps(across, error)
    if rows is None:
        return None
    row = np.round(across * rows).astype(int) % rows
    offsets = along[np.unique(row, return_index=True)[1]]
    columns = _even_steps(along - offsets[row], error)
    if columns is None:
        return None
    # In steps of the grid. Whole steps only renumber a row's points.
    steps = offsets * columns
    shifts = steps - np.round(steps)
    slots = row * columns + np.round(along * columns - shifts[row]).astype(int) % columns
    if len(np.unique(slots)) < rows * columns or min(rows, columns) < 2:
        return None
    grid = _one_value_each(slots, points, values).reshape(rows, columns, -1)
    for index in np.flatnonzero(np.abs(shifts) > 1e-9):
        grid[index] = on_grid(grid[index], np.arange(columns)[None] - shifts[index])
    return grid


def _even_steps(fractions: Floats, error: float) -> int | None:
    """n, if the fractions are all the multiples of 1 / n and nothing else, modulo 1."""
    ordered = np.sort(fractions % 1)
    gaps = np.diff(ordered, append=ordered[0] + 1)
    count = int(np.sum(gaps > gaps.max() / 2))
    misfit = np.abs(fractions * count - np.round(fractions * count)).max()
    return count if misfit < np.clip(error * count, 0.01, 0.1) else None
