"""Phase diagrams in the (rho0, epsilon) and (rho0, T) planes, by continuation of stripes."""

import dataclasses
from typing import Any

import numpy as np

from apm_fem import theory
from apm_fem.errors import NoStripe, StripeNotFound
from apm_fem.fem.stripes.estimate import require_stripe_model
from apm_fem.launch.communicators import from_root
from apm_fem.launch.console import Console
from apm_fem.launch.job import Job
from apm_fem.model.parameters import Model
from apm_fem.studies.stripes.axis import Axis
from apm_fem.studies.stripes.interface import KINDS, PhaseDiagram, PhaseDiagramSettings
from apm_fem.theory.existence import or_none

Row = dict[str, Any]
_SECONDS_PER_POINT_AND_STATE = 0.25


def equations_diagram(case: PhaseDiagramSettings, job: Job) -> PhaseDiagram:
    require_stripe_model(case.model())
    comm, axis = job.comm, Axis(case.plane, case)
    low, high = case.range or axis.usual_range()
    values = np.linspace(low, high, case.points).round(12).tolist()
    models = [axis.model_at(value) for value in values]
    job.console.forecast(
        _SECONDS_PER_POINT_AND_STATE * case.points * case.states / min(comm.size, 2)
    )
    from apm_fem.studies.stripes.branch import follow_branch

    own = {
        kind: follow_branch(case, axis, kind, values, job.console)
        for kind in KINDS[comm.rank :: comm.size]
    }
    branches = {kind: branch for part in comm.allgather(own) for kind, branch in part.items()}
    for kind in KINDS:
        for topic, text in branches[kind].warnings.items():
            job.console.warn(topic, text)

    still = [dataclasses.replace(model, epsilon=0, velocity=None) for model in models]

    def standing_fronts() -> list[float | None]:
        found = {model: _standing_front(model, job.console) for model in dict.fromkeys(still)}
        return [found[model] for model in still]

    fronts, rows = from_root(comm, standing_fronts), []
    for index, (value, model) in enumerate(zip(values, models)):
        row: Row = {case.plane: value}
        for kind in KINDS:
            found = branches[kind].points[index]
            row |= {f"{kind}_{name}": entry for name, entry in found._asdict().items()}
        stable = [kind for kind in KINDS if (row[f"{kind}_growth_rate"] or 0) < 0]
        row["stable"] = "both" if len(stable) == 2 else next(iter(stable), None)
        rows.append(row | {"rho_front": fronts[index]} | _theory(model))
    return {
        "plane": case.plane,
        "points": rows,
        "band_thresholds": branches["band"].thresholds,
        "lane_thresholds": branches["lane"].thresholds,
        "rho_front": rows[0]["rho_front"] if case.plane == "epsilon" else None,
        "notes": [note for kind in KINDS for note in branches[kind].notes],
    }


def _standing_front(model: Model, console: Console) -> float | None:
    """The density at which, without self-propulsion, neither gas nor liquid invades the other."""
    from apm_fem.fem.stripes.continuation import first_stripe

    try:
        return first_stripe(model, "band").mean
    except StripeNotFound as reason:
        console.warn(
            "front", f"rho_front was not found at beta = {model.beta:.4g}: {reason.cause}."
        )
        return None
    except NoStripe:  # Where order sets in continuously there is no front, but a transition.
        return or_none(theory.rho_star, model) if model.q == 2 else None


def _theory(model: Model) -> Row:
    return {
        "rho_star": or_none(theory.rho_star, model),
        "phi_gas": or_none(theory.gas_spinodal, model),
        "phi_liq_parallel": or_none(theory.liquid_spinodal, model, "parallel"),
        "phi_liq_perp": or_none(theory.liquid_spinodal, model, "perp"),
    }
