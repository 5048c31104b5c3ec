"""Exchanging the rows of a distributed function between ranks, with PETSc."""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.fem.backend import PETSc


def as_vector(comm: Any, values: Floats) -> Any:
    """Return a PETSc vector that uses the memory of `values`, which are this rank's rows."""
    return PETSc.Vec().createWithArray(
        values.reshape(-1), size=(values.size, None), bsize=values.shape[1], comm=comm
    )


def petsc_indices(indices: Indices) -> Indices:
    return np.ascontiguousarray(indices, dtype=PETSc.IntType)


class GhostScatter:
    """A `GhostScatter` copies the rows with these global `numbers` from their owners into `rows`.

    `rows` has the shape (numbers, width), and each call overwrites it.
    """

    def __init__(self, comm: Any, owned: int, numbers: Indices, width: int) -> None:
        self._source = as_vector(comm, np.zeros((owned, width)))
        self.rows = np.zeros((len(numbers), width))
        self._target = as_vector(PETSc.COMM_SELF, self.rows)
        blocks = PETSc.IS().createBlock(width, petsc_indices(numbers), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._source, blocks, self._target, None)
        self._is_empty = comm.size == 1 and not len(numbers)

    def from_vector(self, vector: Any) -> Floats:
        """Fill and return `rows` from a PETSc vector."""
        if not self._is_empty:
            self._scatter.scatter(vector, self._target)
        return self.rows

    def __call__(self, values: Floats) -> Floats:
        if not self._is_empty:
            self._source.placeArray(np.ascontiguousarray(values).reshape(-1))
            self.from_vector(self._source)
            self._source.resetArray()
        return self.rows

    def add_to_owners(self) -> Floats:
        """Scatter in reverse: return each owned row as the sum of its copies in all ranks' `rows`."""
        self._source.set(0)
        self._scatter.scatter(self._target, self._source, addv=True, mode="reverse")
        return self._source.array.reshape(-1, self.rows.shape[1]).copy()
