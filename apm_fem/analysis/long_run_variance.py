"""The noise that is left in the mean of correlated samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from apm_fem.arrays import Floats

_TIMES_PER_COSINE = 3
_FEWEST_TERMS, _MOST_TERMS = 4, 32


def long_run_variance(replicas: Sequence[Floats], time: float) -> tuple[Any, int]:
    """The variance of the mean times the number of samples, and its degrees of freedom.

    The mean is a series' cosine coefficient of frequency zero. The next ones, while they are slow
    against the correlation `time`, and the differences between replicas, are independent draws
    with the same variance. The result is their mean square, enlarged for being uncertain itself,
    so that (mean - truth) / error has Student's distribution scaled to a variance of 1.

    Samples lie along the first axis. One sample alone has no degree of freedom.
    """
    total = sum(map(len, replicas))
    # Few terms even from a long series, in case it has a slow mode too faint to have been seen.
    wanted = min(total / (_TIMES_PER_COSINE * time), total ** (2 / 3) / 2, _MOST_TERMS)
    centre = np.concatenate(replicas).mean(axis=0)
    squares, freedom = np.zeros_like(centre), -1
    for series in replicas:
        cosines = min(round(max(wanted, _FEWEST_TERMS) * len(series) / total), len(series) - 1)
        # Mirrored, a series has only cosines. The transform counts the mean twice.
        spectrum = np.fft.rfft(np.concatenate([series, series[::-1]]) - centre, axis=0)
        power = np.abs(spectrum[: cosines + 1]) ** 2 / (2 * len(series))
        squares = squares + power[0] / 2 + power[1:].sum(axis=0)
        freedom += cosines + 1
    return squares / max(freedom - 2, freedom / 3, 1 / 3), freedom
