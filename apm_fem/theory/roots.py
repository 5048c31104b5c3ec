"""These routines find the roots and maxima of many functions at once.

SciPy's optimisers are not used, because every run starts with these searches, and importing SciPy
would take longer than all of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apm_fem.arrays import Floats, Indices

Function = Callable[[Floats], Floats]
Range = tuple[float, float]
_ZOOM = np.linspace(0, 1, 33)


class Roots(NamedTuple):
    """`Roots` lists the roots of several functions, sorted by row and then by position.

    `rows` gives the function of each root, and `falling` says whether it decreases there.
    """

    rows: Indices
    positions: Floats
    falling: NDArray[np.bool_]


def bracketed_root(
    function: Function, ends: Floats, values: Floats, tolerance: float = 1e-15
) -> Floats:
    """Return a root of each function between `ends[0]` and `ends[1]`.

    `ends` and the `values` there, which must differ in sign, have the shape (2, functions). The
    method is that of Chandrupatla, Adv. Eng. Softw. 28, 145 (1997).
    """
    (new, far), (at_new, at_far) = ends, values
    fraction = np.full(new.shape, 0.5)
    floor = 1e-16 * np.abs(far - new)
    with np.errstate(all="ignore"):
        for _ in range(100):
            trial = new + fraction * (far - new)
            at_trial = function(trial)
            kept = (at_trial > 0) == (at_new > 0)
            old, at_old = np.where(kept, new, far), np.where(kept, at_new, at_far)
            far, at_far = np.where(kept, far, new), np.where(kept, at_far, at_new)
            new, at_new = trial, at_trial
            margin = (tolerance * np.abs(new) + floor) / np.abs(far - new)
            done = (margin >= 0.5) | (at_new == 0)
            if done.all():
                break
            xi, phi = (new - far) / (old - far), (at_new - at_far) / (at_old - at_far)
            interpolated = at_new / (at_far - at_new) * at_old / (at_far - at_old)
            interpolated += (
                (old - new) / (far - new) * at_new / (at_old - at_new) * at_far / (at_old - at_far)
            )
            can_interpolate = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
            fraction = np.where(
                done, 0, np.where(can_interpolate, interpolated, 0.5).clip(margin, 1 - margin)
            )
    return np.where(np.abs(at_far) < np.abs(at_new), far, new)


def maximise(function: Function, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the position and the value of the maximum in each interval from `low` to `high`.

    `function` takes and returns arrays of shape (intervals, points).
    """
    rows = np.arange(len(low))
    for _ in range(6):
        positions = low[:, None] + (high - low)[:, None] * _ZOOM
        values = function(positions)
        best = np.fmax(values, -np.inf).argmax(axis=1)
        low, high = (positions[rows, (best + side).clip(0, len(_ZOOM) - 1)] for side in (-1, 1))
    return positions[rows, best], values[rows, best]


def all_roots(
    function: Callable[[Floats, Indices], Floats],
    grid: Floats,
    values: Floats,
    tolerance: float = 1e-15,
) -> Roots:
    """Return all roots in x of `function(x, row)`, given its values of shape (rows, grid).

    A pair of roots between two grid points is found too, from the extremum between them.
    """
    positions, values = np.tile(grid, (len(values), 1)), values.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        toward_zero = np.where(values > 0, -1.0, 1.0)[:, 1:-1]
        left, right = (toward_zero * (values[:, 1:-1] - x) for x in (values[:, :-2], values[:, 2:]))
        may_cross = (left >= 0) & (right > 0) & (np.abs(values[:, 1:-1]) < left + right)
    rows, before = np.nonzero(may_cross)
    if len(rows):
        sign = toward_zero[rows, before]
        positions[rows, before + 1], heights = maximise(
            lambda x: sign[:, None] * function(x, rows[:, None]), grid[before], grid[before + 2]
        )
        values[rows, before + 1] = sign * heights
    above, below = values > 0, values <= 0
    rows, before = np.nonzero(above[:, :-1] & below[:, 1:] | below[:, :-1] & above[:, 1:])
    if not len(rows):
        return Roots(rows, np.zeros(0), np.zeros(0, bool))
    brackets = (rows, np.array([before, before + 1]))
    found = bracketed_root(
        lambda x: function(x, rows), positions[brackets], values[brackets], tolerance
    )
    return Roots(rows, found, above[rows, before])


def positive_ranges(
    function: Function, grid: Floats, values: Floats | None = None, noise: Floats | float = 0.0
) -> list[Range]:
    """Return the ranges of the density in which a function is positive.

    A range that reaches an end of the grid is extended to 0 or to infinity. Grid points at which
    the function is no larger in size than `noise` are ignored.
    """
    values = function(grid) if values is None else values
    known = np.abs(values) > noise
    grid, values = grid[known], values[known]
    if not len(grid):
        return []
    # The tolerance is looser because these functions contain root searches of their own, whose
    # rounding errors would keep this search from ending.
    inner = all_roots(
        lambda x, _: function(x.ravel()).reshape(x.shape), grid, values[None], 1e-13
    ).positions
    edges = [0.0] * bool(values[0] > 0) + inner.tolist() + [np.inf] * bool(values[-1] > 0)
    return list(zip(edges[::2], edges[1::2]))


def ranges_text(ranges: list[Range]) -> str:
    """Return the ranges in words, such as "from 1 to 2 and above 5"."""
    return " and ".join(
        f"above {low:.6g}" if high == np.inf else f"from {low:.6g} to {high:.6g}"
        for low, high in ranges
    )
