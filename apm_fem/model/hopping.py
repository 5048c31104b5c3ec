"""Restricted hopping: each hop is slowed by a factor f of the total density at its target.

    J_s = v e_s f rho_s - D_s (f grad rho_s - rho_s f' grad rho)

Karmakar, Chatterjee, Mangeat, Rieger and Paul, Phys. Rev. E 108, 014604 (2023).
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from apm_fem.model.parameters import Model


class Hopping(NamedTuple):
    """f = 1 - constant rho for a "hard" core, and exp(-constant rho) for a "soft" one."""

    kind: Literal["hard", "soft"]
    constant: float

    def factor(self, total: Any) -> Any:
        """f"""
        return 1 - self.constant * total if self.kind == "hard" else np.exp(-self.constant * total)

    def slope(self, total: Any) -> Any:
        """df / d total"""
        return -self.constant * (1 + 0 * total if self.kind == "hard" else self.factor(total))


def hopping_of(model: Model) -> Hopping | None:
    """None if hops are free."""
    if model.max_occupancy is not None:
        return Hopping("hard", 1 / model.max_occupancy)
    if model.repulsion and model.beta:
        return Hopping("soft", 2 * model.beta * model.repulsion)
    return None
