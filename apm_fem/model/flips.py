"""Flip laws: how particles change state.

A law gives the symmetric coupling K in the net flow I = gamma K (rho_s - rho_t) from state t to
state s. Register it in `FLIP_LAWS`; the solvers and the theory take it from there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from apm_fem.errors import require


class FlipLaw(Protocol):
    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        """K from the densities of two states and the total density.

        Use arithmetic operators only: the arguments may be arrays or symbols to be compiled.
        """

    def ordered_magnetisations(self, density: float) -> tuple[float, float] | None:
        """The upper and lower M = m / rho at which K vanishes between majority and minority."""


@dataclass(frozen=True)
class CubicFlips:
    """The paper's refined mean-field law, expanded to third order in the magnetisation.

    K = q beta J (rho_s + rho_t) / rho - 1 - r / rho - alpha (rho_s - rho_t)^2 / rho^2
    """

    q: int
    beta_J: float
    r: float

    def __post_init__(self) -> None:
        require(
            self.beta_J < 1.5,
            f"beta J = {self.beta_J:g}, but the paper's flip law needs beta J < 3/2: beyond that its "
            "cubic term changes sign and the magnetisation grows without bound. Lower beta or J.",
        )

    @property
    def alpha(self) -> float:
        return (self.q * self.beta_J) ** 2 * (1 - 2 * self.beta_J / 3) / 2

    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        inverse = 1 / total
        contrast = (own - other) * inverse
        alignment = self.q * self.beta_J * (own + other)
        return (alignment - self.r) * inverse - 1 - self.alpha * contrast * contrast

    def ordered_magnetisations(self, density: float) -> tuple[float, float] | None:
        if self.beta_J == 0:
            return None
        centre = (self.q - 2) * self.beta_J / (2 * self.alpha)
        spread_squared = centre**2 + (2 * self.beta_J - 1 - self.r / density) / self.alpha
        if spread_squared <= 0:
            return None
        return centre + math.sqrt(spread_squared), centre - math.sqrt(spread_squared)


FLIP_LAWS: dict[str, Callable[[int, float, float], FlipLaw]] = {"paper": CubicFlips}
