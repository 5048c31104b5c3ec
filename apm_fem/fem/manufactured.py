"""A manufactured solution of the full nonlinear equations, and the source that UFL derives for it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.region import Region
from apm_fem.errors import require
from apm_fem.fem import weak_form
from apm_fem.fem.backend import dolfinx, interpolator, ufl
from apm_fem.fem.space import LocalSpace
from apm_fem.model.hopping import hopping_of
from apm_fem.model.system_model import AnyModel


class Manufactured:
    """A `Manufactured` solution has two travelling waves in each state, around a magnetised mean.

    Its mass is constant. Between walls the waves are standing ones, on a profile that lets no
    particle through. `field` holds the owned rows of the external field, if it varies in space.
    """

    def __init__(
        self,
        model: AnyModel,
        space: LocalSpace,
        density: float,
        field: Floats | None = None,
    ) -> None:
        def constant(value: Any) -> Any:
            return dolfinx.fem.Constant(space.mesh, np.array(value, float))

        self._model, self._field, self._time = model, field, constant(0.0)
        x, t, q = ufl.SpatialCoordinate(space.mesh), ufl.variable(self._time), model.q
        means = density * np.linspace(1.4, 0.6, q) / q
        # The waves leave a hard core at least half of the room that the mean does.
        height = constant(min(1, (model.max_occupancy or np.inf) / density - 1))
        if space.region.is_torus:
            first, second = (
                ufl.dot(constant(space.region.wavevector(w)), x) for w in [(1, 0), (1, -1)]
            )
            waves = [
                0.3 * ufl.sin(first - 3 * t + s) + 0.2 * ufl.cos(second + 2 * t + 2 * s)
                for s in range(q)
            ]
            rho = [constant(mean) * (1 + height * wave) for mean, wave in zip(means, waves)]
        else:
            rho = _between_walls(model, space.region, means, x, t, constant)

        def source(s: int) -> Any:
            """Return the source of state s without the flips, which are only needed at the nodes."""
            tensor, velocity = weak_form.coefficients(model, space.mesh, s)
            flux = velocity * rho[s] - tensor * ufl.grad(rho[s])
            if hopping_of(model):
                f = weak_form.hop_factor(model, space.mesh, sum(rho))
                flux = weak_form.restricted_flux(tensor, velocity, f, rho[s])
            return ufl.diff(rho[s], t) + ufl.div(flux)

        self._solution = ufl.as_vector(rho)
        self._states, unknowns = space.blocked(q)
        self._copies = space.ghost_scatter(unknowns, q)
        self._copies.rows[:] = 1
        self._copy_counts = self._copies.add_to_owners()
        self._function = dolfinx.fem.Function(self._states)
        self._source, self._values = (
            interpolator(space.comm, expression, self._states)
            for expression in (ufl.as_vector([source(s) for s in range(q)]), self._solution)
        )

    def solution(self, t: float) -> Any:
        """Return the solution at time t as a UFL expression, valid until any method is called
        again.
        """
        self._time.value = t
        return self._solution

    def values(self, t: float) -> Floats:
        return self._at_nodes(self._values, t)

    def source(self, t: float) -> Floats:
        return self._at_nodes(self._source, t) - self._model.flip_term(self.values(t), self._field)

    def _at_nodes(self, expression: Any, t: float) -> Floats:
        self._time.value = t
        self._function.interpolate(expression)
        self._copies.rows.flat = self._function.x.array
        return self._copies.add_to_owners() / self._copy_counts


def _between_walls(
    model: AnyModel, region: Region, means: Floats, x: Any, t: Any, constant: Callable[[Any], Any]
) -> list[Any]:
    """Return a UFL expression for each state's density, with no flux through the walls.

    It is exp(psi), with n . D grad psi = n . v at the walls, plus waves that have no mass and are
    flat there. With a hard core, the same holds for rho_s / f, where f is the hop factor.
    """
    hopping = hopping_of(model)
    require(
        region.is_filled and not region.sides[0, 1] and not (hopping and hopping.kind == "soft"),
        "The manufactured solution needs a torus, or an upright box or channel without obstacles "
        "and --repulsion. Leave --manufactured out, and each level is compared with the next.",
    )
    walled, lengths = ~region.periodic, region.lengths
    angles = [constant(np.pi / lengths[k]) * (x[k] - constant(region.origin[k])) for k in (0, 1)]
    # At a wall, `rise` is 0 and has the slope 1. `bend` is its slope minus 1, so it is 0 and flat.
    rise = [constant(walled[k] * lengths[k] / 2 / np.pi) * ufl.sin(2 * angles[k]) for k in (0, 1)]
    bend = [constant(walled[k]) * ufl.cos(2 * angles[k]) - 1 for k in (0, 1)]
    even = [ufl.sin(angle) ** 2 for angle in angles]
    odd = [ufl.sin(2 * a) * (ufl.sin(a) if ends else 1) for a, ends in zip(angles, walled)]

    piles = []
    for mean, tensor, velocity in zip(means, model.diffusion_tensors, model.velocities):
        slope = np.linalg.pinv(tensor) @ velocity
        shear = tensor[0, 1] * slope[::-1] / np.maximum(tensor.diagonal(), 1e-300)
        psi = sum(rise[k] * (constant(slope[k]) - constant(shear[k]) * bend[1 - k]) for k in (0, 1))
        piles.append(constant(mean) * ufl.exp(psi))
    f, height = 1, 1.0
    if hopping:
        f = 1 / (1 + constant(hopping.constant) * sum(piles))
        height = 1 / (1 + 4 * hopping.constant * means.sum()) ** 2
    waves = [
        0.3 * ufl.sin(3 * t + s) * odd[0] * even[1]
        + 0.2 * ufl.cos(2 * t + 2 * s) * even[0] * odd[1]
        for s in range(model.q)
    ]
    return [
        f * pile + constant(height * mean) * wave for pile, mean, wave in zip(piles, means, waves)
    ]
