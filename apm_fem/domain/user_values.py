"""Initial densities and external fields that users give as a table or as a function.

Each is returned as an array of shape (unknowns, q), for this rank's nodes or lattice sites.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.interpolation import on_grid
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import PointIndex, Region, point_text
from apm_fem.domain.tables import read_table
from apm_fem.domain.user_files import naming
from apm_fem.errors import InputError, require
from apm_fem.model.checked_code import by_name
from apm_fem.model.users_code import user_code_error

# Coordinates may be off by this fraction of the largest one, since ParaView prints five digits.
_PRINTING_ERROR = 1e-4
_Columns = Callable[[Any, int], Floats]  # This takes a function's result and its number of points.
_WIDEST_TABLE = 1.25  # in units of the distance between two walls
_MARGIN = 24  # A spline is not affected by data that lie this many grid points away.


def read_initial_state(path: Path, q: int, nodes: Nodes) -> Floats:
    """Read the densities from a table with the columns x, y, rho_1 .. rho_q."""
    return _read_on_root(path, "rho", q, nodes)


def read_field(path: Path, q: int, nodes: Nodes) -> Floats:
    """Read the external field from a table with the columns x, y, H_1 .. H_q."""
    return _read_on_root(path, "H", q, nodes)


def from_function(
    function: Callable[..., Any], name: str, q: int, points: Floats, states: tuple[str, ...] = ()
) -> Floats:
    """Evaluate the q values of `function(x, y)` at `points`. Errors refer to it as `name`.

    If the `states` have names, it may also return a dict by those, in which a missing one is 0.
    """
    try:
        values = _evaluated(function, name, partial(_columns, name, q, states), points)
    except InputError:
        raise
    except Exception as error:
        raise user_code_error(f"{name}(x, y) failed", error, function) from error
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        raise InputError(f"{name}(x, y) is not finite at {point_text(points[bad.argmax()])}.")
    return values


def _evaluated(
    function: Callable[..., Any], name: str, columns: _Columns, points: Floats
) -> Floats:
    try:
        bound = by_name(function, ("x", "y"))
    except InputError as error:
        raise user_code_error(f"{name} is a function of x and y alone", error, function) from None
    try:
        result = bound(*points.T.copy())
    except (TypeError, ValueError):  # It may be written for one point, with `if` or `math`.
        return _point_by_point(bound, columns, points)
    values = columns(result, len(points))
    # A uniform state may have lost a small spot, so it is checked more closely.
    is_uniform = (values == values[:1]).all(axis=0)
    is_suspect = is_uniform.any() and _stacks_coordinates(function, points)
    count = 50_000 if is_suspect else 5000 if is_uniform.all() else 50
    rows = np.unique(np.linspace(0, len(points) - 1, count).astype(int))
    single = _at_single_points(function, columns, points[rows]) if len(points) else None
    # A function that normalises its arrays gives all single points the same values.
    if single is None or np.allclose(single, single[0]) or np.allclose(single, values[rows]):
        return values
    if is_uniform.all() or (is_suspect and np.isclose(single, values[rows])[:, ~is_uniform].all()):
        return _point_by_point(bound, columns, points)
    warnings.warn(
        f"{name}(x, y) gives other values on the arrays of all points, which are used, than on single "
        "points. If it is meant for one point, replace np.linalg.norm, np.sum and the like by "
        "functions such as np.hypot.",
        stacklevel=2,
    )
    return values


def _stacks_coordinates(function: Any, points: Floats) -> bool:
    """Return whether x and y need one shape, as in np.linalg.norm([x, y]), which mixes the points."""
    if type(function).__module__.startswith("apm_fem."):
        return False
    from apm_fem.launch.sending import spare_copy

    with (
        suppress(Exception),
        spare_copy(function) as copy,
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            by_name(copy, ("x", "y"))(points[:2, :1].copy(), points[:3, 1].copy())
        except ValueError:
            return True
    return False


def _point_by_point(function: Callable[..., Any], columns: _Columns, points: Floats) -> Floats:
    return np.vstack([columns(function(x, y), 1) for x, y in points.tolist()])


def _at_single_points(function: Any, columns: _Columns, points: Floats) -> Floats | None:
    """Try a copy of a user's function point by point. Return None if it fails or is random."""
    if type(function).__module__.startswith("apm_fem."):
        return None
    from apm_fem.launch.sending import spare_copy

    with (
        suppress(Exception),
        spare_copy(function) as copy,
        warnings.catch_warnings(action="ignore"),
    ):
        values = _point_by_point(
            by_name(copy, ("x", "y")), columns, np.vstack([points, points[:5]])
        )
        if np.isfinite(values).all() and np.array_equal(
            values[len(points) :], values[: len(points)][:5]
        ):
            return values[: len(points)]
    return None


def _columns(name: str, q: int, names: tuple[str, ...], result: Any, count: int) -> Floats:
    if names and isinstance(result, dict):
        for key in result:
            require(
                key in names,
                f"{name}(x, y): there is no state {key!r}. The states are {', '.join(names)}.",
            )
        result = [result.get(key, 0) for key in names]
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


def _read_on_root(path: Path, symbol: str, q: int, nodes: Nodes) -> Floats:
    return nodes.evaluate_on_root(
        partial(_from_table, path, symbol, q, nodes.region, nodes.spacing)
    )


def _read(path: Path, symbol: str, q: int) -> Floats:
    names = ["x", "y", *(f"{symbol}_{s + 1}" for s in range(q))]
    return read_table(path, names, refused=rf"{symbol}_\d+")


def extent_warning(path: Path, symbol: str, q: int, region: Region) -> str | None:
    """Return a warning if a table reaches so far beyond a wall that it seems made for another box."""
    points = _read(path, symbol, q)[:, :2]
    if (np.ptp(region.fractions(points), axis=0)[~region.periodic] < _WIDEST_TABLE).all():
        return None
    return (
        f"{path.name} {_extent(points)}, far beyond the walls of this box. Only its part inside "
        "them is used. Check --L."
    )


def _extent(points: Floats) -> str:
    return f"reaches from {point_text(points.min(axis=0))} to {point_text(points.max(axis=0))}"


def _require_not_folded(torus: Region, points: Floats, shape: tuple[int, ...]) -> None:
    """Refuse a grid of a larger box, whose parts fall between each other when it is wrapped."""
    along, across = torus.fractions(points - points[0]).T * np.array(shape[::-1])[:, None]
    rows = np.round(across)
    steps = np.diff(np.unique(rows)), np.diff(np.unique(np.round(along[rows == 0])))
    require(
        all(np.median(step) == 1 for step in steps if len(step)),
        f"Its grid {_extent(points)}, which is more than the box (periods: {torus}). Check --L.",
    )


def _from_table(
    path: Path, symbol: str, q: int, region: Region, spacing: float, positions: Floats
) -> Floats:
    """Take the table's values as they are if it lists every node, or else interpolate its grid."""
    table = _read(path, symbol, q)
    points, values = table[:, :2], table[:, 2:]
    with naming(path):
        distances, nearest = PointIndex(region, positions).nearest(points)
        slack = np.clip(_PRINTING_ERROR * np.abs(points).max() / spacing, 5e-3, 0.1)
        on_node = distances < slack * spacing
        missing = np.setdiff1d(np.arange(len(positions)), nearest[on_node])
        # The points of a larger grid may fall on all the nodes too, once they are wrapped.
        is_wide = np.ptp(region.fractions(points), axis=0).max() > 1.5
        torus = _torus_of_grid(region, points) if len(missing) or is_wide else None
        grid = _as_grid(torus, points, values) if torus else None
        if torus and grid is not None:
            _require_not_folded(torus, points, grid.shape[:2])
        if not len(missing):
            return _one_value_each(nearest[on_node], points[on_node], values[on_node])
        if torus is None or grid is None:
            raise InputError(
                f"Its {len(points)} points are neither the mesh's nodes ({len(missing)} of "
                f"{len(positions)} are missing, such as {point_text(positions[missing[0]])}) nor "
                f"a full regular grid over the box (periods: {region}). The table "
                f"{_extent(points)}, and the mesh {_extent(positions)}. Check --L, the table's "
                "units and origin, and its rows."
            )
        return _interpolate_grid(grid, torus, points, region, positions)


def _torus_of_grid(region: Region, points: Floats) -> Region | None:
    """Return a torus that the points would cover evenly, if they come within a step of each wall."""
    stretch = np.ones(2)
    for axis in np.flatnonzero(~region.periodic):
        lines = np.sort(region.fractions(points - region.origin)[:, axis])
        step = np.diff(lines).max(initial=0)
        if not step or max(lines[0], 1 - lines[-1]) > 0.75 * step:
            return None
        stretch[axis] = np.ptp(lines) + step
    return Region(stretch[:, None] * region.sides)


def _interpolate_grid(
    grid: Floats, torus: Region, points: Floats, region: Region, positions: Floats
) -> Floats:
    """Interpolate `grid`, which begins at `points[0]`. Beyond a wall it continues with its slope."""
    shape, walled = np.array(grid.shape[:2]), ~region.periodic[::-1]
    targets, lines = (torus.fractions(x - points[0])[:, ::-1] * shape for x in (positions, points))
    first, margins = np.round(lines.min(axis=0)).astype(int) * walled, _MARGIN * walled
    widths = [(margin, margin) for margin in (*margins, 0)]
    padded = np.pad(np.roll(grid, -first, (0, 1)), widths, "reflect", reflect_type="odd")
    return on_grid(padded, (targets - first + margins).T)


def _one_value_each(slots: Indices, points: Floats, values: Floats) -> Floats:
    _, first = np.unique(slots, return_index=True)
    conflict = np.abs(values - values[first][slots]).max(axis=1)
    row = conflict.argmax()
    require(
        conflict[row] <= 1e-5 * np.abs(values).max(),
        f"The rows at {point_text(points[first[slots[row]]])} and {point_text(points[row])} are one "
        f"point of the torus, but differ by {conflict[row]:.3g}. The field must be periodic: "
        f"if it jumps at a side of the box, list that side only once. The table {_extent(points)}: "
        "if that is more than the box, check --L and the table's units.",
    )
    return values[first]


def _as_grid(region: Region, points: Floats, values: Floats) -> Floats | None:
    """Arrange the values as (rows, columns, q), or return None if the points are no full grid.

    The rows lie along the first period and are evenly spaced. Each may be offset, as on a
    triangular grid.
    """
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
    # Measure the offsets in grid steps. Whole steps only renumber a row's points.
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
    """Return n if the fractions are, modulo 1, all the multiples of 1 / n and nothing else."""
    ordered = np.sort(fractions % 1)
    gaps = np.diff(ordered, append=ordered[0] + 1)
    count = int(np.sum(gaps > gaps.max() / 2))
    misfit = np.abs(fractions * count - np.round(fractions * count)).max()
    return count if misfit < np.clip(error * count, 0.01, 0.1) else None
