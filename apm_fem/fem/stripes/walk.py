"""Steps a stripe along one parameter, and tells the end of its branch from a failure to go on."""

import math
from collections.abc import Callable

import numpy as np

from apm_fem.errors import NoStripe, StripeNotFound
from apm_fem.fem.stripes.stripe import Stripe

Path = list[tuple[float, Stripe]]


def walk(
    start: tuple[float, Stripe],
    end: float,
    step: Callable[[Stripe, float], Stripe],
    longest: float,
    place: Callable[[float], str],
) -> Stripe:
    """`step` solves at a value of the parameter from a stripe nearby, and `place` names a value."""
    path, stride = [start], longest
    while not math.isclose(path[-1][0], end, rel_tol=1e-13):
        at, stripe = path[-1]
        there = end if abs(end - at) <= stride else at + math.copysign(stride, end - at)
        try:
            path.append((there, step(stripe, there)))
            stride = min(1.5 * stride, longest)
        except NoStripe as failure:
            stride = abs(there - at) / 2
            if stride > longest / 200:
                continue
            ahead = (_turning_point(path) - at) * math.copysign(1, end - at)
            if -stride < ahead < min(4 * stride, abs(end - at) / 2):
                raise NoStripe(
                    f"the branch ends near {place(at)}, where it turns back, diverges or merges "
                    "with a homogeneous state"
                ) from None
            if stride < longest / 5000 or (len(path) > 2 and not abs(ahead) < longest / 4):
                raise StripeNotFound(f"beyond {place(at)} {failure.cause}") from None
    return path[-1][1]


def _turning_point(path: Path) -> float:
    """The extremum of the parameter as a parabola in the arc length, or NaN.

    At a fold, and where the amplitude vanishes, the stripe changes like the square root of the
    distance. Where only the method fails it changes linearly, and the extremum is far away.
    """
    if len(path) < 3:
        return math.nan
    values, stripes = zip(*path[-3:])
    shapes = [
        [
            *np.divide([*stripe.extremes, stripe.contrast], stripes[0].contrast),
            stripe.liquid_fraction,
        ]
        for stripe in stripes
    ]
    first, second = np.linalg.norm(np.diff(shapes, axis=0), axis=1)
    with np.errstate(all="ignore"):
        earlier, later = np.diff(values) / [first, second]
        curvature = (later - earlier) / (first + second)
        return float(values[-1] - (later + curvature * second) ** 2 / (4 * curvature))
