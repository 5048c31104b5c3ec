"""This module decides whether the states' mean densities oscillate, and finds the period.

A cycle lasts from one upward crossing of the mean to the next. The densities oscillate if there are
enough cycles, of similar length and size, that neither fade nor grow.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apm_fem.analysis.statistics import mean_of
from apm_fem.arrays import Floats, Indices
from apm_fem.model.rates import Rates

_FAINTEST = 1e-3  # This fraction of the density may be the imprint of a mesh on a moving pattern.
_FEWEST_CYCLES, _FEWEST_NOISY_CYCLES = 4, 8
_FEWEST_SAMPLES = 4  # in each cycle
# These bound the relative scatter of the cycles' lengths and of their sizes. Where noise merely
# keeps exciting a damped oscillation, the sizes scatter by a half.
_LENGTH_SCATTER, _SIZE_SCATTER = 0.25, 0.15
_TREND = 0.02  # The size may change by this fraction from the first cycle to the last.
_DAMPED = 0.5  # An oscillation that fades by less may be settling on a smaller cycle.


class Oscillation(NamedTuple):
    """An `Oscillation` is the verdict on a time series.

    `oscillating` is None if the series is too coarse to tell. `advice` says what a user can do if
    the series does not settle the question.
    """

    oscillating: bool | None
    period: float | None = None
    error: float | None = None
    advice: str | None = None


def find_oscillation(
    times: Floats, replicas: Sequence[Floats], speed: float, noisy: bool = False
) -> Oscillation:
    """Judge the states' mean densities, of which each replica has the shape (times, q).

    `speed` is the true rms size of their rate of change, or a lower bound. It exposes a cycle that
    is too fast for the samples, and would otherwise pass for a slower one.
    """
    if len(times) < 3:
        return Oscillation(False)
    offsets = [means - means.mean(axis=0) for means in replicas]
    variances, axes = np.linalg.eigh(sum(x.T @ x for x in offsets) / (len(times) * len(offsets)))
    radius, interval = math.sqrt(abs(variances.sum())), float(np.diff(times).max())
    faintest = _FAINTEST * float(replicas[0][0].sum())
    if speed * interval > 2 * np.pi / _FEWEST_SAMPLES * max(radius, faintest):
        return Oscillation(
            None,
            advice="The densities change too fast for the time series to show whether they "
            f"oscillate. Lower --series-every from {interval:.3g}, so that a cycle has 10 rows.",
        )
    if radius < faintest:
        return Oscillation(False)
    fewest = _FEWEST_NOISY_CYCLES if noisy else _FEWEST_CYCLES
    strong = np.flatnonzero(variances > 0.01 * variances[-1])[::-1]
    found, *others = (_judged(times, [x @ axes[:, k] for x in offsets], fewest) for k in strong[:3])
    for other in others:  # The strongest component may swing twice in each cycle.
        if found.period and other.period and other.period > 1.5 * found.period:
            found = other
    return found


def _judged(times: Floats, signals: list[Floats], fewest: int) -> Oscillation:
    cycles = [_cycles(times, signal) for signal in signals]
    if min(len(starts) for starts, _, _ in cycles) < 3:
        return Oscillation(False)
    starts, lengths, sizes = map(np.concatenate, zip(*cycles))
    fills_the_time = lengths.sum() > len(signals) * (np.ptp(times) - 3 * lengths.mean())
    if not fills_the_time or lengths.std() > _LENGTH_SCATTER * lengths.mean():
        return Oscillation(False)
    place, logs = (starts - starts.mean()) / np.ptp(starts), np.log(sizes / sizes.mean())
    trend = place @ logs / (place @ place)
    scatter = (logs - trend * place).std(ddof=2)
    allowed = _TREND + min(4 * scatter / math.sqrt(place @ place), 2 * _SIZE_SCATTER)
    if scatter > _SIZE_SCATTER or trend < -_DAMPED:
        return Oscillation(False)
    if abs(trend) > allowed:
        way = "grows" if trend > 0 else "fades slowly"
        return Oscillation(False, advice=f"An oscillation {way}. Raise --tmax to see if it lasts.")
    if len(lengths) < fewest:
        text = f"The densities may oscillate, but {len(lengths)} cycles are too few. Raise --tmax."
        return Oscillation(False, advice=text)
    period = mean_of([own for _, own, _ in cycles])
    return Oscillation(True, period.value, period.error)


def _cycles(times: Floats, signal: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the start, the length and the rms size of each whole cycle of a signal of mean 0."""
    # Noise must not count as a crossing, so the signal has to go from well below to well above 0.
    clear = np.flatnonzero(np.abs(signal) > signal.std() / 2)
    risen = clear[1:][(signal[clear[:-1]] < 0) & (signal[clear[1:]] > 0)]
    negative = np.flatnonzero(signal < 0)
    last = negative[np.searchsorted(negative, risen) - 1]
    steps = np.diff(times)
    crossings = times[last] - signal[last] * steps[last] / (signal[last + 1] - signal[last])
    squares = np.cumsum(np.r_[0, steps * (signal[:-1] ** 2 + signal[1:] ** 2) / 2])
    lengths = np.diff(crossings)
    return crossings[:-1], lengths, np.sqrt(np.diff(np.interp(crossings, times, squares)) / lengths)


def least_speed(rates: Rates, counts: Indices) -> float:
    """Return a lower bound on how fast flips change the mean densities of counts (sites, q).

    It leaves out what the shot noise of the sites could explain.
    """
    changes = np.zeros(counts.shape)
    for state in range(counts.shape[1]):
        sites = np.flatnonzero(counts[:, state])
        flows = counts[sites, state, None] * rates.flip_rates(state, 1.0 * counts[sites], sites)
        changes[sites] += flows
        changes[sites, state] -= flows.sum(axis=1)
    noise = math.sqrt(changes.var(axis=0).sum() / len(counts))
    return max(float(np.linalg.norm(changes.mean(axis=0))) - 4 * noise, 0.0)
