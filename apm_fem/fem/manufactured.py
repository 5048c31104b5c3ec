"""A chosen solution of the full nonlinear equations, and the source that UFL derives for it."""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.region import Region
from apm_fem.fem import weak_form
from apm_fem.fem.backend import dolfinx, interpolator, ufl
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model


class Manufactured:
    """Two travelling waves in each state, around a magnetised mean. Its mass is constant.

    `field` holds this rank's rows of an external field, as the scheme has them.
    """

    def __init__(
        self,
        model: Model,
        space: PeriodicSpace,
        region: Region,
        density: float,
        field: Floats | None = None,
    ) -> None:
        def constant(value: Any) -> Any:
            return dolfinx.fem.Constant(space.mesh, np.array(value, float))

        self._model, self._field, self._time = model, field, constant(0.0)
        x, t, q = ufl.SpatialCoordinate(space.mesh), ufl.variable(self._time), model.q
        first, second = (ufl.dot(constant(region.wavevector(w)), x) for w in [(1, 0), (1, -1)])
        means = density * np.linspace(1.4, 0.6, q) / q
        # The waves leave a hard core at least half of the room that the mean does.
        height = constant(min(1, (model.max_occupancy or np.inf) / density - 1))
        waves = [
            0.3 * ufl.sin(first - 3 * t + s) + 0.2 * ufl.cos(second + 2 * t + 2 * s)
            for s in range(q)
        ]
        rho = [constant(mean) * (1 + height * wave) for mean, wave in zip(means, waves)]

        def source(s: int) -> Any:
            """Without the flips, which are only needed at the nodes."""
            tensor, velocity = weak_form.coefficients(model, space.mesh, s)
            flux = velocity * rho[s] - tensor * ufl.grad(rho[s])
            if hopping_of(model):
                f = weak_form.hop_factor(model, space.mesh, sum(rho))
                flux = weak_form.restricted_flux(tensor, velocity, f, rho[s])
            return ufl.diff(rho[s], t) + ufl.div(flux)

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
        return self._at_nodes(self._source, t) - self._model.flip_term(self.values(t), self._field)

    def _at_nodes(self, expression: Any, t: float) -> Floats:
        self._time.value = t
        self._function.interpolate(expression)
        return self._function.x.array.reshape(-1, len(self._solution))[self._nodes]
