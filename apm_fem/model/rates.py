"""This module derives the hop and flip rates of the lattice from a `Model`."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import require
from apm_fem.model.formula import Formula
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model, law_of, rule_of
from apm_fem.model.rules import potts

_GREATEST_EXPONENT = 600


@dataclass(frozen=True, eq=False)
class Rates:
    """A `Rates` holds everything that the Monte Carlo algorithms need to know of a model.

    A particle in state s hops to neighbour p, which holds n particles, at the rate

        hops[s, p] (1 - n / capacity) exp(-repulsion n),

    and flips to state t at the rate

        flip * rule(n_s, n_t, rho) * exp(alignment (H_t - H_s)).

    Here n_s counts the particles of state s on its site, rho is their sum, and `alignment` is
    q beta J. A `rule` of None stands for `rules.potts`, which has faster kernels. `field` has the
    shape (sites, q), or (1, q) if it is uniform.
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
        """Return the lattice rates of a model. `model.velocity` plays no part in them.

        If `flip_rate` is "paper", gamma is divided among the q - 1 target states. If it is
        "per-state", each target has the rate gamma. `field`, of shape (sites, q), replaces the
        model's own.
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
        rule, hopping = rule_of(model), hopping_of(model)
        capacity = model.max_occupancy
        require(
            capacity is None or capacity == round(capacity),
            f"max_occupancy = {capacity}, but a lattice site holds a whole number of particles.",
        )
        return cls(
            np.maximum(hops, 0),
            flip,
            alignment,
            rule=None if rule.equals_built_in("potts") else rule.formula,
            field=_field_rows(model.field if field is None else field, q, alignment),
            capacity=capacity or math.inf,
            repulsion=float(hopping.constant) if hopping and hopping.kind == "soft" else 0.0,
        )

    @property
    def q(self) -> int:
        return len(self.hops)

    @property
    def total_hop(self) -> float:
        """Return the rate at which a free particle hops to any neighbour."""
        return float(self.hops[0].sum())

    @property
    def is_restricted(self) -> bool:
        return self.capacity < math.inf or self.repulsion > 0

    @property
    def is_paper_model(self) -> bool:
        """Return whether this is the paper's model: the Potts rule, no field and free hops."""
        return self.rule is None and self.field is None and not self.is_restricted

    @property
    def conserved_species(self) -> int:
        """Return the number of groups of states between which no particle ever flips."""
        rule = self.rule
        is_zero = rule is not None and not any(map(rule.uses, rule.arguments)) and not rule(1, 1, 2)
        return self.q if is_zero or not self.flip else 1

    def flip_rates(self, state: int, counts: Floats, sites: Indices) -> Floats:
        """Return the rates at which a particle in `state` flips to each state, as (sites, q).

        `counts` has the same shape. It holds the counts of the numbered `sites`, with that particle.
        """
        arguments = counts[:, [state]], counts, counts.sum(axis=1, keepdims=True)
        weights = self.field_weights.take(sites, axis=0, mode="clip")
        with np.errstate(over="ignore", invalid="ignore"):
            rule = self.rule(*arguments) if self.rule else potts(*arguments, 1, self.alignment)
            # A user's rule need not be valid for counts that the run has never met.
            rates = np.fmax(self.flip * rule * (weights / weights[:, [state]]), 0)
        rates[:, state] = 0
        return rates

    def hop_acceptance(self, totals: Indices) -> Floats:
        """Return the probabilities that hops onto sites with `totals` particles are accepted."""
        return (1 - totals / self.capacity) * np.exp(-self.repulsion * totals)

    @cached_property
    def field_weights(self) -> Floats:
        """Return the field's Boltzmann factors, with a row of q for each row of the field.

        The field multiplies the flip rate from s to t by `field_weights[row, t] / field_weights[row, s]`.
        """
        field = np.zeros((1, self.q)) if self.field is None else self.field
        return np.exp(self.alignment * (field - field.max(axis=1, keepdims=True)), order="C")

    @cached_property
    def greatest_factors(self) -> Floats:
        """Return the field's greatest factor on any site for a flip from s to t, at [s, t]."""
        return np.array(
            [(self.field_weights / own[:, None]).max(axis=0) for own in self.field_weights.T]
        )

    def matching(self, model: Model, density: float) -> Model:
        """Return `model` with the gamma that gives it the lattice's time scale at this density.

        Every law but poisson is taken to be a mean field of the Potts rule. Its gamma therefore
        includes that rule's factor exp(q beta J / rho).
        """
        absorbs = self.rule is None and not law_of(model).is_tabulated
        factor = math.exp(self.alignment / density) if absorbs else 1.0
        return dataclasses.replace(model, gamma=self.flip * factor)


def _field_rows(field: ArrayLike | None, q: int, alignment: float) -> Floats | None:
    """Return the field as rows of q: one row if it is uniform, and None if it favours no state."""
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
