"""This module averages a lattice rule over independent Poisson counts.

The rate at which a particle leaves the state `own` for the state `other` is the mean of
rule(i + 1, j, N + 1). Here i and j count the other particles in the two states, and N counts all
other particles on the site. The mean depends on three numbers: the total density, the pair fraction
(own + other) / total, and the split own / (own + other).

Two methods compute it at the nodes from which `poisson_table` fits its polynomials.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import InputError
from apm_fem.model.rules import TracedRule, checked_rates

_MAX_PARTICLES = 4000
_BATCH_SIZE = 96  # values of N that are averaged at once, which bounds the memory
# At high density it is enough to sum over every k-th N, if two coprime strides k agree.
_STRIDES = (23, 19, 17, 13, 11, 7, 5)
LEAST_QUADRATURE_DENSITY = 134.0
# Each entry gives the least density, and the numbers of nodes for the quadrature and for the
# interpolation. They are tried in turn, and low temperatures need the later ones.
_RESOLUTIONS = [
    (LEAST_QUADRATURE_DENSITY, 8, 8),
    (LEAST_QUADRATURE_DENSITY, 11, 10),
    (255.0, 12, 12),
    (255.0, 16, 16),
]


class TriangleNodes(NamedTuple):
    """These are Chebyshev nodes in the pair fraction and the split, for degrees below `size`.

    `size` is even. In a model with only two states the pair fraction is always 1.
    """

    size: int
    two_states: bool

    @property
    def pair_fractions(self) -> Floats:
        """Return the values of (own + other) / total."""
        return np.ones(1) if self.two_states else self.splits

    @property
    def splits(self) -> Floats:
        """Return the values of own / (own + other)."""
        return (1 + chebyshev_nodes(self.size)) / 2


def chebyshev_nodes(count: int) -> Floats:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


@cache
def chebyshev_transform(count: int) -> Floats:
    """Return the matrix that takes values at `chebyshev_nodes` to Chebyshev coefficients."""
    orders = np.arange(count)[:, None]
    return np.cos(np.pi * orders * (np.arange(count) + 0.5) / count) * (2 - (orders == 0)) / count


class DirectSummation:
    """This method sums over whole numbers of particles, and holds for any rule.

    Given the number N of other particles on a site, the counts are multinomial. The mean over them
    is computed once for each N, and then serves all densities.
    """

    def __init__(self, rule: TracedRule) -> None:
        self._rule = rule
        self._means: dict[TriangleNodes, dict[int, Floats]] = {}

    def __call__(self, totals: Floats, nodes: TriangleNodes) -> Floats:
        """Return the mean rates, of shape (totals, pair fractions, splits)."""
        strides = [stride for stride in _STRIDES if 1.7 * stride**2 < totals.min()]
        estimates = (self._sum_over_totals(totals, nodes, stride) for stride in strides)
        for coarse, fine in pairwise(estimates if len(strides) > 2 else []):
            if _is_negligible(coarse - fine, fine):
                return fine
        return self._sum_over_totals(totals, nodes, 1)

    def _sum_over_totals(self, totals: Floats, nodes: TriangleNodes, stride: int) -> Floats:
        """Sum over every `stride`-th N, widening the range until both tails are negligible."""
        reach, known = 7 * math.sqrt(totals.max()) + 8, self._means.setdefault(nodes, {})
        while totals.max() + reach < _MAX_PARTICLES:
            # The end is rounded up, so that a slowly rising density seldom asks for more.
            first, end = (
                int(max(totals.min() - reach, 0)),
                int(totals.max() + reach) // 16 * 16 + 16,
            )
            counts = np.arange(first - first % stride, end, stride)
            missing = [count for count in counts.tolist() if count not in known]
            for start in range(0, len(missing), _BATCH_SIZE):
                batch = missing[start : start + _BATCH_SIZE]
                known.update(zip(batch, self._means_given_total(np.array(batch), nodes)))
            means = np.array([known[count] for count in counts.tolist()])
            logs = counts * np.log(totals)[:, None] - totals[:, None] - log_factorials()[counts]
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

    def _means_given_total(self, counts: Indices, nodes: TriangleNodes) -> Floats:
        """Return the mean rates for each N in `counts`, of shape (N, pair fractions, splits)."""
        # First average over the split, given that `both` of the particles are in the two states.
        by_pair = np.zeros((len(counts), 1 if nodes.two_states else counts[-1] + 1, nodes.size))
        for both, weights in enumerate(_binomials(counts[-1], nodes.splits)):
            rows = np.flatnonzero(counts == both if nodes.two_states else counts >= both)
            if len(rows):
                own = np.arange(both + 1.0)
                rates = checked_rates(self._rule, own + 1, both - own, counts[rows, None] + 1.0)
                by_pair[rows, 0 if nodes.two_states else both] = rates @ weights
        if nodes.two_states:
            return by_pair
        row_of = {count: row for row, count in enumerate(counts)}
        return np.array(
            [
                weights.T @ by_pair[row_of[count], : count + 1]
                for count, weights in enumerate(_binomials(counts[-1], nodes.pair_fractions))
                if count in row_of
            ]
        )


def _is_negligible(errors: Any, rates: Floats) -> bool:
    return bool(np.all(np.abs(errors) <= 1e-10 * (rates + min(rates.max(), 1))))


def _binomials(max_trials: int, probabilities: Floats) -> Iterator[Floats]:
    """Yield the binomial distributions for 0 to `max_trials` trials.

    Each has the shape (trials + 1, probabilities), and overwrites the one before it.
    """
    weights = np.zeros((max_trials + 2, len(probabilities)))
    weights[0] = 1
    for trials in range(max_trials + 1):
        current = weights[: trials + 1]
        if trials % 8 == 7:
            current[current < 1e-200] = 0  # Subnormal numbers would be slow.
        yield current
        successes = current * probabilities
        current -= successes
        weights[1 : trials + 2] += successes


@cache
def log_factorials() -> Floats:
    return np.array([math.lgamma(n + 1) for n in range(_MAX_PARTICLES + 16)])


class CharlierQuadrature:
    """This method averages a smooth rule at high density, where the sums would be too long.

    Gauss-Charlier quadrature with `order` nodes gives the average at `count` densities. It is
    interpolated in 1 / (1 + total), from `least_total` up to an infinite density.
    """

    def __init__(self, rule: TracedRule, least_total: float, order: int, count: int) -> None:
        self._rule, self.least_total, self._order, self._count = rule, least_total, order, count
        self._series: dict[TriangleNodes, Floats] = {}

    @classmethod
    def if_valid(cls, rule: TracedRule) -> "CharlierQuadrature | None":
        """Return the cheapest quadrature that is accurate for this rule, or None if none is.

        Its series must have converged, and must agree with a finer quadrature at the least density.
        """
        if rule.formula.branches:
            return None
        nodes = TriangleNodes(8, rule.q == 2)
        for least_total, order, count in _RESOLUTIONS:
            quadrature = cls(rule, least_total, order, count)
            finer = _quadrature(rule, least_total, nodes, order + 5)
            with np.errstate(all="ignore"):
                errors = (
                    quadrature(np.array([least_total]), nodes)[0] - finer,
                    quadrature._series[nodes][-1],
                )
                if _is_negligible(errors, finer):
                    return quadrature
        return None

    def __call__(self, totals: Floats, nodes: TriangleNodes) -> Floats:
        """Return the mean rates, of shape (totals, pair fractions, splits)."""
        scale = 2 * (1 + self.least_total)
        if nodes not in self._series:
            densities = scale / (1 + chebyshev_nodes(self._count)) - 1
            values = [_quadrature(self._rule, total, nodes, self._order) for total in densities]
            self._series[nodes] = np.tensordot(chebyshev_transform(self._count), values, 1)
        terms = chebvander(scale / (1 + totals) - 1, self._count - 1)
        return np.tensordot(terms, self._series[nodes], 1)


def _quadrature(rule: TracedRule, total: float, nodes: TriangleNodes, order: int) -> Floats:
    (own, own_weights), (rest, rest_weights) = _charlier_rules(total, nodes, order)
    # The axes are the pair fraction, the split, and the Gauss nodes of own, other and the rest.
    first, second = own[..., None, None] + 1, own[:, ::-1, None, :, None]
    site = first + second + rest[:, None, None, None, :]
    rates = np.broadcast_to(rule.formula(first, second, site), site.shape)
    with np.errstate(all="ignore"):
        rates = rates.reshape(len(rest), -1, rest.shape[1]) @ rest_weights[..., None]
        rates = rates.reshape(site.shape[:-1])
        return np.einsum("swij,swi,swj->sw", rates, own_weights, own_weights[:, ::-1])


@lru_cache(maxsize=128)
def _charlier_rules(
    total: float, nodes: TriangleNodes, order: int
) -> tuple[tuple[Floats, Floats], ...]:
    """Return the Gauss nodes and weights for the count of `own`, and for the remaining states.

    Those for `other` are the ones for `own` with the splits reversed.
    """
    own = _charlier(total * nodes.pair_fractions[:, None] * nodes.splits, order)
    return own, _charlier(total * (1 - nodes.pair_fractions), 1 if nodes.two_states else order)


def _charlier(means: Floats, order: int) -> tuple[Floats, Floats]:
    """Return Gauss nodes and weights for Poisson distributions, by the Golub-Welsch method."""
    k = np.arange(order)
    matrices = np.diag(k) + np.sqrt(means)[..., None, None] * np.diag(np.sqrt(k[1:]), -1)
    offsets, vectors = np.linalg.eigh(matrices)
    return np.maximum(means[..., None] + offsets, 0), vectors[..., 0, :] ** 2
