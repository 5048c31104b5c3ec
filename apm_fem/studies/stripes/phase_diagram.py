"""`apm-fem phase-diagram`, of the equations or of the lattice."""

from typing import Any, ClassVar

from apm_fem.cases.request import CaseFile, Request, read_case
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.plots.stripe_pictures import draw_phase_diagram
from apm_fem.storage.study_folder import StudyFolder
from apm_fem.studies.lattice_diagram.interface import LatticeDiagram, LatticeDiagramSettings
from apm_fem.studies.stripes.diagram import equations_diagram
from apm_fem.studies.stripes.interface import DiagramSettings, PhaseDiagram, PhaseDiagramSettings


class _Choice(DiagramSettings):
    """The other settings mean nothing until the solver is known."""

    forwards: ClassVar = True


def phase_diagram(case_file: CaseFile = None, /, **settings: Any) -> PhaseDiagram | LatticeDiagram:
    """With the settings of `apm-fem phase-diagram`; return what it prints.

    With `solver="mc"` and the same `out`, a diagram that was stopped goes on.
    """
    choice = read_case(_Choice, case_file, settings)
    request = Request(choice.handed_on.filed, choice.handed_on.typed | choice.given)
    if choice.solver == "mc":
        from apm_fem.studies.lattice_diagram.study import lattice_diagram

        return lattice_diagram(request.case(LatticeDiagramSettings))
    return on_ranks(choice.ranks, _of_equations, request.case(PhaseDiagramSettings))


def _of_equations(case: PhaseDiagramSettings) -> PhaseDiagram:
    job = Job.of(case)
    folder = StudyFolder("phase-diagram", case, job)
    result = equations_diagram(case, job)
    return folder.finish(
        result, result["points"], lambda path: draw_phase_diagram(result, case.stored(), path)
    )
