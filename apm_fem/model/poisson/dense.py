"""The average of a smooth rule at high density, up to infinity, where the sums would be too long.

Gauss-Charlier quadrature gives it at a few densities, and it is interpolated in 1 / (1 + total).
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from apm_fem.arrays import Floats
from apm_fem.model.poisson.triangle import Grid, chebyshev_nodes, chebyshev_transform
from apm_fem.model.rules import TracedRule

LEAST_TOTAL = 134.0
# From which density on, and with how many nodes of the quadrature and of the interpolation.
# Low temperatures need the later ones.
_EFFORTS = [(LEAST_TOTAL, 8, 8), (LEAST_TOTAL, 11, 10), (255.0, 12, 12), (255.0, 16, 16)]


class Dense:
    def __init__(self, rule: TracedRule, least_total: float, order: int, count: int) -> None:
        self._rule, self.least_total, self._order, self._count = rule, least_total, order, count
        self._series: dict[Grid, Floats] = {}

    @classmethod
    def if_valid(cls, rule: TracedRule) -> "Dense | None":
        """Its series must have converged, and meet a finer quadrature at the least density."""
        if rule.formula.branches:
            return None
        grid = Grid(8, rule.q == 2)
        for least_total, order, count in _EFFORTS:
            dense = cls(rule, least_total, order, count)
            finer = _quadrature(rule, least_total, grid, order + 5)
            with np.errstate(all="ignore"):
                errors = dense(np.array([least_total]), grid)[0] - finer, dense._series[grid][-1]
                if np.all(np.abs(errors) <= 1e-10 * (finer + min(finer.max(), 1))):
                    return dense
        return None

    def __call__(self, totals: Floats, grid: Grid) -> Floats:
        """The mean rates, as [total, share, split]."""
        scale = 2 * (1 + self.least_total)
        if grid not in self._series:
            nodes = scale / (1 + chebyshev_nodes(self._count)) - 1
            values = [_quadrature(self._rule, total, grid, self._order) for total in nodes]
            self._series[grid] = np.tensordot(chebyshev_transform(self._count), values, 1)
        terms = chebvander(scale / (1 + totals) - 1, self._count - 1)
        return np.tensordot(terms, self._series[grid], 1)


def _quadrature(rule: TracedRule, total: float, grid: Grid, order: int) -> Floats:
    (own, own_weights), (rest, rest_weights) = _charlier_rules(total, grid, order)
    # Axes: share, split, and the nodes for own, other and the rest.
    first, second = own[..., None, None] + 1, own[:, ::-1, None, :, None]
    site = first + second + rest[:, None, None, None, :]
    rates = np.broadcast_to(rule.formula(first, second, site), site.shape)
    with np.errstate(all="ignore"):
        rates = rates.reshape(len(rest), -1, rest.shape[1]) @ rest_weights[..., None]
        rates = rates.reshape(site.shape[:-1])
        return np.einsum("swij,swi,swj->sw", rates, own_weights, own_weights[:, ::-1])


@lru_cache(maxsize=128)
def _charlier_rules(total: float, grid: Grid, order: int) -> tuple[tuple[Floats, Floats], ...]:
    """For one state, whose mirror image is the other's, and for the rest."""
    own = _charlier(total * grid.shares[:, None] * grid.splits, order)
    return own, _charlier(total * (1 - grid.shares), 1 if grid.two_states else order)


def _charlier(means: Floats, order: int) -> tuple[Floats, Floats]:
    """Gauss's nodes and weights for Poisson distributions, by Golub and Welsch."""
    k = np.arange(order)
    matrices = np.diag(k) + np.sqrt(means)[..., None, None] * np.diag(np.sqrt(k[1:]), -1)
    offsets, vectors = np.linalg.eigh(matrices)
    return np.maximum(means[..., None] + offsets, 0), vectors[..., 0, :] ** 2
