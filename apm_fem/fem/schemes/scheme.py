"""What all time schemes share: the state, exact mass, and a check of every new field."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.torus import point_text
from apm_fem.errors import NumericalError
from apm_fem.fem.backend import MPI
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.parameters import Model


@dataclass
class Clock:
    """With the last two fields, all that a scheme needs in order to go on."""

    dt: float
    mass: float
    t: float = 0.0
    previous_t: float = 0.0
    steps: int = 0


class Scheme(ABC):
    """Advances `densities`, this rank's rows of the field at `clock.t`."""

    source: Callable[[float], Floats] | None = None

    def __init__(
        self, model: Model, space: PeriodicSpace, clock: Clock, densities: Floats, previous: Floats
    ) -> None:
        self.model, self.space, self.clock = model, space, clock
        self.densities, self.previous = densities, previous
        self.peak = self._checked_peak(densities)

    @property
    def t(self) -> float:
        return self.clock.t

    @property
    @abstractmethod
    def iterations(self) -> int:
        """Linear iterations so far."""

    @abstractmethod
    def step(self, toward: float) -> None:
        """Take one step. A scheme that chooses its steps does not pass the time `toward`."""

    def force(self, start: Floats, source: Callable[[float], Floats]) -> None:
        """Start from this field instead, and add `source(t)`, which has no mass, to d rho / dt."""
        self.densities = self.previous = start
        self.source, self.peak = source, self._checked_peak(start)
        self.clock.mass = self._mass(start)

    def at(self, t: float) -> Floats:
        """The field at a time within the last step."""
        clock = self.clock
        if math.isclose(t, clock.t, rel_tol=1e-11):
            return self.densities
        share = (t - clock.previous_t) / (clock.t - clock.previous_t)
        return self.previous + share * (self.densities - self.previous)

    def _accept(self, new: Floats, t: float) -> None:
        space, clock = self.space, self.clock
        # Transport and flips annihilate a constant, so this is the exact correction of the solve
        # along that one vector. It removes whatever mass an inexact solve has leaked.
        mass = self._mass(new)
        if not math.isfinite(mass):
            raise NumericalError(
                "The field is no longer finite (NaN or overflow). Lower --dt or --tol, or raise --N."
            )
        new += (clock.mass - mass) / (space.area * self.model.q)
        self.peak = self._checked_peak(new)
        self.previous, self.densities = self.densities, new
        clock.previous_t, clock.t, clock.steps = clock.t, t, clock.steps + 1

    def _mass(self, densities: Floats) -> float:
        return float(self.space.comm.allreduce(float((self.space.weights @ densities).sum())))

    def _checked_peak(self, densities: Floats) -> float:
        total = densities @ np.ones(self.model.q)
        extremes = np.array([total.max(initial=-np.inf), -total.min(initial=np.inf)])
        self.space.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        if extremes[1] >= 0:
            places = self.space.comm.allreduce(
                list(self.space.positions[total == -extremes[1]][:1])
            )
            raise NumericalError(
                f"The total density fell to {-extremes[1]:.3g} at {point_text(places[0])}, and the "
                "flip term divides by it. An interface is too sharp for the mesh or the step: "
                "raise --N, lower --dt, or start from a smoother state."
            )
        return float(extremes[0])
