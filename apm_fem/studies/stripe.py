"""One stationary stripe: its profile, its stability, and where that changes."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from apm_fem.errors import NoStripe
from apm_fem.launch.communicators import on_root, world_or_alone
from apm_fem.model.parameters import magnetisations
from apm_fem.storage.layout import field_names
from apm_fem.storage.study_folder import StudyFolder
from apm_fem.studies.axis import Axis
from apm_fem.studies.settings import StripeSettings

if TYPE_CHECKING:
    from apm_fem.fem.stripes.stripe import Stripe

_SCAN_POINTS = 31


def stripe(case_file: str | os.PathLike[str] | None = None, /, **settings: Any) -> dict[str, Any]:
    """Solve for a band or a lane, with the settings of `apm-fem stripe`; return what it prints.

    Raises `NoStripe` if there is none.
    """
    case = StripeSettings.build(case_file, settings)
    model = case.model()
    folder = None
    if case.out:
        folder = on_root(world_or_alone(), lambda: StudyFolder("stripe", case.out, case.overwrite))
    from apm_fem.fem.stripes.continuation import first_stripe, refined, with_density
    from apm_fem.fem.stripes.undulations import fastest_undulation

    coarse = with_density(first_stripe(model, case.kind, case.period), case.rho0)
    found, error = refined(coarse, case.rho0, case.tol)
    result: dict[str, Any] = {
        "kind": case.kind,
        **dict(zip(("rho_gas", "rho_liq"), found.extremes)),
        "speed": found.speed if abs(found.speed) > 1e-9 else 0.0,
        "error": error,
        **dict(zip(("plateau_gas", "plateau_liq"), found.plateaus)),
        "liquid_fraction": found.liquid_fraction,
        "elements": len(found.line.lengths),
    }
    if case.length:
        rate, wavenumber = fastest_undulation(coarse, case.length)
        result |= {"growth_rate": rate, "wavenumber": wavenumber, "stable": rate < 0}
    if case.thresholds:
        result |= _thresholds(case, coarse, result["growth_rate"])
    columns = np.column_stack([found.line.positions, found.total, found.field])
    names = ["position", *field_names(model.q)]
    result["profile"] = dict(zip(names, columns.T.tolist()))
    if not folder:
        return result
    from apm_fem.plots.stripe_pictures import draw_stripe

    finished = folder.finish(
        result, [dict(zip(names, row)) for row in columns.tolist()], case.stored()
    )
    order = magnetisations(found.field)[:, 0]
    draw_stripe(found.line.positions, found.total, order, case.stored(), folder.file("png"))
    return finished


def _thresholds(case: StripeSettings, start: "Stripe", rate: float) -> dict[str, Any]:
    """The nearest on either side, at this density and period."""
    axis = Axis(case.thresholds, case)
    here, (low, high) = axis.value_of(start.model), axis.usual_range()
    result: dict[str, Any] = {"threshold_below": None, "threshold_above": None, "notes": []}
    values = np.linspace(low, high, _SCAN_POINTS)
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
            result["notes"].append(
                f"Going {side.replace('below', 'down').replace('above', 'up')}, {reason.cause}."
            )
    return result
