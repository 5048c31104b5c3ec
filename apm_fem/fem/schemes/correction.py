"""Iterative refinement: residuals in double precision, corrections in single."""

from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem import krylov, options
from apm_fem.fem.backend import PETSc
from apm_fem.fem.exchange import as_vector
from apm_fem.fem.kernels.patch import Patch, PatchField
from apm_fem.fem.space import PeriodicSpace

Kernel = Callable[[PatchField, Floats], None]
"""Writes the owned rows of its result into its second argument."""

_NEARLY_EXACT = 0.01
_LEAST_REDUCTION = 0.1


class Corrector:
    """PETSc's FGMRES over a rough matrix and preconditioner, both given as kernels.

    `rtol` is the given one, unless PETSc's options say otherwise. Callers turn it into a target.
    Unless it `verifies`, it saves the last residual where it can tell what that will be.
    """

    def __init__(
        self,
        space: PeriodicSpace,
        patch: Patch,
        multiply: Kernel,
        precondition: Kernel,
        rtol: float,
    ) -> None:
        q = patch.transport.shape[1]
        self.iterations = 0
        self._fetch = space.fetcher(patch.overlap, q)
        self._mean_weight = space.area / space.count
        with options.on_by_default("vec_maxpy_use_gemv"):  # FGMRES's own vectors inherit it
            self._residual = as_vector(space.comm, np.zeros((space.owned, q)))
            self._correction = self._residual.duplicate()
        if not space.region.is_torus:
            precondition = _with_mean(precondition, space, q)
        self._shell = shell = _Shell(multiply, precondition, self._fetch)
        matrix = PETSc.Mat().createPython((self._residual.sizes,) * 2, shell, comm=space.comm)
        matrix.setUp()
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("fgmres")
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(shell)
        self._ksp.setTolerances(rtol=rtol)
        krylov.apply_options(self._ksp)
        self.rtol: float = self._ksp.rtol
        self.verifies: bool = self._ksp.getNormType() != PETSc.KSP.NormType.UNPRECONDITIONED

    def contraction(self) -> float:
        """By how much one application of the preconditioner shrinks a random residual."""
        noise = self._residual.duplicate()
        noise.array_w[:] = np.random.default_rng(0).uniform(-1, 1, noise.local_size)
        left = noise.duplicate()
        self._shell.apply(None, noise, self._correction)
        self._shell.mult(None, self._correction, left)
        left.axpy(-1, noise)
        return float(left.norm() / noise.norm())

    def in_residual_units(self, target: float) -> float:
        """A norm of nodal values as one of a residual, which is weighted with the mass."""
        return float(max(target * self._mean_weight, self._ksp.atol))

    def measure(self, guess: Floats, residual: Kernel) -> float:
        """The norm of the residual, which is kept for `correct`."""
        residual((guess, self._fetch(guess)), self._residual.array_w)
        return float(self._residual.norm())

    def correct(self, guess: Floats, reduction: float | None) -> None:
        """Shrink the residual by this factor, or without one apply the preconditioner once."""
        if reduction is None:
            self._shell.apply(None, self._residual, self._correction)
            self.iterations += 1
        else:
            self._ksp.setTolerances(rtol=reduction if reduction < 1 else 0.5)  # lets NaN fail
            self.iterations += krylov.solve(self._ksp, self._residual, self._correction)
        guess += self._correction.array_r.reshape(guess.shape)

    def improve(
        self,
        guess: Floats,
        residual: Kernel,
        target: float,
        stiffness: float,
        contraction: float = 1,
    ) -> float:
        """Correct `guess` in place until its residual, per mean nodal mass, is below `target`.

        `stiffness` is the matrix's size relative to the mass: rounding errors grow with it.
        Factors with a known, small `contraction` are applied directly.
        Returns the norm that the residual was to reach.
        """
        target = self.in_residual_units(target)
        trusted_reduction = min(1e-6 * stiffness, _LEAST_REDUCTION)
        verifies = self.verifies or trusted_reduction == _LEAST_REDUCTION
        for _ in range(krylov.MOST_ROUNDS):
            norm = self.measure(guess, residual)
            if norm <= target:
                return target
            is_direct = contraction < _NEARLY_EXACT
            reduction = max(contraction if is_direct else target / norm, trusted_reduction)
            self.correct(guess, None if is_direct else reduction)
            if not (verifies or reduction > target / norm):
                return target
        raise krylov.stalled(norm / target)


def _with_mean(precondition: Kernel, space: PeriodicSpace, q: int) -> Kernel:
    """Adds the coarsest level, a constant: the exact solution has the mass of the right-hand side.

    Incomplete factors miss that mode where cells are small, as at walls.
    """

    def two_levels(residual: PatchField, out: Floats) -> None:
        precondition(residual, out)
        missing = space.comm.allreduce(
            float(residual[0].sum() - (space.weights @ out.reshape(-1, q)).sum())
        )
        out += missing / (space.area * q)

    return two_levels


class _Shell:
    """The callbacks of a PETSc matrix and preconditioner."""

    def __init__(self, multiply: Kernel, precondition: Kernel, fetch: Any) -> None:
        self._multiply, self._precondition, self._fetch = multiply, precondition, fetch

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self._multiply((x.array_r, self._fetch.from_vector(x)), y.array_w)

    def apply(self, _: Any, x: Any, y: Any) -> None:
        self._precondition((x.array_r, self._fetch.from_vector(x)), y.array_w)
