"""The paper's step, written plainly: DOLFINx assembles the whole form anew each time.

It is the oracle and the baseline of the tuned step, and serves wherever a matrix is needed.
"""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem import krylov, options, weak_form
from apm_fem.fem.backend import PETSc, compile_form, dolfinx, ufl
from apm_fem.fem.exchange import as_vector
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.parameters import Model


class AssembledStep:
    """Backward Euler, with K interpolated from its nodal values at the previous step.

    `tolerance` bounds the norm of the last step's residual.
    """

    tolerance = 0.0

    def __init__(self, model: Model, space: PeriodicSpace, dt: float, rtol: float) -> None:
        self._model, self._comm = model, space.comm
        self.iterations = 0
        states, unknowns = space.blocked(model.q)
        pairs, pair_unknowns = space.blocked(len(model.pairs))
        self._old, self._K = dolfinx.fem.Function(states), dolfinx.fem.Function(pairs)
        self._at_state_nodes = space.fetcher(unknowns, model.q)
        self._at_pair_nodes = space.fetcher(pair_unknowns, model.q)

        rho, w = ufl.TrialFunction(states), ufl.TestFunction(states)
        step = dolfinx.fem.Constant(space.mesh, float(dt))
        transport = sum(
            weak_form.transport(model, space.mesh, s, rho[s], w[s]) for s in range(model.q)
        )
        flips = weak_form.flips(model, self._K, rho, w)
        self._lhs = compile_form(space.comm, weak_form.mass(rho, w) + step * (transport - flips))
        self._rhs = compile_form(space.comm, weak_form.mass(self._old, w))

        with options.as_input_error():
            self._matrix = space.matrix(unknowns, model.q, krylov.matrix_type())
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setTolerances(rtol=rtol)
        krylov.apply_options(self._ksp)
        self._rtol = min(self._ksp.rtol, krylov.CHANGE_TOLERANCE)

    def __call__(self, densities: Floats, forcing: Floats | None = None) -> Floats:
        """The next field. `forcing` is dt times a source."""
        old = densities if forcing is None else densities + forcing
        self._old.x.array[:] = self._at_state_nodes(old).ravel()
        nodal = self._at_pair_nodes(densities)
        own, other = (nodal[:, states] for states in self._model.pairs.T)
        self._K.x.array[:] = self._model.coupling(own, other, nodal.sum(axis=1)[:, None]).ravel()

        if self._matrix.isAssembled():
            self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._lhs)
        self._matrix.assemble()
        self._at_state_nodes.rows.flat = dolfinx.fem.assemble_vector(self._rhs).array
        rhs = self._at_state_nodes.add_to_owners()

        result = np.array(densities)
        self._improve(as_vector(self._comm, result), as_vector(self._comm, rhs))
        return result

    def _improve(self, x: Any, rhs: Any) -> None:
        """Go by the true residual: PETSc's own is preconditioned, and may be far smaller."""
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
        for _ in range(krylov.MOST_ROUNDS):
            if norm <= target:
                return
            reduction = target / norm
            self._ksp.setTolerances(rtol=reduction / 2 if reduction < 1 else 0.5)  # lets NaN fail
            self.iterations += krylov.solve(self._ksp, residual, correction)
            x.axpy(1, correction)
            norm = residual_norm()
        raise krylov.stalled(norm / target)
