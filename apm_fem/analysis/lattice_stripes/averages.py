"""The time average of stripes in their own frame."""

import math
from typing import Any

import numpy as np

from apm_fem.analysis.lattice_stripes.alignment import aligned
from apm_fem.analysis.lattice_stripes.forms import Form
from apm_fem.analysis.mixing import Mixing
from apm_fem.analysis.statistics import Mean, mean_of, standard_error
from apm_fem.arrays import Floats


class StripeAverages:
    """The samples of one form, each as its mean stripe."""

    def __init__(self, replicas: list[dict[str, Any]], forms: list[list[Form]], form: Form):
        self._spacing = spacing = form.period / form.stripes
        self._profiles, self._speeds = [], []
        for replica, own in zip(replicas, forms):
            chosen = np.flatnonzero([one == form for one in own])
            if not len(chosen):
                continue
            stack = np.array([replica["profiles"][i] for i in chosen], float)
            profiles, shifts = aligned(stack, form.stripes)
            self._profiles.append(profiles)
            t, m, n, centre, drift = (
                replica[x][chosen] for x in ("t", "m", "n", "centre", "drift")
            )
            steps = (np.diff(chosen) == 1) & (np.diff(m) == 0) & (np.diff(n) == 0)
            if steps.any():
                # The particles' flux tells how many spacings the stripes went between samples.
                elapsed = np.diff(t)[steps]
                expected = elapsed * drift.mean() * (form.kind == "band")
                moved = np.diff(centre + shifts * form.period / form.size)[steps]
                surplus = (moved - expected + spacing / 2) % spacing - spacing / 2
                self._speeds.append((expected + surplus) / elapsed)
        densities = [stack[:, 0] for stack in self._profiles]
        self._extremes = {
            "rho_gas": _extreme(densities, np.argmin),
            "rho_liq": _extreme(densities, np.argmax),
        }

    def observables(self) -> dict[str, list[Floats]]:
        """The longest waves of the profile relax last, and have little fast noise to hide it."""
        waves = [
            np.fft.fft(stack[:, 0]).take([1, 2], axis=1, mode="wrap") for stack in self._profiles
        ]
        return {name: series for name, (series, _) in self._extremes.items()} | {
            "the stripe's mass": [np.abs(wave[:, 0]) for wave in waves],
            "the stripe's width": [wave[:, 1].real for wave in waves],
            "the stripe's skew": [wave[:, 1].imag for wave in waves],
        }

    def means(self, mixing: Mixing) -> dict[str, Mean | None]:
        found: dict[str, Mean | None] = {}
        for name, (series, bias) in self._extremes.items():
            mean = mean_of(series, mixing)
            found[name] = Mean(mean.value + bias, mean.error and math.hypot(mean.error, bias / 2))
        return found | {"speed": mean_of(self._speeds, mixing) if self._speeds else None}

    def profile(self, mixing: Mixing) -> Floats:
        return mean_profile(self._profiles, self._spacing, mixing)


def mean_profile(stacks: list[Floats], length: float, mixing: Mixing, start: float = 0) -> Floats:
    """Position, rho, its error, m and its error. The first point lies `start` steps from 0."""
    rows = [stack.reshape(len(stack), -1) for stack in stacks]
    rho, m = np.concatenate(rows).mean(axis=0).reshape(2, -1)
    errors = standard_error(rows, mixing)
    rho_error, m_error = np.full((2, len(rho)), np.nan) if errors is None else errors.reshape(2, -1)
    positions = length * (start + np.arange(len(rho))) / len(rho)
    return np.column_stack([positions, rho, rho_error, m, m_error])


def _extreme(densities: list[Floats], locate: Any) -> tuple[list[Floats], float]:
    """The series at the mean profile's extreme over a twentieth of the period, and a correction.

    Picking the extreme picks its noise too, which overshoots. Letting each half of the samples
    say where to look in the other falls short. The correction goes halfway.
    """
    size = densities[0].shape[1]
    offsets = np.arange(-(size // 40), size // 40 + 1)
    smoothed = [
        np.mean([np.roll(stack, offset, axis=1) for offset in offsets], axis=0)
        for stack in densities
    ]
    early, late = (np.concatenate(half) for half in zip(*(np.array_split(x, 2) for x in smoothed)))
    whole = np.concatenate(smoothed).mean(axis=0)
    place = locate(whole)
    crossed = whole[place]
    if len(late):
        crossed = np.r_[
            early[:, locate(late.sum(axis=0))], late[:, locate(early.sum(axis=0))]
        ].mean()
    return [stack[:, place] for stack in smoothed], float(crossed - whole[place]) / 2
