"""The settings of a run. Importing this loads no numerical library, so that --help is quick."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from apm_fem.cases.settings import (
    COUNT,
    FRACTION,
    NON_NEGATIVE,
    NUMBER,
    PATH,
    POSITIVE,
    SWITCH,
    TEXT,
    Kind,
    Settings,
    list_of,
    one_of,
    setting,
    whole_between,
)
from apm_fem.errors import require
from apm_fem.model.flips import FLIP_LAWS

if TYPE_CHECKING:
    from apm_fem.domain.meshes.box import Box
    from apm_fem.model.parameters import Model

DEFAULT_DENSITY = 1.33
STARTS = one_of("band", "lane", "bubble", "gas", "liquid", "droplet")
GLUING = one_of("shifted", "plain")
_MOST_STATES = 128
_STATES = whole_between(2, _MOST_STATES)
_Q = Kind(
    f"{_STATES.description}, or inf",
    lambda q: "inf" if str(q).lower() in ("inf", "infinity") else _STATES.convert(q),
    "N",
)
_INIT = Kind(STARTS.description, lambda f: f if callable(f) else STARTS.convert(f), STARTS.metavar)


@dataclass(frozen=True, kw_only=True)
class ModelSettings(Settings):
    """The defaults are those of the paper's band."""

    q: Any = setting(4, _Q, "number of states, or inf for continuous angles")
    angles: int = setting(None, whole_between(3, _MOST_STATES), "directions that stand for q = inf")
    beta: float = setting(0.75, NON_NEGATIVE, "inverse temperature")
    epsilon: float = setting(0.5, NUMBER, "self-propulsion, 0 to q - 1 (0 to 1 for q = inf)")
    rho0: float = setting(None, POSITIVE, f"mean density ({DEFAULT_DENSITY}, or that of the start)")
    D: float = setting(1.0, NON_NEGATIVE, "hopping rate")
    J: float = setting(1.0, NON_NEGATIVE, "coupling")
    r: float = setting(
        None, NON_NEGATIVE, "strength of fluctuations (1; 0 with the exponential law)"
    )
    gamma: float = setting(1.0, NON_NEGATIVE, "flip rate")
    flip_law: str = setting("paper", TEXT, "the equations' flip term: " + " or ".join(FLIP_LAWS))

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            (self.q == "inf") == (self.angles is not None),
            "q = inf and angles go together: write --q inf --angles 16, or leave both out.",
        )
        if self.flip_law in FLIP_LAWS:
            self._default(r=FLIP_LAWS[self.flip_law].usual_r)

    def stored(self) -> dict[str, Any]:
        """What is recorded with a result: all that decides it."""
        passing = {*JobSettings.kinds(), *self.ignored, "workers", "out", "overwrite"}
        values = {name: value for name, value in self.as_dict().items() if name not in passing}
        values |= {name: os.path.abspath(x) for name, x in values.items() if isinstance(x, Path)}
        values |= {name: list(x) for name, x in values.items() if isinstance(x, tuple)}
        return values | ({"init": "callable"} if callable(values.get("init")) else {})

    @property
    def states(self) -> int:
        return self.angles or self.q

    def model(self, **changes: Any) -> "Model":
        from apm_fem.model.parameters import Model

        others = {name: getattr(self, name) for name in ("D", "J", "r", "gamma", "flip_law")}
        make = Model.continuum if self.angles else Model
        return make(self.states, self.beta, self.epsilon, **others | changes)


@dataclass(frozen=True, kw_only=True)
class BoxSettings(Settings):
    shape: str = setting(
        None, one_of("square", "rectangle", "rhombus"), "the box (rhombus for q = 6, else square)"
    )
    L: float = setting(None, POSITIVE, "side of the box (50)")
    N: int = setting(None, COUNT, "cells along that side (100)")
    Ly: float = setting(None, POSITIVE, "height of a rectangle")
    Ny: int = setting(None, COUNT, "cells along its height (as many as keep them square)")
    gluing: str = setting(None, GLUING, "how a rhombus closes (shifted, as in the paper)")
    unstructured: bool = setting(False, SWITCH, "an irregular mesh")

    def _default_box(self, rhombic: bool) -> None:
        usual = "rhombus" if rhombic or self.gluing else "square"
        self._default(shape="rectangle" if self.Ly or self.Ny else usual, L=50.0, N=100)

    def box(self) -> "Box":
        from apm_fem.domain.meshes.box import Box

        return Box(**{name: getattr(self, name) for name in BoxSettings.kinds()})


@dataclass(frozen=True, kw_only=True)
class MeshSettings(BoxSettings):
    out: Path = setting(Path("mesh.msh"), PATH, "the file to write")
    overwrite: bool = setting(False, SWITCH, "replace the file if it exists")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._default_box(rhombic=False)


@dataclass(frozen=True, kw_only=True)
class JobSettings(Settings):
    """How a run is carried out. These do not change its result, and are not stored with it."""

    ranks: int = setting(None, COUNT, "start this many MPI ranks")
    max_wall: float = setting(None, POSITIVE, "seconds after which to stop, ready to resume")
    quiet: bool = setting(False, SWITCH, "no progress bar and no notes")


@dataclass(frozen=True, kw_only=True)
class OutputSettings(JobSettings, ModelSettings):
    tmax: float = setting(None, NON_NEGATIVE, "time to run to (1000)")
    every: float = setting(None, POSITIVE, "time between stored fields (about tmax / 50)")
    series_every: float = setting(None, POSITIVE, "time between rows of the time series (about 2)")
    checkpoint_every: float = setting(
        None, POSITIVE, "time between checkpoints (one each five minutes of wall time)"
    )
    out: Path = setting(None, PATH, "the run folder (run-1, run-2, ...)")
    overwrite: bool = setting(False, SWITCH, "replace a run that is in the folder")

    def _default_times(self, tmax: float) -> None:
        self._default(tmax=tmax)
        self._default(every=_round_up(max(self.tmax / 50, 2)))
        self._default(series_every=min(self.every, _round_up(max(self.tmax / 2000, 2))))


@dataclass(frozen=True, kw_only=True)
class StartSettings(ModelSettings):
    start_gas: ClassVar[float] = 0.75
    """The density around an initial stripe, relative to the mean."""

    init: str | Callable[..., Any] = setting(None, _INIT, "the initial state (band)")
    init_file: Path = setting(None, PATH, "start from a table with x, y, rho_1 .. rho_q")
    init_run: Path = setting(None, PATH, "start from a field of an earlier run")
    init_time: float = setting(None, NON_NEGATIVE, "the time of that field (its last)")
    state: int = setting(1, COUNT, "the state, 1 to q, in which the initial liquid moves")
    seed: int = setting(None, whole_between(0), "seed of the random numbers (0)")

    @classmethod
    def alternatives(cls) -> list[list[tuple[str, ...]]]:
        return [[("init",), ("init_file",), ("init_run", "init_time")]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_one_alternative()
        require(self.state <= self.states, f"state = {self.state}, but there are {self.states}.")
        require(self.init_run or self.init_time is None, "init_time needs init_run.")
        if not (self.init_file or self.init_run):
            self._default(init="band")
        if isinstance(self.init, str):
            self._default(rho0=DEFAULT_DENSITY)

    def start_model(self) -> "Model":
        """The model whose liquid the named initial states use."""
        return self.model()


@dataclass(frozen=True, kw_only=True)
class Case(OutputSettings, BoxSettings, StartSettings):
    """A run of the hydrodynamic equations."""

    foreign: ClassVar = ("burn_in", "replicas", "workers", "flip_rate", "algorithm")

    noise: float = setting(
        None, NON_NEGATIVE, "relative noise on the initial state (0.01 with --seed, else 0)"
    )
    from_stripe: bool = setting(False, SWITCH, "make the band or lane the exact stationary one")
    ripple: float = setting(0.0, NUMBER, "add its longest undulation, this large relative to rho0")
    mode: tuple[int, ...] = setting(
        None,
        list_of(whole_between(-math.inf)),
        "add the eigenmode with M N waves along the periods",
    )
    mode_index: int = setting(1, COUNT, "which of its q eigenmodes; 1 grows fastest")
    amplitude: float = setting(1e-4, POSITIVE, "its size, relative to rho0")
    mesh: Path = setting(None, PATH, "a gmsh file instead of the box")
    periods: tuple[float, ...] = setting(
        None, list_of(NUMBER), "its two periods AX AY BX BY (those in the file)"
    )
    scheme: str = setting(
        "paper",
        one_of("paper", "accurate"),
        "first order on a fixed step, or fourth order and adaptive",
    )
    degree: int = setting(None, whole_between(1, 4), "degree of the Lagrange elements (1)")
    dt: float = setting(
        None,
        POSITIVE,
        "time step (paper: 0.2 or less; accurate: adaptive, or from here with --tol)",
    )
    tol: float = setting(None, FRACTION, "error allowed in each step of the accurate scheme (1e-5)")
    rtol: float = setting(
        None, FRACTION, "tolerance of the linear solver (1e-8; accurate: tol / 50)"
    )
    assembled: bool = setting(False, SWITCH, "assemble the whole form each step: the slow oracle")
    petsc_options: str = setting(None, TEXT, 'for example "-ksp_type bcgs -ksp_monitor"')
    until_steady: bool = setting(False, SWITCH, "stop once the field is steady in its own frame")
    steady_tol: float = setting(
        3e-6, POSITIVE, "relative drift per unit time that counts as steady"
    )

    @classmethod
    def alternatives(cls) -> list[list[tuple[str, ...]]]:
        return [*super().alternatives(), [("mesh", "periods"), tuple(BoxSettings.kinds())]]

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.mesh or not self.periods, "periods describe a mesh file: add --mesh.")
        require(not self.periods or len(self.periods) == 4, "periods needs AX AY BX BY.")
        require(
            not self.mode or (len(self.mode) == 2 and self.init in ("gas", "liquid")),
            "mode needs two whole numbers, and --init gas or --init liquid.",
        )
        require(
            not self.from_stripe or self.init in ("band", "lane"),
            "from_stripe needs --init band or lane.",
        )
        require(self.from_stripe or not self.ripple, "ripple needs --from-stripe.")
        require(self.mode_index <= self.states, f"mode_index must be 1 to {self.states}.")
        if not self.mesh:
            self._default_box(rhombic=self.states == 6)
        self._default(noise=0.0 if self.seed is None else 0.01, seed=0, degree=1)
        require(
            self.noise < 1, f"noise = {self.noise} would make densities negative. Keep it below 1."
        )
        self._choose_tolerances()
        self._default_times(20000.0 if self.until_steady else 1000.0)

    def _choose_tolerances(self) -> None:
        if self.scheme == "paper":
            require(self.tol is None, "tol belongs to --scheme accurate. The paper's takes --dt.")
            self._default(rtol=1e-8)
            return
        require(not self.assembled, "assembled belongs to --scheme paper.")
        if self.dt is None:
            self._default(tol=1e-5)
        require(
            not self.tol or self.tol >= 1e-13,
            f"tol = {self.tol} is below rounding. Use 1e-13 or more.",
        )
        self._default(rtol=self.tol / 50 if self.tol else 1e-12)


@dataclass(frozen=True, kw_only=True)
class ResumeSettings(JobSettings):
    tmax: float = setting(None, NON_NEGATIVE, "a new time to run to")


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= value)
