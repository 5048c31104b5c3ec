"""The paper's step, written plainly: DOLFINx assembles the whole form anew each time.

It is the oracle and the baseline of the tuned step, and serves wherever a matrix is needed.
"""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem import krylov, options, weak_form
from apm_fem.fem.backend import PETSc, assemble_into, compile_form, dolfinx, ufl
from apm_fem.fem.exchange import as_vector
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.lagging import has_source, lagged_flow
from apm_fem.model.parameters import Model


class AssembledStep:
    """Backward Euler, with f, and the nodal values of K and S, from the previous step.

    `tolerance` bounds the norm of the last step's residual.
    """

    tolerance = 0.0

    def __init__(
        self,
        model: Model,
        space: PeriodicSpace,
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
        self._old, self._pushed, self._K = map(dolfinx.fem.Function, (states, states, pairs))
        self._at_state_nodes = space.fetcher(unknowns, model.q)
        self._at_pair_nodes = space.fetcher(pair_unknowns, len(model.pairs))

        rho, w = ufl.TrialFunction(states), ufl.TestFunction(states)
        step = dolfinx.fem.Constant(space.mesh, float(dt))
        transport = weak_form.all_transport(model, space, rho, w, lagged=self._old)
        flips = weak_form.flips(model, self._K, rho, w)
        self._lhs = compile_form(space.comm, weak_form.mass(rho, w) + step * (transport - flips))
        self._rhs = compile_form(space.comm, weak_form.mass(self._pushed, w))

        with options.as_input_error():
            self._matrix = space.matrix(unknowns, model.q, krylov.matrix_type())
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setTolerances(rtol=rtol)
        krylov.apply_options(self._ksp)
        self._rtol = min(self._ksp.rtol, krylov.CHANGE_TOLERANCE)

    def __call__(self, densities: Floats, forcing: Floats | None = None) -> Floats:
        """The next field. `forcing` is dt times a source."""
        model, pairs = self._model, self._model.pairs.T
        own, other = (densities[:, states] for states in pairs)
        K, S = lagged_flow(model, own, other, densities.sum(axis=1)[:, None], self._bias)
        pushed = densities if forcing is None else densities + forcing
        if self._bias is not None:
            into, out_of = np.eye(model.q)[pairs]
            pushed = pushed + self._dt * S @ (into - out_of)
        self._K.x.array[:] = self._at_pair_nodes(K).ravel()
        self._old.x.array[:] = self._at_state_nodes(densities).ravel()
        self._pushed.x.array[:] = self._at_state_nodes(pushed).ravel()

        assemble_into(self._matrix, self._lhs)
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
