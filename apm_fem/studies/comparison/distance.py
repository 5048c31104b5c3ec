"""This module estimates from noisy replicas how far their mean is from given densities."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from apm_fem.arrays import Floats
from apm_fem.studies.comparison.verdict import SIGMAS

FEWEST_REPLICAS = 4
_MAX_BATCHES = 64


class Distance(NamedTuple):
    """A `Distance` is the root-mean-square difference between the replicas' mean and the equations.

    `square` has no bias, and so may be negative. `noise` is its standard error, if it has one.
    `loosest` is the mean's variance along a direction that stands out, such as a band's position.
    """

    square: float
    noise: float | None
    freedom: int
    loosest: float = 0.0

    @classmethod
    def of(cls, products: Floats) -> "Distance":
        """Estimate it from `overlaps`. Independent noise shows only on their diagonal."""
        count = len(products)
        pairs, sums = count * (count - 1), products.sum(axis=1) - products.diagonal()
        square = float(sums.sum() / pairs)
        if count < FEWEST_REPLICAS:
            return cls(square, None, count - 1)
        without_each = (sums.sum() - 2 * sums) / ((count - 1) * (count - 2))
        jackknife = (count - 1) * without_each.var()
        # Noise times noise is all that is left at distance 0, and the jackknife counts it twice.
        row_means = (sums - sums.sum() / (2 * count - 2)) / (count - 2)
        residues = (products - np.add.outer(row_means, row_means)) * (1 - np.eye(count))
        quadratic = 2 / pairs * np.sum(residues**2) / (count * (count - 3))
        # Noise in many directions has as many eigenvalues below zero as above.
        least, *_, greatest = np.linalg.eigvalsh(residues)
        noise = math.sqrt(max(jackknife - quadratic, quadratic))
        return cls(square, noise, count - 1, max(greatest + least, 0) / pairs)

    @property
    def value(self) -> float:
        return math.sqrt(max(self.square, 0))

    @property
    def error(self) -> float | None:
        low, high = self.bounds(1.0)
        return None if self.noise is None else (high - low) / 2

    def bounds(self, sigmas: float = SIGMAS) -> tuple[float, float]:
        """Return an interval that is as sure as that many standard deviations of a normal variable."""
        if self.noise is None:
            return 0.0, math.inf
        steps = float(stdtrit(self.freedom, ndtr(sigmas)))
        # A greater distance along a loose direction would have had a greater noise.
        high = self.value**2 + steps * self.noise + steps**2 * self.loosest
        return math.sqrt(max(self.square - steps * self.noise, 0)), math.sqrt(high)


def overlaps(replicas: list[Floats], expected: Floats) -> Floats:
    """Return the scalar products of the replicas' relative differences from `expected`.

    Many replicas are first averaged in batches.
    """
    batches = min(len(replicas), _MAX_BATCHES)
    gaps = np.array([np.mean(replicas[n::batches], axis=0) - expected for n in range(batches)])
    gaps = gaps.reshape(batches, -1)
    return gaps @ gaps.T / np.vdot(expected, expected)


def extreme(profiles: Floats, locate: Callable[[Floats], np.intp]) -> tuple[float, float]:
    """Return an extreme of the mean of periodic profiles, and its error.

    Picking the extreme would pick its noise too. So each half says where to look in the other.
    """
    halves = profiles[::2], profiles[1::2]
    noise = np.fft.rfft(profiles).var(axis=0, ddof=1)
    values: list[float] = []
    for guide, measured in (halves, halves[::-1]):
        waves = np.fft.rfft(guide.mean(axis=0))
        # Waves are kept as far as they hold more signal than noise.
        kept = np.cumsum(np.abs(waves) ** 2 - 2 * noise / len(guide)).argmax() + 1
        values += list(measured[:, locate(np.fft.irfft(waves[:kept], profiles.shape[1]))])
    return float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(len(values)))
