"""This module judges a comparison by one rule, and says what agreement theory lets one expect."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from apm_fem.cases.commands import ComparisonSettings
from apm_fem.cases.settings import Values
from apm_fem.model.flips import BUILT_IN_LAWS
from apm_fem.model.parameters import Model, law_of, rule_of
from apm_fem.model.rules import traced_rule

SIGMAS = 2.0


class Verdict(NamedTuple):
    word: Literal["agree", "disagree", "inconclusive"]
    reason: str


class Difference(NamedTuple):
    """A `Difference` is relative, and lies between `low` and `high` with 95% confidence."""

    name: str
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.name} is {100 * self.low:.3g}% to {100 * self.high:.3g}%"


def judge(
    differences: Sequence[Difference],
    tolerance: float,
    doubts: Sequence[str] = (),
    weaknesses: Sequence[str] = (),
) -> Verdict:
    """Hold the differences against the tolerance.

    `doubts` say why their error bars cannot be trusted. `weaknesses` say why even small differences
    would not prove agreement.
    """
    limit = f"the tolerance of {100 * tolerance:g}%"
    if doubts:
        return Verdict("inconclusive", " ".join(doubts))
    surest, widest = (
        max(differences, key=lambda one: one.low),
        max(differences, key=lambda one: one.high),
    )
    if surest.low > tolerance:
        return Verdict("disagree", f"{surest}, above {limit}.")
    if not all(one.high < tolerance for one in differences):
        advice = weaknesses or ["More of the lattice (replicas, rows or time) narrows that."]
        return Verdict("inconclusive", " ".join([f"{widest}, on both sides of {limit}.", *advice]))
    if weaknesses:
        return Verdict("inconclusive", " ".join(weaknesses))
    return Verdict("agree", f"{widest}, below {limit}.")


# Up to these, fronts at ordinary parameters are off by a few percent.
_SLOW_FLIPS, _CROWDED = 0.0101, 0.15  # flip rate / D, and q beta J / rho0
_LAYER_AT_STRAIGHT_WALL, _LAYER_AT_STAIRCASE = 2, 4  # the least widths, in sites, for the same
_PROVIDED = (
    "That holds where the densities are smooth on the scale of a site, "
    "and until an instability amplifies the lattice's noise."
)


class Expectation(NamedTuple):
    """An `Expectation` says whether theory promises that the equations describe this lattice.

    `model` has the equations that go with the lattice, in its unit of time.
    """

    model: Model
    is_quantitative: bool
    text: str

    @classmethod
    def of(cls, case: ComparisonSettings, density: float) -> "Expectation":
        rates = case.rates()
        model = rates.matching(case.build_model(), density)
        if rates.is_restricted:
            is_quantitative, why = (
                False,
                (
                    "with restricted hopping a site's counts are neither Poisson nor independent, as "
                    "the equations take them to be"
                ),
            )
        else:
            is_quantitative, why = _of_flips(model, rates.flip, density)
        if is_quantitative and (thin := _thin_layer(case, model)):
            is_quantitative, why = False, thin
        text = (
            f"Quantitative: {why}. {_PROVIDED}" if is_quantitative else f"Qualitative only: {why}."
        )
        if _has_staircase(case):
            text += " The lattice's round walls are staircases, up to half a site off."
        return cls(model, is_quantitative, text)

    def result(self, verdict: Verdict, tolerance: float, patterns: list[Any]) -> Values:
        """Return what every comparison reports. `patterns` are the equations' and the lattice's."""
        model = self.model
        return {
            "verdict": verdict.word,
            "verdict_reason": verdict.reason,
            "tolerance": tolerance,
            "expected": self.text,
            "quantitative": self.is_quantitative and verdict.word != "disagree",
            "equations": {"flip_law": str(law_of(model)), "r": model.r, "gamma": model.gamma},
            "pattern_equations": patterns[0],
            "pattern_lattice": patterns[1],
        }


def _has_staircase(case: ComparisonSettings) -> bool:
    return bool(case.obstacle or case.shape == "disc")


def _thin_layer(case: ComparisonSettings, model: Model) -> str | None:
    """Say why the sites do not resolve the layer of particles at a wall, if they do not."""
    is_round = _has_staircase(case)
    if not (case.has_walls and model.speed) or (case.q == 2 and case.walls == "y" and not is_round):
        return None
    width = model.diffusion_tensors[0, 0, 0] / model.speed
    least = _LAYER_AT_STAIRCASE if is_round else _LAYER_AT_STRAIGHT_WALL
    if width >= least:
        return None
    return (
        f"the layer at a wall is {width:.2g} sites wide, and the equations need {least} or more. "
        "A lower --epsilon widens it, as does --gammas"
    )


def _of_flips(model: Model, flip: float, density: float) -> tuple[bool, str]:
    law = next((name for name, kind in BUILT_IN_LAWS.items() if type(model.flips) is kind), None)
    beta_J, rule = model.beta * model.J, rule_of(model)
    is_built_in = any(
        rule.formula == traced_rule(name, model.q, beta_J).formula for name in ("potts", "ising")
    )
    instead = "--flip-law poisson is the lattice's limit for slow flips, at any density"
    if not flip or (law and is_built_in and not beta_J and (law == "poisson" or not model.r)):
        return True, "the flips are linear"
    if law == "poisson":
        if flip <= _SLOW_FLIPS * model.D:
            return True, "the poisson law is the lattice's limit, up to terms in gamma / D"
        return False, (
            f"the poisson law is the lattice's limit for slow flips, but at a rate of {flip:.3g} to "
            f"each state (D = {model.D:g}) they correlate a site's particles. --gammas goes nearer"
        )
    if not law:
        return False, f"nothing is known of how the law {law_of(model)} follows from the lattice"
    if not is_built_in:
        return False, f"the {law} law is not the mean field of the rule {rule}. {instead}"
    if law == "paper":
        return False, (
            "the paper's cubic law is no limit of the lattice, and its densities are on another "
            f"scale. {instead}"
        )
    if model.r:
        return False, f"with r = {model.r:g} the {law} law is no limit of the lattice. {instead}"
    if model.q * beta_J > _CROWDED * density:
        return False, (
            f"the {law} law is the lattice's limit at high density, and rho0 = {density:.3g} is not "
            f"far above q beta J = {model.q * beta_J:.3g}. {instead}"
        )
    return True, f"the {law} law is the lattice's limit, up to terms in 1 / rho0"
