"""Polynomials of share = (own + other) / total and contrast = (own - other) / total.

They live on the triangle |contrast| <= share <= 1, and are even in the contrast:

    phi_mj = share^2m T_2m(contrast / share) p_mj(share),

where T is Chebyshev's polynomial and p_mj the Jacobi polynomial that makes them orthogonal. As
true polynomials they need no division, and go on smoothly to slightly negative densities.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats


class Grid(NamedTuple):
    """Gauss's nodes for degrees below `size`, which is even. Two states have the whole share."""

    size: int
    two_states: bool

    @property
    def shares(self) -> Floats:
        return np.ones(1) if self.two_states else self.splits

    @property
    def splits(self) -> Floats:
        """own / (own + other)"""
        return (1 + chebyshev_nodes(self.size)) / 2


def chebyshev_nodes(count: int) -> Floats:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


@cache
def chebyshev_transform(count: int) -> Floats:
    """From values at the nodes to coefficients."""
    orders = np.arange(count)[:, None]
    return np.cos(np.pi * orders * (np.arange(count) + 0.5) / count) * (2 - (orders == 0)) / count


def expand(values: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Coefficients [..., m, j] from values [..., share, split], and how great each phi_mj gets."""
    projectors, heights = _projectors(grid)
    by_row = values @ chebyshev_transform(grid.size)[::2].T
    rows = np.moveaxis(by_row, -1, 0).reshape(len(heights), -1, len(grid.shares)) @ projectors
    return np.moveaxis(rows, 0, 1).reshape(*values.shape[:-2], *heights.shape), heights


def columns(share: Any, square: Any, heights: list[int]) -> Iterator[Any]:
    """phi_mj as [m, point], for one j after another, with m below `heights[j]`.

    `square` is that of the contrast.
    """
    slope, offset = recurrence(heights[0], len(heights))[..., None]
    rows = [np.ones_like(share + square), 2 * square - share * share]
    twice, fourth = 2 * rows[1], share**4
    while len(rows) < heights[0]:
        rows.append(twice * rows[-1] - fourth * rows[-2])
    column = np.array(rows)
    last = np.zeros_like(column)
    for j, m in enumerate(heights):
        yield column[:m]
        factor = slope[:m, j] * share + offset[:m, j]
        last, column = column, factor * column[:m] - last[:m]


@cache
def recurrence(rows: int, length: int) -> Floats:
    """Of phi_m,j+1 = (slope share + offset) phi_mj - phi_m,j-1: the two, as [m, j]."""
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
def _projectors(grid: Grid) -> tuple[Floats, Floats]:
    """[m, share, j], which is zero for degrees that the grid cannot resolve, and the heights."""
    rows, length = grid.size // 2, len(grid.shares)
    basis = np.stack(list(columns(grid.shares, grid.shares**2, [rows] * length)), axis=-1)
    resolved = 2 * np.arange(rows)[:, None, None] + np.arange(length) < grid.size
    basis = np.where(resolved, basis, 0)
    norms = np.where(resolved, (basis**2).sum(axis=1, keepdims=True), 1)
    return basis / norms, np.abs(basis).max(axis=1)
