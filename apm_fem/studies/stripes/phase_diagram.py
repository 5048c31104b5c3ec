"""Phase diagrams in the (rho0, epsilon) and (rho0, T) planes, by continuation of stripes."""

import dataclasses
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from apm_fem import theory
from apm_fem.cases.request import CaseFile, read_case
from apm_fem.errors import NoStripe
from apm_fem.launch.communicators import from_root
from apm_fem.launch.console import Console
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.model.parameters import Model
from apm_fem.plots.stripe_pictures import draw_phase_diagram
from apm_fem.storage.study_folder import StudyFolder
from apm_fem.studies.stripes.axis import Axis
from apm_fem.studies.stripes.interface import KINDS, PhaseDiagram, PhaseDiagramSettings
from apm_fem.theory.homogeneous import or_none

if TYPE_CHECKING:
    from apm_fem.fem.stripes.stripe import Stripe

Row = dict[str, Any]
_MEASURES = ("gas", "liq", "error", "speed", "period", "growth_rate")
_MOST_DOUBLINGS = 7


def phase_diagram(case_file: CaseFile = None, /, **settings: Any) -> PhaseDiagram:
    """With the settings of `apm-fem phase-diagram`; return what it prints."""
    case = read_case(PhaseDiagramSettings, case_file, settings)
    return on_ranks(case.ranks, _diagram, case)


def _diagram(case: PhaseDiagramSettings) -> PhaseDiagram:
    job, axis = Job.of(case), Axis(case.plane, case)
    comm, folder = job.comm, StudyFolder("phase-diagram", case, job)
    low, high = case.range or axis.usual_range()
    values = np.linspace(low, high, case.points).round(12).tolist()
    models = [axis.model_at(value) for value in values]
    own = {
        kind: _Branch(case, axis, kind, values, job.console).result()
        for kind in KINDS[comm.rank :: comm.size]
    }
    branches = {kind: branch for part in comm.allgather(own) for kind, branch in part.items()}

    still = [dataclasses.replace(model, epsilon=0) for model in models]
    fronts = from_root(comm, lambda: {model: _standing_front(model) for model in set(still)})
    rows = []
    for index, (value, model) in enumerate(zip(values, models)):
        row: Row = {case.plane: value}
        for kind in KINDS:
            found = branches[kind]["points"].get(index, {})
            row |= {f"{kind}_{name}": found.get(name) for name in _MEASURES}
        stable = [kind for kind in KINDS if (row[f"{kind}_growth_rate"] or 0) < 0]
        row["stable"] = "both" if len(stable) == 2 else next(iter(stable), None)
        rows.append(row | {"rho_front": fronts[still[index]]} | _theory(model))
    result: PhaseDiagram = {
        "plane": case.plane,
        "points": rows,
        "band_thresholds": branches["band"]["thresholds"],
        "lane_thresholds": branches["lane"]["thresholds"],
        "rho_front": rows[0]["rho_front"] if case.plane == "epsilon" else None,
        "notes": [note for kind in KINDS for note in branches[kind]["notes"]],
    }
    return folder.finish(result, rows, lambda path: draw_phase_diagram(result, case.stored(), path))


class _Branch:
    """One kind of stripe, half liquid, followed both ways from the middle of the range."""

    def __init__(
        self,
        case: PhaseDiagramSettings,
        axis: Axis,
        kind: str,
        values: list[float],
        console: Console,
    ) -> None:
        from apm_fem.fem.stripes.continuation import first_stripe

        self._case, self._axis, self._kind, self._values = case, axis, kind, values
        self._stripes: dict[int, Stripe] = {}
        self._points: dict[int, Row] = {}
        self._gaps: dict[int, str] = {}
        middle = len(values) // 2
        for done, index in enumerate(sorted(range(len(values)), key=lambda i: abs(i - middle))):
            console.show_progress(done, len(values), f"{kind}s")
            model, inner = axis.model_at(values[index]), index + (1 if index < middle else -1)
            if not model.epsilon:
                continue  # there is only `rho_front`
            try:
                if inner in self._stripes:
                    self._add(index, axis.follow(self._stripes[inner], values[index], None))
                elif self._stripes:
                    self._gaps[index] = ""
                else:
                    self._add(index, first_stripe(model, kind))
            except NoStripe as reason:
                self._gaps[index] = reason.cause
        console.show_progress(len(values), len(values), f"{kind}s")
        console.close()

    def result(self) -> Row:
        rates = {index: self._points[index]["growth_rate"] for index in sorted(self._points)}
        changes = [(i, j) for i, j in pairwise(rates) if j == i + 1 and rates[i] * rates[j] < 0]
        thresholds = [
            self._axis.threshold(self._stripes[i], self._stripes[j], None) for i, j in changes
        ]
        gaps, notes = sorted(self._gaps), []
        for run in np.split(gaps, np.flatnonzero(np.diff(gaps) > 1) + 1) if gaps else []:
            span = " to ".join(dict.fromkeys(f"{self._values[i]:.4g}" for i in (run[0], run[-1])))
            cause = next(filter(None, (self._gaps[i] for i in run)), "the branch has ended")
            notes.append(f"No {self._kind} at {self._axis.name} = {span}: {cause}.")
        return {"points": self._points, "thresholds": thresholds, "notes": notes}

    def _add(self, index: int, stripe: "Stripe") -> None:
        """The period doubles until the plateaus, which are the binodals, no longer change."""
        from apm_fem.fem.stripes.continuation import refined, with_period

        tolerance = self._case.tol * stripe.mean
        for _ in range(_MOST_DOUBLINGS):
            longer = with_period(stripe, 2 * stripe.line.period)
            change = float(np.abs(np.subtract(longer.plateaus, stripe.plateaus)).max())
            if change < tolerance / 2:
                break
            stripe = longer
        else:
            raise NoStripe("its plateaus do not settle as the period grows")
        finer, error = refined(longer, None, tolerance / 2)
        speed = finer.speed if self._kind == "band" else 0.0
        rate = self._axis.growth_rate(stripe)
        measures = *finer.plateaus, change + error, speed, finer.line.period, rate
        self._stripes[index], self._points[index] = stripe, dict(zip(_MEASURES, measures))


def _standing_front(model: Model) -> float | None:
    """The density at which, without self-propulsion, neither gas nor liquid invades the other."""
    from apm_fem.fem.stripes.continuation import first_stripe

    try:
        return first_stripe(model, "band").mean if model.q > 2 else theory.rho_star(model)
    except (NoStripe, theory.DoesNotExist):
        return None


def _theory(model: Model) -> Row:
    return {
        "rho_star": or_none(theory.rho_star, model),
        "phi_gas": or_none(theory.gas_spinodal, model),
        "phi_liq_parallel": or_none(theory.liquid_spinodal, model, "parallel"),
        "phi_liq_perp": or_none(theory.liquid_spinodal, model, "perp"),
    }
