"""Limits of refined sequences, with error bars."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """`error` is None if the values do not converge. `order` is the observed one."""

    value: float
    error: float | None
    order: float | None
    asymptotic: bool


def is_near_order(observed: float | None, expected: float) -> bool:
    return observed is not None and abs(observed - expected) <= 0.1 + 0.1 * expected


def extrapolate(values: list[float], ratio: float, order: float | None, noise: float) -> Estimate:
    """From the last three values, each `ratio` times finer than the one before.

    If they show the expected `order`, the estimate is Richardson's, and its error bar is the change
    from the previous pair's. Otherwise it is the finest value, with a wider bar. With no `order`,
    as under a rising degree, convergence must be at least geometric.
    """
    coarse, middle, fine = values[-3:]
    early, late = middle - coarse, fine - middle
    if max(abs(early), abs(late)) <= 2 * noise:
        return Estimate(fine, max(abs(early), abs(late)) + noise, None, True)
    shrinkage = abs(early) / max(abs(late), 1e-300)
    observed = math.log(shrinkage, ratio) if early * late > 0 and order else None
    gain = ratio**order if order else 4.0
    if order and is_near_order(observed, order):
        limit, earlier_limit = fine + late / (gain - 1), middle + early / (gain - 1)
        return Estimate(limit, abs(limit - earlier_limit) + noise, observed, True)
    if early * late < 0 and 0.5 < shrinkage < 1.25:  # scattered around the limit
        return Estimate(fine, 1.5 * abs(late) + noise, None, False)
    if shrinkage < 1.25:
        return Estimate(fine, None, observed, False)
    # The last change may be small by accident, so the one before counts too.
    error = max(abs(late) * max(1, 1.25 / (shrinkage - 1)), abs(early) / gain)
    return Estimate(fine, error + noise, observed, order is None and shrinkage > 2)


def change_to_come(early: float, middle: float, late: float) -> float | None:
    """Twice what a geometric decay has left after three equal spans, which had these means.

    None if they show no decay.
    """
    before, after = middle - early, late - middle
    if abs(after) >= 0.97 * abs(before):
        return None
    ratio = max(abs(after / before), 1e-12)
    return 2 * abs(after) * -math.log(ratio) * (ratio / (1 - ratio)) ** 2
