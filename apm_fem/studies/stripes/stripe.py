"""One stationary stripe: its profile, its stability, and where that changes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from apm_fem.cases.request import CaseFile, read_case
from apm_fem.domain.initial_states import closing_winding, stripe_normal
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.errors import NoStripe, StripeNotFound, require
from apm_fem.fem.stripes.estimate import require_stripe_model
from apm_fem.launch.agreement import require_same_on_all
from apm_fem.launch.job import Job
from apm_fem.launch.threads import PETSC_TURN
from apm_fem.storage.layout import field_names
from apm_fem.storage.study_folder import StudyFolder
from apm_fem.studies.stripes.axis import Axis
from apm_fem.studies.stripes.interface import StationaryStripe, StripeSettings

if TYPE_CHECKING:
    from apm_fem.fem.stripes.stripe import Stripe

_SCAN_POINTS = 31


def stripe(case_file: CaseFile = None, /, **settings: Any) -> StationaryStripe:
    """Solve for a band or a lane, with the settings of `apm-fem stripe`; return what it prints.

    Raises `NoStripe` if there is none, and its subclass `StripeNotFound` if the search gives up.
    """
    case = read_case(StripeSettings, case_file, settings)
    model, period, job = (
        case.model(),
        case.period or _period_in_box(case),
        Job.of(case, not case.out),
    )
    require_same_on_all(job.comm, case.given)
    require_stripe_model(model)
    scan = _scan(Axis(case.thresholds, case)) if case.thresholds else []
    folder = case.out and StudyFolder("stripe", case, job)
    from apm_fem.fem.stripes.continuation import find_stripe, refined
    from apm_fem.fem.stripes.undulations import fastest_undulation

    with PETSC_TURN:
        coarse = find_stripe(model, case.kind, period, case.rho0)
    found, error = refined(coarse, case.rho0, case.tol)
    result = StationaryStripe(exists=True, kind=case.kind, period=period)
    result["rho_gas"], result["rho_liq"] = found.extremes
    result["speed"], result["error"] = found.speed if abs(found.speed) > 1e-9 else 0.0, error
    result["plateau_gas"], result["plateau_liq"] = found.plateaus
    result["liquid_fraction"], result["elements"] = found.liquid_fraction, len(found.line.lengths)
    if case.length:
        rate, wavenumber = fastest_undulation(coarse, case.length)
        result |= {"growth_rate": rate, "wavenumber": wavenumber, "stable": rate < 0}
    if case.thresholds:
        result |= _thresholds(case, scan, coarse, result["growth_rate"])
    columns = np.column_stack([found.line.positions, found.total, found.field])
    names = ["position", *field_names(model.q)]
    result["profile"] = dict(zip(names, columns.T.tolist()))
    for topic, text in found.warnings.items():
        job.console.warn(topic, text)
    result["warnings"] = list(job.console.warnings.values())
    if not folder:
        return result
    from apm_fem.plots.stripe_pictures import draw_stripe

    curves = found.line.positions, found.total, found.order
    rows = [dict(zip(names, row)) for row in columns.tolist()]
    return folder.finish(result, rows, lambda path: draw_stripe(*curves, case.stored(), path))


def _period_in_box(case: StripeSettings) -> float:
    if case.mesh:
        region = read_mesh(case.mesh, case.periods).region
    else:  # with any cells
        region = Box(case.shape, case.L, 4, case.Ly, 4 if case.Ly else None, case.gluing).region
    require(region.is_torus, "A stationary stripe needs a periodic box without holes.")
    winding = closing_winding(region, stripe_normal(case.kind, case.model(), case.state))
    return round(2 * np.pi / float(np.linalg.norm(region.wavevector(winding))), 12)


def _scan(axis: Axis) -> list[float]:
    values = np.linspace(*axis.usual_range(), _SCAN_POINTS).tolist()
    axis.model_at(values[0])  # The law may refuse it.
    return values


def _thresholds(case: StripeSettings, scan: list[float], start: "Stripe", rate: float) -> Any:
    """The nearest on either side, at this density and period."""
    axis = Axis(case.thresholds, case)
    here, values = axis.value_of(start.model), np.array(scan)
    result: dict[str, Any] = {"threshold_below": None, "threshold_above": None, "notes": []}
    for side, path in [("below", values[values < here][::-1]), ("above", values[values > here])]:
        current = start
        try:
            for value in path:
                following = axis.follow(current, value, case.rho0)
                if (axis.growth_rate(following) < 0) != (rate < 0):
                    result[f"threshold_{side}"] = axis.threshold(current, following, case.rho0)
                    break
                current = following
        except NoStripe as reason:
            way = {"below": "down", "above": "up"}[side]
            lost = "the stripe was not found: " * isinstance(reason, StripeNotFound)
            result["notes"].append(f"Going {way}, {lost}{reason.cause}.")
    return result
