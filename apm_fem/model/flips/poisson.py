import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from apm_fem.model.flips.law import FlipLaw
from apm_fem.model.poisson.table import Table, table_of
from apm_fem.model.rules import TracedRule


@dataclass(frozen=True)
class PoissonFlips(FlipLaw):
    """The lattice's rule averaged over independent Poisson counts: its limit as gamma / D -> 0.

    I = rho_t <rule(n_t + 1, n_s, n + 1)> exp(u) - rho_s <rule(n_s + 1, n_t, n + 1)> exp(-u),
    with u = q beta J (H_s - H_t). It has no free parameter, and ignores r.
    """

    rule: TracedRule
    usual_r = 0.0
    feels_fields = True

    def __str__(self) -> str:
        return "poisson"

    @property
    def table(self) -> Table:
        return table_of(self.rule)

    @property
    def searchable_density(self) -> float:
        """Up to here the law is cheap enough to be scanned. Sums at 1000 take seconds."""
        return math.inf if self.table.greatest_density == math.inf else 100.0

    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        return self.table(own, other, total, 1)[0]

    def flow(self, own: Any, other: Any, total: Any, bias: Any) -> Any:
        coupling, source = self.lagged(own, other, total, bias)
        return coupling * (own - other) + source

    def lagged(self, own: Any, other: Any, total: Any, bias: Any = None) -> tuple[Any, Any]:
        """K and S in flow = K (own - other) + S: the parts that are even and odd in the bias."""
        if bias is None or (np.ndim(bias) == 0 and bias == 0):
            return self.coupling(own, other, total), 0.0
        coupling, traffic = self.table(own, other, total, 2)
        u = self.q * self.beta_J * bias
        return np.cosh(u) * coupling, np.sinh(u) * traffic * total
