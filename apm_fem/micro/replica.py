"""What the Monte Carlo algorithms have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from apm_fem.arrays import Indices
from apm_fem.micro.random import seeded_state

State = dict[str, Any]
"""Named arrays: all that a replica needs in order to go on."""


class Replica(ABC):
    """One history of the lattice. It does not depend on the times at which it is stopped."""

    def __init__(self, state: State, key: tuple[int, int]) -> None:
        """`key` is the seed and the replica's number. A new `state` has only `counts`."""
        stream = np.random.SeedSequence(key[0], spawn_key=(key[1], 0))
        self._generator = np.array(state.get("generator", seeded_state(stream)))
        self._counts = np.array(state["counts"], np.int32)

    @abstractmethod
    def advance(self, t: float) -> None: ...

    @property
    def counts(self) -> Indices:
        """Particles by site and state."""
        return self._counts

    def state(self) -> State:
        return {"counts": self.counts, "generator": self._generator}
