"""The weak form of the hydrodynamic equations, term by term, without a time scheme.

For every state s and test function w_s:

    mass(d rho_s / dt) + diffusion(rho_s) + propulsion(rho_s) = flips

Mangeat, Chatterjee, Paul and Rieger, Phys. Rev. E 102, 042601 (2020), Sec. III B.
"""

from typing import Any

import numpy as np

from apm_fem.fem.backend import dolfinx, ufl
from apm_fem.model.parameters import Model


def mass(rho: Any, w: Any) -> Any:
    return ufl.inner(rho, w) * ufl.dx


def diffusion(tensor: Any, rho: Any, w: Any) -> Any:
    """grad w . D_s grad rho_s"""
    return ufl.dot(ufl.grad(w), tensor * ufl.grad(rho)) * ufl.dx


def propulsion(velocity: Any, rho: Any, w: Any) -> Any:
    """w v e_s . grad rho_s"""
    return w * ufl.dot(velocity, ufl.grad(rho)) * ufl.dx


def flips(model: Model, K: Any, rho: Any, w: Any) -> Any:
    """The sum over pairs s < t of (w_s - w_t) K_st (rho_s - rho_t)."""
    pairs = enumerate(model.pairs.tolist())
    return sum((w[s] - w[t]) * K[pair] * (rho[s] - rho[t]) for pair, (s, t) in pairs) * ufl.dx


def transport(model: Model, mesh: Any, state: int, rho: Any, w: Any) -> Any:
    """Diffusion and propulsion of one state. Constants let all parameters share a compiled form."""
    tensor = dolfinx.fem.Constant(mesh, np.ascontiguousarray(model.diffusion_tensors[state]))
    velocity = dolfinx.fem.Constant(mesh, np.ascontiguousarray(model.velocities[state]))
    return diffusion(tensor, rho, w) + propulsion(velocity, rho, w)
