"""The accurate scheme is an implicit-explicit Runge-Kutta method with step control. It solves

    M d rho / dt = -T(rho) + M I(rho)

with the mass matrix M, the transport T implicit, and the flip term I explicit. I is interpolated at
the nodes, which keeps the order p + 1 in space and needs no solve. The method is ARK4(3)6L[2]SA of
Kennedy and Carpenter, Appl. Numer. Math. 44, 139 (2003): it has fourth order, and a third-order
error estimate.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import NumericalError
from apm_fem.fem import options
from apm_fem.fem.backend import MPI
from apm_fem.fem.kernels.flips import NodalFlips
from apm_fem.fem.krylov import CHANGE_TOLERANCE
from apm_fem.fem.schemes.assembled import AssembledStages
from apm_fem.fem.schemes.scheme import (
    SHORTEST_STEP,
    FlipsFailed,
    IntegratorState,
    Scheme,
    Warn,
    check_flips,
)
from apm_fem.fem.schemes.stage_solvers import Stage, StageFailed, StageSolver, stage_solver
from apm_fem.fem.space import LocalSpace
from apm_fem.model.hopping import hopping_of
from apm_fem.model.system_model import AnyModel

_SAFETY, _MAX_GROWTH = 0.9, 3.0

# The Butcher tableaus. The implicit one is L-stable, and has one value on its diagonal.
ORDER, STAGES, DIAGONAL = 4, 6, 1 / 4
STABLE_EXPLICIT_STEP = 4.0  # in units of 1 / rate; the explicit tableau's true limit is 4.2


def _below_diagonal(*rows: list[float]) -> Floats:
    return np.array([row + [0] * (STAGES - len(row)) for row in ([], *rows)], float)


_SOLUTION = [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211]
WEIGHTS = np.array([*_SOLUTION, DIAGONAL])
ERROR_WEIGHTS = WEIGHTS - [
    4586570599 / 29645900160,
    0,
    178811875 / 945068544,
    814220225 / 1159782912,
    -3700637 / 11593932,
    61727 / 225920,
]
IMPLICIT = _below_diagonal(
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    _SOLUTION,
)
EXPLICIT = _below_diagonal(
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [
        -116923316275 / 2393684061468,
        -2731218467317 / 15368042101831,
        9408046702089 / 11113171139209,
    ],
    [
        -451086348788 / 2902428689909,
        -2682348792572 / 7519795681897,
        12662868775082 / 11960479115383,
        3355817975965 / 11060851509271,
    ],
    [
        647845179188 / 3216320057751,
        73281519250 / 8382639484533,
        552539513391 / 3454668386233,
        3354512671639 / 8306763924573,
        4040 / 17871,
    ],
)
TIMES = EXPLICIT.sum(axis=1)

# With linear transport the first slope k_0 needs no solve: every later stage solves for
# k_i + FIRST_SLOPE_FACTORS[i] k_0 instead, and all weights of k_0 drop out.
FIRST_SLOPE_FACTORS = np.r_[
    0, np.linalg.solve(IMPLICIT[1:, 1:] + DIAGONAL * np.eye(STAGES - 1), IMPLICIT[1:, 0])
]


def _row_weights(is_linear: bool) -> Floats:
    """Return the weights that give each stage's base, the step's change and its error, at dt = 1.

    The shape is (STAGES + 2, 2 STAGES + 1). The columns belong to the implicit and the explicit
    slope of each stage in turn, and then to the densities.
    """
    stages = np.stack([IMPLICIT, EXPLICIT], axis=-1).reshape(STAGES, -1)
    slopes = np.vstack([stages, np.repeat([WEIGHTS, ERROR_WEIGHTS], 2, axis=1)])
    slopes[:, 0] *= not is_linear
    return np.column_stack([slopes, np.r_[1 + is_linear * FIRST_SLOPE_FACTORS, 0, 0]])


def stable_step(
    comm: Any, model: AnyModel, densities: Floats, field: Floats | None = None
) -> float:
    """Return the longest step that the flips allow. It does not depend on the number of ranks."""
    rows = NodalFlips(model, field).candidate_rows(densities)
    densities = np.vstack(comm.allgather(densities[rows]))
    field = None if field is None else np.vstack(comm.allgather(field[rows]))
    return _stable_step(NodalFlips(model, field).fastest_rate(densities))


def _stable_step(rate: float) -> float:
    if not 1e-12 < rate < math.inf:
        return 0.0 if rate == math.inf else math.inf
    # Round down to a geometric grid, so that a drifting limit seldom needs new factors.
    return float(2 ** (math.floor(24 * math.log2(STABLE_EXPLICIT_STEP / rate)) / 24))


class AccurateScheme(Scheme):
    """The `AccurateScheme` keeps each step's estimated relative rms error below `tol`.

    The error also stays below sqrt(tol) times the step's change, so that faint perturbations evolve
    correctly. `integrator.dt` is the step that it would like to take next, and stays fixed if `tol` is
    None. Either way, the time to the next output is divided into equal steps.
    """

    order = ORDER

    def __init__(
        self,
        model: AnyModel,
        space: LocalSpace,
        integrator: IntegratorState,
        densities: Floats,
        previous: Floats,
        *,
        tol: float | None,
        rtol: float,
        warn: Warn,
        field: Floats | None = None,
        assembled: bool = False,
    ) -> None:
        super().__init__(model, space, integrator, densities, previous, field, warn)
        self._tol, self._flips = tol, NodalFlips(model, self.field)
        is_linear = hopping_of(model) is None
        self._first_solved = int(is_linear)  # the first stage that needs a solve
        self._solver: StageSolver
        self._flip_term: Callable[..., None] = (
            self._flips if self._states.is_potts else _checked(space.comm, model, self._flips)
        )
        if assembled:
            self._solver = stages = AssembledStages(model, space, rtol, self.field)
            self._flip_term = stages.flip_term
        else:
            self._solver = stage_solver(model, space, rtol, range(self._first_solved, STAGES))
        self._weights = _row_weights(is_linear)
        self._rows = np.zeros((2 * STAGES + 1, densities.size))
        self._slopes = self._rows[:-1].reshape(STAGES, 2, *densities.shape)
        self._base, self._change = np.zeros((2, *densities.shape))
        self._last_change = 0.0
        # The latest attempt whose flips failed: the time that it was to reach, and the reason.
        self._flip_failure = -math.inf, ""
        self._stage_tolerances = np.zeros(STAGES)
        options.refuse_unused(space.comm)

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    @property
    def _tolerance(self) -> float:
        return float(np.abs(WEIGHTS) @ self._stage_tolerances)

    def step(self, toward: float) -> None:
        integrator, size = self.integrator, self.space.norm(self.densities)
        rate = self.space.comm.allreduce(self._flips.fastest_rate(self.densities), op=MPI.MAX)
        # A short trial must keep its step, even if the limit has just moved below it.
        tol, limit = (None, math.inf) if self._is_trial else (self._tol, _stable_step(rate))
        if tol is None and integrator.dt > limit:
            check_flips(self.space.comm, self.model, self.densities)
            raise NumericalError(past_limit(integrator.dt, limit))
        after_rejection = False
        while (wanted := min(integrator.dt, limit)) > SHORTEST_STEP * max(integrator.t, 1):
            count = max(math.ceil((toward - integrator.t) / wanted - 1e-9), 1)
            dt = (toward - integrator.t) / count
            change, error = self._checked_attempt(dt, size)
            self._last_change = self.space.norm(change)
            if tol is None or self._control_step(tol, dt, error, size, after_rejection):
                self._accept(self.densities + change, toward if count == 1 else integrator.t + dt)
                return
            after_rejection = True
        check_flips(self.space.comm, self.model, self.densities)
        if integrator.t < self._flip_failure[0]:
            raise FlipsFailed(self._flip_failure[1])
        raise NumericalError(
            f"The step has shrunk to dt = {wanted:.3g}. Raise --tol, or refine the mesh with "
            "--subdivide if the density is nearing zero."
        )

    def _control_step(
        self, tol: float, dt: float, error: Floats, size: float, after_rejection: bool
    ) -> bool:
        """Choose the length of the next attempt, and return whether to accept this one."""
        of_change = max(tol**0.5 * self._last_change, 1e-12 * size)
        ratio = self.space.norm(error) / min(tol * size, of_change)
        if not ratio < 1e3:
            # The slopes are useless as first guesses, and may not even be finite.
            self._slopes[...] = self._last_change = 0.0
            self.integrator.dt = 0.15 * dt
            return False
        factor = _SAFETY * max(ratio, 1e-10) ** (-1 / ORDER)
        # A step that was cut short to land on an output says little about longer ones.
        ceiling = dt if after_rejection else max(_MAX_GROWTH * dt, self.integrator.dt)
        # A step that stays the same keeps its factorisation.
        self.integrator.dt = dt if 0.95 < factor < 1.15 else min(factor * dt, ceiling)
        return ratio <= 1

    def _checked_attempt(self, dt: float, size: float) -> tuple[Floats, Floats]:
        try:
            change, error = self._attempt(dt, size)
        except (StageFailed, FlipsFailed) as failure:
            if self._tol is None or self._is_trial:
                raise
            if isinstance(failure, FlipsFailed):
                self._flip_failure = self.t + dt, str(failure)
            return np.zeros_like(self.densities), np.full_like(self.densities, np.inf)
        # A change of mass shows that the solves were less exact than the solver took them to be.
        if self._solver.tighten_if(
            lambda: np.abs(self._species_masses(change)).max() > self._mass_error_bound()
        ):
            return self._attempt(dt, size)
        return change, error

    def _attempt(self, dt: float, size: float) -> tuple[Floats, Floats]:
        """Return the change of the densities over one step, and an estimate of its error."""
        solver, rows, base, first = self._solver, self._rows, self._base, self._first_solved
        allowed = min(solver.rtol * size, CHANGE_TOLERANCE * self._last_change) / dt
        weights = self._weights * np.append(np.full(2 * STAGES, dt), 1)
        rows[-1] = self.densities.ravel()
        for stage, (transport, flips) in enumerate(self._slopes):
            if stage < first:
                self._flip_term(self.densities, flips)
            else:
                shift = dt * DIAGONAL * (stage > 0)
                system = Stage(stage, rows, weights[stage], base, shift, transport, allowed, size)
                self._stage_tolerances[stage] = dt * solver.solve_stage(system)
                self._flip_term(
                    base,
                    flips,
                    (shift, transport),
                    (-first * FIRST_SLOPE_FACTORS[stage], self.densities),
                )
            if self.source:
                flips += self.source(self.t + TIMES[stage] * dt)
        self._vectors.combine_twice(rows, weights[STAGES:], self._change, base)
        return self._change, base


def _checked(comm: Any, model: AnyModel, flips: NodalFlips) -> Callable[..., None]:
    """Return the flip term, made to fail before a NaN can reach the next stage's solve."""

    def flip_term(densities: Floats, out: Floats, *added: tuple[float, Floats]) -> None:
        flips(densities, out, *added)
        if not math.isfinite(comm.allreduce(float(out.sum()))):
            check_flips(comm, model, densities + sum(factor * x for factor, x in added), out)

    return flip_term


def past_limit(dt: float, limit: float) -> str:
    return (
        f"dt = {dt:g} is past the stability limit of the accurate scheme, {limit:.4g}. "
        "Lower --dt, or leave it out."
    )
