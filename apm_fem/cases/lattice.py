"""The settings of a Monte Carlo run. Importing this loads no numerical library."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from apm_fem.cases.equations import GLUING, OutputSettings, StartSettings
from apm_fem.cases.settings import COUNT, NON_NEGATIVE, one_of, setting
from apm_fem.errors import require

if TYPE_CHECKING:
    from apm_fem.domain.lattice import Lattice
    from apm_fem.model.parameters import Model
    from apm_fem.model.rates import Rates


@dataclass(frozen=True, kw_only=True)
class LatticeCase(OutputSettings, StartSettings):
    start_gas: ClassVar = 0.5  # the lattice's phases lie further apart than the equations'
    foreign: ClassVar = (
        *("N", "Ny", "shape", "unstructured", "noise", "scheme", "degree", "dt", "tol", "rtol"),
        *("assembled", "petsc_options", "until_steady", "steady_tol"),
    )

    L: int = setting(100, COUNT, "sites in a row")
    Ly: int = setting(None, COUNT, "rows (L)")
    gluing: str = setting(
        None, GLUING, "how the triangular lattice closes (shifted, as in the paper)"
    )
    burn_in: float = setting(
        None, NON_NEGATIVE, "time left out of the averages (a fifth of the run)"
    )
    replicas: int = setting(1, COUNT, "independent runs to average over")
    workers: int = setting(None, COUNT, "threads for them on each rank (all cores; 1 under MPI)")
    flip_rate: str = setting(
        "paper", one_of("paper", "per-state"), "gamma shared among the q - 1 targets, or for each"
    )
    algorithm: str = setting("fast", one_of("fast", "paper"), "both sample the same process")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.q != "inf", "q = inf has no lattice. Choose 2, 4 or 6.")
        require(
            self.q == 6 or not self.gluing, "gluing belongs to the triangular lattice of q = 6."
        )
        self._default(Ly=self.L, seed=0, gluing="shifted" if self.q == 6 else None)
        self._default_times(1000.0)
        require(
            not self.burn_in or self.burn_in < self.tmax,
            f"burn_in = {self.burn_in} leaves nothing of tmax = {self.tmax:g}, the whole time.",
        )

    def burn_in_for(self, t: float) -> float:
        """The time left out of a run that has reached `t`."""
        return t / 5 if self.burn_in is None else self.burn_in

    def start_model(self) -> "Model":
        return self.model(flip_law="exponential", r=0.0)

    def rates(self) -> "Rates":
        from apm_fem.model.rates import Rates

        return Rates.of(self.start_model(), self.flip_rate)

    def lattice(self) -> "Lattice":
        from apm_fem.domain.lattice import Lattice

        return Lattice(self.L, self.Ly, self.q == 6, self.gluing == "shifted")
