"""The settings of the studies. Importing this loads no numerical library."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from apm_fem.cases.equations import DEFAULT_DENSITY, Case, ModelSettings
from apm_fem.cases.lattice import LatticeCase
from apm_fem.cases.settings import (
    COUNT,
    FRACTION,
    NON_NEGATIVE,
    PATH,
    POSITIVE,
    SWITCH,
    Kind,
    Settings,
    list_of,
    one_of,
    restricted,
    setting,
    whole_between,
)
from apm_fem.errors import require


@dataclass(frozen=True, kw_only=True)
class ConvergenceSettings(Case):
    """The case is the coarsest level."""

    ignored: ClassVar = ("every", "checkpoint_every", "max_wall")

    refine: str = setting("h", one_of("h", "dt", "degree"), "what to refine")
    levels: int = setting(3, whole_between(3), "how many levels")
    ratio: float = setting(
        2.0,
        restricted("from 1.2 to 4", float, lambda x: 1.2 <= x <= 4),
        "of h or dt between levels",
    )
    manufactured: bool = setting(False, SWITCH, "measure errors against a manufactured solution")
    out: Path = setting(None, PATH, "the folder for the results (convergence-1, ...)")

    def __post_init__(self) -> None:
        self._convert()
        accurate, in_time = self.scheme == "accurate", self.refine == "dt"
        if in_time and accurate:
            object.__setattr__(self, "tol", None)
            self._default(dt=0.2)
        if self.manufactured:
            # Defaults that leave the refined error as the only one that shows.
            self._default(tmax=1.0, degree=4 if in_time else 1)
            if not self.mesh:
                self._default(L=12.0, N=(32 if accurate else 12) if in_time else 8)
            if not accurate:
                self._default(dt=0.05, rtol=1e-11)
            elif self.dt is None:
                self._default(tol=1e-9)
        super().__post_init__()
        require(
            not (self.manufactured and self.until_steady),
            "The manufactured solution is never steady.",
        )
        require(self.tmax > 0, "tmax must be above 0.")
        require(
            in_time or not self.noise,
            "Noise differs from mesh to mesh, so the levels would not converge. Use --noise 0.",
        )
        require(
            not self.mesh or self.refine != "h" or self.ratio == 2,
            "A mesh file is refined by splitting its triangles, so the ratio must be 2.",
        )


@dataclass(frozen=True, kw_only=True)
class ComparisonSettings(LatticeCase):
    ignored: ClassVar = ("series_every", "checkpoint_every", "max_wall", "burn_in")

    replicas: int = setting(16, whole_between(2), "runs of the lattice to average over")
    tmax: float = setting(20.0, POSITIVE, "time to run to")
    every: float = setting(None, POSITIVE, "time between comparisons (tmax / 10)")
    degree: int = setting(3, whole_between(1, 4), "degree of the finite elements")
    cell: int = setting(None, COUNT, "sites along a finite element's side (2 where that fits)")
    tol: float = setting(1e-5, FRACTION, "error allowed in each of their time steps")
    out: Path = setting(None, PATH, "the folder for the results (comparison-1, ...)")

    def __post_init__(self) -> None:
        self._convert()
        self._default(every=self.tmax / 10)
        super().__post_init__()
        fits = min(self.L, self.Ly) >= 6 and not (self.L % 2 or self.Ly % (4 if self.q == 6 else 2))
        self._default(cell=2 if fits else 1)


@dataclass(frozen=True, kw_only=True)
class TransitionSettings(LatticeCase):
    ignored: ClassVar = (
        *(
            "rho0",
            "L",
            "Ly",
            "r",
            "flip_law",
            "angles",
            "init",
            "init_file",
            "init_run",
            "init_time",
        ),
        *("state", "every", "series_every", "checkpoint_every", "max_wall"),
    )

    beta: float = setting(0.6, POSITIVE, "inverse temperature")
    epsilon: float = setting(0.0, restricted("0", float, lambda x: x == 0), "self-propulsion")
    densities: tuple[float, ...] = setting(None, list_of(POSITIVE), "the mean densities to scan")
    sizes: tuple[int, ...] = setting((12, 16, 24), list_of(whole_between(2)), "the values of L")
    replicas: int = setting(2, whole_between(2), "runs at each point")
    start: str = setting(
        "both", one_of("both", "gas", "liquid"), "where they start; both shows hysteresis"
    )
    tmax: float = setting(
        100000.0, restricted("10 or more", POSITIVE.convert, lambda t: t >= 10), "time of each"
    )
    out: Path = setting(None, PATH, "the folder for the results (transition-1, ...)")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(len(set(self.densities or ())) >= 2, "Give two or more --densities to scan.")
        require(len(set(self.sizes)) >= 2, "A crossing needs two or more --sizes.")


@dataclass(frozen=True, kw_only=True)
class StripeSettings(ModelSettings):
    foreign: ClassVar = (*Case.kinds(), *Case.foreign)

    kind: str = setting("band", one_of("band", "lane"), "across the motion, or along it")
    period: float = setting(50.0, POSITIVE, "of gas and liquid together")
    length: float = setting(None, POSITIVE, "of the box along the stripe, to test its stability")
    thresholds: str = setting(
        None, one_of("epsilon", "T"), "also find where this parameter changes that stability"
    )
    tol: float = setting(1e-7, FRACTION, "error allowed in the densities and the speed")
    out: Path = setting(None, PATH, "a folder for the profile and its picture")
    overwrite: bool = setting(False, SWITCH, "replace earlier results in it")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._default(rho0=DEFAULT_DENSITY)
        require(self.length or not self.thresholds, "Stability depends on the box: add --length.")
        require(self.tol >= 1e-11, f"tol = {self.tol} is below rounding. Use 1e-11 or more.")


@dataclass(frozen=True, kw_only=True)
class PhaseDiagramSettings(ModelSettings):
    ignored: ClassVar = ("rho0",)
    foreign: ClassVar = StripeSettings.foreign

    plane: str = setting("epsilon", one_of("epsilon", "T"), "the parameter to draw against rho0")
    range: tuple[float, ...] = setting(
        None, list_of(NON_NEGATIVE), "its LOW and HIGH (all epsilon; 0.45 to 0.97 T_c)"
    )
    points: int = setting(41, whole_between(2), "how many of its values")
    length: float = setting(100.0, POSITIVE, "of the box along a stripe, for its stability")
    tol: float = setting(1e-4, FRACTION, "relative error allowed in the binodals")
    ranks: int = setting(None, COUNT, "start this many MPI ranks, one for each kind of stripe")
    quiet: bool = setting(False, SWITCH, "no progress bar")
    out: Path = setting(None, PATH, "the folder for the results (phase-diagram-1, ...)")
    overwrite: bool = setting(False, SWITCH, "replace earlier results in it")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            not self.range or (len(self.range) == 2 and self.range[0] < self.range[1]),
            "range needs LOW and HIGH, in that order.",
        )


def _grid(axes: Any) -> dict[str, list[Any]]:
    """From a mapping of names to values, or from words NAME=A,B,C and NAME=FIRST:LAST:COUNT."""
    if not isinstance(axes, Mapping):
        words = [axes] if isinstance(axes, str) else list(axes)
        axes = dict(str(word).split("=", 1) for word in words)
        if len(axes) < len(words):
            raise ValueError
    grid = {}
    for name, values in axes.items():
        if isinstance(values, str) and values.count(":") == 2:
            first, last, count = map(float, values.split(":"))
            steps = whole_between(2).convert(count) - 1
            values = [float(f"{first + (last - first) * n / steps:.12g}") for n in range(steps + 1)]
        grid[name] = values.split(",") if isinstance(values, str) else list(values)
    if not (grid and all(grid.values())):
        raise ValueError
    return grid


@dataclass(frozen=True, kw_only=True)
class _SweepOwnSettings(Settings):
    solver: str = setting("run", one_of("run", "mc"), "the command to repeat")
    vary: dict[str, list[Any]] = setting(
        None,
        Kind("a list of NAME=A,B,C or NAME=FIRST:LAST:COUNT", _grid, "NAME=VALUES", is_list=True),
        "the grid, as in beta=0.7,0.75 rho0=1.2:1.6:5",
    )
    ranks: int = setting(None, COUNT, "points to run at a time (as many as there are cores)")
    out: Path = setting(Path("sweep"), PATH, "the folder for the table and the runs")
    overwrite: bool = setting(False, SWITCH, "run again the points that are finished")
    max_wall: float = setting(None, POSITIVE, "seconds after which to stop, ready to go on")
    quiet: bool = setting(False, SWITCH, "no notes")


def _passed_on() -> list[tuple[str, Any, Any]]:
    """The settings of both solvers, unset and unchecked until a point's own case takes them."""
    fields = {
        field.name: field for case in (LatticeCase, Case) for field in dataclasses.fields(case)
    }
    return [
        (name, Any, setting(None, field.metadata["kind"], field.metadata["help"]))
        for name, field in fields.items()
        if name not in _SweepOwnSettings.kinds()
    ]


SweepSettings: Any = dataclasses.make_dataclass(
    "SweepSettings", _passed_on(), bases=(_SweepOwnSettings,), frozen=True, kw_only=True
)
SweepSettings.__module__ = __name__

FIGURES = (
    *("meshes", "stripes", "phase-diagrams", "magnetisation", "stability", "reorientation"),
    *(f"{name}-q{q}" for q in (4, 6) for name in ("phases", "diagrams", "binder")),
    "variance",
)
"""The paper's Figs. 2 to 14."""
_FIGURE = one_of(*FIGURES)
_NUMBERED = {f"{prefix}{n}": name for n, name in enumerate(FIGURES, 2) for prefix in ("", "fig")}


@dataclass(frozen=True, kw_only=True)
class ReproduceSettings(Settings):
    figures: tuple[str, ...] = setting(
        None,
        list_of(
            Kind(_FIGURE.description, lambda x: _FIGURE.convert(_NUMBERED.get(str(x), x)), "NAME")
        ),
        f"numbers from 2 to 14, or their names: {', '.join(FIGURES)} (all)",
    )
    full: bool = setting(False, SWITCH, "the paper's lattice sizes and times")
    estimate: bool = setting(False, SWITCH, "only estimate the cost")
    workers: int = setting(None, COUNT, "commands to run at a time (as many as there are cores)")
    out: Path = setting(Path("reproduction"), PATH, "the folder for the report and the work")
    max_wall: float = setting(None, POSITIVE, "seconds after which to stop, ready to go on")
    quiet: bool = setting(False, SWITCH, "no progress bar and no notes")
