"""A chosen solution of the full nonlinear equations, and the source that UFL derives for it."""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.torus import Torus
from apm_fem.fem.backend import dolfinx, interpolator, ufl
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.parameters import Model


class Manufactured:
    """Two travelling waves in each state, around a magnetised mean. Its mass is constant."""

    def __init__(self, model: Model, space: PeriodicSpace, torus: Torus, density: float) -> None:
        def constant(value: Any) -> Any:
            return dolfinx.fem.Constant(space.mesh, np.array(value, float))

        self._space, self._time = space, constant(0.0)
        x, t, q = ufl.SpatialCoordinate(space.mesh), ufl.variable(self._time), model.q
        first, second = (ufl.dot(constant(torus.wavevector(w)), x) for w in [(1, 0), (1, -1)])
        means = density * np.linspace(1.4, 0.6, q) / q
        rho = [
            constant(means[s])
            * (1 + 0.3 * ufl.sin(first - 3 * t + s) + 0.2 * ufl.cos(second + 2 * t + 2 * s))
            for s in range(q)
        ]

        def source(s: int) -> Any:
            tensor, velocity = constant(model.diffusion_tensors[s]), constant(model.velocities[s])
            transport = ufl.div(tensor * ufl.grad(rho[s])) - ufl.dot(velocity, ufl.grad(rho[s]))
            others = rho[:s] + rho[s + 1 :]
            flips = sum(
                model.coupling(rho[s], other, sum(rho)) * (rho[s] - other) for other in others
            )
            return ufl.diff(rho[s], t) - transport - flips

        self._solution = ufl.as_vector(rho)
        self._states, unknowns = space.blocked(q)
        rows = unknowns - space.first
        self._nodes = np.zeros(space.owned, int)
        owned = np.flatnonzero((rows >= 0) & (rows < space.owned))
        self._nodes[rows[owned]] = owned
        self._function = dolfinx.fem.Function(self._states)
        self._source, self._values = (
            interpolator(space.comm, expression, self._states)
            for expression in (ufl.as_vector([source(s) for s in range(q)]), self._solution)
        )

    def solution(self, t: float) -> Any:
        """As a UFL expression, valid until the next call of any method."""
        self._time.value = t
        return self._solution

    def values(self, t: float) -> Floats:
        return self._at_nodes(self._values, t)

    def source(self, t: float) -> Floats:
        return self._at_nodes(self._source, t)

    def _at_nodes(self, expression: Any, t: float) -> Floats:
        self._time.value = t
        self._function.interpolate(expression)
        return self._function.x.array.reshape(-1, len(self._solution))[self._nodes]
