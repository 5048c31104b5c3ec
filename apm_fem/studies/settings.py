"""The settings of the studies. Importing this loads no numerical library."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from apm_fem.errors import require
from apm_fem.runs.case import Case
from apm_fem.runs.settings import PATH, SWITCH, one_of, restricted, setting, whole_between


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
