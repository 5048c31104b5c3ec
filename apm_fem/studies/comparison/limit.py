"""The limit gamma -> 0 of noisy values."""

import math
from typing import NamedTuple

import numpy as np

from apm_fem.arrays import Floats

# Flips correlate the particles on a site in proportion to gamma. In two dimensions they meet again
# often enough to add a factor ln(C / gamma), which within reach acts like a power from 0.8 to 1.
_POWER, _RIVALS = 0.9, (0.8, 1.0)


class Limit(NamedTuple):
    value: float
    error: float
    slope: float

    def at(self, gammas: Floats) -> Floats:
        return self.value + self.slope * gammas**_POWER


def limit_of(gammas: Floats, values: Floats, errors: Floats) -> Limit:
    """From three values or more. The error has their noise, their misfit, and the unknown power."""
    fit = _fitted(gammas**_POWER, values, errors)
    form = max(abs(_fitted(gammas**power, values, errors).value - fit.value) for power in _RIVALS)
    return fit._replace(error=math.hypot(fit.error, form))


def _fitted(x: Floats, values: Floats, errors: Floats) -> Limit:
    """A straight line. Its error widens if the points scatter beyond their bars."""
    (slope, value), covariance = np.polyfit(x, values, 1, w=1 / errors, cov="unscaled")
    misfit = np.sum(((value + slope * x - values) / errors) ** 2) / (len(x) - 2)
    return Limit(float(value), math.sqrt(covariance[1, 1] * max(misfit, 1)), float(slope))
