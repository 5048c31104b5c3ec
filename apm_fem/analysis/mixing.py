"""Whether time series from independent replicas are long enough, and settled, to be averaged."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from apm_fem.analysis.long_run_variance import long_run_variance
from apm_fem.arrays import Floats

Replicas = Sequence[Floats]
"""One observable: a series of evenly spaced samples from each replica."""

_FEWEST_SAMPLES = 8
_FEWEST_BLOCKS = 24
_ENOUGH_IN_ALL, _ENOUGH_IN_EACH = 30, 12  # correlation times
_GREATEST_R_HAT = 1.1
_DRIFT_SIGMAS = 4.0


class Mixing(NamedTuple):
    """The worst over some observables. `time` is in samples, and 1 for independent ones."""

    time: float
    effective_samples: float | None
    r_hat: float | None
    doubt: str | None


def mixing_of(observables: Mapping[str, Replicas]) -> Mixing:
    """The slowest observable sets the time for all, since each holds some of its mode."""
    shortest = min(len(series) for replicas in observables.values() for series in replicas)
    if shortest < _FEWEST_SAMPLES:
        return Mixing(1.0, None, None, "there are too few samples")
    total = min(sum(map(len, replicas)) for replicas in observables.values())
    varying = {name: replicas for name, replicas in observables.items() if _varies(replicas)}
    if not varying:
        return Mixing(1.0, float(total), 1.0, None)
    time, slowest = max((slow_time(replicas), name) for name, replicas in varying.items())
    r_hat, least_mixed = max((split_r_hat(replicas), name) for name, replicas in varying.items())

    doubt = None
    if drifting := [name for name, replicas in varying.items() if _drifts(replicas)]:
        doubt = f"{drifting[0]} still drifts"
    elif r_hat > _GREATEST_R_HAT:
        parts = "replicas" if len(varying[least_mixed]) > 1 else "run's halves"
        doubt = f"the {parts} disagree on {least_mixed} (R-hat is {r_hat:.2f})"
    elif total < _ENOUGH_IN_ALL * time:
        doubt = f"it spans {int(total / time)} correlation times of {slowest}, not {_ENOUGH_IN_ALL}"
    elif shortest < _ENOUGH_IN_EACH * time:
        doubt = (
            f"a replica spans {int(shortest / time)} correlation times of {slowest}, "
            f"not {_ENOUGH_IN_EACH}"
        )
    return Mixing(time, total / time, r_hat, doubt)


def integrated_time(replicas: Replicas) -> float:
    """By Geyer's initial monotone sequence, in samples."""
    correlations = _autocorrelation(replicas)
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return float(2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1)


def slow_time(replicas: Replicas) -> float:
    """The time of the slowest mode that can be seen. Means of blocks bring out a faint one."""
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
    """Rank-normalised: the greater of the bulk's and the tails' (Vehtari et al. 2021)."""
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
    """About the mean of all, so that replicas which stay apart count as correlated."""
    centre, length = np.concatenate(replicas).mean(), max(map(len, replicas))
    padded = 2 << (length - 1).bit_length()
    power = np.sum([np.abs(np.fft.rfft(series - centre, padded)) ** 2 for series in replicas], 0)
    covariance = np.fft.irfft(power)[:length]
    return covariance / covariance[0]


def _drifts(replicas: Replicas) -> bool:
    """Geweke's test: the first eighth or half against the last half, by the latter's noise."""
    late = [series[len(series) // 2 :] for series in replicas]
    if not _varies(late):
        return True
    noise, _ = long_run_variance(late, max(integrated_time(late), 1.0))
    end = np.concatenate(late)
    for share in (8, 2):
        start = np.concatenate([series[: len(series) // share] for series in replicas])
        error = math.sqrt(noise * (1 / len(start) + 1 / len(end)))
        if abs(start.mean() - end.mean()) > _DRIFT_SIGMAS * error:
            return True
    return False


def _varies(replicas: Replicas) -> bool:
    values = np.concatenate(replicas)
    return bool(np.ptp(values) > 1e-12 * np.abs(values).max())
