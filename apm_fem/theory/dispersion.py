"""This module gives the linear stability of homogeneous states.

A small plane wave grows like exp(i k . x + rate t). A long density wave has the growth rate lambda
k^2. The liquid moves along x.
"""

import math
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Complexes, Floats
from apm_fem.errors import DoesNotExist, require
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model, law_of
from apm_fem.model.system import System
from apm_fem.model.system_model import AnyModel, SystemModel, as_model
from apm_fem.theory.homogeneous import (
    finite_jacobian,
    is_uniformly_stable,
    state_densities,
    uniform_rates,
    uniform_spectrum,
)
from apm_fem.theory.onsets import require_potts
from apm_fem.theory.system_states import UniformDynamics, rate_error

_WAVENUMBERS = np.geomspace(1e-3, 30, 46)  # in units of sqrt(gamma / D)
_ROUNDING = 1e-13  # a bound on the relative error of a formula's value


@dataclass(frozen=True)
class Mode:
    """A `Mode` describes a small plane wave on a homogeneous state.

    Parameters
    ----------
    wavenumber : float
        The length of the wavevector. It is 0 for a uniform perturbation.
    angle : float or None
        The angle of the wavevector from the x axis, in degrees. It is None at wavenumber 0.
    growth_rate : float
        The rate at which the amplitude grows exponentially.
    phase_speed : float or None
        The speed of the crests along the wavevector. It is None at wavenumber 0.
    frequency : float, default 0
        The angular frequency. It has the sign of `phase_speed`, and is 0 or more at wavenumber 0.

    Examples
    --------
    >>> model = apm_fem.Model(q=4, beta=0.75, epsilon=2.5)
    >>> mode = apm_fem.theory.fastest_mode(model, rho0=2.5, phase="gas")
    >>> mode.wavenumber, mode.angle, round(mode.growth_rate, 4)
    (0.0, None, 0.4)
    """

    wavenumber: float
    angle: float | None
    growth_rate: float
    phase_speed: float | None
    frequency: float = 0.0


class FastestMode(TypedDict):
    """These are the attributes of a `Mode`, as a dict."""

    wavenumber: float
    angle: float | None
    growth_rate: float
    phase_speed: float | None
    frequency: float


class ListedMode(TypedDict):
    """This is one mode at a given wavevector. `vector` holds [real, imaginary] for each state."""

    growth_rate: float
    frequency: float
    vector: list[list[float]]


def dispersion(
    model: AnyModel | System, rho0: ArrayLike, k: ArrayLike, phase: str | int = "liquid"
) -> tuple[Complexes, Complexes]:
    """Return the complex growth rates and the modes of small waves on a homogeneous state.

    A mode grows like exp(i k . x + rate t), so its phase speed along k is -Im(rate) / |k|.

    Parameters
    ----------
    model : Model or System
        The parameters of the equations.
    rho0 : float or sequence of float
        The total density. For a `System` it may also be one density for each species.
    k : array_like
        The wavevectors, of shape (..., 2).
    phase : {"liquid", "gas", "lower"} or int, default "liquid"
        The homogeneous state, as in `magnetisation`. For a `System`, the gas is the state nearest
        to equal densities. The liquid is the uniformly stable one in which the first state has the
        most particles, more than any other of its species. A number, from 1, chooses among the
        "homogeneous_states" of `summary`.

    Returns
    -------
    rates : ndarray
        The complex rates, of shape (..., q), with the fastest-growing first.
    modes : ndarray
        The amplitudes of the states, of shape (..., q, q). Column j belongs to rate j, and its
        largest entry is 1.

    Raises
    ------
    DoesNotExist
        If there is no such state at this density.

    Examples
    --------
    >>> model = apm_fem.Model(q=4, beta=0.75, epsilon=2.5)
    >>> rates, modes = apm_fem.theory.dispersion(model, rho0=1.6, k=[0.0, 0.3])
    >>> rates.real.round(3).tolist()
    [0.007, -2.735, -6.123, -6.123]
    """
    model, wavevectors = as_model(model), checked_wavevectors(k)
    return eigenmodes(model, state_densities(model, rho0, phase), wavevectors)


def checked_wavevectors(k: ArrayLike, single: bool = False) -> Floats:
    wavevectors = np.asarray(k, float)
    require(
        wavevectors.shape[0 if single else -1 :] == (2,) and np.isfinite(wavevectors).all(),
        "k must be finite, with the two components KX KY.",
    )
    return wavevectors


def listed_modes(model: AnyModel, densities: Floats, k: Floats) -> list[ListedMode]:
    """Return all the modes of a state at one wavevector, as plain data."""
    rates, vectors = eigenmodes(model, densities, k)
    return [
        ListedMode(
            growth_rate=rate.real,
            frequency=0.0 - rate.imag,
            vector=[[entry.real, entry.imag] for entry in vector],
        )
        for rate, vector in zip(rates.tolist(), vectors.T.tolist())
    ]


def eigenmodes(model: AnyModel, densities: Floats, k: Floats) -> tuple[Complexes, Complexes]:
    """Return the rates and modes of `dispersion` for a state given by its q densities."""
    rates, modes = np.linalg.eig(_linearised(model, densities, k))
    # Round the growth rates, so that of two mirror-image waves the one along k comes first.
    order = np.lexsort((rates.imag, -rates.real.round(13)))
    modes = np.take_along_axis(modes, order[..., None, :], -1)
    largest = np.abs(modes).round(12).argmax(axis=-2)[..., None, :]
    return np.take_along_axis(rates, order, -1), modes / np.take_along_axis(modes, largest, -2)


def growth_rates(
    model: AnyModel, densities: Floats, k: Floats, jacobian: Floats | None = None
) -> Floats:
    """Return the greatest growth rate at each of the wavevectors `k`, of shape (..., 2).

    At k = 0 it is at least 0, the rate of the conserved modes. Repeated calls for one state are
    faster if they pass its `jacobian`.
    """
    return np.linalg.eigvals(_linearised(model, densities, k, jacobian)).real.max(axis=-1)


def greatest_growth_rate(model: AnyModel, densities: Floats, k: ArrayLike) -> float:
    """Return the greatest growth rate over the wavevectors `k` and the uniform perturbations.

    `k` has the shape (..., 2). The uniform perturbations that change a conserved sum, such as the
    mass of a species, are left out. If that leaves nothing, the result is 0.
    """
    waves, jacobian = np.asarray(k, float).reshape(-1, 2), finite_jacobian(model, densities)
    rates = np.r_[
        uniform_spectrum(model, densities, jacobian).real,
        growth_rates(model, densities, waves[waves.any(axis=1)], jacobian),
    ]
    return float(rates.max()) if len(rates) else 0.0


def fastest_mode(model: AnyModel | System, rho0: ArrayLike, phase: str | int = "liquid") -> Mode:
    """Return the most unstable wave on a homogeneous state.

    The wavevectors with 0.001 <= |k| sqrt(D / gamma) <= 30 are scanned, and the best is refined.
    For a `System` the range covers all its flip rates and diffusion constants in the same way.

    Parameters
    ----------
    model : Model or System
        The parameters of the equations.
    rho0 : float or sequence of float
        The total density. For a `System` it may also be one density for each species.
    phase : {"liquid", "gas", "lower"} or int, default "liquid"
        The homogeneous state, as in `dispersion`.

    Returns
    -------
    Mode
        The wave's wavenumber, direction, growth rate, phase speed and angular frequency.

    Raises
    ------
    DoesNotExist
        If the state does not exist or is stable, or if ever shorter waves grow ever faster.

    Examples
    --------
    >>> model = apm_fem.Model(q=4, beta=0.75, epsilon=2.5)
    >>> mode = apm_fem.theory.fastest_mode(model, rho0=1.6)
    >>> round(mode.wavenumber, 2), mode.angle
    (0.45, 90.0)
    """
    model = as_model(model)
    name = phase if isinstance(phase, str) else f"homogeneous state {phase}"
    return fastest_wave(model, state_densities(model, rho0, phase), name)


def fastest_wave(model: AnyModel, densities: Floats, name: str) -> Mode:
    """Return the `fastest_mode` of a state given by its densities, which messages call `name`."""
    from scipy.optimize import minimize

    jacobian = finite_jacobian(model, densities)
    unit, wavenumbers = scanned_wavenumbers(model, jacobian)

    def wavevectors(log_k: Floats, angle: Floats) -> Floats:
        return unit * np.exp(log_k)[..., None] * np.stack([np.cos(angle), np.sin(angle)], -1)

    grid = np.meshgrid(np.log(wavenumbers), _angles(model), indexing="ij")
    rates = growth_rates(model, densities, wavevectors(*grid), jacobian)
    uniform = np.linalg.eigvals(_linearised(model, densities, np.zeros(2), jacobian))
    leading, noise = uniform[uniform.real.argmax()], _noise_level(model, densities, jacobian)
    if leading.real > noise and leading.real >= rates.max() - noise:
        frequency = abs(leading.imag) * (abs(leading.imag) > 1e-7 * abs(leading))
        return Mode(0.0, None, float(leading.real), None, float(frequency))
    # A narrow range of unstable waves may lie between the scanned ones, near the best of them.
    score = rates if rates.max() > noise else rates / np.exp(2 * grid[0])
    best = np.unravel_index(score[: None if rates.max() > noise else -8].argmax(), rates.shape)
    if best[0] == len(wavenumbers) - 1:
        cause = "there is no transverse diffusion"
        raise DoesNotExist(
            "ever shorter waves grow ever faster, because "
            f"{cause if isinstance(model, Model) else 'some state does not diffuse along them'} "
            f"(the rate is {rates.max():.4g} at k = {unit * wavenumbers[-1]:.4g})"
        )
    start = np.array([axis[best] for axis in grid])
    # A species that does not hop is neutral at all k, and far beyond the scan rounding would win.
    bounds = None if isinstance(model, Model) else [(None, grid[0].max()), (None, None)]
    found = minimize(
        lambda point: -growth_rates(model, densities, wavevectors(*point), jacobian),
        start,
        method="Nelder-Mead",
        bounds=bounds,
        options={"initial_simplex": start + 0.05 * np.eye(3, 2), "xatol": 1e-7, "fatol": 1e-15},
    )
    if -found.fun <= noise:
        raise DoesNotExist(f"the {name} is stable: no wave grows")
    k = wavevectors(*found.x)
    k = np.abs(k) if _is_mirrored(model) else k * np.copysign(1, k[0])
    rate, size = eigenmodes(model, densities, k)[0][0], float(np.linalg.norm(k))
    angle = round(float(np.degrees(np.arctan2(k[1], k[0]))), 3) + 0.0
    speed = round(float(-rate.imag / size), 6) + 0.0
    return Mode(size, angle, float(rate.real), speed, float(-rate.imag) if speed else 0.0)


def some_wave_grows(model: AnyModel, densities: Floats) -> bool:
    """Return whether any of the waves that `fastest_mode` scans is unstable."""
    jacobian, angles = finite_jacobian(model, densities), _angles(model)
    unit, wavenumbers = scanned_wavenumbers(model, jacobian)
    k = unit * wavenumbers[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return greatest_growth_rate(model, densities, k) > _noise_level(model, densities, jacobian)


def scanned_wavenumbers(model: AnyModel, jacobian: Floats) -> tuple[float, Floats]:
    """Return a wavenumber at which diffusion matches the flips, and the multiples of it to scan."""
    if isinstance(model, Model):
        return np.sqrt(model.gamma / model.D) if model.D * model.gamma else 1.0, _WAVENUMBERS
    rates = np.abs(np.linalg.eigvals(jacobian))
    diffusion = np.linalg.eigvalsh(model.diffusion_tensors)
    rates, diffusion = (x[x > 1e-7 * x.max()] for x in (rates, diffusion))
    if not (len(rates) and len(diffusion)):
        return 1.0, _WAVENUMBERS
    unit = math.sqrt(rates.min() / diffusion.max())
    top = _WAVENUMBERS[-1] * math.sqrt(rates.max() / diffusion.min()) / unit
    return unit, np.geomspace(_WAVENUMBERS[0], top, round(10 * math.log10(top / _WAVENUMBERS[0])))


def flux_factors(model: AnyModel, densities: Floats) -> tuple[Floats, Floats]:
    """Return the matrices A and B that restricted hopping puts into the linearised flux.

    The flux of state s is v e_s (A drho)_s - D_s grad (B drho)_s. Both matrices broadcast to the
    shape (..., q, q), and are the identity for free hops.
    """
    identity, hopping = np.eye(model.q), hopping_of(model)
    if hopping is None:
        return identity, identity
    total = densities.sum(axis=-1)[..., None, None]
    require(
        (hopping.factor(total) > -1e-12).all(),
        f"The density {total.max(initial=0):g} is above max_occupancy = {model.max_occupancy}.",
    )
    single, crowding = hopping.factor(total) * identity, hopping.slope(total) * densities[..., None]
    return single + crowding, single - crowding


def _linearised(
    model: AnyModel, densities: Floats, k: Floats, jacobian: Floats | None = None
) -> Complexes:
    """Return the matrix of the linearised equations at each wavevector, of shape (..., q, q)."""
    advected, diffused = flux_factors(model, densities)
    diffusion = np.einsum("...i,sij,...j->...s", k, model.diffusion_tensors, k)[..., None]
    drift = (k @ model.velocities.T)[..., None]
    jacobian = finite_jacobian(model, densities) if jacobian is None else jacobian
    return jacobian - diffusion * diffused - 1j * drift * advected


def _noise_level(model: AnyModel, densities: Floats, jacobian: Floats) -> float:
    """Return the size below which the error of the flips can give a growth rate either sign."""
    if isinstance(model, SystemModel):
        unit, wavenumbers = scanned_wavenumbers(model, jacobian)
        damping = (unit * wavenumbers[-1]) ** 2 * model.diffusion_tensors.max()
        noise = 1e-10 * np.abs(jacobian).max() + 1e-15 * damping
        noise = model.q * (noise + rate_error(model, densities[None])[0])
        # A uniform rate that counts as neutral must not make the longest waves unstable.
        uniform = np.linalg.eigvals(jacobian).real.max()
        if uniform > noise / 2:
            (state,) = UniformDynamics(model, densities).classified(densities[None])
            return float(min(noise, uniform / 2) if state.is_unstable else 2 * uniform)
        return float(noise)
    error = _precision(model, densities, jacobian) * np.abs(jacobian).max()
    return float(model.q * max(1e-13 * model.gamma, error))


def _is_mirrored(model: AnyModel) -> bool:
    """Return whether the model is known to be symmetric under reflection in the x axis."""
    field = model.field or ()
    return isinstance(model, Model) and field[1:] == field[:0:-1]


def _angles(model: AnyModel) -> Floats:
    """Return the directions of k to scan: half of the plane, or a quadrant if it is mirrored."""
    count = 12 if model.q <= 16 else 4
    return np.arange(0 if _is_mirrored(model) else -count, count + 1) * np.pi / (2 * count)


def lambda_parallel(model: Model, rho0: float) -> float:
    """Return the coefficient lambda of long density waves along the liquid's motion.

    Parameters
    ----------
    model : Model
        The parameters of the equations.
    rho0 : float
        The total density of the homogeneous state.

    Returns
    -------
    float
        The lambda in the growth rate lambda k^2. Where it is positive, bands form.
        It is 0 if it is smaller than its rounding error.

    Raises
    ------
    DoesNotExist
        If there is no liquid, or it is unstable even to uniform perturbations.

    Examples
    --------
    >>> model = apm_fem.Model(q=4, beta=0.75, epsilon=2.5)
    >>> round(apm_fem.theory.lambda_parallel(model, rho0=1.6), 3)
    -0.831
    """
    return float(lambda_tensor(model, rho0, "liquid")[0, 0])


def lambda_perp(model: Model, rho0: float) -> float:
    """Return the coefficient lambda of long density waves across the liquid's motion.

    Parameters
    ----------
    model : Model
        The parameters of the equations.
    rho0 : float
        The total density of the homogeneous state.

    Returns
    -------
    float
        The lambda in the growth rate lambda k^2. Where it is positive, lanes form.
        It is 0 if it is smaller than its rounding error.

    Raises
    ------
    DoesNotExist
        If there is no liquid, or it is unstable even to uniform perturbations.

    Examples
    --------
    >>> model = apm_fem.Model(q=4, beta=0.75, epsilon=2.5)
    >>> round(apm_fem.theory.lambda_perp(model, rho0=1.6), 3)
    0.109
    """
    return float(lambda_tensor(model, rho0, "liquid")[1, 1])


def lambda_tensor(model: Model, rho0: float, phase: str) -> Floats:
    """Return the 2 x 2 tensor lambda in the growth rate k . lambda k of long density waves.

    It is diagonal unless a field breaks the mirror symmetry. An entry that is only noise is 0.
    """
    require_potts(model, "lambda")
    densities = state_densities(model, rho0, phase)
    jacobian = finite_jacobian(model, densities)
    if not is_uniformly_stable(model, jacobian):
        raise DoesNotExist(f"the {phase} is not stable even against uniform perturbations")
    return _lambda_above_noise(model, densities, jacobian)


def long_wave_growth(model: Model, densities: Floats, keeps_noise: bool = False) -> Floats:
    """Return lambda along x and y, of shape (states, 2), for densities of shape (states, q).

    A state that is unstable even to uniform perturbations gets the value 1. A lambda that is only
    noise is 0, unless `keeps_noise` is set, as for refining a root.
    """
    jacobian, growth = model.flip_jacobian(densities), np.ones((len(densities), 2))
    is_stable = uniform_rates(jacobian).max(axis=1) < 0
    stable = model, densities[is_stable], jacobian[is_stable]
    tensors = np.subtract(*lambda_terms(*stable)) if keeps_noise else _lambda_above_noise(*stable)
    growth[is_stable] = np.diagonal(tensors, axis1=1, axis2=2)
    return growth


def _lambda_above_noise(model: Model, densities: Floats, jacobian: Floats) -> Floats:
    """Return lambda, of shape (..., 2, 2), with 0 for each entry whose sign cannot be trusted.

    The noise has two parts. One is measured, as the change of lambda when the state moves by its
    own error. The other is what an error of the conserved mode would add to either term. That
    matters where the order saturates, since lambda may then rest on the few minority particles.
    """
    precision = _precision(model, densities, jacobian)
    moved = densities + precision[..., None] * (densities.mean(axis=-1, keepdims=True) - densities)
    tensor = np.subtract(*lambda_terms(model, densities, jacobian))
    change = np.subtract(*lambda_terms(model, moved, model.flip_jacobian(moved))) - tensor
    advected, diffused, fastest = (
        np.abs(matrix).max(axis=(-1, -2)) for matrix in (*flux_factors(model, densities), jacobian)
    )
    terms = (model.speed * advected) ** 2 / fastest + model.diffusion_tensors.max() * diffused
    noise = np.abs(change) + (precision * terms)[..., None, None]
    return np.where(np.abs(tensor) <= noise, 0.0, tensor)


def _precision(model: Model, densities: Floats, jacobian: Floats) -> Floats:
    """Return the error of the flips at each state, relative to the fastest of their rates."""
    law, totals = law_of(model), densities.sum(axis=-1)
    if not (law.is_tabulated and model.gamma):
        return np.full(totals.shape, _ROUNDING)
    fastest = np.abs(jacobian).max(axis=(-1, -2), initial=model.gamma)
    return _ROUNDING + model.gamma * law.table.error(totals) / fastest


def lambda_terms(model: Model, densities: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
    """Return the propulsive and the diffusive part of lambda, each of shape (..., 2, 2).

    lambda is the first minus the second. The first grows like v^2, and the second is linear in the
    D_s. They follow from second-order perturbation theory in k for the conserved mode.
    """
    advected, diffused = flux_factors(model, densities)
    # The Jacobian is singular, since its columns sum to zero. Adding a constant to every entry
    # fixes the sum of a solution, and changes nothing else.
    size = np.abs(jacobian).max(axis=(-1, -2), keepdims=True)
    inverse = np.linalg.inv(jacobian + size)
    mode = (size * inverse).sum(axis=-1, keepdims=True)
    flux = model.velocities * (advected @ mode)
    relative_flux = flux - mode * flux.sum(axis=-2, keepdims=True)
    propulsion = model.velocities.T @ advected @ inverse @ relative_flux
    diffusion = np.einsum("...s,sij->...ij", (diffused @ mode)[..., 0], model.diffusion_tensors)
    return (propulsion + np.swapaxes(propulsion, -1, -2)) / 2, diffusion
