"""What all time schemes share: the state, exact mass, and a check of every new field."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.region import point_text
from apm_fem.errors import NumericalError, require
from apm_fem.fem.kernels.passes import Passes
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.parameters import Model, require_law_with_fields

Warn = Callable[[str, str], None]
"""Takes the kind of a warning, which is given once, and its text."""

SHORTEST_STEP = 1e-10
# A jam lies exponentially close to the hard core's limit, so any error can take it a little beyond.
_MOST_OVERFILLING = 1.25


@dataclass
class Clock:
    """With the last two fields, all that a scheme needs in order to go on.

    `mass_correction` is the relative mass that had to be restored, summed in absolute value.
    """

    dt: float
    mass: float
    t: float = 0.0
    previous_t: float = 0.0
    steps: int = 0
    mass_correction: float = 0.0


class Scheme(ABC):
    """Advances `densities`, this rank's rows of the field at `clock.t`.

    `field` holds the same rows of an external field, which replaces the model's uniform one.
    """

    source: Callable[[float], Floats] | None = None

    def __init__(
        self,
        model: Model,
        space: PeriodicSpace,
        clock: Clock,
        densities: Floats,
        previous: Floats,
        field: Floats | None,
        warn: Warn,
    ) -> None:
        self.model, self.space, self.clock = model, space, clock
        self.densities, self.previous = densities, previous
        self._warn, self._passes = warn, Passes(model, space.weights)
        self.field = None
        if field is not None:
            require_law_with_fields(model)
            self.field = np.ascontiguousarray(field, float).reshape(densities.shape)
        self._check_range(densities, *self._measured(densities)[1:], at_start=not clock.steps)

    @property
    def t(self) -> float:
        return self.clock.t

    @property
    @abstractmethod
    def iterations(self) -> int:
        """Linear iterations so far."""

    @property
    @abstractmethod
    def _tolerance(self) -> float:
        """A bound on the norm of the last step's residual, with its rounding errors."""

    @abstractmethod
    def step(self, toward: float) -> None:
        """Take one step. A scheme that chooses its steps does not pass the time `toward`."""

    def force(self, start: Floats, source: Callable[[float], Floats]) -> None:
        """Start from this field instead, and add `source(t)`, which has no mass, to d rho / dt."""

        def massless(t: float) -> Floats:
            values = source(t)  # interpolated, which gives it a little mass
            return values - self.space.mass(values) / (self.space.area * self.model.q)

        self.densities = self.previous = start
        self.source = massless
        self.clock.mass, least, peak = self._measured(start)
        self._check_range(start, least, peak, at_start=True)

    def at(self, t: float) -> Floats:
        """The field at a time within the last step."""
        clock = self.clock
        if math.isclose(t, clock.t, rel_tol=1e-11):
            return self.densities
        share = (t - clock.previous_t) / (clock.t - clock.previous_t)
        return self.previous + share * (self.densities - self.previous)

    def _accept(self, new: Floats, t: float) -> None:
        space, clock = self.space, self.clock
        mass, least, peak = self._measured(new)
        leak = clock.mass - mass
        if not math.isfinite(leak):
            raise NumericalError(
                "The field is no longer finite (NaN or overflow). Lower --dt or --tol, or raise --N."
            )
        if abs(leak) > self._explained_leak():
            raise NumericalError(
                f"One step changed the mass by {-leak / clock.mass:.2g} of itself, but the solver's "
                f"tolerance explains only {self._explained_leak() / clock.mass:.2g}. The equations "
                "conserve mass, so this step is wrong. Try without --petsc-options, or a lower --dt."
            )
        new += leak / (space.area * self.model.q)
        self._check_range(new, least + leak / space.area, peak + leak / space.area)
        self.previous, self.densities = self.densities, new
        clock.previous_t, clock.t, clock.steps = clock.t, t, clock.steps + 1
        clock.mass_correction += abs(leak) / clock.mass

    def _explained_leak(self) -> float:
        """The most mass that the last step can have lost or gained.

        The discrete equations conserve it, so a step changes it by the sum of its residual's n
        entries: at most sqrt(n) times their norm. Summing the mass itself rounds n times.
        """
        n = self.space.count * self.model.q
        return math.sqrt(n) * self._tolerance + n * math.ulp(1.0) * self.clock.mass

    def _measured(self, densities: Floats) -> tuple[float, float, float]:
        """The mass, and the least and the greatest total density, in one exchange."""
        parts = np.empty((self.space.comm.size, 3))
        self.space.comm.Allgather(self._passes.measure(densities), parts)
        masses, peaks, negated = parts.T.tolist()
        return sum(masses), -max(negated), max(peaks)

    def _check_range(
        self, densities: Floats, least: float, peak: float, at_start: bool = False
    ) -> None:
        """`least` and `peak` are the extremes of the total density, and are kept."""
        full = self.model.max_occupancy

        def place_of(value: float) -> str:
            misses = np.abs(densities.sum(axis=1) - value)
            own = [(misses[n], *self.space.positions[n]) for n in np.argsort(misses)[:1]]
            return point_text(np.array(min(self.space.comm.allreduce(own))[1:]))

        if least <= 0:
            raise NumericalError(
                f"The total density fell to {least:.3g} at {place_of(least)}, and the "
                "flip term divides by it. An interface is too sharp for the mesh or the step: "
                "raise --N, lower --dt, or start from a smoother state."
            )
        if full is not None and peak >= full:
            found = f"{peak:.6g} at {place_of(peak)}, but --max-occupancy is {full:g}"
            require(not at_start, f"The initial density reaches {found}. Lower it, or --rho0.")
            message = (
                f"The density reached {found}: beyond that, hopping rates are negative. The edge "
                "of a jam is too sharp for the mesh or the step: raise --N, or lower --dt or --tol."
            )
            if peak > _MOST_OVERFILLING * full:
                raise NumericalError(message)
            self._warn("occupancy", message)
        self.least, self.peak = least, peak
