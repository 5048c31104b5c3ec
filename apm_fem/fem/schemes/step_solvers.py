"""This module solves the linear system of one step of the paper's scheme.

`StepSolver` is the interface. It differs from the accurate scheme's `StageSolver` because the
unknowns are the new densities, dt is fixed, and the flips change the matrix at every step.
"""

import math
from typing import Protocol

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem.kernels.incomplete_lu import FillPattern, IncompleteLU
from apm_fem.fem.kernels.local_matrices import LocalMatrices
from apm_fem.fem.kernels.p1_matrix import P1Matrix, TriangleFans
from apm_fem.fem.kernels.restricted import P1Hopping
from apm_fem.fem.kernels.vectors import DEPTH, VectorOperations
from apm_fem.fem.krylov import CHANGE_TOLERANCE, IterativeRefinement, sample_indices
from apm_fem.fem.space import LocalSpace
from apm_fem.model.hopping import hopping_of
from apm_fem.model.system_model import AnyModel, has_explicit_flows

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


class TunedStep:
    """A `TunedStep` solves a step without assembly, on linear triangles only.

    Its first guess comes from a `Predictor`.
    """

    tolerance = 0.0

    def __init__(
        self,
        model: AnyModel,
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
            model, space, subdomain, self._single.multiply, self._factors.apply, rtol
        )
        self._predictor = Predictor(VectorOperations(model, space.weights), space.owned * model.q)
        self._fetch = space.ghost_scatter(subdomain.overlap, model.q)
        self._field = None if field is None else (field, self._fetch(field).copy())
        self._rhs_values = None
        if has_explicit_flows(model, field):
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
