from typing import ClassVar, TypedDict

from apm_fem.analysis.order_averages import OrderAverages
from apm_fem.cases.domain import NEEDS_TORUS
from apm_fem.cases.kinds import POSITIVE, list_of, one_of, restricted, whole_between
from apm_fem.cases.lattice import AveragingSettings
from apm_fem.cases.output import JobSettings, OutputSettings, ResumableSettings, StudyResult
from apm_fem.cases.settings import setting
from apm_fem.errors import require

_TIME = restricted("10 or more", POSITIVE.convert, lambda t: t >= 10)


class TransitionSettings(AveragingSettings, ResumableSettings, JobSettings, OutputSettings):
    cannot_serve: ClassVar = NEEDS_TORUS

    beta: float = setting(0.6, POSITIVE, "inverse temperature")
    epsilon: float = setting(0.0, restricted("0", float, lambda x: x == 0), "self-propulsion")
    densities: tuple[float, ...] = setting(None, list_of(POSITIVE), "the mean densities to scan")
    sizes: tuple[int, ...] = setting((12, 16, 24), list_of(whole_between(2)), "the values of L")
    replicas: int = setting(2, whole_between(2), "runs at each point")
    start: str = setting("both", one_of("both", "gas", "liquid"), "of those; both shows hysteresis")
    tmax: float = setting(100000.0, _TIME, "time of each")

    def _check(self) -> None:
        require(len(set(self.densities or ())) >= 2, "Give two or more --densities to scan.")
        require(len(set(self.sizes)) >= 2, "A crossing needs two or more --sizes.")


class ScannedPoint(OrderAverages):
    L: int
    rho0: float
    equilibrated: bool


class Crossing(TypedDict):
    """`equilibrated` is said of the four points that it lies between."""

    rho_transition: float | None
    rho_transition_error: float | None
    equilibrated: bool | None
    notes: list[str]


class Transition(Crossing, StudyResult):
    points: list[ScannedPoint]
    stop_reason: str
