from typing import Any

from apm_fem.errors import require
from apm_fem.model.flips.law import FlipLaw


def cubic_coefficient(q: int, beta_J: Any) -> Any:
    """The paper's alpha."""
    return (q * beta_J) ** 2 * (1 - 2 * beta_J / 3) / 2


class CubicFlips(FlipLaw):
    """The paper's refined mean-field law, expanded to third order in the magnetisation.

    K = q beta J (rho_s + rho_t) / rho - 1 - r / rho - alpha (rho_s - rho_t)^2 / rho^2
    """

    def __init__(self, q: int, beta_J: float, r: float) -> None:
        require(
            beta_J < 1.5,
            f"beta J = {beta_J}, but the paper's flip law needs beta J < 3/2: beyond that its "
            "cubic term changes sign and the magnetisation grows without bound. Lower beta or J.",
        )
        super().__init__(q, beta_J, r)
        self.alpha = cubic_coefficient(q, beta_J)

    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        inverse = 1 / total
        contrast = (own - other) * inverse
        alignment = self.q * self.beta_J * (own + other)
        return (alignment - self.r) * inverse - 1 - self.alpha * contrast * contrast
