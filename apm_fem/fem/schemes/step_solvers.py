"""This module solves the linear system of one step of the paper's scheme.

`StepSolver` is the interface. It differs from the accurate scheme's `StageSolver` because the
unknowns are the new densities, dt is fixed, and the flips change the matrix at every step.
"""

import math
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import NumericalError
from apm_fem.fem import krylov, options, weak_form
from apm_fem.fem.backend import PETSc, assemble_into, compile_form, dolfinx, ufl
from apm_fem.fem.exchange import as_vector
from apm_fem.fem.kernels.incomplete_lu import FillPattern, IncompleteLU
from apm_fem.fem.kernels.local_matrices import LocalMatrices
from apm_fem.fem.kernels.p1_matrix import P1Matrix, TriangleFans
from apm_fem.fem.kernels.restricted import P1Hopping
from apm_fem.fem.kernels.vectors import DEPTH, VectorOperations
from apm_fem.fem.krylov import CHANGE_TOLERANCE, IterativeRefinement, sample_indices
from apm_fem.fem.space import LocalSpace
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model, has_source, lagged_flow

_REFRESH_INTERVAL = 4  # steps between updates of the preconditioner and the predictor


class StepSolver(Protocol):
    """A `StepSolver` takes backward Euler steps of one fixed length, from a first guess of its own.

    The flips' couplings K and sources S, and the hop factor f, come from the previous step.
    """

    tolerance: float
    """An upper bound on the norm of the last step's residual."""

    @property
    def iterations(self) -> int:
        """Return the number of linear iterations so far."""

    def __call__(self, densities: Floats, forcing: Floats | None = None) -> Floats:
        """Return the densities one step later, of shape (owned unknowns, q).

        `forcing`, of the same shape, is dt times a source term.
        """

    def read_options(self, densities: Floats) -> None:
        """Make PETSc read every option that it will use, so that the others can be refused."""


class AssembledStep:
    """An `AssembledStep` lets DOLFINx assemble the whole weak form anew at each step.

    It is the reference for `TunedStep`, and serves higher degrees and PETSc options that need a
    matrix. Its first guess is the old densities.
    """

    tolerance = 0.0

    def __init__(
        self,
        model: Model,
        space: LocalSpace,
        dt: float,
        rtol: float,
        field: Floats | None = None,
    ) -> None:
        self._model, self._comm, self._dt = model, space.comm, dt
        self._bias = None
        if has_source(model, field):
            H = np.array(model.field if field is None else field)
            self._bias = H[..., model.pairs[:, 0]] - H[..., model.pairs[:, 1]]
        self.iterations = 0
        states, unknowns = space.blocked(model.q)
        pairs, pair_unknowns = space.blocked(len(model.pairs))
        self._old, self._rhs_values, self._K = map(dolfinx.fem.Function, (states, states, pairs))
        self._at_state_nodes = space.ghost_scatter(unknowns, model.q)
        self._at_pair_nodes = space.ghost_scatter(pair_unknowns, len(model.pairs))

        rho, w = ufl.TrialFunction(states), ufl.TestFunction(states)
        step = dolfinx.fem.Constant(space.mesh, float(dt))
        transport = weak_form.all_transport(model, space, rho, w, lagged=self._old)
        flips = weak_form.flips(model, self._K, rho, w)
        self._lhs = compile_form(space.comm, weak_form.mass(rho, w) + step * (transport - flips))
        self._rhs = compile_form(space.comm, weak_form.mass(self._rhs_values, w))

        with options.as_input_error():
            self._matrix = space.matrix(unknowns, model.q, krylov.matrix_type())
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setTolerances(rtol=rtol)
        krylov.apply_options(self._ksp)
        self._rtol = min(self._ksp.rtol, krylov.CHANGE_TOLERANCE)

    def __call__(self, densities: Floats, forcing: Floats | None = None) -> Floats:
        model, pairs = self._model, self._model.pairs.T
        own, other = (densities[:, states] for states in pairs)
        K, S = lagged_flow(model, own, other, densities.sum(axis=1)[:, None], self._bias)
        rhs_values = densities if forcing is None else densities + forcing
        if self._bias is not None:
            into, out_of = np.eye(model.q)[pairs]
            rhs_values = rhs_values + self._dt * S @ (into - out_of)
        self._K.x.array[:] = self._at_pair_nodes(K).ravel()
        self._old.x.array[:] = self._at_state_nodes(densities).ravel()
        self._rhs_values.x.array[:] = self._at_state_nodes(rhs_values).ravel()

        assemble_into(self._matrix, self._lhs)
        self._at_state_nodes.rows.flat = dolfinx.fem.assemble_vector(self._rhs).array
        rhs = self._at_state_nodes.add_to_owners()

        result = np.array(densities)
        self._refine(as_vector(self._comm, result), as_vector(self._comm, rhs))
        return result

    def read_options(self, densities: Floats) -> None:
        # Preconditioners read some options only in their first solve.
        with suppress(NumericalError):  # The first step will meet the same error.
            self(densities * np.linspace(0.99, 1.01, self._model.q))
        self.iterations = 0

    def _refine(self, x: Any, rhs: Any) -> None:
        """Correct `x` until the true residual is small. PETSc's preconditioned one may be far less."""
        residual, correction = rhs.duplicate(), rhs.duplicate()

        def residual_norm() -> float:
            self._matrix.mult(x, residual)
            residual.aypx(-1, rhs)
            return float(residual.norm())

        norm = residual_norm()
        rounding = 4e-16 * self._matrix.norm(PETSc.NormType.INFINITY) * x.norm()
        wanted = min(self._rtol * rhs.norm(), krylov.CHANGE_TOLERANCE * norm)
        target = max(wanted, rounding, self._ksp.atol)
        self.tolerance = target + rounding
        for _ in range(krylov.MAX_REFINEMENTS):
            if norm <= target:
                return
            reduction = target / norm
            # A NaN reduction becomes 0.5, so that the solve itself reports the failure.
            self._ksp.setTolerances(rtol=reduction / 2 if reduction < 1 else 0.5)
            self.iterations += krylov.solve(self._ksp, residual, correction)
            x.axpy(1, correction)
            norm = residual_norm()
        raise krylov.stalled(norm / target)


class TunedStep:
    """A `TunedStep` solves the same system without assembly, on linear triangles only.

    Its first guess comes from a `Predictor`.
    """

    tolerance = 0.0

    def __init__(
        self,
        model: Model,
        space: LocalSpace,
        dt: float,
        rtol: float,
        field: Floats | None = None,
    ) -> None:
        self._space, self._dt, self._steps, self._last_change = space, dt, 0, 0.0
        subdomain = LocalMatrices(model, space)
        self._stiffness = 1 + dt * subdomain.transport_rate
        fans = TriangleFans.of(model, subdomain)
        self._double = P1Matrix(model, subdomain, fans, dt, np.float64)
        self._single = P1Matrix(model, subdomain, fans, dt, np.float32)
        self._factors = IncompleteLU(
            model, subdomain, FillPattern.of(subdomain, rounds=1), flip_step=dt
        )
        self._factors.factorise(subdomain, dt)
        self._refinement = IterativeRefinement(
            space, subdomain, self._single.multiply, self._factors.apply, rtol
        )
        self._predictor = Predictor(VectorOperations(model, space.weights), space.owned * model.q)
        self._fetch = space.ghost_scatter(subdomain.overlap, model.q)
        self._field = None if field is None else (field, self._fetch(field).copy())
        self._rhs_values = None
        if has_source(model, field):
            self._rhs_values = np.empty((space.owned, model.q)), np.empty_like(self._fetch.rows)
        hopping = hopping_of(model)
        self._hops = P1Hopping(model, hopping, subdomain) if hopping else None

    @property
    def iterations(self) -> int:
        return self._refinement.iterations

    def __call__(self, densities: Floats, forcing: Floats | None = None) -> Floats:
        old = densities, self._fetch(densities)
        self._double.lag(old, self._single, self._field, self._rhs_values)
        refresh = self._steps % _REFRESH_INTERVAL == 0
        if self._hops:
            self._hops.lag(old)
            self._double.update_transport(self._hops.subdomain)
            self._single.update_transport(self._hops.subdomain)
            if refresh:
                self._factors.factorise(self._hops.subdomain, self._dt)
        old = self._rhs_values or old
        if forcing is not None:
            old = old[0] + forcing, self._fetch(old[0] + forcing)
        if refresh:
            self._factors.refresh_flips(self._single.couplings)
            self._predictor.refit()
            self._size = self._space.norm(densities)
        allowed = min(self._refinement.rtol * self._size, CHANGE_TOLERANCE * self._last_change)
        new = self._predictor.guess(densities)
        reached = self._refinement.refine(
            new,
            lambda x, out: self._double.residual(x, old, out),
            max(allowed, 2e-16 * self._stiffness * self._size),
            self._stiffness,
        )
        self.tolerance = 2 * reached  # Single precision may add as much error again.
        squares = self._predictor.record(densities, new)
        self._last_change = math.sqrt(self._space.comm.allreduce(squares))
        self._steps += 1
        return new

    def read_options(self, densities: Floats) -> None:
        """Do nothing, since this solver reads all its options when it is built."""


class Predictor:
    """A `Predictor` extrapolates the steps' increments by a fitted linear recurrence.

    Unlike polynomial extrapolation, the fit learns a travelling wave's frequencies, and it lowers
    its own order where solver noise would be amplified. Each rank fits its own rows.
    """

    def __init__(self, vectors: VectorOperations, size: int) -> None:
        self._vectors = vectors
        self._increments = np.zeros((DEPTH + 1, size), np.float32)
        self._recorded = 0
        self._recurrence = np.zeros(DEPTH)
        self._samples = sample_indices(size)

    def record(self, old: Floats, new: Floats) -> float:
        """Remember a step, and return the sum of its squared increments."""
        slot = self._increments[self._recorded % (DEPTH + 1)]
        self._recorded += 1
        return self._vectors.subtract(new, old, slot)

    def refit(self) -> None:
        latest, *earlier = self._increments.take(self._samples, 1)[self._newest_first()].astype(
            float
        )
        if len(latest):
            self._recurrence = np.linalg.lstsq(np.transpose(earlier), latest, rcond=1e-8)[0]

    def guess(self, current: Floats) -> Floats:
        weights = np.zeros(DEPTH + 1, np.float32)
        *latest, oldest = self._newest_first()
        weights[latest] = self._recurrence
        return self._vectors.extrapolate(current, self._increments, weights, oldest)

    def _newest_first(self) -> list[int]:
        return [(self._recorded - 1 - age) % (DEPTH + 1) for age in range(DEPTH + 1)]
