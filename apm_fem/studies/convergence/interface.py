from typing import TypedDict

from apm_fem.cases.equations import EquationProblem
from apm_fem.cases.kinds import SWITCH, one_of, restricted, whole_between
from apm_fem.cases.model import DEFAULT_DENSITY
from apm_fem.cases.output import JobSettings, OutputSettings, SamplingSettings, StudyResult
from apm_fem.cases.settings import Idle, setting
from apm_fem.errors import require

_RATIO = restricted("from 1.2 to 4", float, lambda x: 1.2 <= x <= 4)


class ConvergenceSettings(EquationProblem, SamplingSettings, JobSettings, OutputSettings):
    """The case is the coarsest level."""

    refine: str = setting("h", one_of("h", "dt", "degree"), "what to refine")
    levels: int = setting(3, whole_between(3), "how many levels")
    ratio: float = setting(2.0, _RATIO, "of h or dt between levels")
    manufactured: bool = setting(False, SWITCH, "measure errors against a manufactured solution")

    def _derive(self) -> None:
        accurate, in_time = self.scheme == "accurate", self.refine == "dt"
        if in_time and accurate:
            vars(self)["tol"] = None
            self._default(dt=0.2)
        if self.manufactured:
            # Defaults that leave the refined error as the only one that shows.
            self._default(tmax=1.0, degree=4 if in_time else 1, rho0=DEFAULT_DENSITY)
            self._default(init=None if self.init_file or self.init_run else "gas")
            if not self.mesh:
                self._default(L=12.0, N=(32 if accurate else 12) if in_time else 8)
            if not accurate:
                self._default(dt=0.05, rtol=1e-11)
            elif self.dt is None:
                self._default(tol=1e-9)

    def _check(self) -> None:
        require(
            not (self.manufactured and self.until_steady),
            "A manufactured solution is never steady.",
        )
        require(self.tmax > 0, "tmax must be above 0.")
        require(
            self.refine == "dt" or not self.noise,
            "Noise differs from mesh to mesh, so the levels would not converge. Use --noise 0.",
        )
        require(
            not self.mesh or self.refine != "h" or self.ratio == 2,
            "A mesh file is refined by splitting its triangles, so the ratio must be 2.",
        )

    def _idle(self) -> Idle:
        if self.tol is None:
            yield "tol", "--refine dt takes fixed steps"
        if self.refine == "degree":
            yield "ratio", "the degree rises by one"
        if self.manufactured:
            yield (
                "init init_file init_run state noise seed mode from_stripe",
                "the start is manufactured",
            )


class Estimated(TypedDict):
    value: float
    error: float | None
    order: float | None
    asymptotic: bool
    time_error: float | None
    error_at_t: float | None
    change_to_come: float | None


class Convergence(StudyResult):
    refine: str
    reference: str
    levels: list[dict]
    estimates: dict[str, Estimated]
    asymptotic: bool
    notes: list[str]
