from typing import TYPE_CHECKING, Any, TypedDict

from apm_fem.cases.kinds import POSITIVE, whole_between
from apm_fem.cases.lattice import ReplicaSettings
from apm_fem.cases.model import EquationModelSettings
from apm_fem.cases.output import ResumableSettings, StudyResult
from apm_fem.cases.settings import Idle, setting
from apm_fem.errors import require
from apm_fem.studies.stripes.interface import DiagramSettings, PhaseDiagram

if TYPE_CHECKING:
    from apm_fem.model.parameters import Model

BINODAL, PENDING = "binodal", "pending"
DIED, CHANGED, UNSETTLED, NO_PLATEAU = "died", "changed kind", "not equilibrated", "no plateau"


class LatticeDiagramSettings(
    DiagramSettings, ReplicaSettings, EquationModelSettings, ResumableSettings
):
    """The flip law, `length` and `tol` are those of the equations' diagram behind it."""

    L: int = setting(None, whole_between(4), "mc: sites across a stripe (bands 128, lanes 64)")
    Ly: int = setting(None, whole_between(2), "mc: sites along it (16)")
    replicas: int = setting(2, whole_between(1), "mc: independent runs at each point")
    target_error: float = setting(0.02, POSITIVE, "mc: the relative error at which a run ends")
    tmax: float = setting(None, POSITIVE, "mc: the time at which it ends without that (20000)")

    def _derive(self) -> None:
        require(self.D and self.gamma, "Gas and liquid coexist only if D and gamma are above 0.")
        if "flip_law" not in self.given:
            self.flip_law = "poisson"
        self._default(points=5, tmax=20000 / min(self.D, self.gamma))

    def _check(self) -> None:
        require(
            self.plane != "T" or (self.epsilon and self.J),
            "The plane T needs epsilon and J above 0. Without self-propulsion, use `transition`.",
        )
        require(self.plane != "T" or not self.range or self.range[0], "T must be above 0.")
        require(self.q != 2 or self.kind != "lane", "At q = 2 there are only bands.")

    def _idle(self) -> Idle:
        yield "velocity", "the equations take the lattice's"
        yield "gluing", "each stripe gets a rectangular box"

    def scanned(self, value: float) -> dict[str, float]:
        return {"beta": 1 / value} if self.plane == "T" else {"epsilon": value}

    def model(self, **changes: Any) -> "Model":
        return super().model(**{"velocity": None} | changes)


class Binodal(TypedDict):
    """Of one kind of stripe. Only the `status` "binodal" comes with densities and a speed.

    `rho0`, `period` and `t` are those of its last run, whose folder is `run`.
    """

    status: str
    gas: float | None
    gas_error: float | None
    liq: float | None
    liq_error: float | None
    speed: float | None
    speed_error: float | None
    rho0: float | None
    period: int | None
    t: float | None
    run: str | None


class EquationsDiagram(PhaseDiagram):
    flip_law: str
    gamma: float


class LatticeDiagram(StudyResult):
    """A point has the plane's value, and each key of `Binodal` as "band_gas", "lane_gas" and so on."""

    solver: str
    plane: str
    kinds: list[str]
    points: list[dict]
    equations: EquationsDiagram | None
    stop_reason: str
    notes: list[str]
