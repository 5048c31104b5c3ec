import math
from typing import Any

from apm_fem.model.flips.law import FlipLaw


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
