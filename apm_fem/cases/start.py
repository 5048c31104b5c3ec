"""The settings of the initial state."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from apm_fem.cases import kinds
from apm_fem.cases.kinds import COUNT, NON_NEGATIVE, NUMBER, PATH, POSITIVE, SWITCH, whole_between
from apm_fem.cases.model import DEFAULT_DENSITY, DensitySettings, FieldSettings
from apm_fem.cases.settings import Idle, Settings, setting
from apm_fem.errors import require

if TYPE_CHECKING:
    from apm_fem.model.parameters import Model

_NAME = kinds.one_of("band", "lane", "bubble", "gas", "liquid", "droplet")
_INIT = kinds.Kind(
    _NAME.description, lambda f: f if callable(f) else _NAME.convert(f), _NAME.metavar
)
_WAVES = kinds.list_of(whole_between(-math.inf))
_SOURCES = "init", "init_file", "init_run init_time"


class SeedSettings(Settings, section="start"):
    seed: int = setting(0, whole_between(0), "seed of the random numbers")


class NamedStartSettings(DensitySettings, section="start"):
    init: str | Callable[..., Any] = setting(None, _INIT, "the initial state (band)")
    state: int = setting(1, COUNT, "the state, 1 to q, in which the initial liquid moves")

    def _check(self) -> None:
        require(self.state <= self.states, f"state = {self.state}, but there are {self.states}.")


class StartSettings(SeedSettings, NamedStartSettings, FieldSettings, section="start"):
    alternatives: ClassVar = [_SOURCES]
    start_gas: ClassVar[float] = 0.75
    """The density around an initial stripe, relative to the mean."""

    init_file: Path = setting(None, PATH, "start from a table with x, y, rho_1 .. rho_q")
    init_run: Path = setting(None, PATH, "start from a field of an earlier run")
    init_time: float = setting(None, NON_NEGATIVE, "the time of that field (its last)")
    droplet_state: int = setting(
        None, COUNT, "put a droplet of this state into it (the opposite one)"
    )
    droplet_radius: float = setting(None, POSITIVE, "its radius (for a twentieth of the area)")
    droplet_density: float = setting(
        None, POSITIVE, "the density it is filled up to (twice the mean)"
    )

    @property
    def adds_droplet(self) -> bool:
        return bool(self.droplet_state or self.droplet_radius or self.droplet_density)

    def _derive(self) -> None:
        self._require_one_of(_SOURCES)
        require(self.init_run or self.init_time is None, "init_time needs init_run.")
        named = "liquid" if self.adds_droplet else "band"
        self._default(init=None if self.init_file or self.init_run else named)
        self._default(rho0=DEFAULT_DENSITY if isinstance(self.init, str) else None)

    def _idle(self) -> Idle:
        if self.init == "gas" or not isinstance(self.init, str):
            yield "state", "it belongs to a named start that has a liquid"

    def start_model(self) -> "Model":
        """The model whose liquid the named initial states use."""
        return self.model(field=None)


class PerturbationSettings(StartSettings, section="start"):
    noise: float = setting(None, NON_NEGATIVE, "relative noise on it (0.01 with --seed, else 0)")
    from_stripe: bool = setting(False, SWITCH, "make the band or lane the exact stationary one")
    ripple: float = setting(0.0, NUMBER, "add its longest undulation, this large relative to rho0")
    mode: tuple[int, ...] = setting(
        None, _WAVES, "add the eigenmode of M N waves along the periods"
    )
    mode_index: int = setting(1, COUNT, "which of its q eigenmodes; 1 grows fastest")
    amplitude: float = setting(1e-4, POSITIVE, "its size, relative to rho0")

    def _derive(self) -> None:
        self._default(noise=0.01 if "seed" in self.given else 0.0)

    def _check(self) -> None:
        require(
            not self.mode or (len(self.mode) == 2 and self.init in ("gas", "liquid")),
            "mode needs two whole numbers, and --init gas or --init liquid.",
        )
        require(
            not self.from_stripe or self.init in ("band", "lane"),
            "from_stripe needs --init band or lane.",
        )
        require(
            not (self.field_varies and (self.from_stripe or self.mode)),
            "from_stripe and mode need a model that is the same everywhere, but the field varies.",
        )
        require(self.from_stripe or not self.ripple, "ripple needs --from-stripe.")
        require(self.mode_index <= self.states, f"mode_index must be 1 to {self.states}.")
        require(self.noise < 1, f"noise = {self.noise} makes densities negative. Keep it below 1.")

    def _idle(self) -> Idle:
        if not self.mode:
            yield "mode_index amplitude", "it needs --mode"
        if not self.noise and (not self.disorder or "disorder_seed" in self.given):
            yield "seed", "there is no --noise"
