"""Tells a gas, a liquid, a band and a lane apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apm_fem.analysis.grid import Profile, Slab
from apm_fem.arrays import Floats
from apm_fem.errors import InputError
from apm_fem.model.parameters import magnetisations, polarisation, state_directions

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
    """`state` is the liquid's, from 1. `strongest` is the profile that tells most.

    A closed box has no `name`, and a region that does not fill its frame has no profiles either.

    `deviations` are the states' rms deviations, and `ripple` is the part off the profile.
    """

    name: str | None
    state: int | None
    strongest: Profile | None
    axis_profiles: list[Profile]
    means: Floats
    deviations: Floats
    ripple: float

    @classmethod
    def of_no_kind(cls, means: Floats, deviations: Floats) -> "Pattern":
        return cls(None, None, None, [], means, deviations, 0.0)

    @classmethod
    def of_moments(cls, values: Floats, mean: Callable[[Floats], Floats]) -> "Pattern":
        means = mean(values)
        return cls.of_no_kind(means, np.sqrt(np.abs(mean((values - means) ** 2))))

    @property
    def profile(self) -> Profile:
        if self.strongest is None:
            raise InputError(
                "A profile averages along straight lines, so it needs a box or a channel without "
                "obstacles. Take the values on a line with `sample`."
            )
        return self.strongest

    @property
    def is_stripe(self) -> bool:
        return self.name in ("band", "lane")

    @property
    def telling_profiles(self) -> list[Profile]:
        """Along both sides, and across an oblique stripe."""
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
    if not slab.grid.region.periodic.all():
        return _between_walls(slab, values, means, variances, thresholds)

    # Profiles in different directions are orthogonal, so the search ends once the rest is too little.
    shares = []
    for winding in slab.grid.region.stripe_windings():
        profile = slab.profile(values, winding)
        shares.append((profile.variance, profile))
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


def _between_walls(
    slab: Slab, values: Floats, means: Floats, variances: Floats, thresholds: Thresholds
) -> Pattern:
    """Even a gas piles up at walls, so what varies across a channel does not count as structure."""
    axes, deviations = [slab.profile(values, one) for one in [(1, 0), (0, 1)]], np.sqrt(variances)
    if not slab.grid.region.periodic.any():
        strongest = max(axes, key=lambda profile: profile.variance)
        return Pattern(None, None, strongest, axes, means, deviations, 0.0)
    along, across = axes if slab.grid.region.periodic[0] else axes[::-1]
    moving = max(float(variances.sum() - thresholds.noise * means.sum() ** 2 - across.variance), 0)
    if moving**0.5 < thresholds.contrast * means.sum():
        # On a lattice, a line of few particles is ordered by chance, by about 1 / sqrt(their number).
        single = thresholds.noise * means.sum() / len(along.densities)
        by_chance = 4 * np.sqrt(single / np.maximum(across.total, 1e-300))
        name, state = _along_the_channel(across, along.normal, thresholds, by_chance)
        return Pattern(name, state, across, axes, means, deviations, moving**0.5)
    name, state = "other", _liquid_state(along.densities[along.total.argmax()], thresholds)
    if state and along.variance >= thresholds.straightness * moving:
        is_aligned = abs(state_directions(len(means))[state - 1] @ along.normal) > _ALIGNED
        if is_aligned and np.ptp(along.total) > thresholds.contrast * means.sum():
            name = "band"
    return Pattern(
        name, state, along, axes, means, deviations, max(moving - along.variance, 0) ** 0.5
    )


def _along_the_channel(
    across: Profile, direction: Floats, thresholds: Thresholds, by_chance: Floats
) -> tuple[str, int | None]:
    """Of a field that depends only on the distance from the walls, which order it toward them."""
    crowd, is_occupied = across.densities, across.total > 0
    drift = np.zeros(len(crowd))
    drift[is_occupied] = polarisation(crowd[is_occupied]) @ direction
    is_flowing = np.abs(drift) > np.maximum(by_chance, thresholds.order)
    fastest, middle = int(np.abs(drift * is_flowing).argmax()), len(crowd) // 2
    if not is_flowing.any():
        means = np.average(crowd, 0, across.between_walls and across.between_walls[1])
        is_lopsided = np.linalg.norm(polarisation(means)) > thresholds.order
        if not is_lopsided:
            thresholds = Thresholds(order=max(thresholds.order, by_chance[middle]))
            means = crowd[middle] if is_occupied[middle] else means
        state = _liquid_state(means, thresholds)
        return "other" if state else "gas", state
    state = _liquid_state(crowd[fastest], thresholds)
    if not state or abs(state_directions(crowd.shape[1])[state - 1] @ direction) < _ALIGNED:
        return "other", state
    bulk = np.abs(across.positions - across.positions.mean()) < 0.35 * across.period
    return "liquid" if (drift[bulk] / drift[fastest]).min(initial=1) > 0.5 else "lane", state


def _liquid_state(densities: Floats, thresholds: Thresholds) -> int | None:
    order = magnetisations(densities) / densities.sum()
    return int(order.argmax()) + 1 if order.max() > thresholds.order else None
