"""This module states the weak form of the hydrodynamic equations, without a time scheme.

For every state s and test function w_s:

    mass(d rho_s / dt) + diffusion(rho_s) + propulsion(rho_s) = flips

See Mangeat, Chatterjee, Paul and Rieger, Phys. Rev. E 102, 042601 (2020), Sec. III B. When hopping
is restricted, `restricted_flux` takes the place of diffusion and propulsion.
"""

from typing import Any

import numpy as np

from apm_fem.fem.backend import dolfinx, ufl
from apm_fem.fem.space import LocalSpace
from apm_fem.model.hopping import hopping_of
from apm_fem.model.system_model import AnyModel


def mass(rho: Any, w: Any) -> Any:
    return ufl.inner(rho, w) * ufl.dx


def diffusion(tensor: Any, rho: Any, w: Any) -> Any:
    """Return the integral of grad w . D_s grad rho_s, where `tensor` is D_s."""
    return ufl.dot(ufl.grad(w), tensor * ufl.grad(rho)) * ufl.dx


def propulsion(velocity: Any, rho: Any, w: Any) -> Any:
    """Return the integral of -grad w . v e_s rho_s, where `velocity` is v e_s.

    In this form no particle crosses a wall, and testing with w = 1 shows that mass is conserved.
    """
    return -rho * ufl.dot(velocity, ufl.grad(w)) * ufl.dx


def restricted_flux(tensor: Any, velocity: Any, f: Any, rho: Any) -> Any:
    """Return the flux J_s = v e_s f rho_s - D_s (f grad rho_s - rho_s grad f).

    The exact hop factor f is positive. Where a numerical error overfills a jam, using |f| in the
    diffusion term keeps it from running backward.
    """
    return velocity * f * rho - tensor * (abs(f) * ufl.grad(rho) - rho * ufl.grad(f))


def flips(model: AnyModel, flows: Any, w: Any) -> Any:
    """Return the integral of (w_s - w_t) times the net flow into s from t, summed over s < t.

    `flows` has an entry for each of the model's pairs of states.
    """
    pairs = enumerate(model.pairs.tolist())
    return sum((w[s] - w[t]) * flows[pair] for pair, (s, t) in pairs) * ufl.dx


def lagged_flows(model: AnyModel, K: Any, rho: Any) -> list[Any]:
    """Return the part K_st (rho_s - rho_t) of each pair's flow, which the paper's scheme solves for."""
    return [K[pair] * (rho[s] - rho[t]) for pair, (s, t) in enumerate(model.pairs.tolist())]


def transport(model: AnyModel, mesh: Any, state: int, rho: Any, w: Any) -> Any:
    """Return the diffusion and propulsion of one state whose hops are free."""
    tensor, velocity = coefficients(model, mesh, state)
    return diffusion(tensor, rho, w) + propulsion(velocity, rho, w)


def all_transport(model: AnyModel, space: LocalSpace, rho: Any, w: Any, lagged: Any) -> Any:
    """Return the transport terms of all states.

    Restricted hops give -grad w_s . J_s, where the hop factor f is that of the densities `lagged`.
    """
    mesh, states = space.mesh, range(model.q)
    if hopping_of(model) is None:
        return sum(transport(model, mesh, s, rho[s], w[s]) for s in states)
    f = hop_factor(model, mesh, sum(lagged[s] for s in states))
    fluxes = [restricted_flux(*coefficients(model, mesh, s), f, rho[s]) for s in states]
    dx = ufl.dx(degree=quadrature_degree(space.degree))
    return -sum(ufl.dot(ufl.grad(w[s]), fluxes[s]) for s in states) * dx


def quadrature_degree(degree: int) -> int:
    """Return the degree of the rule that integrates the restricted flux.

    It is exact for a hard core. On linear elements it is the authors' rule of 7 points.
    """
    return 2 * degree + 3


def hop_factor(model: AnyModel, mesh: Any, total: Any) -> Any:
    """Return the factor f by which the total density slows a hop."""
    hopping = hopping_of(model)
    assert hopping is not None
    crowding = dolfinx.fem.Constant(mesh, float(hopping.constant)) * total
    return 1 - crowding if hopping.kind == "hard" else ufl.exp(-crowding)


def coefficients(model: AnyModel, mesh: Any, state: int) -> tuple[Any, Any]:
    """Return D_s and v e_s as constants, so that one compiled form serves all parameter values."""
    tensor, velocity = (
        dolfinx.fem.Constant(mesh, np.ascontiguousarray(values[state]))
        for values in (model.diffusion_tensors, model.velocities)
    )
    return tensor, velocity
