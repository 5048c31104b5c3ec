"""This module measures a stripe's profile: its extremes, its plateaus and its fronts.

Every rho_gas and rho_liq of a stripe comes from a `StripeProfile`. The functions below it count the
stripes in noisy periodic profiles and align them, so that they can be averaged over time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import StripeNotFound

# These are fractions of the difference between liquid and gas. A front ends within _FRONT_EDGE of
# either density, and a plateau is flat to _FLATNESS.
_FRONT_EDGE, _FLATNESS = 0.1, 0.01
_FOURIER_REFINEMENT = 64

# These are fractions of the way from a noisy profile's least density to its greatest.
_GAS_BELOW, _LIQUID_ABOVE = 0.25, 0.55
_CONTRAST_OVER_NOISE = 12


class LineElements(Protocol):
    """`LineElements` are periodic finite elements, which interpolate between a profile's points."""

    @property
    def period(self) -> float: ...

    @property
    def positions(self) -> Floats: ...

    def evaluate(self, values: Any, positions: Floats, /) -> Floats: ...

    def greatest(self, values: Floats, /) -> float: ...


@dataclass(frozen=True, eq=False)
class StripeProfile:
    """A `StripeProfile` holds the total density across a stripe, and measures its gas and liquid.

    `density` and `order` have the shape (points,), and cover one period at even steps. `order` is
    large in the liquid and small in the gas, as the magnetisation is. Only the fronts and wall
    layers need it. The options say how the points are to be read:

    noisy
        The extremes are those of a moving average over a twentieth of the period.
    fourier
        The extremes lie between the points, on the trigonometric interpolant.
    elements
        The points are the nodes of these finite elements, which interpolate between them. The
        fronts of a periodic profile, and what is derived from them, need this option.
    wall_layers
        The profile runs from wall to wall. A wall layer may be denser than the liquid, so the
        liquid is recognised by `order`.
    """

    density: Floats
    order: Floats | None = None
    noisy: bool = False
    fourier: bool = False
    elements: LineElements | None = None
    wall_layers: bool = False

    @property
    def extremes(self) -> tuple[float, float]:
        """Return the least density of the gas and the greatest density of the liquid."""
        if self.elements:
            return -self.elements.greatest(-self.density), self.elements.greatest(self.density)
        gas, liquid = self.extreme_indices
        return float(self._values[gas]), float(self._values[liquid])

    @property
    def extreme_indices(self) -> tuple[int, int]:
        """Return the points at which the extremes lie. With `fourier` they are the finer ones."""
        liquid = self._order if self.wall_layers else self._values
        return int(self._values.argmin()), int(liquid.argmax())

    @cached_property
    def fronts(self) -> tuple[float, float]:
        """Return where the order rises through half its range, and where it falls again."""
        excess = self._order - (self._order.max() + self._order.min()) / 2
        crossings = np.flatnonzero(np.diff(excess > 0))
        if len(crossings) != 2 or excess[0] > 0:
            raise StripeNotFound("it broke up into several")
        x = self._elements.positions
        rear, head = (
            x[i] - excess[i] * (x[i + 1] - x[i]) / (excess[i + 1] - excess[i]) for i in crossings
        )
        return float(rear), float(head)

    @cached_property
    def is_liquid(self) -> Indices:
        """Return whether each point between two walls is liquid, allowing for shot noise."""
        mirrored = np.r_[self._order, self._order[::-1]]  # This makes the profile periodic.
        return _is_liquid(_levels(mirrored[None]))[0, : len(self._order)]

    @cached_property
    def intervals(self) -> tuple[list[Indices], list[Indices]]:
        """Return the points of each interval of gas, and of liquid, between two walls."""
        liquid = self.is_liquid
        every = np.split(np.arange(len(liquid)), np.flatnonzero(np.diff(liquid)) + 1)
        return [x for x in every if not liquid[x[0]]], [x for x in every if liquid[x[0]]]

    @property
    def plateaus(self) -> tuple[float, float]:
        """Return the densities in the middle of the gas and of the liquid.

        With `wall_layers`, each is the mean over the middle third of its phase's widest interval,
        so that neither noise nor a wall layer decides where it is measured.
        """
        if self.wall_layers:
            gaps, lanes = self.intervals
            widest = max(gaps or lanes, key=len), max(lanes or gaps, key=len)
            gas, liquid = (
                self.density[x[len(x) // 3 : len(x) - len(x) // 3]].mean() for x in widest
            )
        else:
            gas, liquid = self._around_middles(np.zeros(1))[:, 0]
        return float(gas), float(liquid)

    @property
    def has_plateaus(self) -> bool:
        """Return whether the gas and the liquid are both flat over their middle fifths."""
        variation = np.ptp(self._around_middles(np.linspace(-0.1, 0.1, 5)), axis=1).max()
        return bool(variation < _FLATNESS * np.ptp(self.density))

    def plateau_offsets(
        self, extremes: tuple[float, float], errors: tuple[float, float]
    ) -> tuple[float, float] | None:
        """Return how far the middle half of each plateau lies from its measured extreme.

        This replaces `has_plateaus` for a noisy profile, whose flatness cannot be seen point by
        point. The result is None if an offset is significant, given the extremes' `errors`, or if
        a plateau is narrower than both fronts together. Fronts shaped like a tanh leave the middle
        of so wide a plateau within 0.3% of the difference between liquid and gas.
        """
        gas, liquid = extremes
        if liquid <= gas:
            return None
        levels, offsets = (self.density - gas) / (liquid - gas), []
        in_fronts = np.count_nonzero((levels > _FRONT_EDGE) & (levels < 1 - _FRONT_EDGE))
        for depths, error in zip((levels, 1 - levels), errors):
            from_far_side = np.roll(depths, -int(depths.argmax()))
            plateau = np.flatnonzero(from_far_side <= _FRONT_EDGE)
            if len(plateau) < max(int(in_fronts), 4):
                return None
            quarter = (plateau[-1] - plateau[0]) // 4
            middle = from_far_side[plateau[0] + quarter : plateau[-1] + 1 - quarter]
            offsets.append(float(abs(middle.mean())) * (liquid - gas))
            if offsets[-1] > _FLATNESS * (liquid - gas) + 2 * error:
                return None
        return offsets[0], offsets[1]

    @cached_property
    def _values(self) -> Floats:
        values = moving_average(self.density) if self.noisy else self.density
        return _fourier_interpolant(values) if self.fourier else values

    @property
    def _order(self) -> Floats:
        assert self.order is not None, "This needs a profile with an order."
        return self.order

    @property
    def _elements(self) -> LineElements:
        assert self.elements, "This needs a profile on finite elements."
        return self.elements

    def _around_middles(self, offsets: Floats) -> Floats:
        """Return a row of densities for the gas and one for the liquid.

        They are taken at `offsets` from the phase's middle, in fractions of its width.
        """
        (rear, head), period = self.fronts, self._elements.period
        centre, width = (rear + head) / 2, head - rear
        x = np.r_[centre + period / 2 + offsets * (period - width), centre + offsets * width]
        return self._elements.evaluate(self.density, x).reshape(2, -1)


def moving_average(densities: Floats) -> Floats:
    """Average periodic profiles, which lie along the last axis, over a twentieth of the period."""
    reach = densities.shape[-1] // 40
    return np.mean([np.roll(densities, n, axis=-1) for n in range(-reach, reach + 1)], axis=0)


def _fourier_interpolant(values: Floats) -> Floats:
    spectrum = np.fft.rfft(values)
    if len(values) % 2 == 0:
        spectrum[-1] /= 2
    return _FOURIER_REFINEMENT * np.fft.irfft(spectrum, _FOURIER_REFINEMENT * len(values))


def stripe_counts(densities: Floats) -> Indices:
    """Return the number of stripes in each row of `densities`, of the shape (samples, points)."""
    liquid = _is_liquid(_levels(densities))
    return np.maximum((liquid & ~np.roll(liquid, 1, axis=1)).sum(axis=1), 1)


def mean_stripes(profiles: Floats, count: int) -> tuple[Floats, Floats]:
    """Return each sample's mean stripe, and how many points its stripes lie from the middle.

    `profiles` has the shape (samples, 2, points), with the density and the magnetisation of `count`
    stripes in each sample. Each stripe is mapped onto a window of 1 / `count` of the period. Its
    centre goes to the middle, and the middles of the gaps beside it go to the ends, however wide
    they are.
    """
    samples, _, size = profiles.shape
    if count == 1:  # A single stripe was centred when it was stored.
        return profiles, np.zeros(samples)
    levels = _levels(profiles[:, 0])
    liquid, points = _is_liquid(levels), size // count
    grid, window = np.arange(size), 2 * np.arange(points) / points
    means, shifts = np.empty((samples, 2, points)), np.empty(samples)
    for sample, (rows, level, inside) in enumerate(zip(profiles, levels, liquid)):
        knots = _gaps_and_centres(level, inside)
        places = np.interp(np.add.outer(2 * np.arange(count), window), range(len(knots)), knots)
        density, order = (np.interp(places, grid, row, period=size) for row in rows)
        # The magnetisation is that of one state, in which a lane that flows another way has none.
        own = order.sum(axis=1) >= min(order.sum(axis=1).max(), 0)
        means[sample] = density.mean(axis=0), order[own].mean(axis=0)
        shifts[sample] = knots[1::2].mean() - size / 2
    return means, shifts


def _levels(densities: Floats) -> Floats:
    """Smooth each row just enough for its own noise, and scale it to run from 0 to 1."""
    size, spectra = densities.shape[1], np.fft.rfft(densities)
    waves = 2 * np.pi * np.fft.rfftfreq(size)
    # Shot noise is white, and is all that the shortest waves contain.
    noise = np.sqrt(np.mean(np.abs(spectra[:, len(waves) // 2 :]) ** 2, axis=1) / size)
    smooth, rough, width = np.empty(densities.shape), np.ones(len(densities), bool), 1.0
    while rough.any():
        smooth[rough] = np.fft.irfft(spectra[rough] * np.exp(-((waves * width) ** 2) / 2), size)
        left = noise / np.sqrt(2 * np.sqrt(np.pi) * width)
        rough &= (np.ptp(smooth, axis=1) < _CONTRAST_OVER_NOISE * left) & (width < size / 20)
        width *= 1.5
    smooth -= smooth.min(axis=1, keepdims=True)
    return smooth / np.maximum(smooth.max(axis=1, keepdims=True), 1e-300)


def _is_liquid(levels: Floats) -> Indices:
    """Threshold with hysteresis: a point between the thresholds is in the phase of the one before."""
    decided = (levels < _GAS_BELOW) | (levels > _LIQUID_ABOVE)
    last = np.maximum.accumulate(np.where(decided, np.arange(levels.shape[1]), -1), axis=1)
    last = np.where(last < 0, last[:, -1:], last)
    return np.take_along_axis(levels, last, axis=1) > _LIQUID_ABOVE


def _gaps_and_centres(level: Floats, liquid: Indices) -> Floats:
    """Return the middles of the gaps and the stripes' centres of mass in turn, over one period."""
    size = len(level)
    changes = np.flatnonzero(liquid != np.roll(liquid, 1))
    if liquid[changes[0]]:
        changes = np.r_[changes[-1] - size, changes[:-1]]
    gaps = changes.reshape(-1, 2).mean(axis=1) - 0.5
    knots = [gaps[0]]
    for behind, ahead in zip(gaps, [*gaps[1:], gaps[0] + size]):
        places = np.arange(np.ceil(behind), ahead).astype(int)
        mass = np.maximum(level[places % size] - _GAS_BELOW, 0)
        knots += [places @ mass / mass.sum(), ahead]
    return np.array(knots)
