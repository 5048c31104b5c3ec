"""Initial states from a table with the columns x, y, rho_1 .. rho_q."""

from pathlib import Path

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.tables import read_table
from apm_fem.domain.text_files import naming
from apm_fem.domain.torus import PointIndex, Torus, point_text
from apm_fem.errors import InputError, require


def read_initial_state(path: Path, q: int, nodes: Nodes) -> Floats:
    """Values at the nodes as they are, or else values on a regular grid, interpolated."""
    table = read_table(path, ["x", "y", *(f"rho_{s + 1}" for s in range(q))], refused=r"rho_\d+")
    points, values = table[:, :2], table[:, 2:]
    with naming(path):
        distances, nearest = PointIndex(nodes.torus, nodes.positions).nearest(points)
        on_node = distances < 5e-3 * nodes.spacing
        missing = np.setdiff1d(np.arange(nodes.count), nearest[on_node])
        if not len(missing):
            return _one_value_each(nearest[on_node], points[on_node], values[on_node])
        grid = _as_grid(nodes.torus, points, values)
        if grid is None:
            raise InputError(
                f"Its {len(points)} points are neither the mesh's nodes ({len(missing)} of "
                f"{nodes.count} are missing, such as {point_text(nodes.positions[missing[0]])}) nor "
                f"a full regular grid with the periods {nodes.torus}. Check the box and the rows."
            )
        return _spline(grid, nodes.torus.fractions(nodes.positions - points[0]))


def _one_value_each(slots: Indices, points: Floats, values: Floats) -> Floats:
    _, first = np.unique(slots, return_index=True)
    conflict = np.abs(values - values[first][slots]).max(axis=1)
    row = conflict.argmax()
    require(
        conflict[row] <= 1e-5 * np.abs(values).max(),
        f"The rows at {point_text(points[first[slots[row]]])} and {point_text(points[row])} are one "
        f"point of the torus, but differ by {conflict[row]:.3g}. The field must be periodic.",
    )
    return values[first]


def _as_grid(torus: Torus, points: Floats, values: Floats) -> Floats | None:
    """Rows along the first period, evenly spaced. Each may be offset, as on a triangular grid."""
    along, across = torus.fractions(points - points[0]).T
    rows = _even_steps(across)
    if rows is None:
        return None
    row = np.round(across * rows).astype(int) % rows
    offsets = along[np.unique(row, return_index=True)[1]]
    columns = _even_steps(along - offsets[row])
    if columns is None:
        return None
    slots = row * columns + np.round((along - offsets[row]) * columns).astype(int) % columns
    if len(np.unique(slots)) < rows * columns or min(rows, columns) < 2:
        return None
    grid = _one_value_each(slots, points, values).reshape(rows, columns, -1)
    shift = np.exp(-2j * np.pi * np.outer(offsets, np.arange(columns // 2 + 1)))
    return np.fft.irfft(np.fft.rfft(grid, axis=1) * shift[..., None], columns, axis=1)


def _even_steps(fractions: Floats) -> int | None:
    """n, if the fractions are all the multiples of 1 / n and nothing else, modulo 1."""
    ordered = np.sort(fractions % 1)
    gaps = np.diff(ordered, append=ordered[0] + 1)
    count = int(np.sum(gaps > gaps.max() / 2))
    return count if np.abs(fractions * count - np.round(fractions * count)).max() < 0.01 else None


def _spline(grid: Floats, fractions: Floats) -> Floats:
    from scipy.ndimage import map_coordinates

    coordinates = (fractions[:, ::-1] % 1 * grid.shape[:2]).T
    states = np.moveaxis(grid, 2, 0)
    return np.column_stack(
        [map_coordinates(state, coordinates, order=5, mode="grid-wrap") for state in states]
    )
