"""This module derives the hop and flip rates of the lattice from a `Model` or a `System`."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import require
from apm_fem.model.formula import Formula
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model, law_of, rule_of
from apm_fem.model.rate_structure import pair_rule
from apm_fem.model.rules import potts
from apm_fem.model.system import System, flip_rates, hop_rates, reaction_of
from apm_fem.model.system_model import AnyModel, SystemModel

_GREATEST_EXPONENT = 600
GREATEST_RATE = 1e290  # A sum of such rates over a lattice does not overflow.
_POTTS_LATTICES = ((2, 4), (4, 4), (6, 6))  # These are the numbers of states and of neighbours.
_SAMPLES = 3000  # Stored histories of a system depend on its sample sites.

Flips = tuple[tuple[int, int, Formula], ...]
"""Each flip has its source, its target, and its rate as a formula of all the site's counts."""

Equations = TypeVar("Equations", bound=AnyModel)


class GreatestRates(NamedTuple):
    """`GreatestRates` holds the greatest flip rates on sample sites, in units of `Rates.scale`.

    `of_site` is a site's total rate divided by its number of particles, and `of_flip` is the rate
    of one particle to one target. All sites with up to `complete` particles are among the samples.
    """

    of_site: float
    of_flip: float
    complete: int


@dataclass(frozen=True, eq=False)
class Rates:
    """A `Rates` holds everything that the Monte Carlo algorithms need to know of a model.

    A particle in state s hops to neighbour p, which holds n particles, at the rate

        hops[s, p] (1 - n / capacity) exp(-repulsion n),

    and flips to state t at the rate

        scale * rule(n_s, n_t, rho) * exp(alignment (H_t - H_s)).

    Here n_s counts the particles of state s on its site, rho is their sum, and `alignment` is
    q beta J. A `rule` of None stands for `rules.potts`, which has faster kernels. `field` has the
    shape (sites, q), or (1, q) if it is uniform.

    A system has the `names` of its states. Unless all its pairs of states follow one rule, `rule`
    lists its flips, each with a formula of its own.
    """

    hops: Floats
    scale: float
    alignment: float
    rule: Formula | Flips | None = None
    field: Floats | None = None
    capacity: float = math.inf
    repulsion: float = 0.0
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: AnyModel, flip_rate: str, field: Floats | None = None) -> "Rates":
        """Return the lattice rates of a model. `model.velocity` plays no part in them.

        If `flip_rate` is "paper", gamma is divided among the q - 1 target states. If it is
        "per-state", each target has the rate gamma. `field`, of shape (sites, q), replaces the
        model's own. Both belong to the Potts model.
        """
        if isinstance(model, SystemModel):
            rates = _rates_of(model.system)
            return dataclasses.replace(rates, scale=model.gamma * rates.scale)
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

    @cached_property
    def has_equal_hops(self) -> bool:
        """Return whether all states have the same total hop rate, up to rounding."""
        totals = self.hops.sum(axis=1)
        return bool(np.ptp(totals) <= 1e-14 * totals.max())

    @property
    def total_hop(self) -> float:
        """Return the greatest rate at which a free particle hops to any neighbour."""
        return float(self.hops[0].sum() if self.has_equal_hops else self.hops.sum(axis=1).max())

    @cached_property
    def flip(self) -> float:
        """Return a typical rate of one flip. Under the paper's rule it is that of a lone particle.

        For a system it is the mean over the flips, each on the emptiest site where it happens.
        """
        if not self.names or self.rule is None:
            return self.scale
        rates = self._first_rates[self._first_rates > 0]
        return self.scale * float(rates.mean()) if len(rates) else 0.0

    @property
    def typical_rate(self) -> float:
        """Return roughly how many hops and flips a particle attempts in a unit of time."""
        return self.total_hop + (self.targets.shape[1] + 1) * self.flip

    @cached_property
    def is_flip(self) -> Indices:
        """Return whether the model states a flip from s to t, at [s, t]."""
        if not isinstance(self.rule, tuple):
            return ~np.eye(self.q, dtype=bool)
        stated = np.zeros((self.q, self.q), bool)
        for source, target, _ in self.rule:
            stated[source, target] = True
        return stated

    @cached_property
    def targets(self) -> Indices:
        """Return a row of target states for each source. Short rows end with flips of rate 0."""
        order = np.argsort(np.eye(self.q) - self.is_flip, axis=1, kind="stable")
        return order[:, : max(self.is_flip.sum(axis=1).max(), 1)].copy()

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
        return len(np.unique(_reachable(self._happens | self._happens.T), axis=0))

    @property
    def closed_classes(self) -> Indices:
        """Return the smallest sets of states that no flip leaves, as masks of shape (sets, q)."""
        reached = _reachable(self._happens)
        return np.unique(reached[(reached <= reached.T).all(axis=1)], axis=0)

    @cached_property
    def _happens(self) -> Indices:
        """Return whether the flip from s to t has a positive rate on any site, at [s, t]."""
        if self.rule is None or not self.scale:
            return self.is_flip & bool(self.scale)
        branches = np.full((self.q, self.q), isinstance(self.rule, Formula) and self.rule.branches)
        for source, target, formula in self.rule if isinstance(self.rule, tuple) else ():
            branches[source, target] = formula.branches
        return self.is_flip & (branches | (self._first_rates > 0))

    @cached_property
    def _first_rates(self) -> Floats:
        """Return each flip's rate on the emptiest sample site where it is not 0, at [s, t]."""
        counts, found = _sample_sites(self.q, 32)[0], []
        for state in range(self.q):
            rates = self._valid_rates(state, counts[counts[:, state] > 0])
            found.append(rates[(rates > 0).argmax(axis=0), np.arange(self.q)])
        return np.array(found)

    def greatest_rates(self, density: float) -> GreatestRates:
        """Return the greatest flip rates on sample sites that may occur at this mean density."""
        counts, complete = _sample_sites(self.q, int(min(likely_occupancy(density), 1000)))
        of_sites, of_flip = np.zeros(len(counts)), 0.0
        for state in range(self.q):
            occupied = counts[:, state] > 0
            rates = self._valid_rates(state, counts[occupied])
            of_sites[occupied] += counts[occupied, state] * rates.sum(axis=1)
            of_flip = max(of_flip, float(rates.max()))
        return GreatestRates(float((of_sites / counts.sum(axis=1)).max()), of_flip, complete)

    def mean_hop(self, density: float) -> float:
        """Estimate a free particle's total hop rate, averaged over its states in a uniform gas."""
        if self.has_equal_hops:
            return self.total_hop
        generator, unit = np.random.default_rng(0), np.eye(self.q)
        fractions = start = np.full(self.q, 1 / self.q)
        for _ in range(4):
            others = generator.poisson(density * fractions, (200, self.q))
            flips = np.array([self._valid_rates(s, others + unit[s]) for s in range(self.q)])
            flips = np.minimum(self.scale / self.total_hop * flips, 1e4).mean(axis=1)
            # These are the fractions after about the time of 10,000 hops.
            leaving = np.diag(flips.sum(axis=1)) - flips.T
            fractions = np.maximum(np.linalg.solve(unit + 1e4 * leaving, start), 0)
        return float(fractions @ self.hops.sum(axis=1))

    def flip_rates(self, state: int, counts: Floats, sites: Indices) -> Floats:
        """Return the rates at which a particle in `state` flips to each state, as (sites, q).

        `counts` has the same shape. It holds the counts of the numbered `sites`, with that particle.
        """
        weights = self.field_weights.take(sites, axis=0, mode="clip")
        with np.errstate(over="ignore", invalid="ignore"):
            rule = self._rule_rates(state, counts)
            # A user's rule need not be valid for counts that the run has never met.
            return np.fmax(self.scale * rule * (weights / weights[:, [state]]), 0)

    def _rule_rates(self, state: int, counts: Floats) -> Floats:
        rates = np.zeros(counts.shape)
        if isinstance(self.rule, tuple):
            for source, target, formula in self.rule:
                if source == state:
                    rates[:, target] = formula(*counts.T)
        else:
            arguments = counts[:, [state]], counts, counts.sum(axis=1, keepdims=True)
            rates[:] = self.rule(*arguments) if self.rule else potts(*arguments, 1, self.alignment)
            rates[:, state] = 0
        return rates

    def _valid_rates(self, state: int, counts: Floats) -> Floats:
        """Return the rule's rates with 0 for invalid ones, which are refused only when they occur."""
        rates = self._rule_rates(state, counts)
        return np.where((rates >= 0) & (rates <= GREATEST_RATE), rates, 0)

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

    def matching(self, model: Equations, density: float) -> Equations:
        """Return `model` with the gamma that gives it the lattice's time scale at this density.

        Every law but poisson is taken to be a mean field of the Potts rule. Its gamma therefore
        includes that rule's factor exp(q beta J / rho). A system's equations have its time scale.
        """
        if not isinstance(model, Model):
            return model
        absorbs = self.rule is None and not law_of(model).is_tabulated
        factor = math.exp(self.alignment / density) if absorbs else 1.0
        return dataclasses.replace(model, gamma=self.flip * factor)


def likely_occupancy(density: float) -> float:
    """Return a number of particles that few sites of a gas with this mean density exceed."""
    return density + 4 * math.sqrt(density) + 2


@lru_cache(maxsize=8)
def _rates_of(system: System) -> Rates:
    """Return a system's rates at gamma = 1, in the most special form that they have."""
    require(
        not reaction_of(system),
        "This System states a reaction, which gives equations but no rates for single particles, "
        "so it has no lattice. State its flips instead, or solve its equations with run.",
    )
    flips, hops = flip_rates(system), hop_rates(system)
    pair = pair_rule(flips, len(hops))
    listed = tuple((source, target, flips[source, target]) for source, target in sorted(flips))
    rates = Rates(hops, 1.0, 0.0, pair or listed, names=system.states)
    fits_potts = rates.has_equal_hops and hops.shape in _POTTS_LATTICES
    if pair and fits_potts and (constants := _potts_constants(pair)):
        return Rates(hops, *constants, names=system.states)
    return rates


def _potts_constants(rule: Formula) -> tuple[float, float] | None:
    """Return the scale and the alignment at which the paper's rule equals this one, if any.

    A formula without branches is analytic, so it is enough to compare them on sites of all sizes.
    """
    scale, paired = float(rule(1, 0, 1)), float(rule(1, 1, 2))
    if rule.branches or not 0 < scale <= paired < math.inf:
        return None
    alignment = float(f"{2 * math.log(paired / scale):.13e}")
    some = np.array([*range(8), *3.0 ** np.arange(2, 20)])
    own, other, rest = np.meshgrid(some[1:], some, some)
    counts = own, other, own + other + rest
    is_equal = alignment <= _GREATEST_EXPONENT and np.allclose(
        rule(*counts), scale * potts(*counts, 1, alignment), rtol=1e-12 * (1 + alignment), atol=0
    )
    return (scale, alignment) if is_equal else None


@lru_cache(maxsize=8)
def _sample_sites(q: int, most: int) -> tuple[Floats, int]:
    """Return counts of shape (sites, q) with 1 to `most` particles, the emptiest first.

    The second result is the occupancy up to which they include every site. The others are random.
    """
    levels = [np.eye(q)]
    while len(levels) < most and math.comb(len(levels) + 1 + q, q) <= _SAMPLES:
        # A particle is added only up to the first occupied state, so no counts come twice.
        rows, states = np.nonzero(np.arange(q) <= (levels[-1] > 0).argmax(axis=1)[:, None])
        levels.append(levels[-1][rows] + levels[0][states])
    generator, totals = np.random.default_rng(0), np.linspace(len(levels), most, _SAMPLES)
    fractions = generator.dirichlet(np.full(q, 1.5 / q), _SAMPLES)
    return np.vstack([*levels, generator.multinomial(totals.astype(int), fractions)]), len(levels)


def _reachable(steps: Indices) -> Indices:
    """Return whether any number of the steps [s, t] leads from s to t."""
    reached = steps | np.eye(len(steps), dtype=bool)
    for _ in range(len(steps).bit_length()):
        reached = reached @ reached
    return reached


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
