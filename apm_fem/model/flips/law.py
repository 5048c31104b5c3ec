"""What a flip law is: the symmetric K in the net flow gamma K (rho_s - rho_t) from t to s."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar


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
