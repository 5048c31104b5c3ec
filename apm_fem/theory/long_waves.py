"""Long density waves on the liquid, which grow at the rate lambda k^2."""

import dataclasses
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import require
from apm_fem.model.flips.cubic import cubic_coefficient
from apm_fem.model.parameters import Model, ordered_densities
from apm_fem.theory.homogeneous import (
    DoesNotExist,
    balance,
    critical_temperature,
    decays,
    mean_field,
    rho_star,
    root,
    state_densities,
)

DIRECTIONS = ("parallel", "perp")
# From the fold, where the spinodals crowd at small epsilon, to an infinite density.
_SCAN = np.r_[np.geomspace(1e-9, 0.05, 40), np.linspace(0.06, 1, 60)]


def lambda_parallel(model: Model, rho0: float) -> float:
    """lambda for waves along the liquid's motion. Where it is positive, bands form."""
    return _coefficient_at(model, rho0, 0)


def lambda_perp(model: Model, rho0: float) -> float:
    """lambda for waves across the liquid's motion. Where it is positive, lanes form."""
    return _coefficient_at(model, rho0, 1)


def liquid_spinodal(model: Model, direction: str) -> float:
    """The density above which long waves in the direction "parallel" or "perp" decay."""
    require(direction in DIRECTIONS, f"direction = {direction!r}, but it must be parallel or perp.")
    axis, scan = DIRECTIONS.index(direction), _liquid_branch(model)
    unstable = np.flatnonzero(_along_branch(model, scan, axis) > 0)
    if not len(unstable):
        raise DoesNotExist(f"lambda_{direction} is negative wherever the liquid exists")
    if unstable[-1] == len(scan) - 1:
        raise DoesNotExist(f"lambda_{direction} is positive at all high densities")
    M = root(lambda M: float(_along_branch(model, M, axis)), *scan[unstable[-1] :][:2])
    return model.r / balance(model, M)


def epsilon_star(model: Model) -> float:
    """The epsilon at which the two liquid spinodals cross, and bands give way to lanes."""
    scan, top = _liquid_branch(model), model.q - 1
    if balance(model, model.flips.fold) < 3e-5:  # rounding grows like 1 / (T_c - T)^2
        raise DoesNotExist("T is too near T_c to tell epsilon_* from its limit, q - 1")
    samples = [dataclasses.replace(model, epsilon=top * share) for share in (0, 0.5, 1)]

    def inverse_threshold(M: Any, axis: int) -> Any:
        """(q - 1) / epsilon at the first zero of lambda, which is quadratic in epsilon."""
        at_zero, at_half, at_top = (_along_branch(sample, M, axis) for sample in samples)
        square = 2 * (at_top - 2 * at_half + at_zero)
        linear = at_top - at_zero - square
        return (linear + np.sqrt(np.maximum(linear**2 - 4 * at_zero * square, 0))) / (-2 * at_zero)

    def gap(M: Any) -> Any:
        return inverse_threshold(M, 0) - inverse_threshold(M, 1)

    # A threshold of a thousand times the greatest epsilon is rounding noise.
    gaps = np.where(inverse_threshold(scan, 1) > 1e-3, gap(scan), 0) if model.D else np.zeros(2)
    for index in np.flatnonzero(gaps[1:] * gaps[:-1] < 0)[::-1]:
        M = root(gap, scan[index], scan[index + 1])
        if inverse_threshold(M, 0) >= 1:
            crossing = dataclasses.replace(model, epsilon=top / float(inverse_threshold(M, 0)))
            if max(abs(_along_branch(crossing, M, axis)) for axis in (0, 1)) < 1e-4 * top * model.D:
                return crossing.epsilon
    raise DoesNotExist("the two liquid spinodals do not cross for epsilon in [0, q - 1]")


def epsilon_star_expansions(model: Model) -> tuple[float, float]:
    """The paper's approximations near T_c: to the order M_1^2, and linear in T_c - T."""
    if model.q not in (4, 6) or model.gamma != model.D or model.flip_law != "paper":
        raise DoesNotExist("the paper expands only for q = 4 and 6, its own flip law and D = gamma")
    _liquid_branch(model)
    q, critical = model.q, model.J / critical_temperature(model)

    def relative_shift(beta_J: Any) -> Any:
        alpha = cubic_coefficient(q, beta_J)
        M0 = (q - 2) * beta_J / (2 * alpha)
        M1_squared = M0**2 + (2 * beta_J - 1) / alpha
        if q == 4:
            return (16 + 23 * M0) / (40 * M0 * (M0**2 + M0 - 2)) * M1_squared
        return (4 + 9 * M0) / (12 * M0 * (M0**2 - 1)) * M1_squared

    beta_J, slope = model.beta * model.J, critical * relative_shift(critical + 1e-30j).imag / 1e-30
    return (q - 1) * (1 + relative_shift(beta_J)), (q - 1) * (1 + slope * (1 - critical / beta_J))


def _coefficient_at(model: Model, rho0: float, axis: int) -> float:
    jacobian = model.flip_jacobian(state_densities(model, rho0, "liquid"))
    if not decays(jacobian):
        raise DoesNotExist("the liquid is not stable even against uniform perturbations")
    return float(_coefficient(model, jacobian, axis))


def _coefficient(model: Model, jacobian: Floats, axis: int) -> Floats:
    """Second-order perturbation theory in k for the conserved mode of J - i k V - k^2 D."""
    velocity, diffusion = model.velocities[:, axis], model.diffusion_tensors[:, axis, axis]
    # The columns of J sum to zero, so adding ones fixes the sum of a solution and nothing else.
    inverse = np.linalg.inv(jacobian + 1)
    mode = inverse.sum(axis=-1)
    lead = (velocity - (mode @ velocity)[..., None]) * mode
    return np.einsum("s,...st,...t", velocity, inverse, lead) - mode @ diffusion


def _jacobian_along_branch(model: Model, M: Any) -> Floats:
    """With K = K0 - r / rho the Jacobian is linear in r / rho, which on the branch is K0(M)."""
    shares = ordered_densities(model.q, np.ones_like(M), M)
    without, with_one = (dataclasses.replace(model, r=r).flip_jacobian(shares) for r in (0.0, 1.0))
    return without + np.asarray(balance(model, M))[..., None, None] * (with_one - without)


def _along_branch(model: Model, M: Any, axis: int) -> Floats:
    return _coefficient(model, _jacobian_along_branch(model, M), axis)


def _liquid_branch(model: Model) -> Floats:
    """Magnetisations of the liquid, in the order of rising density."""
    rho_star(model)
    if model.r == 0:
        raise DoesNotExist("at r = 0 the liquid's stability does not depend on its density")
    fold, ends = model.flips.fold, mean_field(model).flips.ordered_magnetisations(1.0)
    assert ends is not None
    scan = fold + (ends[0] - fold) * _SCAN
    # So close to the fold that rounding hides the magnetisation's relaxation, lambda is noise.
    scan = scan[[abs(M * model.flips.slope(M)) > 1e-11 for M in scan]]
    if not len(scan) or not decays(_jacobian_along_branch(model, scan[-1])):
        raise DoesNotExist("the dense liquid is not stable even against uniform perturbations")
    return scan
