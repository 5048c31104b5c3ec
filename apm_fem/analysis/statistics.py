"""This module averages correlated time series from independent replicas, with error bars.

`check_equilibration` tests whether the series are long and settled enough to be averaged, and finds
the autocorrelation time that the error bars need.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats

Replicas = Sequence[Floats]
"""This holds one observable, as a series of evenly spaced samples from each replica."""

_FEWEST_SAMPLES = 8
_FEWEST_BLOCKS = 24
_ENOUGH_IN_ALL, _ENOUGH_IN_EACH = 30, 12  # These count autocorrelation times.
_GREATEST_R_HAT = 1.1
_DRIFT_SIGMAS = 4.0

_TIMES_PER_COSINE = 3
_FEWEST_TERMS, _MAX_TERMS = 4, 32

# Among runs that are barely long enough, the equilibration test prefers those whose slow noise
# happened to be small. This constant widens their error bars.
_SELECTION = 17.0
# These are fitted so that error bars cover a gas's variance and cumulant from 50 independent
# samples on.
_SKEW, _CURVATURE = 5.0, 8.0


class Equilibration(NamedTuple):
    """An `Equilibration` is the result of the equilibration test, for the worst of the observables.

    `time` is the autocorrelation time in samples, which is 1 for independent ones. `doubt` says why
    the test failed, and is None if it passed.
    """

    time: float
    effective_samples: float | None
    r_hat: float | None
    doubt: str | None


def check_equilibration(observables: Mapping[str, Replicas]) -> Equilibration:
    """Test named observables for drift, for disagreement between replicas, and for length.

    The slowest observable sets the autocorrelation time for all, since each contains some of its
    mode.
    """
    shortest = min(len(series) for replicas in observables.values() for series in replicas)
    if shortest < _FEWEST_SAMPLES:
        return Equilibration(1.0, None, None, "there are too few samples")
    total = min(sum(map(len, replicas)) for replicas in observables.values())
    varying = {name: replicas for name, replicas in observables.items() if _varies(replicas)}
    if not varying:
        return Equilibration(1.0, float(total), 1.0, None)
    time, slowest = max((slowest_time(replicas), name) for name, replicas in varying.items())
    r_hat, least_mixed = max((split_r_hat(replicas), name) for name, replicas in varying.items())

    doubt = None
    if drifting := [name for name, replicas in varying.items() if _drifts(replicas)]:
        doubt = f"{drifting[0]} still drifts"
    elif r_hat > _GREATEST_R_HAT:
        parts = "replicas" if len(varying[least_mixed]) > 1 else "run's halves"
        doubt = (
            f"the {parts} disagree on {least_mixed} (R-hat is {r_hat:.2f}, above {_GREATEST_R_HAT})"
        )
    elif total < _ENOUGH_IN_ALL * time:
        doubt = (
            f"it spans only {int(total / time)} autocorrelation times of {slowest}, "
            f"and needs {_ENOUGH_IN_ALL}"
        )
    elif shortest < _ENOUGH_IN_EACH * time:
        doubt = (
            f"a replica spans only {int(shortest / time)} autocorrelation times of {slowest}, "
            f"and needs {_ENOUGH_IN_EACH}"
        )
    return Equilibration(time, total / time, r_hat, doubt)


def integrated_time(replicas: Replicas) -> float:
    """Return the integrated autocorrelation time in samples, by Geyer's initial monotone sequence."""
    correlations = _autocorrelation(replicas)
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return float(2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1)


def slowest_time(replicas: Replicas) -> float:
    """Return the autocorrelation time of the slowest visible mode. Block means reveal a faint one."""
    time, size = max(integrated_time(replicas), 1.0), 2
    while min(map(len, replicas)) >= 4 * size:
        blocks = [x[len(x) % size :].reshape(-1, size).mean(axis=1) for x in replicas]
        count = sum(map(len, blocks))
        if count < _FEWEST_BLOCKS or not _varies(blocks):
            break
        if _autocorrelation(blocks)[1] > 3 / math.sqrt(count):
            time = max(time, size * (integrated_time(blocks) - 1))
        size *= 2
    return time


def split_r_hat(replicas: Replicas) -> float:
    """Return the rank-normalised split R-hat of the bulk or the tails, whichever is greater.

    It is defined by Vehtari et al. (2021).
    """
    from scipy.special import ndtri  # It is slow to import, and the equations do not need it.

    half = min(map(len, replicas)) // 2
    halves = np.array([part for series in replicas for part in (series[:half], series[-half:])])
    ratios = []
    for values in (halves, np.abs(halves - np.median(halves))):
        _, places, ties = np.unique(values.ravel(), return_inverse=True, return_counts=True)
        ranks = (np.cumsum(ties) - (ties - 1) / 2)[places].reshape(values.shape)
        scores = ndtri((ranks - 3 / 8) / (values.size + 1 / 4))
        within = scores.var(axis=1, ddof=1).mean()
        ratios.append(scores.mean(axis=1).var(ddof=1) / max(within, 1e-12))
    return math.sqrt(1 - 1 / half + max(ratios))


def _autocorrelation(replicas: Replicas) -> Floats:
    """Return the autocorrelation about the common mean, so replicas that stay apart are correlated."""
    centre, length = np.concatenate(replicas).mean(), max(map(len, replicas))
    padded = 2 << (length - 1).bit_length()
    power = np.sum([np.abs(np.fft.rfft(series - centre, padded)) ** 2 for series in replicas], 0)
    covariance = np.fft.irfft(power)[:length]
    return covariance / covariance[0]


def _drifts(replicas: Replicas) -> bool:
    """Apply Geweke's test: compare the first eighth and the first half with the last half.

    The noise is estimated from the last half alone.
    """
    late = [series[len(series) // 2 :] for series in replicas]
    if not _varies(late):
        return True
    noise, _ = long_run_variance(late, max(integrated_time(late), 1.0))
    end = np.concatenate(late)
    for divisor in (8, 2):
        start = np.concatenate([series[: len(series) // divisor] for series in replicas])
        error = math.sqrt(noise * (1 / len(start) + 1 / len(end)))
        if abs(start.mean() - end.mean()) > _DRIFT_SIGMAS * error:
            return True
    return False


def _varies(replicas: Replicas) -> bool:
    values = np.concatenate(replicas)
    return bool(np.ptp(values) > 1e-12 * np.abs(values).max())


def long_run_variance(replicas: Sequence[Floats], time: float) -> tuple[Any, int]:
    """Return the variance of the mean times the number of samples, and its degrees of freedom.

    The mean is a series' cosine coefficient of frequency zero. The next coefficients, as long as
    they are slow compared with the autocorrelation `time`, are independent draws with the same
    variance, and so are the differences between replicas. The result is their mean square. It is
    enlarged for its own uncertainty, so that (mean - truth) / error follows Student's distribution
    scaled to a variance of 1.

    Samples lie along the first axis. A single sample has no degree of freedom.
    """
    total = sum(map(len, replicas))
    # Even a long series gives only a few terms, in case it has a slow mode too faint to be seen.
    wanted = min(total / (_TIMES_PER_COSINE * time), total ** (2 / 3) / 2, _MAX_TERMS)
    centre = np.concatenate(replicas).mean(axis=0)
    squares, freedom = np.zeros_like(centre), -1
    for series in replicas:
        cosines = min(round(max(wanted, _FEWEST_TERMS) * len(series) / total), len(series) - 1)
        # A mirrored series consists of cosines only. The transform counts the mean twice.
        spectrum = np.fft.rfft(np.concatenate([series, series[::-1]]) - centre, axis=0)
        power = np.abs(spectrum[: cosines + 1]) ** 2 / (2 * len(series))
        squares = squares + power[0] / 2 + power[1:].sum(axis=0)
        freedom += cosines + 1
    return squares / max(freedom - 2, freedom / 3, 1 / 3), freedom


@dataclass(frozen=True)
class Mean:
    """A `Mean` is an average with one standard `error`. `doubt` says why it may be out of
    equilibrium.
    """

    value: float
    error: float | None
    correlation_time: float | None = None
    doubt: str | None = None

    def times(self, factor: float) -> "Mean":
        error = self.error and abs(factor) * self.error
        return dataclasses.replace(self, value=factor * self.value, error=error)


def mean_of(replicas: Replicas, equilibration: Equilibration | None = None) -> Mean:
    """Return the mean of one observable, with its error bar.

    `equilibration` is the test of all the run's observables together. Without it, this one is
    tested alone.
    """
    equilibration = equilibration or check_equilibration({"the mean": replicas})
    error, time = standard_error(replicas, equilibration), correlation_time(replicas, equilibration)
    values = np.concatenate(replicas)
    if time:
        # A skewed series that has missed its rare values has both a wrong mean and a small spread.
        skewness = np.mean((values - values.mean()) ** 3) / values.var() ** 1.5
        error *= math.sqrt(1 + min(_SKEW * skewness**2 * time.value / len(values), 1))
    return Mean(
        float(values.mean()),
        None if error is None else float(error),
        time.value if time else None,
        equilibration.doubt,
    )


def standard_error(replicas: Replicas, equilibration: Equilibration) -> Any:
    """Return the standard error of the mean along the first axis, or None for a single sample."""
    noise, freedom = long_run_variance(replicas, equilibration.time)
    if not freedom:
        return None
    return np.sqrt(noise * _allowance(equilibration) / sum(map(len, replicas)))


def correlation_time(replicas: Replicas, equilibration: Equilibration) -> Mean | None:
    """Return the integrated autocorrelation time: how many samples are worth an independent one."""
    noise, freedom = long_run_variance(replicas, equilibration.time)
    spread = np.concatenate(replicas).var()
    if equilibration.effective_samples is None or not spread or freedom < 3:
        return None
    time = float(noise / spread * (freedom - 2) / freedom)
    # A value that is low by chance must not get a small error bar too, so use Geyer's
    # steadier estimate where it is larger.
    scale = max(time, integrated_time(replicas))
    return Mean(time, scale * math.sqrt(2 / freedom))


def binder_cumulant(replicas: Replicas, equilibration: Equilibration | None = None) -> Mean | None:
    """Return the Binder cumulant U4 = 1 - <m^4> / (3 <m^2>^2), or None if m is always 0.

    The error bar comes from linearising U4, and is widened if <m^4> is poorly known.
    """
    second, fourth = (np.mean(np.concatenate(replicas) ** power) for power in (2, 4))
    if second == 0:
        return None
    scale = fourth / (3 * second**2)
    linearised = [1 - scale * (m**4 / fourth - 2 * m**2 / second + 2) for m in replicas]
    equilibration = equilibration or check_equilibration({"m": replicas})
    found = mean_of(linearised, equilibration)
    if not found.error:
        return found
    plain, roughness = standard_error(
        [np.column_stack([line, m**4 / fourth]) for line, m in zip(linearised, replicas)],
        equilibration,
    )
    # This and the allowance for skew guard against the same rare values.
    widened = float(plain * min(1 + _CURVATURE * roughness**2, 2))
    return dataclasses.replace(found, error=max(found.error, widened))


def variance(replicas: Replicas, equilibration: Equilibration) -> Mean:
    """Return the variance, corrected for the bias that comes from using the samples' own mean."""
    mean = mean_of(replicas, equilibration)
    lacking = (mean.correlation_time or 0.0) / sum(map(len, replicas))
    return mean_of([(series - mean.value) ** 2 for series in replicas], equilibration).times(
        1 + lacking
    )


def _allowance(equilibration: Equilibration) -> float:
    return (
        1 + min(_SELECTION / equilibration.effective_samples, 1) ** 2
        if equilibration.effective_samples
        else 1.0
    )
