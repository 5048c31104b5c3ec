"""Arrays whose rows are distributed over MPI ranks, and the communication between them.

Each rank holds one block of consecutive rows, which may be empty. A row's global number is its
index in the whole array. All ranks must call whatever takes a communicator together.
"""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices


def even_block(comm: Any, count: int) -> range:
    """Return this rank's rows when `count` rows are divided evenly among the ranks."""
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def block_offsets(comm: Any, length: int) -> Indices:
    """Return the first row of each rank's block and then the total, given this block's length."""
    return np.cumsum([0, *comm.allgather(length)])


def block_owners(offsets: Indices, numbers: Indices) -> Indices:
    """Return the rank that holds each of the rows with these global numbers."""
    return np.searchsorted(offsets[1:-1], numbers, "right")


def gather_rows(comm: Any, block: Floats) -> Floats | None:
    """Return the whole array on rank 0, and None on the other ranks."""
    rows = AllToAll(comm, np.zeros(len(block), int)).send(block)
    return None if comm.rank else rows


def weighted_mean(comm: Any, weights: Floats, values: Floats) -> Floats:
    """Return the weighted mean of the rows of `values` over all ranks."""
    return comm.allreduce(weights @ values) / comm.allreduce(weights.sum())


def inverse_permutation(permutation: Indices) -> Indices:
    result = np.empty(len(permutation), np.int32)
    result[permutation] = np.arange(len(permutation), dtype=np.int32)
    return result


class AllToAll:
    """An `AllToAll` is a reusable exchange that sends row i of an array to `destinations[i]`.

    Rows arrive sorted by their sender, and each sender's rows keep their order.
    """

    def __init__(self, comm: Any, destinations: Indices) -> None:
        self._comm = comm
        self._sent = self._received = np.array([len(destinations)])
        if comm.size > 1:
            # NumPy sorts short integers in linear time.
            short = destinations.astype(np.min_scalar_type(comm.size))
            self._order = np.argsort(short, kind="stable")
            self._sent = np.bincount(destinations, minlength=comm.size)
            self._received = np.array(comm.alltoall(self._sent.tolist()))
        self.received_count = int(self._received.sum())

    @property
    def senders(self) -> Indices:
        """This is the rank that sent each of the rows that arrive here."""
        return np.repeat(np.arange(self._comm.size), self._received)

    def send(self, rows: Any) -> Any:
        """Send the rows to their destinations, and return those that arrive here."""
        if self._comm.size == 1:
            return rows
        return self._exchange(rows.take(self._order, axis=0), self._sent, self._received)

    def reply(self, rows: Any) -> Any:
        """Send back one row for each that arrived, and return the reply to each that was sent."""
        if self._comm.size == 1:
            return rows
        replies = self._exchange(np.ascontiguousarray(rows), self._received, self._sent)
        return replies.take(inverse_permutation(self._order), axis=0)

    def _exchange(self, rows: Any, sent: Indices, received: Indices) -> Any:
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        self._comm.Alltoallv([rows, sent * width], [result, received * width])
        return result


class GlobalIndex:
    """A `GlobalIndex` evaluates `array[numbers]` for any array whose block here has `length` rows.

    `ghosts` holds the sorted global numbers of the requested rows that other ranks own. `local`
    has the shape of `numbers`, and indexes this rank's block followed by those ghost rows.
    """

    def __init__(self, comm: Any, length: int, numbers: Indices) -> None:
        offsets = block_offsets(comm, length)
        first = int(offsets[comm.rank])
        self.local = np.ascontiguousarray(numbers if comm.size == 1 else numbers - first, np.int32)
        self.ghosts: Indices = np.zeros(0, int)
        if comm.size > 1:
            is_ghost = self.local.view(np.uint32) >= length  # As unsigned, negative ones are large.
            self.ghosts, ghost_rows = np.unique(numbers[is_ghost], return_inverse=True)
            self.local[is_ghost] = length + ghost_rows
        self._to_owners = AllToAll(comm, block_owners(offsets, self.ghosts))
        self._requested = self._to_owners.send(self.ghosts.astype(np.int32)) - first

    def with_ghosts(self, block: Any) -> Any:
        """Return this rank's block, followed by the ghost rows."""
        ghost_rows = self._to_owners.reply(block.take(self._requested, axis=0))
        return np.concatenate([block, ghost_rows]) if len(ghost_rows) else block

    def take(self, block: Any) -> Any:
        """Return `array[numbers]`, given this rank's block of the array."""
        return self.with_ghosts(block).take(self.local, axis=0)
