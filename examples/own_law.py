"""A flip law of one's own: the paper's, with fluctuations that fade like 1 / rho^2.

apm-fem theory --flip-law examples/own_law.py:SteepNoise
apm-fem run examples/own_law.toml
"""

import apm_fem


class SteepNoise(apm_fem.FlipLaw):
    def coupling(self, own, other, total):
        a = self.q * self.beta_J
        alpha = a**2 * (1 - 2 * self.beta_J / 3) / 2
        return (
            a * (own + other) / total - 1 - self.r / total**2 - alpha * ((own - other) / total) ** 2
        )
