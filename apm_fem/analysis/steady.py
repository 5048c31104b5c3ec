"""This module recognises a steady state, including one that travels."""

import numpy as np

from apm_fem.analysis.pattern import Pattern

_SHORTEST_WINDOW = 20.0
_FEWEST_RECORDS = 6
_WOBBLE = 0.01  # An irregular mesh may make a moving band wobble by this fraction of its contrast.


class SteadyTest:
    """A `SteadyTest` follows quantities that a translation does not change.

    These are each state's mean and rms deviation, and the stripe's ripple. The densities are steady
    if, over the last fifth of the run, none of them drifts faster than `tolerance` times the
    contrast, swings widely, or grows ever faster.
    """

    def __init__(self, tolerance: float, history: list[list[float]]) -> None:
        self._tolerance, self.history = tolerance, history

    def passes(self, t: float, pattern: Pattern) -> bool:
        """Record the pattern at the time `t`, and return whether the run is now steady."""
        self.history.append([t, *pattern.means, *pattern.deviations, pattern.ripple])
        start = t - max(_SHORTEST_WINDOW, t / 5)
        while len(self.history) > _FEWEST_RECORDS and self.history[1][0] <= start:
            del self.history[0]
        if len(self.history) < _FEWEST_RECORDS or self.history[0][0] > start:
            return False
        records = np.array(self.history)
        # A faint perturbation of a homogeneous state must be much fainter before it is believed.
        scale = max(float(np.linalg.norm(pattern.deviations)), 1e-3 * pattern.means.sum())
        thirds = np.array([part.mean(axis=0) for part in np.array_split(records, 3)])
        changes = np.diff(thirds, axis=0)
        early, late = changes[:, 1:] / changes[:, :1]
        drifts = np.abs(early + late).max() / 2 > self._tolerance * scale
        swings = np.ptp(records[:, 1:], axis=0).max() > _WOBBLE * scale
        rising = (np.diff(records[:, 1:], axis=0) > 1e-12 * scale).all(axis=0)
        return not (drifts or swings or (rising & (late > early)).any())
