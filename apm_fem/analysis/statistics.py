"""Means of correlated time series from independent replicas, with error bars."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from apm_fem.analysis.long_run_variance import long_run_variance
from apm_fem.analysis.mixing import Mixing, Replicas, integrated_time, mixing_of

# Of the runs that are barely long enough, those pass whose slow noise happened to be small.
_SELECTION = 17.0
# Fitted, so that a gas's variance and cumulant are covered from 50 independent samples on.
_SKEW, _CURVATURE = 5.0, 8.0


@dataclass(frozen=True)
class Mean:
    """`error` is one standard error. `doubt` says why the series may not be in equilibrium."""

    value: float
    error: float | None
    correlation_time: float | None = None
    doubt: str | None = None

    def times(self, factor: float) -> "Mean":
        error = self.error and abs(factor) * self.error
        return dataclasses.replace(self, value=factor * self.value, error=error)


def mean_of(replicas: Replicas, mixing: Mixing | None = None) -> Mean:
    """`mixing` is that of the run's observables together; without it, this one is judged alone."""
    mixing = mixing or mixing_of({"the mean": replicas})
    error, time = standard_error(replicas, mixing), correlation_time(replicas, mixing)
    values = np.concatenate(replicas)
    if time:
        # A skewed series that has missed its rare values has both a wrong mean and a small spread.
        skewness = np.mean((values - values.mean()) ** 3) / values.var() ** 1.5
        error *= math.sqrt(1 + min(_SKEW * skewness**2 * time.value / len(values), 1))
    return Mean(
        float(values.mean()),
        None if error is None else float(error),
        time.value if time else None,
        mixing.doubt,
    )


def standard_error(replicas: Replicas, mixing: Mixing) -> Any:
    """Of the mean along the first axis. None for a single sample."""
    noise, freedom = long_run_variance(replicas, mixing.time)
    if not freedom:
        return None
    return np.sqrt(noise * _allowance(mixing) / sum(map(len, replicas)))


def correlation_time(replicas: Replicas, mixing: Mixing) -> Mean | None:
    """The integrated one, in samples: so many are worth one independent sample."""
    noise, freedom = long_run_variance(replicas, mixing.time)
    spread = np.concatenate(replicas).var()
    if mixing.effective_samples is None or not spread or freedom < 3:
        return None
    time = float(noise / spread * (freedom - 2) / freedom)
    # A value that is low by chance must not get a small bar too: Geyer's estimate is steadier.
    scale = max(time, integrated_time(replicas))
    return Mean(time, scale * math.sqrt(2 / freedom))


def binder_cumulant(replicas: Replicas, mixing: Mixing | None = None) -> Mean | None:
    """U4 = 1 - <m^4> / (3 <m^2>^2). Its linearisation's error is widened if <m^4> is rough."""
    second, fourth = (np.mean(np.concatenate(replicas) ** power) for power in (2, 4))
    if second == 0:
        return None
    scale = fourth / (3 * second**2)
    linearised = [1 - scale * (m**4 / fourth - 2 * m**2 / second + 2) for m in replicas]
    mixing = mixing or mixing_of({"m": replicas})
    found = mean_of(linearised, mixing)
    if not found.error:
        return found
    plain, roughness = standard_error(
        [np.column_stack([line, m**4 / fourth]) for line, m in zip(linearised, replicas)], mixing
    )
    # This and the allowance for skew guard against the same rare values.
    widened = float(plain * min(1 + _CURVATURE * roughness**2, 2))
    return dataclasses.replace(found, error=max(found.error, widened))


def variance(replicas: Replicas, mixing: Mixing) -> Mean:
    """Deviations from the samples' own mean lack that mean's variance, which is restored."""
    mean = mean_of(replicas, mixing)
    lacking = (mean.correlation_time or 0.0) / sum(map(len, replicas))
    return mean_of([(series - mean.value) ** 2 for series in replicas], mixing).times(1 + lacking)


def _allowance(mixing: Mixing) -> float:
    return (
        1 + min(_SELECTION / mixing.effective_samples, 1) ** 2 if mixing.effective_samples else 1.0
    )
