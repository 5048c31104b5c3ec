"""The paper's time scheme: backward Euler with K lagged, on a fixed step."""

import math
from contextlib import suppress

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import InputError, NumericalError
from apm_fem.fem import krylov, options
from apm_fem.fem.backend import MPI
from apm_fem.fem.schemes.assembled_step import AssembledStep
from apm_fem.fem.schemes.scheme import SHORTEST_STEP, Clock, Scheme, Warn
from apm_fem.fem.schemes.step_limits import StepLimit
from apm_fem.fem.schemes.tuned_step import TunedStep
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.parameters import Model

_MARGIN = 0.8
_MOST_ZIGZAGS = 10


class PaperScheme(Scheme):
    """Output times do not change the steps: a field between two steps is interpolated.

    With `automatic`, a first dt that is unstable is shortened, and dt is halved when the density
    outgrows its stable range. Without, such a first dt is refused.
    """

    def __init__(
        self,
        model: Model,
        space: PeriodicSpace,
        clock: Clock,
        densities: Floats,
        previous: Floats,
        *,
        rtol: float,
        automatic: bool,
        assembled: bool,
        warn: Warn,
        field: Floats | None = None,
    ) -> None:
        super().__init__(model, space, clock, densities, previous, field, warn)
        self._rtol, self._automatic = rtol, automatic
        self._limit = StepLimit(model, space, self.field)
        if not clock.steps:
            limit = self._limit(self.least, self.peak)
            if automatic:
                clock.dt = min(clock.dt, _safe_step(limit))
            elif not clock.dt < limit:
                raise InputError(self._past_limit(limit))
        needs_matrix = krylov.user_chose_preconditioner() or krylov.user_chose_matrix()
        self._plain = assembled or space.degree > 1 or needs_matrix
        self._zigzags = self._earlier_iterations = 0
        self._solver = self._make_solver()
        if self._plain and options.has_unchecked():
            # Preconditioners read some options only in their first solve.
            with suppress(NumericalError):  # the first step will meet it again
                self._solver(densities * np.linspace(0.99, 1.01, model.q))
            self._earlier_iterations = -self._solver.iterations
        options.refuse_unused(space.comm)

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + self._solver.iterations

    @property
    def _tolerance(self) -> float:
        return self._solver.tolerance

    def step(self, toward: float) -> None:
        clock, limit = self.clock, self._limit(self.least, self.peak)
        while self._automatic and clock.dt > 0.95 * limit:
            if limit < SHORTEST_STEP:
                raise NumericalError(self._past_limit(limit))
            clock.dt /= 2
            self._warn(
                f"dt {clock.dt}",
                f"The density ranges from {self.least:.4g} to {self.peak:.4g} at t = {clock.t:g}, "
                f"so dt is now {clock.dt:g}.",
            )
            self._earlier_iterations, self._solver = self.iterations, self._make_solver()
        past_limit = clock.dt > limit
        reason = self._past_limit(limit) if past_limit else ""
        try:
            # Counted, not summed, so that rounding does not build up.
            t = (round(clock.t / clock.dt) + 1) * clock.dt
            new = self._solver(self.densities, clock.dt * self.source(t) if self.source else None)
            if past_limit:
                self._warn("dt", reason)
                self._watch_for_oscillation(new)
            self._accept(new, t)
        except NumericalError as error:
            raise NumericalError(f"{error} {reason}".strip()) from None

    def _make_solver(self) -> AssembledStep | TunedStep:
        kind = AssembledStep if self._plain else TunedStep
        return kind(self.model, self.space, self.clock.dt, self._rtol, self.field)

    def _past_limit(self, limit: float) -> str:
        return (
            f"dt = {self.clock.dt:g} is past the stability limit of the paper's scheme, "
            f"{limit:.4g} for densities from {self.least:.4g} to {self.peak:.4g}. "
            f"Use --dt {_safe_step(limit):.3g} or less, or leave --dt out."
        )

    def _watch_for_oscillation(self, new: Floats) -> None:
        """A narrow or passing peak may exceed the limit harmlessly; a zigzag in time does not."""
        zigzag, trend = (
            self.space.comm.allreduce(np.abs(change).max(initial=0), op=MPI.MAX)
            for change in (new - 2 * self.densities + self.previous, new - self.previous)
        )
        self._zigzags = self._zigzags + 1 if zigzag > max(trend, 1e-9 * self.peak) else 0
        if self._zigzags > _MOST_ZIGZAGS:
            raise NumericalError("The field oscillates from step to step.")


def _safe_step(limit: float) -> float:
    """The limit with a margin, as one over a whole number so that steps meet round times."""
    return 1 / max(math.ceil(1 / (_MARGIN * max(limit, SHORTEST_STEP))), 1)
