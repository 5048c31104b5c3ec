"""The named initial states, as functions of position. They do not depend on the mesh."""

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.fields.droplet import opposite_state
from apm_fem.domain.region import Region
from apm_fem.errors import InputError, require
from apm_fem.model.parameters import Model, ordered_densities
from apm_fem.theory.homogeneous import liquid_magnetisation

_LIQUID_FRACTION = 1 / 3
_DROPLET_FRACTION = 0.05
_HEADROOM_USED = 0.7  # of the room between the mean density and a hard core
_RIPPLE = 0.02  # of the stripe's period or its length, whichever is less
_EDGE_WIDTH = 2.0


def named_state(
    name: str, model: Model, density: float, state: int, region: Region, points: Floats, gas: float
) -> Floats:
    """Densities at `points`, with a mean near `density`. The liquid moves along `state`.

    Around a stripe or a bubble, the density is `gas` times the mean.
    """
    q, everywhere = model.q, np.ones((len(points), 1))
    if name == "gas":
        return everywhere * ordered_densities(q, density, 0.0)
    if name == "liquid":
        return everywhere * _liquid(model, density, state)

    def share(at: Floats) -> Floats:
        """Of the dense phase."""
        if name in ("droplet", "bubble"):
            return _disc(region, at, _DROPLET_FRACTION if name == "droplet" else _LIQUID_FRACTION)
        return _stripe(region, at, stripe_normal(name, model, state))

    if name == "droplet":
        dense, thin = 2 * density, density
    else:
        dense, thin = (gas + (1 - gas) / _LIQUID_FRACTION) * density, gas * density
    if model.max_occupancy:
        even = region.even_points()
        fraction = float(share(even[region.contains(even)]).mean())
        dense, thin = _below_hard_core(dense, thin, fraction, density, model.max_occupancy)
    inside = share(points)[:, None]
    if name == "droplet":
        droplet = _liquid(model, dense, opposite_state(state, q))
        return inside * droplet + (1 - inside) * _liquid(model, thin, state)
    return inside * _liquid(model, dense, state) + (1 - inside) * thin / q


def stripe_normal(kind: str, model: Model, state: int) -> Floats:
    x, y = model.directions[state - 1]
    return np.array([x, y] if kind == "band" else [-y, x])


def closing_winding(region: Region, normal: Floats) -> tuple[int, int]:
    for winding in region.stripe_windings():
        wavevector = region.wavevector(winding)
        if abs(wavevector @ normal) > (1 - 1e-8) * np.linalg.norm(wavevector):
            return winding
    raise InputError(
        f"A stripe with the normal ({normal[0]:.3g}, {normal[1]:.3g}) does not close on a torus "
        f"with the periods {region}. Choose another --state or box, or --init bubble."
    )


def undulation_wavevector(region: Region, winding: tuple[int, int]) -> Floats:
    return region.wavevector((0, 1) if winding[1] == 0 else (1, 0))


def with_noise(densities: Floats, amplitude: float, seed: int, first_row: int = 0) -> Floats:
    """Each value times its own factor, uniform in 1 +- amplitude. Earlier rows are skipped."""
    bits = np.random.PCG64(seed).advance(first_row * densities.shape[1])
    return densities * (1 + amplitude * np.random.Generator(bits).uniform(-1, 1, densities.shape))


def _liquid(model: Model, density: float, state: int) -> Floats:
    """The homogeneous ordered state, or a half-ordered one where there is none."""
    magnetisation = liquid_magnetisation(model, density, state)
    if magnetisation is None or magnetisation <= 0:  # A field may turn this liquid round.
        magnetisation = 0.5
    return ordered_densities(model.q, density, density * magnetisation, state)


def _below_hard_core(
    dense: float, thin: float, fraction: float, mean: float, limit: float
) -> tuple[float, float]:
    """The two densities with exactly that mean, and less contrast if the limit demands it."""
    require(mean < limit, f"rho0 = {mean:g} must be below max_occupancy = {limit:g}.")
    dense *= mean / (fraction * dense + (1 - fraction) * thin)
    dense = min(dense, mean + _HEADROOM_USED * (limit - mean))
    return dense, (mean - fraction * dense) / (1 - fraction)


def _stripe(region: Region, points: Floats, normal: Floats) -> Floats:
    if region.periodic.all():
        winding = closing_winding(region, normal)
        wavevector, undulation = region.wavevector(winding), undulation_wavevector(region, winding)
    else:
        wavevector, undulation = _waves_between_walls(region, normal)
        points = points - region.centre + np.pi * wavevector / (wavevector @ wavevector)
    period = 2 * np.pi / float(np.linalg.norm(wavevector))
    along = points @ undulation
    amplitude = _RIPPLE * min(1, region.area / period**2)
    # Two harmonics, so that no mirror symmetry traps an unstable stripe.
    ripple = 2 * np.pi * amplitude * (np.sin(along) + np.cos(2 * along + 1) / 2)
    edge = np.pi * _LIQUID_FRACTION
    depth = (-np.cos(points @ wavevector + ripple) - np.cos(edge)) / np.sin(edge)
    return _smooth_step(depth * period / (2 * np.pi), period)


def _waves_between_walls(region: Region, normal: Floats) -> tuple[Floats, Floats]:
    """Across and along a stripe. Each fits the period once, or else the distance of the walls."""

    def wave(direction: Floats) -> Floats:
        spans = np.abs(region.sides @ direction)
        repeat = spans @ region.periodic
        return 2 * np.pi * direction / (repeat if repeat > 1e-9 * spans.sum() else spans.sum())

    return wave(normal), wave(np.array([-normal[1], normal[0]]))


def _disc(region: Region, points: Floats, area_fraction: float) -> Floats:
    size = float(region.lengths.min())
    radius = min(np.sqrt(area_fraction * region.area / np.pi), size / 3)
    offsets = region.shortest(points - region.centre)
    squares = (((offsets - image) ** 2).sum(axis=1) for image in region.translations(1))
    return np.sum(
        [_smooth_step((radius**2 - square) / (2 * radius), size) for square in squares], 0
    )


def _smooth_step(depth: Floats, size: float) -> Floats:
    return (1 + np.tanh(depth / min(_EDGE_WIDTH, size / 10))) / 2
