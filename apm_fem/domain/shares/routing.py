"""Moving rows between ranks. A "run" is one rank's consecutive rows of a distributed array."""

from typing import Any

import numpy as np

from apm_fem.arrays import Indices


def even_run(comm: Any, count: int) -> range:
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def run_starts(comm: Any, length: int) -> Indices:
    """Where each rank's run begins, and the last one ends."""
    return np.cumsum([0, *comm.allgather(length)])


def holders(starts: Indices, numbers: Indices) -> Indices:
    """The rank whose run has each row."""
    return np.searchsorted(starts[1:-1], numbers, "right")


class Route:
    """Takes each of this rank's rows to one of the `ranks`, and answers back.

    They arrive in the order of the senders, and of each sender's rows.
    """

    def __init__(self, comm: Any, ranks: Indices) -> None:
        self._comm = comm
        self._sent = self._received = np.array([len(ranks)])
        if comm.size > 1:
            # NumPy sorts short integers in linear time.
            self._order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
            self._sent = np.bincount(ranks, minlength=comm.size)
            self._received = np.array(comm.alltoall(self._sent.tolist()))
        self.arrivals = int(self._received.sum())

    @property
    def senders(self) -> Indices:
        """Of each row that arrives."""
        return np.repeat(np.arange(self._comm.size), self._received)

    def send(self, rows: Any) -> Any:
        if self._comm.size == 1:
            return rows
        return self._exchanged(rows.take(self._order, axis=0), self._sent, self._received)

    def answer(self, rows: Any) -> Any:
        """Takes a row for each that arrived, and gives one for each that was sent."""
        if self._comm.size == 1:
            return rows
        back = self._exchanged(np.ascontiguousarray(rows), self._received, self._sent)
        return back.take(inverse(self._order), axis=0)

    def _exchanged(self, rows: Any, sent: Indices, received: Indices) -> Any:
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        self._comm.Alltoallv([rows, sent * width], [result, received * width])
        return result


class Lookup:
    """Brings the `wanted` rows of any array of which this rank has a run of that `length`.

    `table` is the run, followed by the `foreign` rows, and `index` points into it.
    """

    def __init__(self, comm: Any, length: int, wanted: Indices) -> None:
        starts = run_starts(comm, length)
        first = int(starts[comm.rank])
        self.index = np.ascontiguousarray(wanted - first, np.int32)
        is_foreign = self.index.view(np.uint32) >= length  # negative ones too
        self.foreign, places = np.unique(wanted[is_foreign], return_inverse=True)
        self.index[is_foreign] = length + places
        self._route = Route(comm, holders(starts, self.foreign))
        self._asked = self._route.send(self.foreign.astype(np.int32)) - first

    def table(self, run: Any) -> Any:
        theirs = self._route.answer(run.take(self._asked, axis=0))
        return np.concatenate([run, theirs]) if len(theirs) else run

    def __call__(self, run: Any) -> Any:
        return self.table(run).take(self.index, axis=0)


def inverse(permutation: Indices) -> Indices:
    result = np.empty(len(permutation), np.int32)
    result[permutation] = np.arange(len(permutation), dtype=np.int32)
    return result
