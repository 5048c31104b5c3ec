"""One rank's runs of a mesh's nodes, in the order that run folders store."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region
from apm_fem.domain.shares.routing import Route, holders, run_starts
from apm_fem.launch.communicators import Alone, on_root


@dataclass(frozen=True, eq=False)
class Share:
    """Joined rank by rank, the arrays are those of `Nodes`. A run may have any length."""

    comm: Any
    region: Region
    degree: int
    points: Floats
    cells: Indices
    unknown: Indices
    site_area: float | None = None

    @classmethod
    def of(cls, comm: Any, nodes: "Share | Nodes | None") -> "Share":
        """Whole `Nodes` become the share of rank 0, whatever the others pass."""
        if isinstance(nodes, Share):
            return nodes
        arrays: Any = nodes and (nodes.points, nodes.cells, nodes.unknown)
        region, degree, site_area, empty = comm.bcast(
            nodes and (nodes.region, nodes.degree, nodes.site_area, [x[:0] for x in arrays])
        )
        points, cells, unknown = empty if comm.rank else arrays
        return cls(comm, region, degree, points, cells, unknown, site_area)

    @cached_property
    def representatives(self) -> Indices:
        """The points that are the first of their unknown. Unknowns are numbered in that order."""
        highest = self.comm.allgather(self.unknown.max(initial=-1))
        before = max(highest[: self.comm.rank], default=-1)
        return np.flatnonzero(np.diff(np.maximum.accumulate(np.r_[before, self.unknown])))


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A run of the unknowns, with what fields on them need of `Nodes`. `count` is of all ranks."""

    comm: Any
    region: Region
    positions: Floats
    weights: Floats
    first: int
    count: int
    measure_spacing: Callable[[], float]
    site_area: ClassVar = None

    @cached_property
    def spacing(self) -> float:
        return self.measure_spacing()

    def mean(self, values: Floats) -> Floats:
        total, area = (self.comm.allreduce(x) for x in (self.weights @ values, self.weights.sum()))
        return total / area


Places: TypeAlias = Nodes | Unknowns


def gathered(comm: Any, values: Floats) -> Floats | None:
    """On rank 0, all ranks' rows."""
    rows = Route(comm, np.zeros(len(values), int)).send(values)
    return None if comm.rank else rows


def from_whole(places: Places, make: Callable[[Places], Floats]) -> Floats:
    """This rank's run of the rows that rank 0 makes, in one call with all unknowns."""
    comm = places.comm
    if comm.size == 1:
        return make(places)
    spacing = places.spacing
    whole: Any = [gathered(comm, x) for x in (places.positions, places.weights)]
    rows: Any = on_root(
        comm,
        lambda: make(
            Unknowns(Alone(), places.region, whole[0], whole[1], 0, places.count, lambda: spacing)
        ),
    )
    empty, starts = (
        comm.bcast(None if comm.rank else rows[:0]),
        run_starts(comm, len(places.weights)),
    )
    rows = empty if comm.rank else rows
    return Route(comm, holders(starts, np.arange(len(rows)))).send(rows)
