from typing import TypedDict

from apm_fem.cases.equations import SCHEME, SchemeSettings
from apm_fem.cases.kinds import COUNT, POSITIVE, whole_between
from apm_fem.cases.lattice import LatticeProblem
from apm_fem.cases.model import EquationModelSettings
from apm_fem.cases.output import JobSettings, OutputSettings, StudyResult
from apm_fem.cases.settings import setting
from apm_fem.errors import require


class ComparisonSettings(
    SchemeSettings, LatticeProblem, EquationModelSettings, JobSettings, OutputSettings
):
    scheme: str = setting("accurate", SCHEME, "of the equations")
    degree: int = setting(None, whole_between(1, 4), "of their elements (3; paper's scheme: 1)")
    replicas: int = setting(16, whole_between(2), "runs of the lattice to average over")
    tmax: float = setting(20.0, POSITIVE, "time to run to")
    every: float = setting(None, POSITIVE, "time between comparisons (tmax / 10)")
    cell: int = setting(None, COUNT, "sites along a finite element's side (2 where that fits)")

    def _check(self) -> None:
        require(
            self.velocity is None, "The lattice has no velocity apart from epsilon to compare with."
        )

    def _derive(self) -> None:
        rows = self.Ly or self.L
        fits = min(self.L, rows) >= 6 and not (self.L % 2 or rows % (4 if self.q == 6 else 2))
        self._default(every=self.tmax / 10, cell=2 if fits else 1)
        if self.scheme == "accurate":
            self._default(degree=3, tol=1e-5)


class MatchedEquations(TypedDict):
    flip_law: str
    r: float
    gamma: float


class Comparison(StudyResult):
    expected: str
    quantitative: bool
    equations: MatchedEquations
    pattern_equations: str
    pattern_lattice: str
    axis: str
    aligned: bool
    differences: list[dict[str, float]]
