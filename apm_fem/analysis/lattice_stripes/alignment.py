"""Counts the stripes in noisy profiles, and looks at each in its own frame.

Profiles are periodic, with a row for each sample. Places are in units of their spacing.
"""

import numpy as np

from apm_fem.arrays import Floats, Indices

# Shares of the way from a profile's least density to its greatest. Between them nothing is decided.
_GAS_BELOW, _LIQUID_ABOVE = 0.25, 0.55
_CONTRAST_OVER_NOISE = 12


def liquid_places(profiles: Floats) -> Indices:
    return _is_liquid(_levels(profiles))


def stripe_counts(densities: Floats) -> Indices:
    liquid = liquid_places(densities)
    return np.maximum((liquid & ~np.roll(liquid, 1, axis=1)).sum(axis=1), 1)


def aligned(profiles: Floats, count: int) -> tuple[Floats, Floats]:
    """Each sample's mean stripe, and how far its stripes' mean place is from the middle.

    `profiles` has the axes sample, field (density, magnetisation) and place, and `count` stripes
    in each sample. Every stripe's centre goes to the middle of a window of 1 / `count` of the
    period, and the middles of the gaps beside it to the ends, however wide they are.
    """
    samples, _, size = profiles.shape
    if count == 1:  # it was centred when it was stored
        return profiles, np.zeros(samples)
    levels = _levels(profiles[:, 0])
    liquid, points = _is_liquid(levels), size // count
    grid, window = np.arange(size), 2 * np.arange(points) / points
    means, shifts = np.empty((samples, 2, points)), np.empty(samples)
    for sample, (fields, level, inside) in enumerate(zip(profiles, levels, liquid)):
        knots = _gaps_and_centres(level, inside)
        places = np.interp(np.add.outer(2 * np.arange(count), window), range(len(knots)), knots)
        density, order = (np.interp(places, grid, field, period=size) for field in fields)
        # The magnetisation is that of one state, in which a lane that flows another way has none.
        own = order.sum(axis=1) >= min(order.sum(axis=1).max(), 0)
        means[sample] = density.mean(axis=0), order[own].mean(axis=0)
        shifts[sample] = knots[1::2].mean() - size / 2
    return means, shifts


def _levels(densities: Floats) -> Floats:
    """Smoothed just enough for the noise, and scaled from 0 to 1. No row depends on another."""
    size, spectra = densities.shape[1], np.fft.rfft(densities)
    waves = 2 * np.pi * np.fft.rfftfreq(size)
    # Shot noise is white, and has the shortest waves to itself.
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
    """A place between the two thresholds is what the last one beyond either was."""
    decided = (levels < _GAS_BELOW) | (levels > _LIQUID_ABOVE)
    last = np.maximum.accumulate(np.where(decided, np.arange(levels.shape[1]), -1), axis=1)
    last = np.where(last < 0, last[:, -1:], last)
    return np.take_along_axis(levels, last, axis=1) > _LIQUID_ABOVE


def _gaps_and_centres(level: Floats, liquid: Indices) -> Floats:
    """The middles of gaps and the centres of mass of stripes in turn, once around and rising."""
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
