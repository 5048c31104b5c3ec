"""What the equations and the lattice have in common for those who step and watch them."""

from pathlib import Path
from typing import Any, NamedTuple, Protocol

from apm_fem.analysis.pattern import Pattern
from apm_fem.arrays import Floats
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.shares.share import Share
from apm_fem.storage.files import Checksum

Row = dict[str, Any]
"""Of the time series. Its columns depend on q and on the observables."""


class Measurement(NamedTuple):
    row: Row
    pattern: Pattern
    stop_reason: str | None = None
    """Why the run need not go on."""


class Solver(Protocol):
    """All ranks call every method."""

    nodes: Share | Nodes | None
    """This rank's share of the mesh, or the whole at least on rank 0, until a caller lets go of it."""
    external_field: Floats | None
    """At those nodes, if it varies in space."""
    versions: dict[str, str]

    @property
    def t(self) -> float: ...

    def step(self, toward: float) -> None: ...

    def measure(self, t: float) -> Measurement:
        """At a time within the last step. This also warns of whatever is doubtful."""

    def goal_reached(self) -> str | None:
        """The stop reason, if a resumed run has nothing left to do."""

    def field(self, t: float) -> Floats:
        """This rank's run of the mesh's points."""

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs besides the arrays."""

    def write_arrays(self, path: Path) -> Checksum: ...

    def summary(self, row: Row | None) -> Row:
        """The result, given the last row of the time series, or None if stopped between two."""


def is_multiple(t: float, interval: float) -> bool:
    return abs(t / interval - round(t / interval)) < 1e-8
