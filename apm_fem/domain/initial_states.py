"""The named initial states, the noise on them, and the droplet that can be put into a flock.

The named states are functions of position, so they do not depend on the mesh.
"""

import math
from dataclasses import dataclass

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region, point_text
from apm_fem.errors import InputError, require
from apm_fem.model.parameters import Model, ordered_densities
from apm_fem.model.system_model import AnyModel, States, SystemModel
from apm_fem.theory.homogeneous import liquid_magnetisation

_LIQUID_FRACTION = 1 / 3
_DROPLET_FRACTION = 0.05
_MAJORITY = 0.8  # the fraction of its species that the state of a system's liquid holds
_HEADROOM_USED = 0.7  # The dense phase goes this far from the mean density toward a hard core.
# A stripe undulates by this fraction of its period or its length, whichever is less.
_RIPPLE = 0.02
_EDGE_WIDTH = 2.0
_GREATEST_CUT = 0.05  # the fraction of a droplet that walls may cut away
_STREAM = 0xD409  # This keeps a droplet's particles independent of other draws from the same seed.


def named_state(
    name: str,
    model: AnyModel,
    density: float,
    state: int,
    region: Region,
    points: Floats,
    gas: float,
) -> Floats:
    """Return the densities at `points`, of shape (points, q), with a mean near `density`.

    The liquid moves in the direction of `state`. Around a stripe or a bubble, the density is `gas`
    times the mean.
    """
    q, everywhere = model.q, np.ones((len(points), 1))
    if name == "gas":
        return everywhere * ordered_densities(q, density, 0.0)
    if name == "liquid":
        return everywhere * _liquid(model, density, state)

    def dense_fraction(at: Floats) -> Floats:
        if name in ("droplet", "bubble"):
            return _disc(region, at, _DROPLET_FRACTION if name == "droplet" else _LIQUID_FRACTION)
        return _stripe(region, at, stripe_normal(name, model, state))

    if name == "droplet":
        dense, thin = 2 * density, density
    else:
        dense, thin = (gas + (1 - gas) / _LIQUID_FRACTION) * density, gas * density
    if model.max_occupancy:
        even = region.even_points()
        fraction = float(dense_fraction(even[region.contains(even)]).mean())
        dense, thin = _below_hard_core(dense, thin, fraction, density, model.max_occupancy)
    inside = dense_fraction(points)[:, None]
    if name == "droplet":
        droplet = _liquid(model, dense, opposite_state(state, model))
        return inside * droplet + (1 - inside) * _liquid(model, thin, state)
    return inside * _liquid(model, dense, state) + (1 - inside) * thin / q


def stripe_normal(kind: str, model: AnyModel, state: int) -> Floats:
    """Return the unit normal of a band or a lane whose liquid has this `state`."""
    x, y = model.directions[state - 1]
    require(
        x or y,
        f"The state {States.of(model).names[state - 1]} has no heading, so it cannot make a {kind}. "
        "Choose another --state, or --init bubble.",
    )
    return np.array([x, y] if kind == "band" else [-y, x])


def closing_winding(region: Region, normal: Floats) -> tuple[int, int]:
    """Return the winding numbers with which a stripe with this normal closes on the torus."""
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
    """Multiply each value by its own random factor, uniform in 1 +- `amplitude`.

    The random numbers of the rows before `first_row` are skipped, so that the noise does not depend
    on the number of ranks.
    """
    bits = np.random.PCG64(seed).advance(first_row * densities.shape[1])
    return densities * (1 + amplitude * np.random.Generator(bits).uniform(-1, 1, densities.shape))


def _liquid(model: AnyModel, density: float, state: int) -> Floats:
    """Return the homogeneous ordered state, or a half-ordered state if there is none.

    A system's liquid is only a guess, in which `state` has most of its species' particles.
    """
    if isinstance(model, SystemModel):
        densities = np.full(model.q, density / model.q)
        (species,) = (list(one) for one in States.of(model).species if state - 1 in one)
        if len(species) > 1:
            densities[species] *= len(species) * (1 - _MAJORITY) / (len(species) - 1)
            densities[state - 1] = _MAJORITY * len(species) * density / model.q
        return densities
    magnetisation = liquid_magnetisation(model, density, state)
    if magnetisation is None or magnetisation <= 0:  # A field may turn this liquid round.
        magnetisation = 0.5
    return ordered_densities(model.q, density, density * magnetisation, state)


def _below_hard_core(
    dense: float, thin: float, fraction: float, mean: float, limit: float
) -> tuple[float, float]:
    """Return the two densities with exactly that mean, and less contrast if the limit demands it."""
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
    # With two harmonics, no mirror symmetry can preserve an unstable stripe.
    ripple = 2 * np.pi * amplitude * (np.sin(along) + np.cos(2 * along + 1) / 2)
    edge = np.pi * _LIQUID_FRACTION
    depth = (-np.cos(points @ wavevector + ripple) - np.cos(edge)) / np.sin(edge)
    return _smooth_step(depth * period / (2 * np.pi), period)


def _waves_between_walls(region: Region, normal: Floats) -> tuple[Floats, Floats]:
    """Return the wavevectors across and along a stripe in a region with walls.

    Each wave fits once into the period, or else into the distance between the walls.
    """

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


@dataclass(frozen=True)
class Droplet:
    """A `Droplet` is a disc of another state that is put into the middle of the region.

    All particles within `radius` take `state`, and more are added up to `density`. None are
    removed, so a droplet is never thinner than what it replaces.
    """

    state: int
    radius: float
    density: float

    def check(self, model: AnyModel, region: Region) -> None:
        require(
            1 <= self.state <= model.q,
            f"The droplet's state is {self.state}, but the states are 1 to {model.q}.",
        )
        require(
            0 < self.radius < region.girth / 2,
            f"A droplet of radius {self.radius:g} does not fit the box. "
            f"Choose a radius above 0 and below {region.girth / 2:g}, or a larger box.",
        )
        require(
            0 < self.density < math.inf,
            f"The droplet's density is {self.density:g}, but it must be finite and above 0.",
        )
        require(
            self.density <= (model.max_occupancy or math.inf),
            f"The droplet's density {self.density:g} exceeds max_occupancy = {model.max_occupancy}.",
        )

    def require_open_place(self, nodes: Nodes) -> None:
        """Refuse a droplet of which obstacles, or the holes of a mesh, would cut away a part."""
        region = nodes.region
        radius = min(self.radius, region.girth / 2)
        if region.is_filled:
            return
        turns = np.arange(400)  # These make an even spiral over the disc.
        spiral = radius * np.sqrt((turns + 0.5) / len(turns)) * np.exp(2.4j * turns)
        points = region.centre + np.column_stack([spiral.real, spiral.imag])
        closed = 1 - nodes.contains(points).mean()
        require(
            closed <= _GREATEST_CUT,
            f"The droplet of radius {radius:.3g} is put in the middle, at {point_text(region.centre)}, "
            f"but {closed:.0%} of it would lie in an obstacle or beyond a wall. Move the obstacle, "
            "lower --droplet-radius, or give the start as a function or a table.",
        )

    def in_densities(self, densities: Floats, model: AnyModel, nodes: Nodes) -> Floats:
        """Return `densities`, of shape (unknowns, q), with the droplet in them.

        Its edge is smooth and about one lattice site wide, and keeps the area pi radius^2.
        """
        self.check(model, nodes.region)
        squares = self._distances(nodes) ** 2
        require(
            nodes.comm.allreduce(int((squares < self.radius**2).sum())),
            f"No node lies in the droplet of radius {self.radius:g}. Raise the radius or --N.",
        )
        depth = (self.radius**2 - squares) / (2 * self.radius)
        inside = (1 + np.tanh(depth / min(1.0, self.radius / 8))) / 2
        result = (1 - inside[:, None]) * densities
        result[:, self.state - 1] += inside * np.maximum(densities.sum(axis=1), self.density)
        return result

    def in_counts(
        self, counts: Indices, model: AnyModel, sites: Nodes, key: tuple[int, int]
    ) -> Indices:
        """Return `counts`, of shape (sites, q), with the droplet. `key` is the seed and the
        replica.
        """
        self.check(model, sites.region)
        inside = np.flatnonzero(self._distances(sites) <= self.radius + 1e-9)
        require(len(inside), f"No site lies in the droplet of radius {self.radius:g}. Raise it.")
        totals = counts[inside].sum(axis=1).astype(np.int64)
        added = max(round(self.density * len(inside)) - int(totals.sum()), 0)
        require(
            added + int(counts.sum()) < 2**31,
            f"The droplet would add {added:.3g} particles. Lower its density or its radius.",
        )
        random = np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=(key[1], _STREAM)))
        if model.max_occupancy:
            vacancies = np.maximum(int(model.max_occupancy) - totals, 0)
            totals += random.multivariate_hypergeometric(vacancies, min(added, vacancies.sum()))
        else:
            totals += random.multinomial(added, np.full(len(inside), 1 / len(inside)))
        result = counts.copy()
        result[inside] = 0
        result[inside, self.state - 1] = totals
        return result

    def _distances(self, nodes: Nodes) -> Floats:
        return nodes.region.distances(nodes.positions - nodes.region.centre)


def opposite_state(state: int, model: AnyModel) -> int:
    """Return the state of the same species whose heading is furthest from that of `state`."""
    if isinstance(model, Model):
        return (state - 1 + model.q // 2) % model.q + 1
    (species,) = (one for one in States.of(model).species if state - 1 in one)
    cosines = (model.directions @ model.directions[state - 1]).round(9)
    return 1 + min(species, key=lambda s: (s == state - 1, cosines[s]))
