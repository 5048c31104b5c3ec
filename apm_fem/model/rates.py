"""The rates of the lattice model."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import require
from apm_fem.model.parameters import Model

_GREATEST_EXPONENT = 600


@dataclass(frozen=True, eq=False)
class Rates:
    """A particle in state s hops to neighbour p at the rate `hops[s, p]`, and flips to state t at

        flip * exp(-alignment (n_s - n_t - 1) / rho),

    where n counts the particles on its site and rho is their sum.
    """

    hops: Floats
    flip: float
    alignment: float

    @classmethod
    def of(cls, model: Model, flip_rate: str) -> "Rates":
        """With `flip_rate` "paper" the q - 1 targets share gamma; with "per-state" each has it."""
        q, alignment = model.q, model.q * model.beta * model.J
        require(
            q in (2, 4, 6),
            f"q = {q} has no lattice: each state must point at a neighbour. "
            "Choose 2 or 4 (square) or 6 (triangular).",
        )
        require(
            alignment <= _GREATEST_EXPONENT,
            f"q beta J = {alignment:g} gives flip rates beyond floating point. "
            f"Keep it below {_GREATEST_EXPONENT}, which is zero temperature in all but name.",
        )
        hops = model.D * (1 + (q * np.eye(q) - 1) / (q - 1) * model.epsilon)
        if q == 2:
            hops = np.insert(hops, [1, 2], model.D, axis=1)
        flip = model.gamma / (q - 1) if flip_rate == "paper" else model.gamma
        return cls(np.maximum(hops, 0), flip, alignment)

    @property
    def q(self) -> int:
        return len(self.hops)

    @property
    def total_hop(self) -> float:
        return float(self.hops[0].sum())

    def matching(self, model: Model, density: float) -> Model:
        """`model` with the flip rate that makes its time the lattice's, at this mean density."""
        return dataclasses.replace(model, gamma=self.flip * math.exp(self.alignment / density))
