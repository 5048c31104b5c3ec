"""Brings each rank the cells around its own unknowns."""

from typing import Any

import numpy as np
from scipy import sparse

from apm_fem.arrays import Indices
from apm_fem.domain.shares.routing import Route, holders, run_starts


def cells_around(
    comm: Any, starts: Indices, unknowns: Indices, extras: Indices, layers: int
) -> tuple[Indices, Indices, list[Indices]]:
    """Those that touch this rank's run of the unknowns, or the `layers` of others around it.

    Each rank passes any cells, by their `unknowns` and with `extras` that travel along. It gets
    both for its own, and the unknowns of each layer.
    """
    if comm.size == 1:
        return unknowns, extras, []
    first, owned = int(starts[comm.rank]), int(starts[comm.rank + 1] - starts[comm.rank])
    cell_starts = run_starts(comm, len(unknowns))
    names = np.arange(*cell_starts[comm.rank : comm.rank + 2], dtype=np.int32)
    own = _to_their_owners(comm, starts, [unknowns, extras, names])
    rows = np.minimum((own[0] - first).view(np.uint32), owned)  # `owned` stands for all others
    latest = [part[_having(rows == owned)] for part in own]
    parts, seen, found = [own], latest[2], list[Indices]()
    for _ in range(layers):
        layer = np.setdiff1d(latest[0], np.concatenate([latest[0][:0, 0], *found]))
        found.append(layer[(layer < first) | (layer >= first + owned)])
        route = Route(comm, holders(starts, found[-1]))
        asked = route.send(found[-1]) - first
        is_asked = np.zeros(owned + 1, bool)
        is_asked[asked] = True
        touching = _having(is_asked[rows])
        requests = sparse.csr_matrix(
            (np.ones(len(asked), bool), (route.senders, asked)), (comm.size, owned + 1)
        )
        ranks, cells = (requests @ incidence(rows[touching], owned + 1).T).nonzero()
        back = Route(comm, ranks)
        latest = [back.send(part[touching[cells]]) for part in own]
        distinct, places = np.unique(latest[2], return_index=True)
        latest = [part[places[~np.isin(distinct, seen)]] for part in latest]
        parts.append(latest)
        seen = np.r_[seen, latest[2]]
    unknowns, extras = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    return unknowns, extras, found


def incidence(cells: Indices, count: int) -> sparse.csr_matrix:
    """Which of `count` unknowns (columns) each cell (rows) has."""
    starts = np.arange(len(cells) + 1) * cells.shape[1]
    return sparse.csr_matrix(
        (np.ones(cells.size, bool), cells.ravel(), starts), (len(cells), count)
    )


def _to_their_owners(comm: Any, starts: Indices, parts: list[Indices]) -> list[Indices]:
    """Each cell goes once to each rank that owns any of its unknowns, which are `parts[0]`."""
    owners = holders(starts, parts[0])
    places = np.flatnonzero(owners != owners[:, :1])
    pairs = np.unique(places // owners.shape[1] * comm.size + owners.flat[places])
    shared, others = np.divmod(pairs, comm.size)
    first, further = Route(comm, owners[:, 0]), Route(comm, others)
    return [np.concatenate([first.send(part), further.send(part[shared])]) for part in parts]


def _having(marks: Indices) -> Indices:
    """The rows with any mark."""
    return np.unique(np.flatnonzero(marks) // marks.shape[1])
