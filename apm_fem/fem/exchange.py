"""Moving rows of a distributed field between ranks."""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.fem.backend import PETSc


def as_vector(comm: Any, values: Floats) -> Any:
    """A PETSc vector that shares the memory of this rank's rows."""
    return PETSc.Vec().createWithArray(
        values.reshape(-1), size=(values.size, None), bsize=values.shape[1], comm=comm
    )


def petsc_indices(indices: Indices) -> Indices:
    return np.ascontiguousarray(indices, dtype=PETSc.IntType)


class Fetcher:
    """Brings chosen rows, by their global numbers, from whichever ranks own them."""

    def __init__(self, comm: Any, owned: int, wanted: Indices, width: int) -> None:
        self._source = as_vector(comm, np.zeros((owned, width)))
        self.rows = np.zeros((len(wanted), width))
        self._target = as_vector(PETSc.COMM_SELF, self.rows)
        blocks = PETSc.IS().createBlock(width, petsc_indices(wanted), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._source, blocks, self._target, None)
        self._is_idle = comm.size == 1 and not len(wanted)

    def from_vector(self, vector: Any) -> Floats:
        """The wanted rows, in a buffer that the next call overwrites."""
        if not self._is_idle:
            self._scatter.scatter(vector, self._target)
        return self.rows

    def __call__(self, values: Floats) -> Floats:
        if not self._is_idle:
            self._source.placeArray(np.ascontiguousarray(values).reshape(-1))
            self.from_vector(self._source)
            self._source.resetArray()
        return self.rows

    def add_to_owners(self) -> Floats:
        """The reverse: each owned row as the sum of all ranks' `rows` that stand for it."""
        self._source.set(0)
        self._scatter.scatter(self._target, self._source, addv=True, mode="reverse")
        return self._source.array.reshape(-1, self.rows.shape[1]).copy()
