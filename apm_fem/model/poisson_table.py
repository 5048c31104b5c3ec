"""This module tabulates the flows of the poisson law as piecewise polynomials.

With the one-way flows `gain` into a state and `loss` out of it, the table holds two functions:
(gain - loss) / (own - other) and (gain + loss) / total. Its pieces have equal widths in
1 / sqrt(1 + total). Each is made when it is first needed, with the degrees that are needed there.
fem/kernels/law_poisson.h evaluates the same pieces.

Within a piece the functions are Chebyshev series in the density, and polynomials in the pair
fraction f = (own + other) / total and the contrast c = (own - other) / total. On the triangle |c|
<= f <= 1 the basis is

    phi_mj = f^2m T_2m(c / f) p_mj(f),

where T is a Chebyshev polynomial and p_mj is the Jacobi polynomial that makes the basis orthogonal.
These are true polynomials, even in c. They need no division, and continue smoothly to slightly
negative densities.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from apm_fem.arrays import Floats
from apm_fem.errors import InputError, require
from apm_fem.model.poisson_average import (
    LEAST_QUADRATURE_DENSITY,
    CharlierQuadrature,
    DirectSummation,
    TriangleNodes,
    chebyshev_nodes,
    chebyshev_transform,
)
from apm_fem.model.rules import TracedRule

PIECES = 128
VACUUM = 1e-100  # stands in for a total density of 0 or less
_GREATEST_SUMMED = (PIECES / 3) ** 2 - 1
_NODE_COUNTS = (12, 24, 48)  # the numbers of densities to try in a piece
_SIZES = (24, 36, 54, 80, 110, 150, 200, 270, 360)  # the sizes of `TriangleNodes` to try
_TOLERANCE = 1e-11  # the least term to keep, relative to the rate between equal states
_ROUNDING = 1e-13  # the rounding error of the sums, relative to the greatest rate
_WIDEST_SPREAD = 1e7  # the greatest ratio of those two rates
_DROPPED_TERMS = 100  # the sum of the terms that are dropped, in units of the least one kept


@dataclass(frozen=True, eq=False)
class PolynomialPiece:
    """A `PolynomialPiece` holds the expansion of both functions on one interval of the density.

    The axes of `coefficients` are the function, the order in the density, m and j. Only the terms
    with m below `heights[j]` are used. The terms that were dropped are each below `tolerance`.
    """

    coefficients: Floats
    heights: list[int]
    tolerance: float

    @cached_property
    def degree(self) -> int:
        return max(2 * (height - 1) + j for j, height in enumerate(self.heights))

    @property
    def margin(self) -> float:
        """Return how far below zero a state's density may fall, as a fraction of the total.

        Beyond this the polynomials would magnify their errors, so the functions are held constant.
        """
        return min(0.05, 9 / max(self.degree, 1) ** 2)


class PoissonTable:
    """A `PoissonTable` evaluates the Poisson average of one rule, and builds pieces on demand."""

    def __init__(self, rule: TracedRule) -> None:
        self._rule, self._sums = rule, DirectSummation(rule)
        self._pieces: dict[int, PolynomialPiece] = {}

    @property
    def greatest_density(self) -> float:
        """Return the greatest total density at which this rule can be averaged."""
        return math.inf if self._quadrature else _GREATEST_SUMMED

    def __call__(self, own: Any, other: Any, total: Any, count: int) -> Any:
        """Return the first `count` of the two functions, stacked along a new first axis.

        The densities may be complex, for derivatives by the complex-step method.
        """
        own, other, total = np.broadcast_arrays(own, other, total)
        total = np.where(total.real <= VACUUM, VACUUM, total).ravel()
        pair_fraction = np.ones(total.shape) if self._rule.q == 2 else (own + other).ravel() / total
        square, position = ((own - other).ravel() / total) ** 2, PIECES / np.sqrt(1 + total)
        indices = np.minimum(np.floor(position.real), PIECES - 1)
        values = np.full((count, len(total)), np.nan, square.dtype)
        for index in np.unique(indices[np.isfinite(indices)]):
            at, piece = np.flatnonzero(indices == index), self.piece(int(index))
            coordinate = 2 * (position[at] - index) - 1
            values[:, at] = _evaluate(piece, count, pair_fraction[at], square[at], coordinate)
        return values.reshape(count, *own.shape)

    def error(self, totals: Floats) -> Floats:
        """Return a generous estimate of both functions' absolute error at each total density."""
        indices = np.minimum(PIECES / np.sqrt(1 + totals), PIECES - 1).astype(int)
        tolerances = [self.piece(index).tolerance for index in indices.ravel().tolist()]
        return _DROPPED_TERMS * np.reshape(tolerances, indices.shape)

    def piece(self, index: int) -> PolynomialPiece:
        if index not in self._pieces:
            self._pieces[index] = self._make_piece(index)
        return self._pieces[index]

    @cached_property
    def _quadrature(self) -> CharlierQuadrature | None:
        return CharlierQuadrature.if_valid(self._rule)

    def _make_piece(self, index: int) -> PolynomialPiece:
        """Refine in the density and on the triangle until the last terms of both are negligible."""
        least, greatest = _totals(index, _NODE_COUNTS[0])[[0, -1]]
        quadrature = self._quadrature if least > LEAST_QUADRATURE_DENSITY else None
        rates = quadrature if quadrature and least > quadrature.least_total else self._sums
        subject = f"The flip law poisson cannot average the rule {self._rule}"
        require(
            rates is quadrature or greatest < _GREATEST_SUMMED,
            f"{subject} at densities above {_GREATEST_SUMMED:.0f}: there the rule must be free of "
            "comparisons, and tend smoothly to a function of own / total and other / total.",
        )
        # The random counts smooth a kink of the rule only over a width of 1 / sqrt(total).
        least_size = 6 * math.sqrt(greatest) if self._rule.formula.branches else 0
        counts, sizes = list(_NODE_COUNTS), [size for size in _SIZES if size > least_size]
        while counts and sizes:
            nodes = TriangleNodes(sizes[0], self._rule.q == 2)
            leaving = rates(_totals(index, counts[0]), nodes)
            fastest = leaving.max()
            usual = max(leaving[..., nodes.size // 2].max(), min(fastest, 1))
            require(
                fastest <= _WIDEST_SPREAD * usual,
                f"{subject} at beta J = {self._rule.beta_J:g}: near the density {least:.3g} its "
                f"rates span more than a factor {_WIDEST_SPREAD:g}. Lower beta or J.",
            )
            piece = _fit(leaving, nodes, max(_TOLERANCE * usual, _ROUNDING * fastest))
            if piece.degree >= nodes.size - 3:
                del sizes[0]
            elif piece.coefficients.shape[1] >= counts[0] - 1:
                del counts[0]
            else:
                return piece
        raise InputError(f"{subject} near the density {least:.3g}: it varies too quickly.")


@lru_cache(maxsize=8)
def table_of(rule: TracedRule) -> PoissonTable:
    return PoissonTable(rule)


def _totals(index: int, count: int) -> Floats:
    """Return the total densities at `count` Chebyshev nodes of a piece, in rising order."""
    return (PIECES / (index + (1 + chebyshev_nodes(count)) / 2)) ** 2 - 1


def _fit(leaving: Floats, nodes: TriangleNodes, tolerance: float) -> PolynomialPiece:
    """Fit a piece to the mean rates at its nodes, and drop the terms below the tolerance."""
    loss = np.tensordot(chebyshev_transform(len(leaving)), leaving, 1) * nodes.splits
    gain = loss[..., ::-1]
    functions = [
        (gain - loss) / (2 * nodes.splits - 1),
        (gain + loss) * nodes.pair_fractions[:, None],
    ]
    coefficients, sizes = _expand(np.array(functions), nodes)
    _, orders, m, j = np.nonzero(np.abs(coefficients) * sizes > tolerance)
    heights = [int(m[j >= column].max(initial=0)) + 1 for column in range(j.max(initial=0) + 1)]
    kept = coefficients[:, : orders.max(initial=0) + 1, : heights[0], : len(heights)]
    return PolynomialPiece(kept.copy(), heights, tolerance)


def _evaluate(
    piece: PolynomialPiece, count: int, pair_fraction: Any, square: Any, coordinate: Any
) -> Any:
    """Evaluate a piece at points given by f, c^2 and the density's coordinate in [-1, 1]."""
    margin, coefficients = piece.margin, piece.coefficients[:count]
    pair_fraction = np.where(pair_fraction.real < -margin, -margin, pair_fraction)
    pair_fraction = np.where(pair_fraction.real > 1 + margin, 1 + margin, pair_fraction)
    widest = (pair_fraction + 2 * margin) ** 2
    square = np.where(square.real > widest.real, widest, square)
    series = sum(
        coefficients[..., : len(column), j] @ column
        for j, column in enumerate(_basis_columns(pair_fraction, square, piece.heights))
    )
    return (series * chebvander(coordinate, coefficients.shape[1] - 1).T).sum(axis=1)


def _expand(values: Floats, nodes: TriangleNodes) -> tuple[Floats, Floats]:
    """Return the coefficients of an expansion in phi_mj, and the maximum of each |phi_mj|.

    `values` has the shape (..., pair fractions, splits), and the coefficients (..., m, j).
    """
    projectors, maxima = _projectors(nodes)
    by_row = values @ chebyshev_transform(nodes.size)[::2].T
    rows = (
        np.moveaxis(by_row, -1, 0).reshape(len(maxima), -1, len(nodes.pair_fractions)) @ projectors
    )
    return np.moveaxis(rows, 0, 1).reshape(*values.shape[:-2], *maxima.shape), maxima


def _basis_columns(pair_fraction: Any, square: Any, heights: list[int]) -> Iterator[Any]:
    """Yield phi_mj for each j in turn, with the shape (heights[j], points).

    `square` is the square of the contrast.
    """
    slope, offset = recurrence(heights[0], len(heights))[..., None]
    rows = [np.ones_like(pair_fraction + square), 2 * square - pair_fraction * pair_fraction]
    twice, fourth = 2 * rows[1], pair_fraction**4
    while len(rows) < heights[0]:
        rows.append(twice * rows[-1] - fourth * rows[-2])
    column = np.array(rows)
    last = np.zeros_like(column)
    for j, m in enumerate(heights):
        yield column[:m]
        factor = slope[:m, j] * pair_fraction + offset[:m, j]
        last, column = column, factor * column[:m] - last[:m]


@cache
def recurrence(rows: int, length: int) -> Floats:
    """Return the slopes and the offsets of the recurrence in j, of shape (2, rows, length).

    The recurrence is phi_m,j+1 = (slope f + offset) phi_mj - phi_m,j-1.
    """
    j, beta = np.arange(length + 1), 4 * np.arange(rows)[:, None] - 0.5
    n = 2 * j + beta - 0.5
    centres = (beta**2 - 0.25) / (n * (n + 2))
    with np.errstate(invalid="ignore"):
        links = np.sqrt(4 * j * (j - 0.5) * (j + beta) * (j + beta - 0.5) / (n**2 * (n**2 - 1)))
    links[0, 1] = np.sqrt(0.5)  # where the formula is 0 / 0
    # The orthonormal polynomials are rescaled, which saves a multiplication in each step.
    scales = np.ones(n.shape)
    for k in range(1, length):
        scales[:, k + 1] = scales[:, k - 1] * links[:, k + 1] / links[:, k]
    factors = scales[:, 1:] / (scales[:, :-1] * links[:, 1:])
    return np.array([2 * factors, -(1 + centres[:, :-1]) * factors])


@cache
def _projectors(nodes: TriangleNodes) -> tuple[Floats, Floats]:
    """Return the projection onto the basis, and the maximum of each |phi_mj|.

    The projection has the shape (m, pair fractions, j). It is zero for the degrees that the nodes
    cannot resolve.
    """
    rows, length = nodes.size // 2, len(nodes.pair_fractions)
    basis = np.stack(
        list(_basis_columns(nodes.pair_fractions, nodes.pair_fractions**2, [rows] * length)),
        axis=-1,
    )
    resolved = 2 * np.arange(rows)[:, None, None] + np.arange(length) < nodes.size
    basis = np.where(resolved, basis, 0)
    norms = np.where(resolved, (basis**2).sum(axis=1, keepdims=True), 1)
    return basis / norms, np.abs(basis).max(axis=1)
