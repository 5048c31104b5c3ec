"""Tells a gas, a liquid, a band and a lane apart."""

from dataclasses import dataclass

import numpy as np

from apm_fem.analysis.grid import Profile, Slab
from apm_fem.arrays import Floats
from apm_fem.model.parameters import magnetisations, state_directions

PATTERNS = ("gas", "liquid", "band", "lane", "other")
_ALIGNED = np.cos(np.radians(15))


@dataclass(frozen=True)
class Thresholds:
    contrast: float = 0.02
    """A field whose states' rms deviations are below this share of the density is homogeneous."""
    order: float = 0.05
    """The m / rho above which a place is liquid."""
    straightness: float = 0.85
    """The share of the variance that a stripe's profile must hold."""
    noise: float = 0.0
    """The variance that is shot noise, relative to the squared density."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """`state` is the liquid's, from 1. `profile` is the one that varies most.

    `deviations` are the states' rms deviations, and `ripple` is the part off the profile.
    """

    name: str
    state: int | None
    profile: Profile
    axis_profiles: list[Profile]
    means: Floats
    deviations: Floats
    ripple: float

    @property
    def is_stripe(self) -> bool:
        return self.name in ("band", "lane")

    @property
    def telling_profiles(self) -> list[Profile]:
        """Along both periods, and across an oblique stripe."""
        oblique = self.is_stripe and self.profile not in self.axis_profiles
        return [*self.axis_profiles, self.profile] if oblique else self.axis_profiles

    @property
    def forward(self) -> int:
        """-1 for a band that moves against its profile's normal, else 1."""
        if self.name != "band" or self.state is None:
            return 1
        heading = state_directions(len(self.means))[self.state - 1]
        return 1 if heading @ self.profile.normal > 0 else -1


def find_pattern(slab: Slab, values: Floats, thresholds: Thresholds = Thresholds()) -> Pattern:
    means = slab.mean(values)
    variances = slab.mean((values - means) ** 2)
    variance = max(float(variances.sum() - thresholds.noise * means.sum() ** 2), 0.0)
    homogeneous = variance**0.5 < thresholds.contrast * means.sum()

    # Profiles in different directions are orthogonal, so the search ends once the rest is too little.
    shares = []
    for winding in slab.grid.region.stripe_windings():
        profile = slab.profile(values, winding)
        shares.append((float(profile.densities.var(axis=0).sum()), profile))
        rest = variance - sum(share for share, _ in shares)
        if len(shares) >= 2 and (homogeneous or rest < thresholds.straightness * variance):
            break
    explained, profile = max(shares, key=lambda entry: entry[0])

    name, state = "other", None
    if homogeneous:
        state = _liquid_state(means, thresholds)
        name = "liquid" if state else "gas"
    elif explained >= thresholds.straightness * variance:
        state = _liquid_state(profile.densities[profile.total.argmax()], thresholds)
        if state and np.ptp(profile.total) > thresholds.contrast * means.sum():
            cosine = abs(state_directions(len(means))[state - 1] @ profile.normal)
            name = "band" if cosine > _ALIGNED else "lane" if cosine**2 < 1 - _ALIGNED**2 else name
    ripple = max(variance - explained, 0.0) ** 0.5
    return Pattern(
        name, state, profile, [entry[1] for entry in shares[:2]], means, np.sqrt(variances), ripple
    )


def _liquid_state(densities: Floats, thresholds: Thresholds) -> int | None:
    order = magnetisations(densities) / densities.sum()
    return int(order.argmax()) + 1 if order.max() > thresholds.order else None
