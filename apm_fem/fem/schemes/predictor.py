"""A first guess for the next step from the last ones."""

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.fem.kernels.passes import DEPTH, Passes

_SAMPLES = 300


def sample_indices(size: int) -> Indices:
    """Some indices below `size`, spread evenly but at no fixed stride."""
    return np.unique((np.arange(_SAMPLES) * (5**0.5 - 1) / 2 % 1 * size).astype(int))[:size]


class Predictor:
    """Continues the steps' increments by the linear recurrence that best fits the latest one.

    Unlike polynomial extrapolation, the fit learns a travelling wave's frequencies, and it lowers
    its own order where solver noise would be amplified. Each rank fits its own rows.
    """

    def __init__(self, passes: Passes, size: int) -> None:
        self._passes = passes
        self._increments = np.zeros((DEPTH + 1, size), np.float32)
        self._recorded = 0
        self._recurrence = np.zeros(DEPTH)
        self._samples = sample_indices(size)

    def record(self, old: Floats, new: Floats) -> float:
        """Remember a step, and return the sum of its squared increments."""
        slot = self._increments[self._recorded % (DEPTH + 1)]
        self._recorded += 1
        return self._passes.subtract(new, old, slot)

    def refit(self) -> None:
        latest, *earlier = self._increments.take(self._samples, 1)[self._newest_first()].astype(
            float
        )
        if len(latest):
            self._recurrence = np.linalg.lstsq(np.transpose(earlier), latest, rcond=1e-8)[0]

    def guess(self, current: Floats) -> Floats:
        weights = np.zeros(DEPTH + 1, np.float32)
        *latest, oldest = self._newest_first()
        weights[latest] = self._recurrence
        return self._passes.extrapolate(current, self._increments, weights, oldest)

    def _newest_first(self) -> list[int]:
        return [(self._recorded - 1 - age) % (DEPTH + 1) for age in range(DEPTH + 1)]
