"""The model's settings. The defaults are those of the paper's band."""

from typing import TYPE_CHECKING, Any

from apm_fem.cases.kinds import NON_NEGATIVE, NUMBER, POSITIVE, TEXT, Kind, whole_between
from apm_fem.cases.settings import Settings, setting
from apm_fem.errors import require
from apm_fem.model.flips import FLIP_LAWS

if TYPE_CHECKING:
    from apm_fem.model.parameters import Model

DEFAULT_DENSITY = 1.33
_MOST_STATES = 128
_STATES = whole_between(2, _MOST_STATES)
_Q = Kind(
    f"{_STATES.description}, or inf",
    lambda q: "inf" if str(q).lower() in ("inf", "infinity") else _STATES.convert(q),
    "N",
)


class ModelSettings(Settings, section="model"):
    q: Any = setting(4, _Q, "number of states, or inf for continuous angles")
    angles: int = setting(None, whole_between(3, _MOST_STATES), "directions that stand for q = inf")
    beta: float = setting(0.75, NON_NEGATIVE, "inverse temperature")
    epsilon: float = setting(0.5, NUMBER, "self-propulsion, 0 to q - 1 (0 to 1 for q = inf)")
    D: float = setting(1.0, NON_NEGATIVE, "hopping rate")
    J: float = setting(1.0, NON_NEGATIVE, "coupling")
    r: float = setting(None, NON_NEGATIVE, "strength of fluctuations (1; exponential law: 0)")
    gamma: float = setting(1.0, NON_NEGATIVE, "flip rate")
    flip_law: str = setting("paper", TEXT, "the equations' flip term: " + " or ".join(FLIP_LAWS))

    def _derive(self) -> None:
        require(
            (self.q == "inf") == (self.angles is not None),
            "q = inf and angles go together: write --q inf --angles 16, or leave both out.",
        )
        require(
            self.flip_law in FLIP_LAWS,
            f"There is no flip law {self.flip_law!r}. Choose from: {', '.join(FLIP_LAWS)}.",
        )
        self._default(r=FLIP_LAWS[self.flip_law].usual_r)

    @property
    def states(self) -> int:
        return self.angles or self.q

    def model(self, **changes: Any) -> "Model":
        from apm_fem.model.parameters import Model

        others = {name: getattr(self, name) for name in ("D", "J", "r", "gamma", "flip_law")}
        make = Model.continuum if self.angles else Model
        return make(self.states, self.beta, self.epsilon, **others | changes)


class DensitySettings(ModelSettings, section="model"):
    rho0: float = setting(None, POSITIVE, f"mean density ({DEFAULT_DENSITY}, or that of the start)")
