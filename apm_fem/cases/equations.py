"""The settings of the hydrodynamic equations' solver."""

from typing import ClassVar

from apm_fem.cases.domain import CellSettings, MeshFileSettings
from apm_fem.cases.kinds import FRACTION, POSITIVE, SWITCH, TEXT, one_of, whole_between
from apm_fem.cases.model import EquationModelSettings
from apm_fem.cases.output import DurationSettings, RecordingSettings
from apm_fem.cases.settings import Idle, Settings, setting
from apm_fem.cases.start import PerturbationSettings
from apm_fem.errors import require

SCHEME = one_of("paper", "accurate")
PAPER_STEP = 0.2


class LinearSolverSettings(Settings, section="numerics"):
    rtol: float = setting(None, FRACTION, "of the linear solver (1e-8; accurate: tol / 50)")
    petsc_options: str = setting(None, TEXT, 'for example "-ksp_type bcgs -ksp_monitor"')


class SchemeSettings(LinearSolverSettings, section="numerics"):
    needs_mpi: ClassVar = True

    scheme: str = setting("paper", SCHEME, "first order on a fixed step, or fourth and adaptive")
    degree: int = setting(None, whole_between(1, 4), "degree of the Lagrange elements (1)")
    dt: float = setting(None, POSITIVE, "time step (paper: 0.2 or less; accurate: adaptive)")
    tol: float = setting(None, FRACTION, "error allowed in a step of the accurate scheme (1e-5)")
    assembled: bool = setting(False, SWITCH, "assemble the whole form each step: the slow oracle")

    def _derive(self) -> None:
        if self.scheme == "paper":
            require(self.tol is None, "tol belongs to --scheme accurate. The paper's takes --dt.")
            self._default(rtol=1e-8)
        require(
            self.scheme == "paper" or not self.assembled, "assembled belongs to --scheme paper."
        )
        self._default(degree=1, tol=1e-5 if self.scheme == "accurate" and not self.dt else None)
        require((self.tol or 1) >= 1e-13, f"tol = {self.tol} is below rounding. Use 1e-13 or more.")
        self._default(rtol=self.tol / 50 if self.tol else 1e-12)


class SubdivisionSettings(Settings, section="domain"):
    subdivide: int = setting(0, whole_between(0, 10), "halve every edge this often, in parallel")


class EquationProblem(
    SchemeSettings,
    DurationSettings,
    EquationModelSettings,
    PerturbationSettings,
    SubdivisionSettings,
    MeshFileSettings,
    CellSettings,
    section="numerics",
):
    until_steady: bool = setting(False, SWITCH, "stop once the field is steady in its own frame")
    steady_tol: float = setting(
        3e-6, POSITIVE, "relative drift per unit time that counts as steady"
    )

    def _derive(self) -> None:
        self._default(tmax=20000.0 if self.until_steady else 1000.0)

    def _idle(self) -> Idle:
        if not self.until_steady:
            yield "steady_tol", "it needs --until-steady"


class Case(EquationProblem, RecordingSettings):
    """Of `run`."""
