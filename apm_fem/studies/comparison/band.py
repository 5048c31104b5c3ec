"""This module compares the lattice's steady band with the equations' stationary one."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from apm_fem.analysis.lattice_samples import sampled_profile
from apm_fem.analysis.pattern import LatticeViewer
from apm_fem.arrays import Floats
from apm_fem.cases.commands import (
    ComparisonSettings,
)
from apm_fem.cases.settings import Values
from apm_fem.cases.solvers import LatticeCase
from apm_fem.domain.initial_states import closing_winding, stripe_normal
from apm_fem.errors import require
from apm_fem.launch.communicators import on_all
from apm_fem.launch.threads import PETSC_LOCK
from apm_fem.model.parameters import Model
from apm_fem.studies.comparison.rescaling import BetweenSites
from apm_fem.studies.comparison.verdict import SIGMAS, Difference, Expectation, Verdict, judge

QUANTITIES = ("rho_gas", "rho_liq", "speed")
_STRIPE_ERROR = 1e-5
_SAMPLING = 0.5  # In units of 1 / gamma and not of tmax, so that a run can be extended.


class StationaryBand(NamedTuple):
    """This is the equations' band: its exact `numbers`, and its `densities` on the sites."""

    numbers: dict[str, float]
    densities: Floats
    warnings: dict[str, str]

    @classmethod
    def of(cls, case: ComparisonSettings, model: Model) -> "StationaryBand":
        from apm_fem.fem.stripes.continuation import find_stripe, refined

        sites, normal = case.lattice().nodes, stripe_normal("band", model, case.state)
        wavevector = sites.region.wavevector(closing_winding(sites.region, normal))
        rough = find_stripe(model, "band", 2 * np.pi / math.hypot(*wavevector), case.rho0)
        stripe, _ = refined(rough, case.rho0, _STRIPE_ERROR)
        densities = stripe.line.evaluate(stripe.densities, sites.positions @ normal)
        numbers = dict(zip(QUANTITIES, map(float, [*stripe.extremes, stripe.speed])))
        return cls(numbers, np.roll(densities, case.state - 1, axis=1), stripe.warnings)

    def as_measured(self, case: ComparisonSettings) -> dict[str, float]:
        """Return the numbers as the lattice's own averaging finds them, in a smoothed profile."""
        pattern = LatticeViewer(case.lattice().nodes).pattern(self.densities, with_axes=False)
        require(pattern.is_stripe, "The equations' band is too faint to be found on a lattice.")
        gas, liquid = sampled_profile(pattern).extremes
        return self.numbers | {"rho_gas": gas, "rho_liq": liquid}


def _potts_equations(expectation: Expectation) -> Model:
    assert isinstance(expectation.model, Model), "The settings refuse steady for a System."
    return expectation.model


class BandPoint:
    """A `BandPoint` is one gamma of a steady comparison. All ranks construct it.

    Its `run` is an ordinary case of `mc`, which starts from the equations' band. The study sets
    `summary` once that has ended.
    """

    def __init__(self, case: ComparisonSettings, comm: Any) -> None:
        self.case, self.expectation = case, Expectation.of(case, case.rho0)
        model = _potts_equations(self.expectation)
        with PETSC_LOCK:  # Every rank takes part, since the first import of PETSc is collective.
            stationary = on_all(comm, lambda: StationaryBand.of(case, model))
        self.stripe, self.warnings = stationary.as_measured(case), stationary.warnings
        interval = _SAMPLING / self.expectation.model.gamma
        own = dict.fromkeys(["r", "flip_law", "ranks", "out", "overwrite"]) | {
            "series_every": interval,
            "every": 200 * interval,
            "init": BetweenSites(case.lattice(), np.maximum(stationary.densities, 0), False),
        }
        self.run = LatticeCase(**case.values_for(LatticeCase) | own)
        self.summary: Values = {}

    @property
    def has_band(self) -> bool:
        is_one = (self.summary["pattern"], self.summary["stripes"]) == ("band", 1)
        return is_one and all(self.summary[f"{name}_error"] for name in QUANTITIES)

    def difference(self, name: str) -> tuple[float, float]:
        """Return the lattice's relative difference from the equations, and its error."""
        scale = self.stripe[name]
        return self.summary[name] / scale - 1, self.summary[f"{name}_error"] / scale

    def doubts(self) -> list[str]:
        text = f"At gamma = {self.case.gamma:g} the lattice has not equilibrated. Raise --tmax."
        return [] if self.summary["equilibrated"] else [text]

    def other_pattern(self) -> str:
        pattern, count = self.summary["pattern"], self.summary["stripes"]
        held = f"{count} {pattern}s" if count > 1 else f"the pattern {pattern!r}"
        return f"At gamma = {self.case.gamma:g} the lattice holds {held}, not one band."

    def row(self) -> Values:
        case, summary = self.case, self.summary
        row: Values = {"gamma": case.gamma, "epsilon": case.epsilon, "L": case.L, "Ly": case.Ly}
        row |= {name: summary[name] for name in ("pattern", "equilibrated")}
        for name in QUANTITIES:
            row |= {key: summary[key] for key in (name, f"{name}_error")}
            row[f"{name}_stripe"] = self.stripe[name]
        return row


def at_own_gamma(point: BandPoint) -> Values:
    differences = {name: point.difference(name) for name in QUANTITIES if point.has_band}
    if not differences and not point.doubts():
        verdict = Verdict("disagree", point.other_pattern())
    else:
        verdict = judge(_with_confidence(differences, ""), point.case.tolerance, point.doubts())
    patterns = ["band", point.summary["pattern"]]
    result = point.expectation.result(verdict, point.case.tolerance, patterns)
    result["band"] = _rows(differences, point.stripe)
    return result


def stripe_in_the_limit(case: ComparisonSettings) -> dict[str, float]:
    """Return the equations' band as gamma goes to 0, in the case's own units.

    As gamma falls, epsilon drops out of the diffusion and only the speed remains.
    """
    model = _potts_equations(Expectation.of(case, case.rho0))
    return StationaryBand.of(
        case, dataclasses.replace(model, epsilon=0, velocity=model.speed)
    ).numbers


def in_the_limit(
    points: list[BandPoint], stripe: dict[str, float]
) -> tuple[Values, dict[str, "Limit"]]:
    """Extrapolate the differences to gamma = 0, and judge them there.

    Each point is first divided by its own stationary band, which still varies like sqrt(gamma).
    """
    gammas, last = np.array([point.case.gamma for point in points]), points[-1]
    lacking = [point.other_pattern() for point in points if not point.has_band]
    limits = {
        name: limit_of(gammas, *np.transpose([point.difference(name) for point in points]))
        for name in QUANTITIES
        if not lacking
    }
    differences = {name: (limit.value, limit.error) for name, limit in limits.items()}
    doubts = [*lacking, *(doubt for point in points for doubt in point.doubts())]
    verdict = judge(_with_confidence(differences, " in the limit"), last.case.tolerance, doubts)
    patterns = ["band", last.summary["pattern"]]
    expectation = Expectation.of(last.case.changed(gamma=1e-9 * last.case.gamma), last.case.rho0)
    result = expectation._replace(model=last.expectation.model).result(
        verdict, last.case.tolerance, patterns
    )
    result["band"] = _rows(differences, stripe)
    return result, limits


def _with_confidence(differences: dict[str, tuple[float, float]], where: str) -> list[Difference]:
    return [
        Difference(
            f"The difference in {name}{where}",
            max(abs(value) - SIGMAS * error, 0),
            abs(value) + SIGMAS * error,
        )
        for name, (value, error) in differences.items()
    ]


def _rows(differences: dict[str, tuple[float, float]], stripe: dict[str, float]) -> list[Values]:
    return [
        {
            "quantity": name,
            "lattice": stripe[name] * (1 + value),
            "lattice_error": stripe[name] * error,
            "stripe": stripe[name],
            "difference": value,
            "difference_error": error,
        }
        for name, (value, error) in differences.items()
    ]


# Flips correlate the particles on a site in proportion to gamma. In two dimensions they meet again
# often enough to add a factor ln(C / gamma), which within reach acts like a power from 0.8 to 1.
_POWER, _RIVALS = 0.9, (0.8, 1.0)


class Limit(NamedTuple):
    value: float
    error: float
    slope: float

    def at(self, gammas: Floats) -> Floats:
        return self.value + self.slope * gammas**_POWER


def limit_of(gammas: Floats, values: Floats, errors: Floats) -> Limit:
    """Extrapolate three or more noisy values to gamma = 0.

    The error includes their noise, their misfit, and the uncertainty of the power.
    """
    fit = _fitted(gammas**_POWER, values, errors)
    form = max(abs(_fitted(gammas**power, values, errors).value - fit.value) for power in _RIVALS)
    return fit._replace(error=math.hypot(fit.error, form))


def _fitted(x: Floats, values: Floats, errors: Floats) -> Limit:
    """Fit a straight line. Its error widens if the points scatter beyond their error bars."""
    (slope, value), covariance = np.polyfit(x, values, 1, w=1 / errors, cov="unscaled")
    misfit = np.sum(((value + slope * x - values) / errors) ** 2) / (len(x) - 2)
    return Limit(float(value), math.sqrt(covariance[1, 1] * max(misfit, 1)), float(slope))
