"""Implicit-explicit Runge-Kutta with step control: transport implicit, flips explicit.

    M d rho / dt = -T(rho) + M I(rho)

The flip term I is interpolated at the nodes, which keeps the order p + 1 and needs no solve.
"""

import math
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import NumericalError
from apm_fem.fem import options
from apm_fem.fem.backend import MPI
from apm_fem.fem.kernels.stages.flips import NodalFlips
from apm_fem.fem.krylov import CHANGE_TOLERANCE, user_chose_krylov
from apm_fem.fem.schemes import tableau
from apm_fem.fem.schemes.circulant_transport import CirculantTransport
from apm_fem.fem.schemes.free_transport import FreeTransport
from apm_fem.fem.schemes.predictor import sample_indices
from apm_fem.fem.schemes.restricted_transport import RestrictedTransport, StageFailed
from apm_fem.fem.schemes.scheme import SHORTEST_STEP, Clock, Scheme, Warn
from apm_fem.fem.schemes.tableau import FOLDS, STAGES
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model

_SAFETY, _MOST_GROWTH = 0.9, 3.0
_AGES, _REFIT_INTERVAL = (1, 2, 3), 8  # of the slopes in a guess


def stable_step(comm: Any, model: Model, densities: Floats, field: Floats | None = None) -> float:
    """The longest step that the flips allow, as one rank with all the rows would find it."""
    rows = NodalFlips(model, field).telling_rows(densities)
    densities = np.vstack(comm.allgather(densities[rows]))
    field = None if field is None else np.vstack(comm.allgather(field[rows]))
    return _stable_step(NodalFlips(model, field).fastest_rate(densities))


def _stable_step(rate: float) -> float:
    if not 1e-12 < rate < math.inf:
        return 0.0 if rate == math.inf else math.inf
    # On a ladder, so that a drifting limit does not call for new factors at every step.
    return float(2 ** (math.floor(24 * math.log2(tableau.STABLE_EXPLICIT_STEP / rate)) / 24))


class AccurateScheme(Scheme):
    """Keeps each step's estimated error, relative and in the rms, below `tol`, and below sqrt(tol)
    of the step's change, so that faint perturbations evolve rightly.

    `clock.dt` is the step it would like to take next. With `tol` None it stays fixed. Either way,
    the time to the next output is divided evenly.
    """

    def __init__(
        self,
        model: Model,
        space: PeriodicSpace,
        clock: Clock,
        densities: Floats,
        previous: Floats,
        *,
        tol: float | None,
        rtol: float,
        warn: Warn,
        field: Floats | None = None,
    ) -> None:
        super().__init__(model, space, clock, densities, previous, field, warn)
        self._tol, self._flips = tol, NodalFlips(model, self.field)
        hopping = hopping_of(model)
        direct = None if hopping or user_chose_krylov() else CirculantTransport.of(model, space)
        self._transport = (
            RestrictedTransport(model, hopping, space, rtol)
            if hopping
            else direct or FreeTransport(model, space, rtol)
        )
        self._weights = tableau.weights_of_rows(folded=self._transport.is_linear)
        self._rows = np.zeros((2 * STAGES + 1, densities.size))
        self._slopes = self._rows[:-1].reshape(STAGES, 2, *densities.shape)
        self._base, self._change = np.zeros((2, *densities.shape))
        self._samples = sample_indices(densities.size)
        self._guesses = np.tile(np.eye(1, len(_AGES)), (STAGES, 1))
        self._last_change, self._attempts = 0.0, 0
        self._stage_tolerances = np.zeros(STAGES)
        options.refuse_unused(space.comm)

    @property
    def iterations(self) -> int:
        return self._transport.iterations

    @property
    def _tolerance(self) -> float:
        return float(np.abs(tableau.WEIGHTS) @ self._stage_tolerances)

    def step(self, toward: float) -> None:
        clock, size = self.clock, self.space.norm(self.densities)
        rate = self.space.comm.allreduce(self._flips.fastest_rate(self.densities), op=MPI.MAX)
        limit = _stable_step(rate)
        if self._tol is None and clock.dt > limit:
            raise NumericalError(past_limit(clock.dt, limit))
        after_rejection = False
        while (wanted := min(clock.dt, limit)) > SHORTEST_STEP * max(clock.t, 1):
            count = max(math.ceil((toward - clock.t) / wanted - 1e-9), 1)
            dt = (toward - clock.t) / count
            change, error = self._checked_attempt(dt, size)
            self._last_change = self.space.norm(change)
            if self._tol is None or self._judge(self._tol, dt, error, size, after_rejection):
                self._accept(self.densities + change, toward if count == 1 else clock.t + dt)
                return
            after_rejection = True
        raise NumericalError(
            f"The step has shrunk to dt = {wanted:.3g}. Raise --tol, or raise --N if the density "
            "is nearing zero."
        )

    def _judge(
        self, tol: float, dt: float, error: Floats, size: float, after_rejection: bool
    ) -> bool:
        """Whether to accept the step. The next one is chosen either way."""
        faint = max(tol**0.5 * self._last_change, 1e-12 * size)
        ratio = self.space.norm(error) / min(tol * size, faint)
        if not ratio < 1e3:
            self._slopes[...] = self._last_change = 0.0  # useless as guesses, or not even finite
            self.clock.dt = 0.15 * dt
            return False
        factor = _SAFETY * max(ratio, 1e-10) ** (-1 / tableau.ORDER)
        # A step that was cut short to land on an output says little about longer ones.
        ceiling = dt if after_rejection else max(_MOST_GROWTH * dt, self.clock.dt)
        # A step that stays the same keeps its factorisation.
        self.clock.dt = dt if 0.95 < factor < 1.15 else min(factor * dt, ceiling)
        return ratio <= 1

    def _checked_attempt(self, dt: float, size: float) -> tuple[Floats, Floats]:
        try:
            change, error = self._attempt(dt, size)
        except StageFailed:
            if self._tol is None:
                raise
            return np.zeros_like(self.densities), np.full_like(self.densities, np.inf)
        solver = self._transport
        leak = 0.0 if solver.is_direct else abs(self._measured(change)[0])
        if leak > self._explained_leak() and solver.tighten():
            return self._attempt(dt, size)  # the solves were less exact than they judged
        return change, error

    def _attempt(self, dt: float, size: float) -> tuple[Floats, Floats]:
        """The change of the field over one step, and an estimate of its error."""
        solver, rows, base = self._transport, self._rows, self._base
        first = int(solver.is_linear)  # the first stage that needs a solve
        allowed = min(solver.rtol * size, CHANGE_TOLERANCE * self._last_change) / dt
        weights = self._weights * np.append(np.full(2 * STAGES, dt), 1)
        rows[-1], mixes = self.densities.ravel(), np.empty((2, len(rows)))
        refits = self._attempts % _REFIT_INTERVAL == 2 and base.size and not solver.is_direct
        for stage, (transport, flips) in enumerate(self._slopes):
            if stage < first:
                self._flips(self.densities, flips)
            else:
                # The guess is a mix of the latest slopes, fitted to what came out here before.
                latest = [first + (stage - first - age) % (STAGES - first) for age in _AGES]
                mixes[0], mixes[1] = weights[stage], 0
                if not solver.is_direct:
                    mixes[1, ::2][latest] = self._guesses[stage]
                self._passes.mix_twice(rows, mixes, base, None if solver.is_direct else transport)
                shift = dt * tableau.DIAGONAL * (stage > 0)
                reached = solver.solve(base, shift, transport, allowed, size)
                self._stage_tolerances[stage] = dt * reached
                if refits:
                    found, *known = rows[::2][np.ix_([stage, *latest], self._samples)]
                    self._guesses[stage] = np.linalg.lstsq(np.transpose(known), found, 1e-4)[0]
                self._flips(
                    base, flips, (shift, transport), (-first * FOLDS[stage], self.densities)
                )
            if self.source:
                flips += self.source(self.t + tableau.TIMES[stage] * dt)
        self._attempts += 1
        self._passes.mix_twice(rows, weights[STAGES:], self._change, base)
        return self._change, base


def past_limit(dt: float, limit: float) -> str:
    return (
        f"dt = {dt:g} is past the stability limit of the accurate scheme, {limit:.4g}. "
        "Lower --dt, or leave it out."
    )
