"""The model's settings. The defaults are those of the paper's band."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from apm_fem.cases import kinds
from apm_fem.cases.kinds import NON_NEGATIVE, NUMBER, PATH, POSITIVE, Kind, whole_between
from apm_fem.cases.settings import Idle, Settings, setting
from apm_fem.cases.users_code import CODE, thing_of
from apm_fem.errors import require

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
_NUMBERS = kinds.list_of(NUMBER)
_FIELD = Kind(
    "q finite numbers, or a function of x and y",
    lambda field: field if callable(field) else _NUMBERS.convert(field),
    "H",
    is_list=True,
)
_LAWS = "paper, exponential, sinh, poisson"
_PARAMETERS = [
    "D",
    "J",
    "r",
    "gamma",
    "flip_law",
    "flip_rule",
    "max_occupancy",
    "repulsion",
    "velocity",
]


class ModelSettings(Settings, section="model"):
    cannot_serve: ClassVar = dict.fromkeys(
        ["field_file", "disorder"], "the model must be the same everywhere"
    )
    serves_fields_in_space: ClassVar = False
    has_lattice: ClassVar = False

    q: Any = setting(4, _Q, "number of states, or inf for continuous angles")
    angles: int = setting(None, whole_between(3, _MOST_STATES), "directions that stand for q = inf")
    beta: float = setting(0.75, NON_NEGATIVE, "inverse temperature")
    epsilon: float = setting(0.5, NUMBER, "self-propulsion, 0 to q - 1 (0 to 1 for q = inf)")
    D: float = setting(1.0, NON_NEGATIVE, "hopping rate")
    J: float = setting(1.0, NON_NEGATIVE, "coupling")
    r: float = setting(None, NON_NEGATIVE, "strength of fluctuations (1; exponential law: 0)")
    gamma: float = setting(1.0, NON_NEGATIVE, "flip rate")
    flip_law: Any = setting("paper", CODE, f"of the equations: {_LAWS} or FILE.py:Class")
    flip_rule: Any = setting("potts", CODE, "of the lattice: potts, ising or FILE.py:function")
    field: Any = setting(None, _FIELD, "a uniform field H_1 .. H_q, in units of J")
    max_occupancy: float = setting(None, POSITIVE, "a hard core: the most particles on a site")
    repulsion: float = setting(None, NON_NEGATIVE, "a soft core: the energy U of a pair on a site")
    velocity: float = setting(None, NON_NEGATIVE, "the equations' v (q D epsilon / (q - 1))")

    def _derive(self) -> None:
        from apm_fem.model.parameters import usual_r

        require(
            (self.q == "inf") == (self.angles is not None),
            "q = inf and angles go together: write --q inf --angles 16, or leave both out.",
        )
        self._default(r=usual_r(thing_of(self.flip_law)))

    def _check(self) -> None:
        require(
            self.serves_fields_in_space or not callable(self.field),
            "This command needs a model that is the same everywhere, and field is a function.",
        )

    @property
    def states(self) -> int:
        return self.angles or self.q

    def model(self, **changes: Any) -> "Model":
        """Of a field it holds the uniform part."""
        from apm_fem.model.parameters import Model

        others = {name: thing_of(getattr(self, name)) for name in _PARAMETERS}
        others["field"] = None if callable(self.field) else self.field
        make = Model.continuum if self.angles else Model
        return make(self.states, self.beta, self.epsilon, **others | changes)


class EquationModelSettings(ModelSettings):
    def _check(self) -> None:
        self.model()

    def _idle(self) -> Idle:
        from apm_fem.model.parameters import law_settings

        for name in {"r", "flip_rule"} - set(law_settings(self.model())):
            if name == "r" or not self.has_lattice:
                yield name, f"the flip law {self.flip_law} does not use it"


class FieldSettings(ModelSettings, section="model"):
    """Fields that vary in space. They add to each other, and to a uniform one."""

    serves_fields_in_space: ClassVar = True

    field_file: Path = setting(None, PATH, "a field from a table with x, y, H_1 .. H_q")
    disorder: float = setting(
        None, NUMBER, "a field this strong on a random state in each unit square"
    )
    disorder_seed: int = setting(None, whole_between(0), "which frozen disorder (--seed)")

    @property
    def field_varies(self) -> bool:
        return bool(callable(self.field) or self.field_file or self.disorder)

    def _derive(self) -> None:
        self._default(disorder_seed=self.given.get("seed", 0) if self.disorder else None)

    def _idle(self) -> Idle:
        if not self.disorder:
            yield "disorder_seed", "it needs --disorder"


class DensitySettings(ModelSettings, section="model"):
    rho0: float = setting(None, POSITIVE, f"mean density ({DEFAULT_DENSITY}, or that of the start)")
