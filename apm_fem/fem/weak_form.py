"""The weak form of the hydrodynamic equations, term by term, without a time scheme.

For every state s and test function w_s:

    mass(d rho_s / dt) + diffusion(rho_s) + propulsion(rho_s) = flips

Mangeat, Chatterjee, Paul and Rieger, Phys. Rev. E 102, 042601 (2020), Sec. III B.
When hopping is restricted, `restricted_flux` takes the place of diffusion and propulsion.
"""

from typing import Any

import numpy as np

from apm_fem.fem.backend import dolfinx, ufl
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model


def mass(rho: Any, w: Any) -> Any:
    return ufl.inner(rho, w) * ufl.dx


def diffusion(tensor: Any, rho: Any, w: Any) -> Any:
    """grad w . D_s grad rho_s"""
    return ufl.dot(ufl.grad(w), tensor * ufl.grad(rho)) * ufl.dx


def propulsion(velocity: Any, rho: Any, w: Any) -> Any:
    """-grad w . v e_s rho_s. In this form no particle crosses a wall, and w = 1 keeps the mass."""
    return -rho * ufl.dot(velocity, ufl.grad(w)) * ufl.dx


def restricted_flux(tensor: Any, velocity: Any, f: Any, rho: Any) -> Any:
    """J_s = v e_s f rho_s - D_s (f grad rho_s - rho_s grad f)

    The true f is positive. Where an error overfills a jam, |f| keeps diffusion from running backward.
    """
    return velocity * f * rho - tensor * (abs(f) * ufl.grad(rho) - rho * ufl.grad(f))


def flips(model: Model, K: Any, rho: Any, w: Any) -> Any:
    """The sum over pairs s < t of (w_s - w_t) K_st (rho_s - rho_t)."""
    pairs = enumerate(model.pairs.tolist())
    return sum((w[s] - w[t]) * K[pair] * (rho[s] - rho[t]) for pair, (s, t) in pairs) * ufl.dx


def transport(model: Model, mesh: Any, state: int, rho: Any, w: Any) -> Any:
    """Diffusion and propulsion of one state, with free hops."""
    tensor, velocity = coefficients(model, mesh, state)
    return diffusion(tensor, rho, w) + propulsion(velocity, rho, w)


def all_transport(model: Model, space: PeriodicSpace, rho: Any, w: Any, lagged: Any) -> Any:
    """Of all states. Restricted hops give -grad w_s . J_s, with f from the densities `lagged`."""
    mesh, states = space.mesh, range(model.q)
    if hopping_of(model) is None:
        return sum(transport(model, mesh, s, rho[s], w[s]) for s in states)
    f = hop_factor(model, mesh, sum(lagged[s] for s in states))
    fluxes = [restricted_flux(*coefficients(model, mesh, s), f, rho[s]) for s in states]
    dx = ufl.dx(degree=quadrature_degree(space.degree))
    return -sum(ufl.dot(ufl.grad(w[s]), fluxes[s]) for s in states) * dx


def quadrature_degree(degree: int) -> int:
    """Of the restricted flux: exact for a hard core, and at degree 1 the authors' rule of 7 points."""
    return 2 * degree + 3


def hop_factor(model: Model, mesh: Any, total: Any) -> Any:
    """f of the total density."""
    hopping = hopping_of(model)
    assert hopping is not None
    crowding = dolfinx.fem.Constant(mesh, float(hopping.constant)) * total
    return 1 - crowding if hopping.kind == "hard" else ufl.exp(-crowding)


def coefficients(model: Model, mesh: Any, state: int) -> tuple[Any, Any]:
    """D_s and v e_s. As constants they let all parameters share a compiled form."""
    tensor, velocity = (
        dolfinx.fem.Constant(mesh, np.ascontiguousarray(values[state]))
        for values in (model.diffusion_tensors, model.velocities)
    )
    return tensor, velocity
