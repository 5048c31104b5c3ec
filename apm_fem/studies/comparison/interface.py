from typing import Literal, NotRequired, TypedDict

from apm_fem.cases.equations import SCHEME, SchemeSettings
from apm_fem.cases.kinds import COUNT, NON_NEGATIVE, POSITIVE, SWITCH, list_of, whole_between
from apm_fem.cases.lattice import LatticeProblem
from apm_fem.cases.model import EquationModelSettings
from apm_fem.cases.output import JobSettings, OutputSettings, StudyResult
from apm_fem.cases.settings import Idle, setting
from apm_fem.errors import require

Verdict = Literal["agree", "disagree", "inconclusive"]
Row = dict[str, float | str | None]


class ComparisonSettings(
    SchemeSettings, LatticeProblem, EquationModelSettings, JobSettings, OutputSettings
):
    tolerance: float = setting(
        0.03, POSITIVE, "the relative distance that still counts as agreeing"
    )
    gammas: tuple[float, ...] = setting(
        None, list_of(POSITIVE), "repeat at these, with epsilon, box, times and start rescaled"
    )
    steady: bool = setting(False, SWITCH, "compare a band's time average with the stationary one")
    burn_in: float = setting(None, NON_NEGATIVE, "time left out of that average (a fifth)")
    scheme: str = setting("accurate", SCHEME, "of the equations")
    degree: int = setting(None, whole_between(1, 4), "of their elements (3; paper's scheme: 1)")
    replicas: int = setting(None, COUNT, "runs of the lattice to average over (16; steady: 1)")
    tmax: float = setting(None, POSITIVE, "time to run to (20; steady: 4000 / gamma)")
    every: float = setting(None, POSITIVE, "time between comparisons (tmax / 10)")
    cell: int = setting(None, COUNT, "sites along a finite element's side (2 where that fits)")

    def _derive(self) -> None:
        require(
            self.gamma or not (self.steady or self.gammas), "gamma = 0 has no band and no scan."
        )
        if self.steady:
            self._default(replicas=1, tmax=4000 / self.gamma)
        self._default(replicas=16, tmax=20.0)
        fits = self.is_tiled_by(2) and not self.disorder
        self._default(every=self.tmax / 10, cell=2 if fits else 1)
        if self.scheme == "accurate":
            self._default(degree=3, tol=1e-5)

    def _check(self) -> None:
        require(
            self.velocity is None, "The lattice has no velocity apart from epsilon to compare with."
        )
        gammas = self.gammas or ()
        require(len(set(gammas)) == len(gammas), "gammas names one value twice.")
        if not self.steady:
            require(self.replicas > 1, "replicas = 1, but the lattice's noise needs 2 or more.")
            return
        require(
            not self.has_walls,
            "steady compares a stationary band, which needs a periodic box. Drop it, or the walls.",
        )
        require(
            self.init == "band" and not self.adds_droplet and not self.field_varies,
            "steady compares a stationary band: it takes no other start, and no field.",
        )
        require(self.epsilon, "Without self-propulsion a band has no speed to compare.")
        require(
            len(gammas) not in (1, 2),
            "A band's limit needs three gammas or more. To judge it at one, use --gamma.",
        )

    def _idle(self) -> Idle:
        if self.steady:
            yield " ".join(["every cell", *SchemeSettings.declared]), "the band is solved for"
        else:
            yield "burn_in", "it needs --steady"

    def is_tiled_by(self, cell: int) -> bool:
        """Three times or more each way, with an even number of rows where the gluing needs it.

        Between walls the mesh does not follow the sites, and any cell that is small enough fits.
        """
        rows, is_shifted = self.Ly or self.L, self.q == 6 and self.gluing != "plain"
        divides = self.has_walls or not (self.L % cell or rows % (cell << is_shifted))
        return min(self.L, rows) >= 3 * cell and divides


class MatchedEquations(TypedDict):
    flip_law: str
    r: float
    gamma: float


class Comparison(StudyResult):
    """docs/comparison.md says which keys a transient, a steady band and a scan have."""

    verdict: Verdict
    verdict_reason: str
    tolerance: float
    expected: str
    quantitative: bool
    equations: MatchedEquations
    pattern_equations: str | None
    pattern_lattice: str | None
    distance: NotRequired[float]
    distance_error: NotRequired[float | None]
    distance_of: NotRequired[str]
    equations_error: NotRequired[float | None]
    mass_correction: NotRequired[float]
    axis: NotRequired[str]
    aligned: NotRequired[bool]
    differences: NotRequired[list[Row]]
    band: NotRequired[list[Row]]
    scan: NotRequired[list[Row]]
