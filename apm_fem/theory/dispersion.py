"""Small plane waves exp(i k . x + rate t) on a homogeneous state. The liquid moves along x."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Complexes, Floats
from apm_fem.errors import require
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model
from apm_fem.theory.existence import DoesNotExist
from apm_fem.theory.fields import uniform_rates
from apm_fem.theory.homogeneous import finite_jacobian, state_densities

_WAVENUMBERS = np.geomspace(1e-3, 30, 46)  # in units of sqrt(gamma / D)


@dataclass(frozen=True)
class Mode:
    """A plane wave. `angle` is that of its wavevector from the x axis, in degrees."""

    wavenumber: float
    angle: float | None
    growth_rate: float
    phase_speed: float | None


def dispersion(
    model: Model, rho0: float, k: ArrayLike, phase: str = "liquid"
) -> tuple[Complexes, Complexes]:
    """The complex rates at wavevectors `k` of shape (..., 2), fastest-growing first, and the modes.

    Column j of the modes belongs to rate j, and its largest entry is 1. The phase speed along k is
    -Im(rate) / |k|.
    """
    wavevectors = np.asarray(k, float)
    require(
        wavevectors.shape[-1:] == (2,) and np.isfinite(wavevectors).all(),
        "k must be finite, with the two components KX KY.",
    )
    return eigenmodes(model, state_densities(model, rho0, phase), wavevectors)


def eigenmodes(model: Model, densities: Floats, k: Floats) -> tuple[Complexes, Complexes]:
    rates, modes = np.linalg.eig(_linearised(model, densities, k))
    # Rounded, so that of two mirror-image waves the one that moves along k comes first.
    order = np.lexsort((rates.imag, -rates.real.round(13)))
    modes = np.take_along_axis(modes, order[..., None, :], -1)
    largest = np.abs(modes).round(12).argmax(axis=-2)[..., None, :]
    return np.take_along_axis(rates, order, -1), modes / np.take_along_axis(modes, largest, -2)


def growth_rates(model: Model, densities: Floats, k: Floats) -> Floats:
    return np.linalg.eigvals(_linearised(model, densities, k)).real.max(axis=-1)


def greatest_growth_rate(model: Model, densities: Floats, k: ArrayLike) -> float:
    """Of uniform perturbations that keep the mass, and of the waves `k`, of shape (..., 2)."""
    waves = np.asarray(k, float).reshape(-1, 2)
    uniform = uniform_rates(finite_jacobian(model, densities)).max()
    return float(growth_rates(model, densities, waves[waves.any(axis=1)]).max(initial=uniform))


def fastest_mode(model: Model, rho0: float, phase: str = "liquid") -> Mode:
    """The most unstable wave, from a scan of the k plane that is then refined."""
    from scipy.optimize import minimize

    densities = state_densities(model, rho0, phase)
    unit = np.sqrt(model.gamma / model.D) if model.D * model.gamma else 1.0

    def wavevectors(log_k: Floats, angle: Floats) -> Floats:
        return unit * np.exp(log_k)[..., None] * np.stack([np.cos(angle), np.sin(angle)], -1)

    grid = np.meshgrid(np.log(_WAVENUMBERS), _angles(model), indexing="ij")
    rates = growth_rates(model, densities, wavevectors(*grid))
    uniform = float(growth_rates(model, densities, np.zeros(2)))
    noise = _noise(model, densities)
    if uniform > noise and uniform >= rates.max() - noise:
        return Mode(0.0, None, uniform, None)
    # A narrow range of unstable waves may lie between the scanned ones, near the best of them.
    score = rates if rates.max() > noise else rates / np.exp(2 * grid[0])
    best = np.unravel_index(score[: None if rates.max() > noise else -8].argmax(), rates.shape)
    if best[0] == len(_WAVENUMBERS) - 1:
        raise DoesNotExist(
            "ever shorter waves grow ever faster, because there is no transverse diffusion "
            f"(the rate is {rates.max():.4g} at k = {unit * _WAVENUMBERS[-1]:.4g})"
        )
    start = np.array([axis[best] for axis in grid])
    found = minimize(
        lambda point: -growth_rates(model, densities, wavevectors(*point)),
        start,
        method="Nelder-Mead",
        options={"initial_simplex": start + 0.05 * np.eye(3, 2), "xatol": 1e-7, "fatol": 1e-15},
    )
    if -found.fun <= noise:
        raise DoesNotExist(f"the {phase} is stable: no wave grows")
    k = wavevectors(*found.x)
    k = np.abs(k) if _is_mirrored(model) else k * np.copysign(1, k[0])
    rate, size = eigenmodes(model, densities, k)[0][0], float(np.linalg.norm(k))
    angle = round(float(np.degrees(np.arctan2(k[1], k[0]))), 3)
    return Mode(size, angle, float(rate.real), round(float(-rate.imag / size), 6) + 0.0)


def some_wave_grows(model: Model, densities: Floats) -> bool:
    """Among those that `fastest_mode` scans."""
    angles, unit = _angles(model), np.sqrt(model.gamma / model.D) if model.D else 1.0
    k = unit * _WAVENUMBERS[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return greatest_growth_rate(model, densities, k) > _noise(model, densities)


def flux_factors(model: Model, densities: Floats) -> tuple[Floats, Floats]:
    """A and B in the linearised flux of a state, v e_s (A drho)_s - D_s grad (B drho)_s."""
    identity, hopping = np.eye(model.q), hopping_of(model)
    if hopping is None:
        return identity, identity
    total = densities.sum(axis=-1)[..., None, None]
    require(
        (hopping.factor(total) > -1e-12).all(),
        f"The density {total.max(initial=0):g} is above max_occupancy = {model.max_occupancy}.",
    )
    alone, crowding = hopping.factor(total) * identity, hopping.slope(total) * densities[..., None]
    return alone + crowding, alone - crowding


def _linearised(model: Model, densities: Floats, k: Floats) -> Complexes:
    carried, spread = flux_factors(model, densities)
    diffusion = np.einsum("...i,sij,...j->...s", k, model.diffusion_tensors, k)[..., None]
    drift = (k @ model.velocities.T)[..., None]
    return finite_jacobian(model, densities) - diffusion * spread - 1j * drift * carried


def _noise(model: Model, densities: Floats) -> float:
    """Rounding can give a smaller growth rate either sign."""
    fastest = np.abs(finite_jacobian(model, densities)).max()
    return float(max(1e-13 * model.q * model.gamma, 1e-14 * model.q * fastest))


def _is_mirrored(model: Model) -> bool:
    """About the x axis."""
    field = model.field or ()
    return field[1:] == field[:0:-1]


def _angles(model: Model) -> Floats:
    """k -> -k leaves half of the plane, and a mirror one quadrant."""
    count = 12 if model.q <= 16 else 4
    return np.arange(0 if _is_mirrored(model) else -count, count + 1) * np.pi / (2 * count)
