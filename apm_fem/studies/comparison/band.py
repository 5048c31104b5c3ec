"""The lattice's steady band against the equations' stationary one."""

import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apm_fem.analysis.lattice_fields import LatticeViewer
from apm_fem.analysis.lattice_history import History, time_averages
from apm_fem.arrays import Floats
from apm_fem.cases.lattice import LatticeCase
from apm_fem.cases.output import ResumeSettings
from apm_fem.domain.initial_states import closing_winding, stripe_normal
from apm_fem.errors import require
from apm_fem.launch.communicators import from_root, on_all, on_root
from apm_fem.launch.job import Job
from apm_fem.model.parameters import Model
from apm_fem.runs.commands import resume_run, start_run
from apm_fem.storage.reader import RunReader
from apm_fem.storage.run import Run
from apm_fem.storage.study_folder import progress_of
from apm_fem.studies.comparison.expectation import Expectation
from apm_fem.studies.comparison.interface import Comparison, ComparisonSettings, Row
from apm_fem.studies.comparison.limit import Limit, limit_of
from apm_fem.studies.comparison.rescaling import BetweenSites
from apm_fem.studies.comparison.verdict import SIGMAS, Gap, Judgement, judge
from apm_fem.studies.sweep.identity import Comparer

QUANTITIES = ("rho_gas", "rho_liq", "speed")
_STRIPE_ERROR = 1e-5
_SAMPLING = 0.5  # times 1 / gamma, and not of tmax, so that a run can be extended


class Stationary(NamedTuple):
    """The equations' band: its exact `numbers`, and its `densities` on the sites."""

    numbers: dict[str, float]
    densities: Floats

    @classmethod
    def of(cls, case: ComparisonSettings, model: Model) -> "Stationary":
        from apm_fem.fem.stripes.continuation import find_stripe, refined

        sites, normal = case.lattice().nodes, stripe_normal("band", model, case.state)
        wavevector = sites.region.wavevector(closing_winding(sites.region, normal))
        rough = find_stripe(model, "band", 2 * np.pi / math.hypot(*wavevector), case.rho0)
        stripe, _ = refined(rough, case.rho0, _STRIPE_ERROR)
        densities = stripe.line.evaluate(stripe.field, sites.positions @ normal)
        numbers = dict(zip(QUANTITIES, map(float, [*stripe.extremes, stripe.speed])))
        return cls(numbers, np.roll(densities, case.state - 1, axis=1))

    def as_measured(self, case: ComparisonSettings) -> dict[str, float]:
        """By the lattice's own averaging, which smooths a profile before it takes the extremes."""
        viewer, history = LatticeViewer(case.lattice().nodes, 1e12), History([], [])
        history.add(0.0, self.densities, viewer.pattern(self.densities), case.start_model())
        seen = time_averages([history], 0.0, case.start_model())[0]
        gas, liquid = seen["rho_gas"], seen["rho_liq"]
        require(gas and liquid, "The equations' band is too faint to be found on a lattice.")
        return self.numbers | {"rho_gas": float(gas or 0), "rho_liq": float(liquid or 0)}


class BandPoint:
    """An ordinary run of `mc`, which starts from the equations' band. All ranks call it."""

    def __init__(self, case: ComparisonSettings, folder: Path, job: Job) -> None:
        self.case, self._folder, self._job = case, folder, job
        self.expectation = Expectation.of(case, case.rho0)
        # On every rank, since the first import of PETSc is collective.
        stationary = on_all(job.comm, lambda: Stationary.of(case, self.expectation.model))
        self.stripe = stationary.as_measured(case)
        interval = _SAMPLING / self.expectation.model.gamma
        own = dict.fromkeys(["r", "flip_law", "ranks", "overwrite"]) | {
            "series_every": interval,
            "every": 200 * interval,
            "init": BetweenSites(case.lattice(), np.maximum(stationary.densities, 0), False),
            "out": folder,
        }
        self._run = LatticeCase(**case.values_for(LatticeCase) | own)
        self.summary: dict[str, Any] = {}
        on_root(job.comm, self._require_same_case)

    def run(self) -> None:
        comm, folder, case = self._job.comm, self._folder, self._run
        progress = from_root(comm, lambda: progress_of(folder, case.tmax))
        if progress == "new":
            start_run(case)
        elif progress != "done":
            resume_run(folder, ResumeSettings(tmax=case.tmax, quiet=case.quiet))
        self.summary = from_root(comm, lambda: dict(Run(folder).summary))
        warnings = (f"{folder.name}: {text}" for text in self.summary["warnings"])
        self._job.console.warnings.update({text: text for text in warnings})

    @property
    def has_band(self) -> bool:
        is_one = (self.summary["pattern"], self.summary["stripes"]) == ("band", 1)
        return is_one and all(self.summary[f"{name}_error"] for name in QUANTITIES)

    def difference(self, name: str) -> tuple[float, float]:
        """Relative to the equations' value, with its error."""
        scale = self.stripe[name]
        return self.summary[name] / scale - 1, self.summary[f"{name}_error"] / scale

    def doubts(self) -> list[str]:
        text = f"At gamma = {self.case.gamma:g} the lattice has not equilibrated. Raise --tmax."
        return [] if self.summary["equilibrated"] else [text]

    def other_pattern(self) -> str:
        pattern, count = self.summary["pattern"], self.summary["stripes"]
        held = f"{count} {pattern}s" if count > 1 else f"the pattern {pattern!r}"
        return f"At gamma = {self.case.gamma:g} the lattice holds {held}, not one band."

    def row(self) -> Row:
        case, summary = self.case, self.summary
        row: Row = {"gamma": case.gamma, "epsilon": case.epsilon, "L": case.L, "Ly": case.Ly}
        row |= {name: summary[name] for name in ("pattern", "equilibrated")}
        for name in QUANTITIES:
            row |= {key: summary[key] for key in (name, f"{name}_error")}
            row[f"{name}_stripe"] = self.stripe[name]
        return row

    def _require_same_case(self) -> None:
        if progress_of(self._folder) != "new":
            changed = Comparer().differences(self._run, RunReader(self._folder))
            require(
                not changed,
                f"{self._folder} was run with another {', '.join(changed)}. "
                "Choose another --out, or replace the runs with --overwrite.",
            )


def at_own_gamma(point: BandPoint) -> Comparison:
    differences = {name: point.difference(name) for name in QUANTITIES if point.has_band}
    if not differences and not point.doubts():
        judgement = Judgement("disagree", point.other_pattern())
    else:
        judgement = judge(_gaps(differences, ""), point.case.tolerance, point.doubts())
    patterns = ["band", point.summary["pattern"]]
    result = point.expectation.result(judgement, point.case.tolerance, patterns)
    result["band"] = _rows(differences, point.stripe)
    return result


def stripe_in_the_limit(case: ComparisonSettings) -> dict[str, float]:
    """In the case's own units. As gamma falls, epsilon leaves the diffusion and keeps the speed."""
    model = Expectation.of(case, case.rho0).model
    return Stationary.of(case, dataclasses.replace(model, epsilon=0, velocity=model.speed)).numbers


def in_the_limit(
    points: list[BandPoint], stripe: dict[str, float]
) -> tuple[Comparison, dict[str, Limit]]:
    """Each point is first divided by its own stripe, which still varies like sqrt(gamma)."""
    gammas, last = np.array([point.case.gamma for point in points]), points[-1]
    lacking = [point.other_pattern() for point in points if not point.has_band]
    limits = {
        name: limit_of(gammas, *np.transpose([point.difference(name) for point in points]))
        for name in QUANTITIES
        if not lacking
    }
    differences = {name: (limit.value, limit.error) for name, limit in limits.items()}
    doubts = [*lacking, *(doubt for point in points for doubt in point.doubts())]
    judgement = judge(_gaps(differences, " in the limit"), last.case.tolerance, doubts)
    patterns = ["band", last.summary["pattern"]]
    expectation = Expectation.of(last.case.changed(gamma=1e-9 * last.case.gamma), last.case.rho0)
    result = expectation._replace(model=last.expectation.model).result(
        judgement, last.case.tolerance, patterns
    )
    result["band"] = _rows(differences, stripe)
    return result, limits


def _gaps(differences: dict[str, tuple[float, float]], where: str) -> list[Gap]:
    return [
        Gap(
            f"The difference in {name}{where}",
            max(abs(value) - SIGMAS * error, 0),
            abs(value) + SIGMAS * error,
        )
        for name, (value, error) in differences.items()
    ]


def _rows(differences: dict[str, tuple[float, float]], stripe: dict[str, float]) -> list[Row]:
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
