"""The rates of the lattice model."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats
from apm_fem.errors import require
from apm_fem.model.flips import PoissonFlips
from apm_fem.model.formulas.formula import Formula
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model, rule_of
from apm_fem.model.rules import traced_rule

_GREATEST_EXPONENT = 600


@dataclass(frozen=True, eq=False)
class Rates:
    """A particle in state s hops to neighbour p, which holds n particles, at the rate

        hops[s, p] (1 - n / capacity) exp(-repulsion n),

    and flips to state t at

        flip * rule(n_s, n_t, rho) * exp(alignment (H_t - H_s)),

    where n_s counts the particles on its site and rho is their sum. No `rule` is the paper's,
    exp(-alignment (n_s - n_t - 1) / rho). `field` has a row of H for each site, or one for all.
    """

    hops: Floats
    flip: float
    alignment: float
    rule: Formula | None = None
    field: Floats | None = None
    capacity: float = math.inf
    repulsion: float = 0.0

    @classmethod
    def of(cls, model: Model, flip_rate: str, field: Floats | None = None) -> "Rates":
        """With `flip_rate` "paper" the q - 1 targets share gamma; with "per-state" each has it.

        `field`, with a row for each site, replaces the model's. `model.velocity` plays no part.
        """
        q, alignment = model.q, float(model.q * model.beta * model.J)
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
        flip = model.gamma / (q - 1) if flip_rate == "paper" else float(model.gamma)
        rule, hopping = rule_of(model).formula, hopping_of(model)
        is_potts = rule == traced_rule("potts", q, model.beta * model.J).formula
        capacity = model.max_occupancy
        require(
            capacity is None or capacity == round(capacity),
            f"max_occupancy = {capacity}, but a lattice site holds a whole number of particles.",
        )
        return cls(
            np.maximum(hops, 0),
            flip,
            alignment,
            rule=None if is_potts else rule,
            field=_rows(model.field if field is None else field, q, alignment),
            capacity=capacity or math.inf,
            repulsion=float(hopping.constant) if hopping and hopping.kind == "soft" else 0.0,
        )

    @property
    def q(self) -> int:
        return len(self.hops)

    @property
    def total_hop(self) -> float:
        return float(self.hops[0].sum())

    @property
    def is_restricted(self) -> bool:
        return self.capacity < math.inf or self.repulsion > 0

    @property
    def is_papers(self) -> bool:
        return self.rule is None and self.field is None and not self.is_restricted

    @cached_property
    def boosts(self) -> Floats:
        """The field multiplies the rate from s to t by `boosts[row, t] / boosts[row, s]`."""
        field = np.zeros((1, self.q)) if self.field is None else self.field
        return np.exp(self.alignment * (field - field.max(axis=1, keepdims=True)), order="C")

    @cached_property
    def greatest_factors(self) -> Floats:
        """Of the field on any site, from s in the rows to t in the columns."""
        return np.array([(self.boosts / own[:, None]).max(axis=0) for own in self.boosts.T])

    def matching(self, model: Model, density: float) -> Model:
        """`model` with the flip rate that makes its time the lattice's, at this mean density.

        A mean field of the paper's rule, as every law but poisson is taken to be, has absorbed
        that rule's factor exp(q beta J / rho).
        """
        absorbs = self.rule is None and not isinstance(model.flips, PoissonFlips)
        factor = math.exp(self.alignment / density) if absorbs else 1.0
        return dataclasses.replace(model, gamma=self.flip * factor)


def _rows(field: ArrayLike | None, q: int, alignment: float) -> Floats | None:
    """One row if the field is uniform, and None if it favours no state."""
    if field is None:
        return None
    rows = np.array(field, float, ndmin=2)
    require(
        rows.shape[1:] == (q,) and rows.size and np.isfinite(rows).all(),
        f"The field must have {q} finite numbers for each site.",
    )
    spread = np.ptp(rows, axis=1).max()
    require(
        alignment * (1 + spread) <= _GREATEST_EXPONENT,
        f"The field differs by {spread:g} between states, which gives flip rates beyond floating "
        f"point. Keep q beta J (1 + that difference) below {_GREATEST_EXPONENT}.",
    )
    if not alignment * spread:
        return None
    return rows[:1] if (rows == rows[0]).all() else rows
