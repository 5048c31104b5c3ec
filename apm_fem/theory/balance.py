"""The ordered states of a flip law without a field, whatever its form.

In a state of magnetisation M = m / rho one state holds the majority, and the others are equally
filled. Its balance is the net flow into the majority from one of them, over m. Order grows where the
balance is positive, so the ordered states are its zeros, and the gas is unstable if it is positive at
M = 0.
"""

import math
from bisect import bisect_left
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import InputError
from apm_fem.model.flips import PoissonFlips
from apm_fem.model.flips.traced import TracedLaw
from apm_fem.model.parameters import Model, law_of
from apm_fem.theory.roots import Range, Zeros, positive_ranges, summit, zeros

DENSITIES = np.geomspace(1e-9, 1e15, 97)
"""Where laws are searched. The last stands for an infinite density."""

NOISE = 1e-12
"""Rounding can give a smaller balance either sign."""

_CORE = np.array([-5, -3, -1, 1, 3, 5])
_CORE_FIT = np.linalg.inv(np.vander(_CORE, increasing=True))


class Balance:
    def __init__(self, law: TracedLaw | PoissonFlips) -> None:
        self._law, self._q = law, law.q

    def __call__(self, M: Any, density: Any) -> Floats:
        M, density = np.broadcast_arrays(M, density)
        values = self._quotient(M, density)
        # Around M = 0 the quotient is rounding over rounding, so it is interpolated.
        width = 1e-3 / self._q
        inside = np.abs(M) < width
        if inside.any():
            series = self._quotient(width * _CORE, density[inside][:, None])
            powers = np.vander(M[inside] / width, len(_CORE), increasing=True)
            with np.errstate(all="ignore"):
                values[inside] = (series @ _CORE_FIT.T * powers).sum(axis=1)
        return values

    def ordered(self, densities: Floats) -> Zeros:
        """Every ordered state, in a row for each density. A falling zero attracts."""
        values = self(self._grid, densities[:, None])
        return zeros(lambda M, rows: self(M, densities[rows]), self._grid, values)

    def liquid(self, densities: Floats) -> Floats:
        """The greatest M that attracts, or NaN."""
        states, M = self.ordered(densities), np.full(len(densities), np.nan)
        chosen = states.falling & (states.places > 0)
        np.fmax.at(M, states.rows[chosen], states.places[chosen])
        return M

    def liquid_near(self, densities: Floats, M: Floats) -> Floats:
        """`liquid`, faster, by Newton's method from a little above it."""
        for _ in range(8):
            balance = self._quotient(M + 1e-30j, densities)
            step = 1e-30 * balance.real / np.where(balance.imag < 0, balance.imag, np.nan)
            M = M - step
            if (np.abs(step) < 1e-9 * M).all():
                return M
        return self.liquid(densities)

    def peak(self, densities: Floats) -> Floats:
        """The greatest balance over M >= 0."""
        grid = np.r_[0, self._grid[self._grid > 0]]
        best = np.fmax(self(grid, densities[:, None]), -np.inf).argmax(axis=1)
        low, high = (grid[(best + side).clip(0, len(grid) - 1)] for side in (-1, 1))
        return summit(lambda M: self(M, densities[:, None]), low, high)[1]

    @cached_property
    def densities(self) -> Floats:
        """Those of `DENSITIES` that a search may use. A cold tabulated law refuses the highest."""

        def is_refused(density: float) -> bool:
            try:
                self._quotient(0.5, density)
            except InputError:
                return True
            return False

        offered = DENSITIES[: np.searchsorted(DENSITIES, 1.01 * self._law.searchable_density)]
        if not is_refused(offered[-1]):
            return offered
        self._quotient(0.5, offered[0])  # If it refuses all, let it say why.
        return offered[: bisect_left(offered.tolist(), True, key=is_refused)]

    @property
    def limit_text(self) -> str:
        """What to add to a statement about every density."""
        is_whole = len(self.densities) == len(DENSITIES)
        return "" if is_whole else f" (searched up to the density {self.densities[-1]:.4g})"

    @cached_property
    def highest(self) -> float:
        """The greatest balance at any density."""
        best = int(np.fmax(self._peaks, -np.inf).argmax())
        # A balance that only levels off has no summit to climb.
        if best == 0 or self._peaks[best] < self._peaks[-1] + NOISE:
            return float(self._peaks[best])
        low, high = self.densities[[best - 1]], self.densities[[best + 1]]
        return float(summit(lambda rows: self.peak(rows[0])[None], low, high)[1][0])

    @cached_property
    def ordered_ranges(self) -> list[Range]:
        """The densities at which some order grows."""
        return positive_ranges(self.peak, self.densities, self._peaks, NOISE)

    @cached_property
    def unstable_gas_ranges(self) -> list[Range]:
        return positive_ranges(lambda densities: self(0.0, densities), self.densities, noise=NOISE)

    @cached_property
    def is_scale_free(self) -> bool:
        """Whether the flips see only the states' shares, and not the density."""
        values = self(self._grid, self.densities[::8, None])
        return bool(np.allclose(values, values[-1], atol=1e-9 * np.abs(values[-1]).max()))

    @cached_property
    def _peaks(self) -> Floats:
        return self.peak(self.densities)

    @cached_property
    def _grid(self) -> Floats:
        """The M of positive densities, and beyond as far as the law drives a state negative."""
        ends, has_rates = [], isinstance(self._law, PoissonFlips)  # which keep densities positive
        for end in (-1 / (self._q - 1), 1.0):
            step = 1e-3
            while not has_rates and step < 1e2 and (self(end, DENSITIES[::4]) > 0).any():
                end, step = end * (1 + step), 2 * step
            ends.append(math.asinh(self._q * end))
        # A large q has its features at M of the order of 1 / q.
        count = 2 * math.ceil(max(32, 8 * (ends[1] - ends[0])))
        return np.sinh(np.linspace(ends[0], ends[1], count)) / self._q

    def _quotient(self, M: Any, density: Any) -> Floats:
        other = density * (1 - M) / self._q
        own = other + density * M
        with np.errstate(all="ignore"):
            return np.array(self._law.flow(own, other, density, 0.0) / (own - other))


def balance_of(model: Model) -> Balance:
    return _balance(law_of(model))


_balance = lru_cache(maxsize=256)(Balance)
