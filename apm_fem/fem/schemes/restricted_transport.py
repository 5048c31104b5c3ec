"""The implicit stages of the accurate scheme when hopping is restricted, and transport is nonlinear.

Near a jam all diffusion comes from the total density's gradient, which couples the states. So the
stages are solved by Newton's method on blocks, with a Jacobian that is kept while it serves.
"""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import NumericalError
from apm_fem.fem import krylov, weak_form
from apm_fem.fem.backend import PETSc, assemble_into, compile_form, dolfinx, ufl
from apm_fem.fem.exchange import as_vector
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.parameters import Model

_MOST_ROUNDS = 12
_REDUCTION = 3e-3  # of a linear solve: an old Jacobian gives no more
_SLOWEST_CONTRACTION = 0.1
_MOST_MISMATCH = 0.02


class StageFailed(NumericalError):
    """Newton's method did not converge. A shorter step may."""


class RestrictedTransport:
    """Has the interface of `FreeTransport`."""

    def __init__(self, model: Model, space: PeriodicSpace, rtol: float) -> None:
        self.iterations = self.jacobians = 0
        self._space = space
        states, unknowns = space.blocked(model.q)
        self._fetch = space.fetcher(unknowns, model.q)
        self._rho = rho = dolfinx.fem.Function(states)
        change, w = ufl.TrialFunction(states), ufl.TestFunction(states)
        transport = weak_form.all_transport(model, space, rho, w, lagged=rho)
        self._transport_form = compile_form(space.comm, transport)
        self._jacobian_form = compile_form(space.comm, ufl.derivative(transport, rho, change))

        self._mass, self._matrix = (space.matrix(unknowns, model.q, "baij") for _ in range(2))
        assemble_into(self._mass, compile_form(space.comm, weak_form.mass(change, w)))
        self._shift = self._rate = 0.0  # `_matrix` is M + shift J, once it has been assembled
        self._of_mass, self._of_stage = _solver(self._mass, rtol, 0), _solver(self._matrix, rtol, 1)
        self.rtol: float = self._of_stage.rtol
        self._residual, self._correction = self._mass.createVecs()

    def tighten(self) -> bool:
        return False

    def solve(self, base: Floats, shift: float, slope: Floats, target: float, size: float) -> float:
        """Improve `slope` to solve M slope = -T(base + shift slope), to about `target` in norm."""
        space, ksp = self._space, self._of_stage if shift else self._of_mass
        norm, last_norm = self._update_residual(base, shift, slope), np.inf
        if not self._shift:
            self._linearise(shift or 1.0)
        rounding = 1e-15 * self._rate * size
        target = max(target * space.area / space.count, rounding, ksp.atol)
        for _ in range(_MOST_ROUNDS):
            if norm <= target:
                return target + rounding
            if not np.isfinite(norm):
                break
            if shift and norm > _SLOWEST_CONTRACTION * last_norm:
                self._linearise(shift)
            elif shift and abs(shift / self._shift - 1) > _MOST_MISMATCH:
                self._rescale(shift)
            ksp.setTolerances(rtol=max(0.3 * target / norm, _REDUCTION if shift else 1e-10))
            try:
                self.iterations += krylov.solve(ksp, self._residual, self._correction)
            except NumericalError as error:
                self._shift = 0.0
                raise StageFailed(*error.args) from None
            slope -= self._correction.array_r.reshape(slope.shape)
            norm, last_norm = self._update_residual(base, shift, slope), norm
        self._shift = 0.0
        raise StageFailed(
            "Newton's method did not converge in a stage. Lower --dt, or leave it out."
        )

    def _update_residual(self, base: Floats, shift: float, slope: Floats) -> float:
        self._rho.x.array[:] = self._fetch(base + shift * slope).ravel()
        self._fetch.rows.flat = dolfinx.fem.assemble_vector(self._transport_form).array
        transport, rate = (
            as_vector(self._space.comm, rows) for rows in (self._fetch.add_to_owners(), slope)
        )
        self._mass.multAdd(rate, transport, self._residual)
        return float(self._residual.norm())

    def _linearise(self, shift: float) -> None:
        """Around the field of the last residual."""
        assemble_into(self._matrix, self._jacobian_form)
        self._rate = self._matrix.norm(PETSc.NormType.INFINITY)
        self._matrix.aypx(shift, self._mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._shift = shift
        self.jacobians += 1

    def _rescale(self, shift: float) -> None:
        ratio = shift / self._shift
        self._matrix.scale(ratio)
        self._matrix.axpy(1 - ratio, self._mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._shift = shift


def _solver(matrix: Any, rtol: float, fill: int) -> Any:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("fgmres")
    ksp.setTolerances(rtol=rtol, max_it=300)
    krylov.apply_options(ksp)
    return ksp
