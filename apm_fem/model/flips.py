"""Flip laws: how particles change state.

A law gives the symmetric coupling K in the net flow I = gamma K (rho_s - rho_t) from state t to
state s. Register it in `FLIP_LAWS`; the solvers and the theory take it from there.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from apm_fem.errors import require


@dataclass(frozen=True)
class FlipLaw(ABC):
    q: int
    beta_J: float
    r: float
    usual_r: ClassVar[float] = 1.0

    @abstractmethod
    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        """K from the densities of two states and the total density.

        Use arithmetic operators only: the arguments may be arrays, complex numbers, or symbols to
        be compiled. The theory assumes K = K0(own / total, other / total) - r / total.
        """

    def balance(self, M: Any, density: float) -> Any:
        """K between the majority and a minority of a state with the magnetisation M = m / rho."""
        minority = density * (1 - M) / self.q
        return self.coupling(minority + density * M, minority, density)

    def slope(self, M: float) -> float:
        """d balance / dM, by a complex step, which is exact to rounding."""
        return float(self.balance(M + 1e-30j, 1.0).imag / 1e-30)

    @cached_property
    def fold(self) -> float:
        """The M at which `balance` peaks."""
        return _first_sign_change(self.slope, 0.0, 1.0) if self.slope(0.0) > 1e-14 else 0.0

    def ordered_magnetisations(self, density: float) -> tuple[float, float] | None:
        """The upper and the lower M at which `balance` vanishes."""
        if self.balance(self.fold, density) <= 0:
            return None
        upper, lower = (
            _first_sign_change(lambda M: self.balance(M, density), self.fold, way)
            for way in (1, -1)
        )
        return upper, lower


class CubicFlips(FlipLaw):
    """The paper's refined mean-field law, expanded to third order in the magnetisation.

    K = q beta J (rho_s + rho_t) / rho - 1 - r / rho - alpha (rho_s - rho_t)^2 / rho^2
    """

    def __init__(self, q: int, beta_J: float, r: float) -> None:
        require(
            beta_J < 1.5,
            f"beta J = {beta_J:g}, but the paper's flip law needs beta J < 3/2: beyond that its "
            "cubic term changes sign and the magnetisation grows without bound. Lower beta or J.",
        )
        super().__init__(q, beta_J, r)
        self.alpha = (q * beta_J) ** 2 * (1 - 2 * beta_J / 3) / 2

    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        inverse = 1 / total
        contrast = (own - other) * inverse
        alignment = self.q * self.beta_J * (own + other)
        return (alignment - self.r) * inverse - 1 - self.alpha * contrast * contrast

    @cached_property
    def fold(self) -> float:
        return (self.q - 2) * self.beta_J / (2 * self.alpha) if self.alpha else 0.0

    def ordered_magnetisations(self, density: float) -> tuple[float, float] | None:
        peak = self.alpha * self.fold**2 + 2 * self.beta_J - 1 - self.r / density
        if peak <= 0:
            return None
        spread = math.sqrt(peak / self.alpha)
        return self.fold + spread, self.fold - spread


class ExponentialFlips(FlipLaw):
    """The lattice's rates in the mean field, unexpanded, which are its limit at high density.

    I = rho_t exp(u) - rho_s exp(-u) with u = q beta J (rho_s - rho_t) / rho, so that
    K = q beta J (rho_s + rho_t) / rho sinh(u) / u - cosh(u), less r / rho if r is given.
    """

    usual_r = 0.0

    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        inverse, alignment = 1 / total, self.q * self.beta_J
        # Series at a small fraction of u, then doubled: smooth at u = 0, and plain arithmetic.
        doublings = max(math.frexp(alignment)[1], 2) + 1
        small = alignment / 2**doublings * (own - other) * inverse
        square, sinh_ratio, cosh_excess = small * small, 1.0, 1.0
        for n in range(14, 0, -2):
            sinh_ratio = 1 + square * sinh_ratio * (1 / (n * (n + 1)))
            cosh_excess = 1 + square * cosh_excess * (1 / ((n + 1) * (n + 2)))
        cosh_excess = 0.5 * square * cosh_excess
        for _ in range(doublings):
            sinh_ratio = sinh_ratio * (1 + cosh_excess)
            cosh_excess = 2 * cosh_excess * (2 + cosh_excess)
        return (alignment * (own + other) * sinh_ratio - self.r) * inverse - 1 - cosh_excess


FLIP_LAWS: dict[str, type[FlipLaw]] = {"paper": CubicFlips, "exponential": ExponentialFlips}


def _first_sign_change(function: Callable[[float], float], start: float, way: float) -> float:
    """Where a function that is positive at `start` turns negative, going one way from there."""
    step = way / 64
    while function(start + step) > 0:
        start, step = start + step, 1.5 * step
    for _ in range(56):
        step /= 2
        if function(start + step) > 0:
            start += step
    return start
