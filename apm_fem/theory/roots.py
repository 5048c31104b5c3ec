"""Zeros and maxima of many functions at once.

Every run starts with these, and importing SciPy's optimisers would take longer than all the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apm_fem.arrays import Floats, Indices

Function = Callable[[Floats], Floats]
Range = tuple[float, float]
_ZOOM = np.linspace(0, 1, 33)


class Zeros(NamedTuple):
    """Ordered by row, and within a row by place."""

    rows: Indices
    places: Floats
    falling: NDArray[np.bool_]


def root(function: Function, ends: Floats, values: Floats, tolerance: float = 1e-15) -> Floats:
    """Between `ends[0]` and `ends[1]`, where the `values` differ in sign.

    Chandrupatla's method, Adv. Eng. Softw. 28, 145 (1997).
    """
    (new, far), (at_new, at_far) = ends, values
    share = np.full(new.shape, 0.5)
    floor = 1e-16 * np.abs(far - new)
    with np.errstate(all="ignore"):
        for _ in range(100):
            trial = new + share * (far - new)
            at_trial = function(trial)
            kept = (at_trial > 0) == (at_new > 0)
            old, at_old = np.where(kept, new, far), np.where(kept, at_new, at_far)
            far, at_far = np.where(kept, far, new), np.where(kept, at_far, at_new)
            new, at_new = trial, at_trial
            margin = (tolerance * np.abs(new) + floor) / np.abs(far - new)
            done = (margin >= 0.5) | (at_new == 0)
            if done.all():
                break
            place, level = (new - far) / (old - far), (at_new - at_far) / (at_old - at_far)
            parabola = at_new / (at_far - at_new) * at_old / (at_far - at_old)
            parabola += (
                (old - new) / (far - new) * at_new / (at_old - at_new) * at_far / (at_old - at_far)
            )
            is_tame = (level**2 < place) & ((1 - level) ** 2 < 1 - place)
            share = np.where(done, 0, np.where(is_tame, parabola, 0.5).clip(margin, 1 - margin))
    return np.where(np.abs(at_far) < np.abs(at_new), far, new)


def summit(function: Function, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The place and the height of the maximum in each interval. `function` gets a row for each."""
    rows = np.arange(len(low))
    for _ in range(6):
        places = low[:, None] + (high - low)[:, None] * _ZOOM
        values = function(places)
        best = np.fmax(values, -np.inf).argmax(axis=1)
        low, high = (places[rows, (best + side).clip(0, len(_ZOOM) - 1)] for side in (-1, 1))
    return places[rows, best], values[rows, best]


def zeros(
    function: Callable[[Floats, Indices], Floats],
    grid: Floats,
    values: Floats,
    tolerance: float = 1e-15,
) -> Zeros:
    """Of `function(x, row)`, whose `values` on the grid have a row each.

    A pair of zeros between two nodes is found too, from the extremum that gives it away.
    """
    places, values = np.tile(grid, (len(values), 1)), values.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        toward_zero = np.where(values > 0, -1.0, 1.0)[:, 1:-1]
        left, right = (toward_zero * (values[:, 1:-1] - x) for x in (values[:, :-2], values[:, 2:]))
        may_cross = (left >= 0) & (right > 0) & (np.abs(values[:, 1:-1]) < left + right)
    rows, before = np.nonzero(may_cross)
    if len(rows):
        sign = toward_zero[rows, before]
        places[rows, before + 1], heights = summit(
            lambda x: sign[:, None] * function(x, rows[:, None]), grid[before], grid[before + 2]
        )
        values[rows, before + 1] = sign * heights
    above, below = values > 0, values <= 0
    rows, before = np.nonzero(above[:, :-1] & below[:, 1:] | below[:, :-1] & above[:, 1:])
    if not len(rows):
        return Zeros(rows, np.zeros(0), np.zeros(0, bool))
    brackets = (rows, np.array([before, before + 1]))
    found = root(lambda x: function(x, rows), places[brackets], values[brackets], tolerance)
    return Zeros(rows, found, above[rows, before])


def positive_ranges(
    function: Function, grid: Floats, values: Floats | None = None, noise: float = 0.0
) -> list[Range]:
    """Where a function of the density is above 0. 0 and infinity stand for the grid's ends."""
    values = function(grid) if values is None else values
    known = np.abs(values) > noise
    grid, values = grid[known], values[known]
    if not len(grid):
        return []
    # These functions hold searches of their own, whose rounding would keep this one going.
    inner = zeros(
        lambda x, _: function(x.ravel()).reshape(x.shape), grid, values[None], 1e-13
    ).places
    edges = [0.0] * bool(values[0] > 0) + inner.tolist() + [np.inf] * bool(values[-1] > 0)
    return list(zip(edges[::2], edges[1::2]))


def ranges_text(ranges: list[Range]) -> str:
    return " and ".join(
        f"above {low:.6g}" if high == np.inf else f"from {low:.6g} to {high:.6g}"
        for low, high in ranges
    )
