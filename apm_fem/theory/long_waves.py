"""Long density waves on a homogeneous state, which grow at the rate lambda k^2."""

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.model.parameters import Model
from apm_fem.theory.dispersion import flux_factors
from apm_fem.theory.existence import DoesNotExist
from apm_fem.theory.fields import uniform_rates
from apm_fem.theory.homogeneous import decays, finite_jacobian, state_densities


def lambda_parallel(model: Model, rho0: float) -> float:
    """lambda for waves along the liquid's motion, x. Where it is positive, bands form."""
    return float(lambda_tensor(model, rho0, "liquid")[0, 0])


def lambda_perp(model: Model, rho0: float) -> float:
    """lambda for waves across the liquid's motion. Where it is positive, lanes form."""
    return float(lambda_tensor(model, rho0, "liquid")[1, 1])


def lambda_tensor(model: Model, rho0: float, phase: str) -> Floats:
    """The rate is k . lambda k. Only a field that breaks the mirror symmetry fills the corners."""
    densities = state_densities(model, rho0, phase)
    jacobian = finite_jacobian(model, densities)
    if not decays(jacobian):
        raise DoesNotExist(f"the {phase} is not stable even against uniform perturbations")
    propulsion, diffusion = lambda_terms(model, densities, jacobian)
    return propulsion - diffusion


def long_wave_growth(model: Model, densities: Floats) -> Floats:
    """lambda along and across for each row, or 1 for a state that uniform perturbations destroy."""
    jacobian, growth = model.flip_jacobian(densities), np.ones((len(densities), 2))
    holds = uniform_rates(jacobian).max(axis=1) < 0
    propulsion, diffusion = lambda_terms(model, densities[holds], jacobian[holds])
    growth[holds] = np.diagonal(propulsion - diffusion, axis1=1, axis2=2)
    return growth


def lambda_terms(model: Model, densities: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
    """lambda is the first, which grows like v^2, less the second, which is linear in the D_s.

    This is second-order perturbation theory in k for the conserved mode.
    """
    carried, spread = flux_factors(model, densities)
    # The columns of J sum to zero, so adding a constant fixes the sum of a solution and nothing else.
    size = np.abs(jacobian).max(axis=(-1, -2), keepdims=True)
    inverse = np.linalg.inv(jacobian + size)
    mode = (size * inverse).sum(axis=-1, keepdims=True)
    flux = model.velocities * (carried @ mode)
    lead = flux - mode * flux.sum(axis=-2, keepdims=True)
    propulsion = model.velocities.T @ carried @ inverse @ lead
    diffusion = np.einsum("...s,sij->...ij", (spread @ mode)[..., 0], model.diffusion_tensors)
    return (propulsion + np.swapaxes(propulsion, -1, -2)) / 2, diffusion
