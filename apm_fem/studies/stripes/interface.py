from pathlib import Path
from typing import ClassVar

from apm_fem.cases.domain import NEEDS_TORUS, MeshFileSettings
from apm_fem.cases.kinds import (
    FRACTION,
    NON_NEGATIVE,
    PATH,
    POSITIVE,
    list_of,
    one_of,
    whole_between,
)
from apm_fem.cases.model import DEFAULT_DENSITY, EquationModelSettings
from apm_fem.cases.output import ConsoleSettings, JobSettings, OutputSettings, StudyResult
from apm_fem.cases.settings import Idle, setting
from apm_fem.cases.start import NamedStartSettings
from apm_fem.errors import require

KINDS = ("band", "lane")
_PARAMETER = one_of("epsilon", "T")
_TORUS = "shape L Ly gluing mesh periods"


class StripeSettings(
    EquationModelSettings, NamedStartSettings, MeshFileSettings, ConsoleSettings, OutputSettings
):
    """A case of `run` states a stripe by its start and its box."""

    alternatives: ClassVar = [("kind", "init"), ("period", _TORUS)]
    cannot_serve: ClassVar = NEEDS_TORUS

    kind: str = setting(None, one_of(*KINDS), "across the motion, or along it (--init, or band)")
    period: float = setting(None, POSITIVE, "of gas and liquid together (the box's, or 50)")
    length: float = setting(None, POSITIVE, "of the box along the stripe, to test its stability")
    thresholds: str = setting(None, _PARAMETER, "also find where this changes that stability")
    tol: float = setting(1e-7, FRACTION, "error allowed in the densities and the speed")
    out: Path = setting(None, PATH, "a folder for the profile and its picture", stored=False)

    def _derive(self) -> None:
        has_box = self.given.keys() & {"init", *_TORUS.split()}
        self._default(
            kind=self.init if self.init in KINDS else "band", period=None if has_box else 50.0
        )
        self._default(rho0=DEFAULT_DENSITY)
        require(self.length or not self.thresholds, "Stability depends on the box: add --length.")
        require(self.tol >= 1e-11, f"tol = {self.tol} is below rounding. Use 1e-11 or more.")

    def _idle(self) -> Idle:
        if self.init != self.kind:
            yield "init", f"the stripe is a {self.kind}"
        if self.period:
            yield f"state {_TORUS}", f"the period is {self.period:g}"


class StationaryStripe(StudyResult, total=False):
    exists: bool
    kind: str
    period: float
    rho_gas: float
    rho_liq: float
    speed: float
    error: float
    plateau_gas: float
    plateau_liq: float
    liquid_fraction: float
    elements: int
    growth_rate: float
    wavenumber: float
    stable: bool
    threshold_below: float | None
    threshold_above: float | None
    notes: list[str]
    profile: dict[str, list[float]]


class DiagramSettings(JobSettings, OutputSettings):
    """Of `phase-diagram`, with either solver."""

    cannot_serve: ClassVar = NEEDS_TORUS

    solver: str = setting(
        "run", one_of("run", "mc"), "the equations, or the lattice over their poisson law"
    )
    plane: str = setting("epsilon", _PARAMETER, "the parameter to draw against rho0")
    range: tuple[float, ...] = setting(
        None, list_of(NON_NEGATIVE), "its LOW and HIGH (all epsilon; 0.45 to 0.97 T_c; mc: less)"
    )
    points: int = setting(None, whole_between(2), "how many of its values (41; mc: 5)")
    length: float = setting(100.0, POSITIVE, "of the box along a stripe, for its stability")
    tol: float = setting(1e-4, FRACTION, "relative error allowed in the equations' binodals")
    kind: str = setting(None, one_of(*KINDS), "mc: run only this stripe (both)")

    def _check(self) -> None:
        require(
            not self.range or (len(self.range) == 2 and self.range[0] < self.range[1]),
            "range needs LOW and HIGH, in that order.",
        )

    def _idle(self) -> Idle:
        yield "beta" if self.plane == "T" else "epsilon", f"the diagram scans {self.plane}"


class PhaseDiagramSettings(DiagramSettings, EquationModelSettings):
    needs_mpi: ClassVar = True

    def _derive(self) -> None:
        self._default(points=41)

    def _idle(self) -> Idle:
        yield "kind", "it belongs to --solver mc"


class PhaseDiagram(StudyResult):
    plane: str
    points: list[dict]
    band_thresholds: list[float]
    lane_thresholds: list[float]
    rho_front: float | None
    notes: list[str]
