"""This module averages any rate over Poisson counts, if it depends on at most four sums of counts.

A sum of independent Poisson counts is Poisson too, so the mean rate is a smooth function of at most
four densities. Their space is divided into cells, whose width grows like the counts' standard
deviation. When a cell is first needed, the rate is summed over all likely counts, and a Chebyshev
series is fitted to it. fem/kernels/law_system.h evaluates the same series.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from apm_fem.arrays import Floats
from apm_fem.errors import InputError, require
from apm_fem.model.formula import Formula
from apm_fem.model.poisson_average import chebyshev_nodes, chebyshev_transform, log_factorials

MAX_GROUPS = 4
CELLS, CELL_WIDTH = 48, 0.4  # along each axis, on which the cells are even in sqrt(1 + density)
LEAST_DENSITY = -0.1  # A numerical error may go below zero. Beyond this the rate is held constant.
ORDERS = (12, 20)  # the numbers of Chebyshev terms to try
_TOLERANCE = 1e-9
_MAX_SITES = 30_000_000  # in the sum for one cell


def _edge(cell: Any) -> Any:
    return (1 + CELL_WIDTH * cell) ** 2 - 1


class PoissonCells:
    """`PoissonCells` gives the mean of one flip's rate, whose `name` is used in messages."""

    def __init__(self, rate: Formula, source: int, groups: list[list[int]], name: str) -> None:
        self._rate, self._source, self.groups, self._name = rate, source, groups, name
        self._series: dict[tuple[int, ...], Floats] = {}

    def __call__(self, densities: Any) -> Any:
        """Return the mean rate at `densities` of shape (points, states), which may be complex."""
        sums = np.column_stack([densities[:, group].sum(axis=1) for group in self.groups])
        sums = np.where(sums.real < LEAST_DENSITY, LEAST_DENSITY, sums)
        finite = np.flatnonzero(np.isfinite(sums).all(axis=1))
        cells = np.maximum(np.sqrt(1 + sums[finite].real) - 1, 0) // CELL_WIDTH
        rates = np.full(len(sums), np.nan, sums.dtype)
        for cell in np.unique(cells, axis=0):
            at, series = finite[(cells == cell).all(axis=1)], self.series(tuple(map(int, cell)))
            places = 2 * (sums[at] - _edge(cell)) / (_edge(cell + 1) - _edge(cell)) - 1
            terms = [chebvander(x, order - 1) for x, order in zip(places.T, series.shape)]
            partial = np.tensordot(terms[0], series, 1)
            rates[at] = reduce(lambda a, b: np.einsum("pk...,pk->p...", a, b), terms[1:], partial)
        return rates

    def series(self, cell: tuple[int, ...]) -> Floats:
        """Return the Chebyshev coefficients in a cell, with an axis for each group of states."""
        if cell not in self._series:
            self._series[cell] = self._fit(cell)
        return self._series[cell]

    def _fit(self, cell: tuple[int, ...]) -> Floats:
        for order in ORDERS:
            reach = 6.5
            while (series := self._summed(cell, order, reach)) is None:
                reach *= 1.5
            kept = np.argwhere(np.abs(series) > _TOLERANCE * max(np.abs(series).max(), 1e-3))
            lengths = kept.max(axis=0, initial=0) + 1
            if lengths.max() < order:
                return series[tuple(map(slice, lengths))].copy()
        raise InputError(self._refusal(cell, "the rate varies too quickly"))

    def _summed(self, cell: tuple[int, ...], order: int, reach: float) -> Floats | None:
        """Sum over counts within `reach` standard deviations. Return None if that is too few."""
        counts, matrices = [], []
        for index in cell:
            low, high = _edge(index), _edge(index + 1)
            first, last = max(low - reach * math.sqrt(low), 0), high + reach * (math.sqrt(high) + 1)
            n = np.arange(int(first), int(last) + 1)
            means = (low + (high - low) * (1 + chebyshev_nodes(order)) / 2)[:, None]
            require(index < CELLS and last < 4000, self._refusal(cell, "that is too dense"))
            weights = np.exp(n * np.log(means) - means - log_factorials()[n])
            counts.append(n)
            # The last two rows give the mean, and what the greatest count contributes to it.
            tail = weights[0] * (n == n[-1])
            matrices.append(np.vstack([chebyshev_transform(order) @ weights, weights[0], tail]))
        require(
            math.prod(map(len, counts)) <= _MAX_SITES, self._refusal(cell, "the sum is too long")
        )
        # Taking one count of the first group at a time bounds the memory.
        slices = []
        for first in np.array_split(counts[0], len(counts[0]) if len(cell) > 3 else 1):
            values = self._rates_on(np.ix_(first, *counts[1:]))
            for matrix in matrices[1:]:
                values = np.tensordot(values, matrix, (1, 1))
            slices.append(values)
        sums = np.tensordot(matrices[0], np.concatenate(slices), 1)
        mean_and_tails = sums[(slice(order, None),) * len(cell)].ravel()
        if mean_and_tails[1:].sum() > 0.1 * _TOLERANCE * max(mean_and_tails[0], 1e-3):
            return None
        return sums[(slice(order),) * len(cell)]

    def _rates_on(self, group_counts: tuple[Any, ...]) -> Floats:
        """Return the rate on sites with these counts of other particles, and check it."""
        counts: list[Any] = [0.0] * len(self._rate.arguments)
        for group, count in zip(self.groups, group_counts):
            counts[self._source if self._source in group else group[0]] = 1.0 * count
        counts[self._source] = counts[self._source] + 1
        rates, *counts = np.broadcast_arrays(self._rate(*counts), *counts)
        if not (rates.min() >= 0 and rates.max() < np.inf):
            bad = np.argmin((rates >= 0) & (rates < np.inf))
            raise InputError(
                f"The flip {self._name} has the rate {rates.flat[bad]:g} on a site with the counts "
                f"{[int(x.flat[bad]) for x in counts]}. A rate must be finite and 0 or more."
            )
        return rates

    def _refusal(self, cell: tuple[int, ...], reason: str) -> str:
        densities = ", ".join(f"{_edge(index + 0.5):.3g}" for index in cell)
        return (
            f"The flip law poisson cannot average the flip {self._name} near the densities "
            f"{densities}: {reason}. Use --flip-law mean-field, which is its limit at high density."
        )
