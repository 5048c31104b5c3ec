"""This module estimates the relative error that the time step has caused in a run's last densities.

Two short trials go on from those densities, one with the run's step and one with half of it. The
growth of their difference is extrapolated to the length of the run. A uniform state has no such
difference, so there theory is asked whether the step has damped a pattern away.
"""

import math
from collections.abc import Callable

import numpy as np

from apm_fem.analysis.grid import Grid, Profile
from apm_fem.analysis.pattern import Pattern
from apm_fem.arrays import Floats
from apm_fem.errors import NumericalError
from apm_fem.fem.schemes.scheme import Scheme
from apm_fem.theory.dispersion import eigenmodes

# A trial has three parts, and a step of it costs one whole step and two halves. So both trials
# together take 9 / 200 of the run's steps.
_PARTS, _STEPS_PER_TRIAL_STEP = 3, 200
# A band's shape hardly changes, and its error must not be taken for a wrong rate of that change.
_GREATEST_RATE_ERROR = 0.25
_SMEARED = 0.5  # A band may dissolve once the step adds this fraction to its diffusion.
TOLERATED_ERROR = 0.02


class UnknownTimeError(Exception):
    """No honest estimate can be given. The message says why."""


def trial_error(
    scheme: Scheme, shape: Callable[[Floats], Floats], should_stop: Callable[[], str]
) -> float:
    """Return the relative error that trials with a whole and a half step imply for the whole run.

    `shape` turns densities into this rank's part of a vector whose norm measures errors. The scheme
    is left as it was.
    """
    integrator, comm = scheme.integrator, scheme.space.comm
    t, count = integrator.t, max(integrator.steps // _STEPS_PER_TRIAL_STEP, 1)
    # An adaptive scheme may have cut its last step short, to land on the end.
    dt = min(integrator.dt, max(t - integrator.previous_t, t / integrator.steps))

    def trial(splits: int) -> tuple[list[Floats], list[float]]:
        shapes, changes = [], []
        with scheme.trial(dt / splits):
            for step in range(1, _PARTS * count * splits + 1):
                if reason := should_stop():
                    raise UnknownTimeError(f"its measurement was stopped ({reason})")
                scheme.step(toward=t + step * dt / splits)
                if step % (count * splits) == 0:
                    shapes.append(shape(scheme.densities))
                    changes.append(scheme.space.norm(scheme.densities - scheme.previous))
        return shapes, changes

    def dot(first: Floats, second: Floats) -> float:
        return float(comm.allreduce(float(np.vdot(first, second))))

    try:
        (whole, changes), (errors, _) = trial(1), trial(2)
    except NumericalError:
        raise UnknownTimeError("the steps that would measure it fail") from None
    for with_whole, error in zip(whole, errors):
        error -= with_whole
        error /= 1 - 0.5**scheme.order
    parts_in_run = t / (count * dt)
    sizes = [math.sqrt(dot(error, error)) for error in errors]
    if min(changes) > 0:
        # Errors fade with a solution that comes to rest, which must not pass for levelling off.
        sizes = [size * changes[0] / change for size, change in zip(sizes, changes)]
    levelled = _levelled_off(sizes, parts_in_run)
    # An error along the solution's own path is a delay. It never relaxes, so it adds up.
    change = whole[-1] - whole[-2]
    distance = math.sqrt(dot(change, change))
    delay = abs(dot(errors[-1] - errors[-2], change)) / (distance or 1)
    delayed = parts_in_run * min(delay, _GREATEST_RATE_ERROR * distance)
    return max(levelled, delayed) / math.sqrt(dot(whole[0], whole[0]))


def _levelled_off(sizes: list[float], count: float) -> float:
    """Return term number `count` of a sequence whose increments shrink geometrically, or not at all."""
    first, second, third = sizes
    if count <= len(sizes):
        return float(np.interp(count, range(len(sizes) + 1), [0, *sizes]))
    if not first < second < third:
        return max(sizes)
    ratio = min((third - second) / (second - first), 1 - 1e-9)
    return float(third + (third - second) * ratio * (1 - ratio ** (count - 3)) / (1 - ratio))


def travels(pattern: Pattern) -> bool:
    """Return whether the pattern is a stripe that is free to shift, so that its place is no error."""
    return pattern.is_stripe and not pattern.profile.between_walls


def moved_onto(profile: Profile, target: Profile) -> Floats:
    """Return the densities of `profile`, of shape (points, q), shifted to where `target` lies."""
    waves = np.fft.rfft(profile.densities, axis=0)
    turns = np.arange(len(waves)) * target.shift_from(profile) / profile.period
    return np.fft.irfft(waves * np.exp(-2j * np.pi * turns)[:, None], len(profile.densities), 0)


def strongest_wave(pattern: Pattern, nodes: int) -> float:
    """Return the rms amplitude of the pattern's strongest plane wave, relative to its mean."""
    amplitudes = [pattern.ripple / math.sqrt(nodes)]  # White noise has this much in every wave.
    for profile in filter(None, [pattern.strongest, *pattern.axis_profiles]):
        if not profile.between_walls:
            waves = np.fft.rfft(profile.densities, axis=0, norm="forward")[1:]
            amplitudes.append(math.sqrt(2) * np.linalg.norm(waves, axis=1).max(initial=0))
    return float(max(amplitudes) / np.linalg.norm(pattern.means))


def fitting_wavevectors(grid: Grid, per_side: int) -> Floats:
    """Return a sample of the wavevectors that fit the periods and the mesh, of shape (..., 2)."""
    first, second = (
        np.unique(np.geomspace(1, max(n // 2, 1), per_side * int(is_periodic)).round())
        for n, is_periodic in zip(grid.shape, grid.region.periodic)
    )
    windings = np.stack(np.meshgrid(np.r_[0, first], np.r_[-second, 0, second]), axis=-1)
    return 2 * np.pi * windings @ np.linalg.inv(grid.region.sides).T


def damped_wave_error(scheme: Scheme, grid: Grid, pattern: Pattern, amplitude: float) -> float:
    """Return the size that a wave on a uniform state would have, had backward Euler not damped it.

    `amplitude` is the wave's relative size at the start. A step multiplies a wave of the complex
    rate z by 1 / (1 - z dt), in place of exp(z dt).
    """
    t, dt = scheme.t, scheme.integrator.dt
    rates = eigenmodes(scheme.model, pattern.means, fitting_wavevectors(grid, 12))[0]
    is_damped = (rates.real + np.log(np.abs(1 - dt * rates)) / dt) * t > 1
    if not (amplitude and is_damped.any()):
        return 0.0
    growth = float(rates.real[is_damped].max())
    size = math.exp(min(math.log(amplitude) + growth * t, 0))
    if growth > 0 and size > TOLERATED_ERROR:
        name = "uniform state" if pattern.name == "other" else pattern.name
        raise UnknownTimeError(
            f"this {name} is unstable, and the step damps a wave that should grow at the "
            f"rate {growth:.2g}"
        )
    return size


def require_band_not_smeared(scheme: Scheme, speed: float) -> None:
    """Refuse an estimate if backward Euler may have dissolved a band that moved at this speed."""
    added, own = speed**2 * scheme.integrator.dt / 2, scheme.model.diffusion_tensors.max()
    if added > _SMEARED * own:
        raise UnknownTimeError(
            f"a band has dissolved, and the step may be the cause: it added {added:.2g} to the "
            f"band's diffusion constant of {own:.2g}"
        )
