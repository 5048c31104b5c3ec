"""The average, summed over whole numbers of particles. It holds for any rule.

Given the N other particles on a site, the counts are multinomial, so the mean over them is done
once for each N and serves all densities.
"""

import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import InputError
from apm_fem.model.poisson.triangle import Grid
from apm_fem.model.rules import TracedRule, checked_rates

_MOST_PARTICLES = 4000
_AT_ONCE = 96  # values of N, which bounds the memory
# At high density every few N are enough, if two strides without a common factor agree.
_STRIDES = (23, 19, 17, 13, 11, 7, 5)


class Sums:
    def __init__(self, rule: TracedRule) -> None:
        self._rule = rule
        self._means: dict[Grid, dict[int, Floats]] = {}

    def __call__(self, totals: Floats, grid: Grid) -> Floats:
        """The mean rates, as [total, share, split]."""
        strides = [stride for stride in _STRIDES if 1.7 * stride**2 < totals.min()]
        estimates = (self._over_site(totals, grid, stride) for stride in strides)
        for coarse, fine in pairwise(estimates if len(strides) > 2 else []):
            if np.all(np.abs(coarse - fine) <= 1e-10 * (fine + min(fine.max(), 1))):
                return fine
        return self._over_site(totals, grid, 1)

    def _over_site(self, totals: Floats, grid: Grid, stride: int) -> Floats:
        reach, known = 7 * math.sqrt(totals.max()) + 8, self._means.setdefault(grid, {})
        while totals.max() + reach < _MOST_PARTICLES:
            # The end is rounded up, so that a slowly rising density seldom asks for more.
            first, end = (
                int(max(totals.min() - reach, 0)),
                int(totals.max() + reach) // 16 * 16 + 16,
            )
            counts = np.arange(first - first % stride, end, stride)
            missing = [count for count in counts.tolist() if count not in known]
            for start in range(0, len(missing), _AT_ONCE):
                batch = missing[start : start + _AT_ONCE]
                known.update(zip(batch, self._given(np.array(batch), grid)))
            means = np.array([known[count] for count in counts.tolist()])
            logs = counts * np.log(totals)[:, None] - totals[:, None] - _log_factorials()[counts]
            weights = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
            # A rule that grows or falls with the counts moves the weight outward.
            terms = weights * means.max(axis=(1, 2))
            ends = terms[:, -1] + (terms[:, 0] if counts[0] else 0)
            if np.all(ends <= 1e-11 * terms.sum(axis=1)):
                return np.tensordot(weights, means, 1)
            reach *= 1.5
        raise InputError(
            f"The flip rule {self._rule} grows too fast with the counts to be averaged "
            f"at the density {totals.max():.4g}."
        )

    def _given(self, counts: Indices, grid: Grid) -> Floats:
        """The mean rates with so many other particles on the site, as [count, share, split]."""
        # First with `both` of them in the two states.
        by_pair = np.zeros((len(counts), 1 if grid.two_states else counts[-1] + 1, grid.size))
        for both, weights in enumerate(_binomials(counts[-1], grid.splits)):
            rows = np.flatnonzero(counts == both if grid.two_states else counts >= both)
            if len(rows):
                own = np.arange(both + 1.0)
                rates = checked_rates(self._rule, own + 1, both - own, counts[rows, None] + 1.0)
                by_pair[rows, 0 if grid.two_states else both] = rates @ weights
        if grid.two_states:
            return by_pair
        row_of = {count: row for row, count in enumerate(counts)}
        return np.array(
            [
                weights.T @ by_pair[row_of[count], : count + 1]
                for count, weights in enumerate(_binomials(counts[-1], grid.shares))
                if count in row_of
            ]
        )


def _binomials(most: int, chances: Floats) -> Iterator[Floats]:
    """The distributions for 0 to `most` trials, as [successes, chance]. Each overwrites the last."""
    weights = np.zeros((most + 2, len(chances)))
    weights[0] = 1
    for trials in range(most + 1):
        current = weights[: trials + 1]
        if trials % 8 == 7:
            current[current < 1e-200] = 0  # before they turn subnormal, which is slow
        yield current
        successes = current * chances
        current -= successes
        weights[1 : trials + 2] += successes


@cache
def _log_factorials() -> Floats:
    return np.array([math.lgamma(n + 1) for n in range(_MOST_PARTICLES + 16)])
