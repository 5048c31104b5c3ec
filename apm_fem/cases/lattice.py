"""The settings of the lattice's Monte Carlo."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

from apm_fem.cases.domain import GLUING, SHAPE, WallSettings
from apm_fem.cases.kinds import COUNT, NON_NEGATIVE, POSITIVE, one_of
from apm_fem.cases.model import ModelSettings
from apm_fem.cases.output import DurationSettings, RecordingSettings
from apm_fem.cases.settings import Idle, setting
from apm_fem.cases.start import SeedSettings, StartSettings
from apm_fem.errors import require

if TYPE_CHECKING:
    from apm_fem.domain.lattice import Lattice
    from apm_fem.model.parameters import Model
    from apm_fem.model.rates import Rates

_FLIP_RATE = one_of("paper", "per-state")


class LatticeModelSettings(ModelSettings, section="model"):
    has_lattice: ClassVar = True

    flip_rate: str = setting(
        "paper", _FLIP_RATE, "gamma shared among the q - 1 targets, or for each"
    )
    gluing: str = setting(None, GLUING, "how the triangular lattice closes (shifted, the paper's)")

    def _derive(self) -> None:
        require(self.q != "inf", "q = inf has no lattice. Choose 2, 4 or 6.")
        require(
            self.q == 6 or not self.gluing, "gluing belongs to the triangular lattice of q = 6."
        )
        self._default(gluing="shifted" if self.q == 6 else None)


class ReplicaSettings(SeedSettings, LatticeModelSettings, DurationSettings, section="numerics"):
    replicas: int = setting(1, COUNT, "independent runs to average over")
    workers: int = setting(
        None, COUNT, "threads on each rank (all cores; 1 under MPI)", stored=False
    )
    algorithm: str = setting("fast", one_of("fast", "paper"), "both sample the same process")


class AveragingSettings(ReplicaSettings, section="numerics"):
    burn_in: float = setting(
        None, NON_NEGATIVE, "time left out of the averages (a fifth of the run)"
    )

    def _check(self) -> None:
        require(
            not self.burn_in or self.burn_in < self.tmax,
            f"burn_in = {self.burn_in} leaves nothing of tmax = {self.tmax:g}, the whole time.",
        )

    def _idle(self) -> Idle:
        yield "r flip_law velocity", "it belongs to the equations, not to the lattice"

    def burn_in_for(self, t: float) -> float:
        """The time left out of a run that has reached `t`."""
        return t / 5 if self.burn_in is None else self.burn_in


class LatticeProblem(WallSettings, StartSettings, ReplicaSettings, section="domain"):
    start_gas: ClassVar = 0.5  # the lattice's phases lie further apart than the equations'
    cannot_serve: ClassVar = dict.fromkeys(
        ["mesh", "from_stripe", "mode"], "it has no meaning on the lattice"
    )

    L: int = setting(100, COUNT, "sites in a row, or across the disc")
    Ly: int = setting(None, COUNT, "rows (L)")
    shape: str | None = setting(None, SHAPE, "only disc counts: any other box follows from q")

    def _derive(self) -> None:
        self._default(Ly=self.L)
        if self.shape != "disc":
            self.shape = None

    def _idle(self) -> Idle:
        if not self.shape:
            yield "shape", "it belongs to run"

    def start_model(self) -> "Model":
        return self.model(flip_law="exponential", r=0.0, field=None)

    def rates(self, field: Any = None) -> "Rates":
        """`field` is an external one that varies from site to site."""
        from apm_fem.model.rates import Rates

        return Rates.of(self.model(flip_law="sinh", r=0.0), self.flip_rate, field)

    def lattice(self) -> "Lattice":
        from apm_fem.domain.lattice import Lattice

        walls = self.walls, self.obstacle, self.shape == "disc"
        return Lattice(self.L, self.Ly, self.q == 6, self.gluing == "shifted", *walls)


class LatticeCase(LatticeProblem, AveragingSettings, RecordingSettings):
    """Of `mc`."""

    target_error: float = setting(
        None,
        POSITIVE,
        "run until equilibrated, with this error on m_max and, relatively, on rho_gas and rho_liq",
    )

    def _derive(self) -> None:
        if not self.target_error:
            return
        self._default(tmax=100_000.0)
        if self.tmax > 10_000:  # only a cap, long before which the run may end
            decade = 10.0 ** math.ceil(math.log10(self.tmax))
            self._default(every=decade / 200)
            self._default(series_every=min(self.every, decade / 20_000))

    def model(self, **changes: Any) -> "Model":
        """The default flip law ends at beta J = 3/2, and the lattice does not."""
        unbounded = {"flip_law": "sinh", "r": 0.0} if self.flip_law == "paper" else {}
        return super().model(**unbounded | changes)
