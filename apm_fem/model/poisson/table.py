"""The table: pieces of equal width in 1 / sqrt(1 + total), each made when it is first needed.

A piece expands two functions, to the degrees that they need there. With the one-way flows `gain`
into own and `loss` out of it, they are (gain - loss) / (own - other) and (gain + loss) / total.
fem/kernels/laws/poisson.h evaluates the same pieces.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from apm_fem.arrays import Floats
from apm_fem.errors import InputError, require
from apm_fem.model.poisson import triangle
from apm_fem.model.poisson.dense import LEAST_TOTAL, Dense
from apm_fem.model.poisson.sums import Sums
from apm_fem.model.poisson.triangle import Grid, chebyshev_nodes, chebyshev_transform
from apm_fem.model.rules import TracedRule

PIECES = 128
VACUUM = 1e-100  # stands in for a total density of 0 or less
_GREATEST_SUMMED = (PIECES / 3) ** 2 - 1
_NODE_COUNTS = (12, 24, 48)  # of densities in a piece
_SIZES = (24, 36, 54, 80, 110, 150, 200, 270, 360)
_TOLERANCE = 1e-11  # of a term, beside the rate between equal states
_ROUNDING = 1e-13  # of the sums, beside the greatest rate
_WIDEST_SPREAD = 1e7  # between those two rates


@dataclass(frozen=True, eq=False)
class Piece:
    """`coefficients` are [function, order in the density, m, j], for m below `heights[j]`."""

    coefficients: Floats
    heights: list[int]

    @cached_property
    def degree(self) -> int:
        return max(2 * (height - 1) + j for j, height in enumerate(self.heights))

    @property
    def margin(self) -> float:
        """A state's density may fall to minus this share of the total. Beyond it the polynomials
        would magnify their errors, so the functions keep the values that they have there."""
        return min(0.05, 9 / max(self.degree, 1) ** 2)


class Table:
    def __init__(self, rule: TracedRule) -> None:
        self._rule, self._sums = rule, Sums(rule)
        self._pieces: dict[int, Piece] = {}

    @property
    def greatest_density(self) -> float:
        return math.inf if self._dense else _GREATEST_SUMMED

    def __call__(self, own: Any, other: Any, total: Any, count: int) -> Any:
        """The first `count` of the two functions, along a new first axis. Complex steps pass."""
        own, other, total = np.broadcast_arrays(own, other, total)
        total = np.where(total.real <= VACUUM, VACUUM, total).ravel()
        share = np.ones(total.shape) if self._rule.q == 2 else (own + other).ravel() / total
        square, position = ((own - other).ravel() / total) ** 2, PIECES / np.sqrt(1 + total)
        indices = np.minimum(np.floor(position.real), PIECES - 1)
        values = np.full((count, len(total)), np.nan, square.dtype)
        for index in np.unique(indices[np.isfinite(indices)]):
            at, piece = np.flatnonzero(indices == index), self.piece(int(index))
            place = 2 * (position[at] - index) - 1
            values[:, at] = _evaluate(piece, count, share[at], square[at], place)
        return values.reshape(count, *own.shape)

    def piece(self, index: int) -> Piece:
        if index not in self._pieces:
            self._pieces[index] = self._make(index)
        return self._pieces[index]

    @cached_property
    def _dense(self) -> Dense | None:
        return Dense.if_valid(self._rule)

    def _make(self, index: int) -> Piece:
        """Refine in the density and on the triangle, until the last terms of both are negligible."""
        least, greatest = _totals(index, _NODE_COUNTS[0])[[0, -1]]
        dense = self._dense if least > LEAST_TOTAL else None
        rates = dense if dense and least > dense.least_total else self._sums
        subject = f"The flip law poisson cannot average the rule {self._rule}"
        require(
            rates is dense or greatest < _GREATEST_SUMMED,
            f"{subject} at densities above {_GREATEST_SUMMED:.0f}: there the rule must be free of "
            "comparisons, and tend smoothly to a function of own / total and other / total.",
        )
        # Counting smooths a kink over 1 / sqrt(total).
        least_size = 6 * math.sqrt(greatest) if self._rule.formula.branches else 0
        counts, sizes = list(_NODE_COUNTS), [size for size in _SIZES if size > least_size]
        while counts and sizes:
            grid = Grid(sizes[0], self._rule.q == 2)
            leaving = rates(_totals(index, counts[0]), grid)
            fastest = leaving.max()
            usual = max(leaving[..., grid.size // 2].max(), min(fastest, 1))
            require(
                fastest <= _WIDEST_SPREAD * usual,
                f"{subject} at beta J = {self._rule.beta_J:g}: near the density {least:.3g} its "
                f"rates span more than a factor {_WIDEST_SPREAD:g}. Lower beta or J.",
            )
            piece = _fit(leaving, grid, max(_TOLERANCE * usual, _ROUNDING * fastest))
            if piece.degree >= grid.size - 3:
                del sizes[0]
            elif piece.coefficients.shape[1] >= counts[0] - 1:
                del counts[0]
            else:
                return piece
        raise InputError(f"{subject} near the density {least:.3g}: it varies too quickly.")


@lru_cache(maxsize=8)
def table_of(rule: TracedRule) -> Table:
    return Table(rule)


def _totals(index: int, count: int) -> Floats:
    return (PIECES / (index + (1 + chebyshev_nodes(count)) / 2)) ** 2 - 1


def _fit(leaving: Floats, grid: Grid, tolerance: float) -> Piece:
    """From the mean rates at the nodes, without the terms below the tolerance."""
    loss = np.tensordot(chebyshev_transform(len(leaving)), leaving, 1) * grid.splits
    gain = loss[..., ::-1]
    functions = [(gain - loss) / (2 * grid.splits - 1), (gain + loss) * grid.shares[:, None]]
    coefficients, sizes = triangle.expand(np.array(functions), grid)
    _, orders, m, j = np.nonzero(np.abs(coefficients) * sizes > tolerance)
    heights = [int(m[j >= column].max(initial=0)) + 1 for column in range(j.max(initial=0) + 1)]
    kept = coefficients[:, : orders.max(initial=0) + 1, : heights[0], : len(heights)]
    return Piece(kept.copy(), heights)


def _evaluate(piece: Piece, count: int, share: Any, square: Any, place: Any) -> Any:
    margin, coefficients = piece.margin, piece.coefficients[:count]
    share = np.where(share.real < -margin, -margin, share)
    share = np.where(share.real > 1 + margin, 1 + margin, share)
    widest = (share + 2 * margin) ** 2
    square = np.where(square.real > widest.real, widest, square)
    series = sum(
        coefficients[..., : len(column), j] @ column
        for j, column in enumerate(triangle.columns(share, square, piece.heights))
    )
    return (series * chebvander(place, coefficients.shape[1] - 1).T).sum(axis=1)
