"""This module estimates the limit of a sequence of refinements, with an error bar."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """An `Estimate` is an extrapolated value with its error bar and the observed order.

    `error` is None if the values do not converge. `asymptotic` says whether they converge as
    expected.
    """

    value: float
    error: float | None
    order: float | None
    asymptotic: bool


def is_near_order(observed: float | None, expected: float) -> bool:
    return observed is not None and abs(observed - expected) <= 0.1 + 0.1 * expected


def extrapolate(values: list[float], ratio: float, order: float | None, noise: float) -> Estimate:
    """Estimate the limit from the last three values, each `ratio` times finer than the one before.

    If they show the expected `order`, this is Richardson extrapolation, and the error bar is the
    change from the previous pair's extrapolation. Otherwise the estimate is the finest value, with
    a wider error bar. With no `order`, as when the degree rises, convergence must be at least
    geometric. Differences as small as `noise` count as converged.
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
    if early * late < 0 and 0.5 < shrinkage < 1.25:  # The values scatter around the limit.
        return Estimate(fine, 1.5 * abs(late) + noise, None, False)
    if shrinkage < 1.25:
        return Estimate(fine, None, observed, False)
    # The last change may be small by accident, so the one before counts too.
    error = max(abs(late) * max(1, 1.25 / (shrinkage - 1)), abs(early) / gain)
    return Estimate(fine, error + noise, observed, order is None and shrinkage > 2)


def change_to_come(early: float, middle: float, late: float) -> float | None:
    """Return twice the remaining change of an exponential decay, or None if there is no decay.

    The arguments are the means over three consecutive, equally long intervals of time.
    """
    before, after = middle - early, late - middle
    if abs(after) >= 0.97 * abs(before):
        return None
    ratio = max(abs(after / before), 1e-12)
    return 2 * abs(after) * -math.log(ratio) * (ratio / (1 - ratio)) ** 2
