"""This module records the samples of a Monte Carlo replica, from which time averages are made."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from apm_fem.analysis.grid import Profile
from apm_fem.analysis.order import order_along
from apm_fem.analysis.pattern import PATTERNS, Pattern
from apm_fem.analysis.stripe_profile import StripeProfile
from apm_fem.arrays import Floats
from apm_fem.model.parameters import magnetisations
from apm_fem.model.system_model import AnyModel, States

_FORMAT_1_COLUMNS = ("t", "m_max", "alpha_m", "pattern", "m", "n", "period", "centre", "drift")


class Sample(NamedTuple):
    """A `Sample` holds the numbers measured at one time. Checkpoints store them under these names."""

    t: float
    m_max: float  # This and alpha_m are NaN for a general system.
    alpha_m: float
    pattern: int  # the index in PATTERNS, or len(PATTERNS) if the region has no patterns
    m: int  # m and n are the stripe's winding numbers.
    n: int
    period: float
    centre: float
    drift: float  # the stripe's speed, as estimated from the particles' flux
    # This is the rms deviation of the densities over their mean.
    unevenness: float = math.nan
    # Only a lane between walls gives these three a value.
    lanes: float = math.nan
    rho_gas: float = math.nan
    rho_liq: float = math.nan


@dataclass
class History:
    """A `History` holds one replica's samples, and a profile for each.

    A stripe's profile has the shape (2, points), with its density and its liquid's order.
    It is centred and faces forward, except that a lane between walls stays where it is. Other
    patterns have a profile without points. `means` has the states' mean densities in each sample of
    a general system, and is empty for the Potts model.
    """

    samples: list[Sample]
    profiles: list[Any]
    means: list[Floats] = field(default_factory=list)

    def add(
        self,
        t: float,
        densities: Floats,
        pattern: Pattern,
        model: AnyModel,
        has_walls: bool = False,
    ) -> None:
        """Take a sample of the counts `densities`, of the shape (sites, q), which show `pattern`."""
        means, profile = pattern.means, pattern.strongest
        if pattern.states.is_potts:
            m_max, alpha_m = _potts_order(densities, pattern)
        else:
            m_max = alpha_m = math.nan
            self.means.append(np.ones(len(densities)) @ densities / len(densities))
        centre = drift = 0.0
        shape = np.zeros((2, 0), np.float32)
        optional: tuple[float, ...] = (math.hypot(*pattern.deviations) / means.sum(),)
        if has_walls:  # Wall layers would count as fluctuations.
            alpha_m = math.nan
        if pattern.is_stripe and pattern.profile.between_walls:
            shape = _stored(pattern.profile.densities, pattern)
            centre, *lanes = _lanes_in_channel(pattern.profile, pattern.states)
            optional += tuple(lanes)
        elif pattern.is_stripe:
            spectra, forward = np.fft.rfft(pattern.profile.densities, axis=0), pattern.forward
            shape, centre = _centred(spectra, pattern)
            wave = spectra[1 + np.abs(spectra[1:].sum(axis=1)).argmax()]
            drift = (wave @ model.velocities @ pattern.profile.normal / wave.sum()).real * forward
        kind = (*PATTERNS, None).index(pattern.name)
        (m, n), period = (profile.winding, profile.period) if profile else ((0, 0), 0.0)
        self.samples.append(Sample(t, m_max, alpha_m, kind, m, n, period, centre, drift, *optional))
        self.profiles.append(shape)

    def arrays(self) -> dict[str, Any]:
        """Return the arrays that a checkpoint stores, and that `from_arrays` takes."""
        columns = zip(Sample._fields, np.reshape(self.samples, (-1, len(Sample._fields))).T)
        return {
            **{name: x for name, x in columns if name in _FORMAT_1_COLUMNS or np.isfinite(x).any()},
            "lengths": np.array([shape.shape[1] for shape in self.profiles], int),
            "profiles": np.hstack([np.zeros((2, 0), np.float32), *self.profiles]),
            **({"means": np.array(self.means)} if self.means else {}),
        }

    @classmethod
    def from_arrays(
        cls, lengths: Any, profiles: Any, rows: Any = None, means: Any = (), **columns: Any
    ) -> "History":
        columns = columns or dict(zip(_FORMAT_1_COLUMNS, rows.T))
        samples = [Sample(**dict(zip(columns, values))) for values in zip(*columns.values())]
        return cls(samples, np.split(profiles, np.cumsum(lengths), axis=1)[:-1], list(means))

    def since(self, start: float) -> dict[str, Any]:
        """Return the columns of the samples from the time `start` on, or at least of the last one."""
        first = min(sum(sample.t < start for sample in self.samples), len(self.samples) - 1)
        columns = dict(zip(Sample._fields, np.transpose(self.samples[first:])))
        return columns | {"profiles": self.profiles[first:], "means": np.array(self.means[first:])}


def _potts_order(densities: Floats, pattern: Pattern) -> tuple[float, float]:
    """Return m_max and alpha_m."""
    q, means = len(pattern.means), pattern.means
    order, total = magnetisations(means), densities @ np.ones(q)
    squares = (q * np.vdot(densities, densities) - total @ total) / (q - 1) ** 2 / len(total)
    # In a gas the mean is zero; the one found in a sample is itself a fluctuation.
    alpha_m = float((squares - (pattern.name != "gas") * np.mean(order**2)) / means.sum())
    return order.max() / means.sum(), alpha_m


def sampled_profile(pattern: Pattern) -> StripeProfile:
    """Return a periodic stripe's profile as a lattice run would sample and smooth it.

    Its extremes can be compared with that run's rho_gas and rho_liq.
    """
    shape, _ = _centred(np.fft.rfft(pattern.profile.densities, axis=0), pattern)
    return StripeProfile(shape[0].astype(float), noisy=True)


def _stored(densities: Floats, pattern: Pattern) -> Any:
    order = order_along(pattern.states, densities, pattern.state or 1)
    return np.array([densities.sum(axis=1), order], np.float32)


def _centred(spectra: Any, pattern: Pattern) -> tuple[Any, float]:
    """Return the stripe's profile, centred and facing forward, and where its centre was.

    `spectra` is the Fourier transform of the pattern's profile, with a column for each state.
    """
    profile, forward, turn = pattern.profile, pattern.forward, np.angle(spectra[1].sum())
    moved = spectra * np.exp(-1j * (turn + np.pi) * np.arange(len(spectra)))[:, None]
    densities = np.fft.irfft(moved if forward > 0 else moved.conj(), len(profile.densities), axis=0)
    return _stored(densities, pattern), -turn / (2 * np.pi) * profile.period * forward


def _lanes_in_channel(across: Profile, states: States) -> tuple[float, int, float, float]:
    """Return the liquid's offset from the channel's middle, the number of lanes, and their plateaus.

    The liquid is recognised by its flow along the channel, in either direction.
    """
    along, by_species = [-across.normal[1], across.normal[0]], states.membership.T[:, None]
    flow = np.abs((across.densities * by_species) @ states.directions @ along).sum(axis=0)
    stripe = StripeProfile(across.total, flow, wall_layers=True)
    liquid, (_, lanes) = stripe.is_liquid, stripe.intervals
    offset = (across.positions - across.positions.mean()) @ liquid / max(liquid.sum(), 1)
    return float(offset), max(len(lanes), 1), *stripe.plateaus
