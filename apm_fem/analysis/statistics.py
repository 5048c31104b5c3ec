"""Means of correlated time series from independent replicas, with error bars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from apm_fem.arrays import Floats

_FEWEST_SAMPLES = 8
_ENOUGH_REPLICAS = 8


@dataclass(frozen=True)
class Mean:
    """`error` is one standard error. `doubt` says why the series may not be in equilibrium."""

    value: float
    error: float | None
    correlation_time: float | None = None
    doubt: str | None = None


def correlation_time(series: Floats) -> float:
    """The integrated one, in samples, with Sokal's window. Independent samples have 1."""
    deviations = series - series.mean()
    if np.abs(deviations).max() <= 1e-14 * abs(series.mean()):
        return 1.0
    power = np.abs(np.fft.rfft(deviations, 2 * len(series))) ** 2
    covariance = np.fft.irfft(power)[: len(series)]
    times = 2 * np.cumsum(covariance / covariance[0]) - 1
    inside = np.arange(len(series)) >= 5 * np.maximum.accumulate(times)
    # A series too short to hold the window gives its greatest partial sum, not a collapsed one.
    if not inside[: len(series) // 2].any():
        return float(max(times.max(), 1.0))
    window = inside.argmax()
    # Subtracting the series' own mean has taken this share away (Wolff 2004).
    return float(max(times[window] * (1 + (2 * window + 1) / len(series)), 1.0))


def mean_of(replicas: Sequence[Floats]) -> Mean:
    means = np.array([series.mean() for series in replicas])
    value, count = float(means.mean()), len(means)
    scatter = float(means.std(ddof=1)) / math.sqrt(count) if count > 1 else None
    shortest = min(map(len, replicas))
    if shortest < _FEWEST_SAMPLES:
        return Mean(value, scatter, None, "there are too few samples")
    time = float(np.mean([correlation_time(series) for series in replicas]))
    within = _standard_error(replicas)
    error = scatter if count >= _ENOUGH_REPLICAS else max(within, scatter or 0.0)

    early, late = zip(*(np.array_split(series, 2) for series in replicas))
    drift = abs(np.mean([half.mean() for half in early]) - np.mean([half.mean() for half in late]))
    doubt, rounding = None, 1e-12 * abs(value)
    if drift > 4 * math.sqrt(2) * _standard_error(late) + rounding:
        doubt = "it still drifts"
    elif scatter and scatter > (1 + 4 / math.sqrt(count - 1)) * within + rounding:
        doubt = "the replicas disagree"
    elif shortest < 20 * time and within > rounding:
        doubt = f"the run is only {shortest / time:.0f} correlation times long"
    return Mean(value, error, time, doubt)


def binder_cumulant(replicas: Sequence[Floats]) -> Mean | None:
    """U4 = 1 - <m^4> / (3 <m^2>^2). The error is that of its linearisation."""
    second, fourth = (np.mean([np.mean(m**power) for m in replicas]) for power in (2, 4))
    if second == 0:
        return None
    scale = fourth / (3 * second**2)
    return mean_of([1 - scale * (m**4 / fourth - 2 * m**2 / second + 2) for m in replicas])


def variance(replicas: Sequence[Floats]) -> Mean:
    centre = np.mean([series.mean() for series in replicas])
    return mean_of([(series - centre) ** 2 for series in replicas])


def _standard_error(replicas: Sequence[Floats]) -> float:
    variances = [series.var() * correlation_time(series) / (len(series) - 1) for series in replicas]
    return math.sqrt(sum(variances)) / len(replicas)
