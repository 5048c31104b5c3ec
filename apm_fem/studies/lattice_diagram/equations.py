"""The equations' diagram that the lattice's is drawn over."""

import math
from contextlib import suppress
from pathlib import Path

from apm_fem import theory
from apm_fem.errors import InputError, NumericalError
from apm_fem.launch.job import Job
from apm_fem.launch.threads import PETSC_TURN
from apm_fem.model.parameters import law_of
from apm_fem.model.rates import Rates
from apm_fem.model.stored import flips_to_data
from apm_fem.storage import provenance
from apm_fem.storage.files import read_json, write_json
from apm_fem.storage.study_folder import FORMAT
from apm_fem.studies.lattice_diagram.interface import EquationsDiagram, LatticeDiagramSettings
from apm_fem.studies.stripes.diagram import equations_diagram
from apm_fem.studies.stripes.interface import KINDS, PhaseDiagramSettings
from apm_fem.theory.existence import or_none

_POINTS = 19


def matching_diagram(
    case: LatticeDiagramSettings, span: tuple[float, float], folder: Path
) -> EquationsDiagram | str:
    """On this rank, or else why there is none. It is kept in `folder`, for a diagram that grows."""
    try:
        settings, path = _matched(case, span), folder / "equations.json"
        key = settings.stored() | flips_to_data(settings.model())
        key["source"] = provenance.versions()["source"]
        with suppress(InputError, KeyError):
            if (kept := read_json(path))["case"] == key:
                return kept["diagram"]
        job = Job.of(settings, alone=True)
        job.console.label = "The equations: "
        with PETSC_TURN:
            found = equations_diagram(settings, job)
    except (InputError, NumericalError) as error:
        return str(error)
    if not any(row[f"{kind}_gas"] for row in found["points"] for kind in KINDS):
        return "They give no stripes here. " + "".join(found["notes"][:1])
    found["warnings"] = list(job.console.warnings.values())
    law = str(law_of(settings.model()))
    diagram: EquationsDiagram = {**found, "flip_law": law, "gamma": settings.gamma}
    write_json(path, {"format": FORMAT, "case": key, "diagram": diagram})
    return diagram


def _matched(case: LatticeDiagramSettings, span: tuple[float, float]) -> PhaseDiagramSettings:
    """A mean-field law's gamma depends on the density: it is matched at rho_* in the middle."""
    model = case.changed(**case.scanned(sum(span) / 2)).model()
    onset = or_none(theory.rho_star, model) or math.inf
    gamma = Rates.of(model, case.flip_rate).matching(model, onset).gamma
    own = {"gamma": gamma, "range": span, "points": _POINTS}
    unused = dict.fromkeys(["solver", "kind", "velocity"])
    return PhaseDiagramSettings(**case.values_for(PhaseDiagramSettings) | own | unused)
