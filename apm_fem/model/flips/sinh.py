from typing import Any

import numpy as np

from apm_fem.model.flips.law import FlipLaw


class SinhFlips(FlipLaw):
    """Karmakar, Mangeat, Chatterjee, Rieger and Paul, arXiv:2603.25842. With a = q beta J,

    I = exp(r / 2 rho) [(rho_s + rho_t - r / a) sinh u - (rho_s - rho_t) cosh u],
    u = a ((rho_s - rho_t) / rho + H_s - H_t).
    """

    def flow(self, own: Any, other: Any, total: Any, bias: Any) -> Any:
        inverse, alignment = 1 / total, self.q * self.beta_J
        drive = (own - other) * inverse + bias
        if alignment == 0:
            return np.exp(self.r / 2 * inverse) * (other - own - self.r * drive)
        u = alignment * drive
        gain = (own + other - self.r / alignment) * np.sinh(u)
        return np.exp(self.r / 2 * inverse) * (gain - (own - other) * np.cosh(u))
