"""The paper's step on linear triangles, tuned. `AssembledStep` is its oracle.

A predictor guesses the new field, the residual is taken in double precision, and PETSc's FGMRES
solves for the small correction with a matrix and a preconditioner in single precision.
"""

import math
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import NumericalError
from apm_fem.fem import krylov
from apm_fem.fem.backend import PETSc
from apm_fem.fem.exchange import as_vector
from apm_fem.fem.p1_matrix import P1Matrix
from apm_fem.fem.p1_preconditioner import P1Preconditioner
from apm_fem.fem.patch import Patch, PatchField
from apm_fem.fem.predictor import Predictor
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.equations import Model

_REFRESH_INTERVAL = 4  # steps between updates of the preconditioner and the predictor
_CHANGE_TOLERANCE = 1e-4  # of a step's change, so that faint perturbations evolve rightly too
_MOST_REFINEMENTS = 30


class TunedStep:
    """Backward Euler, with K interpolated from its nodal values at the previous step."""

    def __init__(self, model: Model, space: PeriodicSpace, dt: float, rtol: float) -> None:
        self._comm, self.iterations, self._steps = space.comm, 0, 0
        patch = Patch(model, space)
        self._exact = P1Matrix(model, patch, dt, np.float64)
        self._rough = P1Matrix(model, patch, dt, np.float32)
        self._factors = P1Preconditioner(model, patch, dt)
        self._predictor = Predictor(space.owned * model.q)
        self._fetch_old, self._fetch = (space.fetcher(patch.overlap, model.q) for _ in range(2))
        self._weights, self._last_change = space.weights, 0.0
        self._mean_weight = space.area / space.count

        # Rounding in a product grows with the ratio of the matrix's diagonal to the mass.
        diagonal = patch.mass.indices == np.repeat(
            np.arange(patch.size), np.diff(patch.mass.indptr)
        )
        ratios = patch.step_entries(dt)[diagonal].max(axis=1) / patch.mass.diagonal()
        stiffness = self._comm.allreduce(ratios.sum()) / self._comm.allreduce(patch.size)
        self._rounding = 2e-16 * stiffness
        self._trusted_reduction = min(1e-6 * stiffness, 0.1)

        self._residual = as_vector(self._comm, np.zeros((space.owned, model.q)))
        self._correction = self._residual.duplicate()
        shell = _Shell(self._rough, self._factors, self._fetch)
        matrix = PETSc.Mat().createPython((self._residual.sizes,) * 2, shell, comm=self._comm)
        matrix.setUp()
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("fgmres")
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(shell)
        self._ksp.setTolerances(rtol=rtol)
        krylov.apply_options(self._ksp)
        self._rtol, self._atol = self._ksp.rtol, self._ksp.atol

    def __call__(self, densities: Floats) -> Floats:
        old = densities, self._fetch_old(densities)
        self._exact.lag(old)
        self._rough.lag(old)
        if self._steps % _REFRESH_INTERVAL == 0:
            self._factors.refresh(self._rough.couplings)
            self._predictor.refit()
            flat = densities.ravel()
            self._size = math.sqrt(self._comm.allreduce(flat @ flat))
        new = self._predictor.guess(densities)
        self._refine(new, old)
        self._last_change = math.sqrt(self._comm.allreduce(self._predictor.record(densities, new)))
        self._steps += 1
        return new

    def _refine(self, new: Floats, old: PatchField) -> None:
        allowed = min(self._rtol * self._size, _CHANGE_TOLERANCE * self._last_change)
        target = max(self._mean_weight * max(allowed, self._rounding * self._size), self._atol)
        for _ in range(_MOST_REFINEMENTS):
            self._exact.residual((new, self._fetch(new)), old, self._residual.array_w)
            norm = self._residual.norm()
            if norm <= target:
                return
            reduction = max(target / norm, self._trusted_reduction)
            self._ksp.setTolerances(rtol=reduction if reduction < 1 else 0.5)
            self.iterations += krylov.solve(self._ksp, self._residual, self._correction)
            new += self._correction.array_r.reshape(new.shape)
            if reduction > self._trusted_reduction:
                return
        raise NumericalError(
            f"The linear solve stalled at {norm / target:.3g} times its tolerance. "
            "Raise --rtol, or lower --dt."
        )


class _Shell:
    """The callbacks of a PETSc matrix and preconditioner."""

    def __init__(self, matrix: P1Matrix, factors: P1Preconditioner, fetch: Any) -> None:
        self._matrix, self._factors, self._fetch = matrix, factors, fetch

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self._matrix.multiply((x.array_r, self._fetch.from_vector(x)), y.array_w)

    def apply(self, _: Any, x: Any, y: Any) -> None:
        self._factors.apply((x.array_r, self._fetch.from_vector(x)), y.array_w)
