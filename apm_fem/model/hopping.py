"""Restricted hopping slows each hop by a factor f of the total density at its target.

After Karmakar, Chatterjee, Mangeat, Rieger and Paul, Phys. Rev. E 108, 014604 (2023), the flux is

    J_s = v e_s f rho_s - D_s (f grad rho_s - rho_s f' grad rho).
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from apm_fem.model.parameters import Model
from apm_fem.model.system_model import AnyModel


class Hopping(NamedTuple):
    """The factor f is 1 - constant rho for a "hard" core, or exp(-constant rho) if "soft"."""

    kind: Literal["hard", "soft"]
    constant: float

    def factor(self, total: Any) -> Any:
        """Return f at this total density."""
        return 1 - self.constant * total if self.kind == "hard" else np.exp(-self.constant * total)

    def slope(self, total: Any) -> Any:
        """Return the derivative of f with respect to the total density."""
        return -self.constant * (1 + 0 * total if self.kind == "hard" else self.factor(total))


def hopping_of(model: AnyModel) -> Hopping | None:
    """Return the model's restriction on hopping, or None if hops are free."""
    if model.max_occupancy is not None:
        return Hopping("hard", 1 / model.max_occupancy)
    if isinstance(model, Model) and model.repulsion and model.beta:
        return Hopping("soft", 2 * model.beta * model.repulsion)
    return None


def density_limit(model: AnyModel) -> float:
    """Return the greatest possible total density, which is infinite without a hard core."""
    return model.max_occupancy or math.inf
