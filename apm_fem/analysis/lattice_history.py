"""The samples of Monte Carlo replicas, and the time averages made from them."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from apm_fem.analysis.lattice_stripes.averages import StripeAverages
from apm_fem.analysis.lattice_stripes.forms import HOMOGENEOUS, NO_KIND, change_of_form, forms_of
from apm_fem.analysis.lattice_stripes.lanes import LaneAverages, lanes_in
from apm_fem.analysis.mixing import Mixing, Replicas, mixing_of
from apm_fem.analysis.order_averages import OrderAverages
from apm_fem.analysis.pattern import PATTERNS, Pattern
from apm_fem.analysis.statistics import (
    Mean,
    binder_cumulant,
    correlation_time,
    mean_of,
    variance,
)
from apm_fem.arrays import Floats
from apm_fem.model.flips.cubic import cubic_coefficient
from apm_fem.model.parameters import Model, magnetisations

_FORMAT_1_COLUMNS = ("t", "m_max", "alpha_m", "pattern", "m", "n", "period", "centre", "drift")


class Sample(NamedTuple):
    t: float
    m_max: float
    alpha_m: float
    pattern: int  # its place in PATTERNS, or the next one if the region has none
    m: int  # the stripe's winding
    n: int
    period: float
    centre: float
    drift: float
    # Only walls give these a value, and a lane between them the last three.
    unevenness: float = math.nan
    lanes: float = math.nan
    rho_gas: float = math.nan
    rho_liq: float = math.nan


@dataclass
class History:
    """For a stripe, `profiles` has its density and its liquid's magnetisation, centred, facing forward.

    A lane between walls stays where it is.
    """

    samples: list[Sample]
    profiles: list[Any]

    def add(
        self, t: float, densities: Floats, pattern: Pattern, model: Model, has_walls: bool = False
    ) -> None:
        q, means, profile = model.q, pattern.means, pattern.strongest
        order = magnetisations(means)
        total = densities @ np.ones(q)
        squares = (q * np.vdot(densities, densities) - total @ total) / (q - 1) ** 2 / len(total)
        # In a gas the mean is zero; the one found in a sample is itself a fluctuation.
        alpha_m = float((squares - (pattern.name != "gas") * np.mean(order**2)) / means.sum())
        centre = drift = 0.0
        shape = np.zeros((2, 0), np.float32)
        at_walls: tuple[float, ...] = ()
        if has_walls:  # Their layers would count as fluctuations.
            alpha_m, at_walls = math.nan, (math.hypot(*pattern.deviations) / means.sum(),)
        if profile and pattern.is_stripe and pattern.state and profile.between_walls:
            own = magnetisations(profile.densities)[:, pattern.state - 1]
            shape = np.array([profile.total, own], np.float32)
            centre, *lanes = lanes_in(profile)
            at_walls += tuple(lanes)
        elif profile and pattern.is_stripe and pattern.state:
            spectra, forward = np.fft.rfft(profile.densities, axis=0), pattern.forward
            turn = np.angle(spectra[1].sum())
            centre = -turn / (2 * np.pi) * profile.period * forward
            wave = spectra[1 + np.abs(spectra[1:].sum(axis=1)).argmax()]
            drift = (wave @ model.velocities @ profile.normal / wave.sum()).real * forward
            spectra *= np.exp(-1j * (turn + np.pi) * np.arange(len(spectra)))[:, None]
            centred = np.fft.irfft(
                spectra if forward > 0 else spectra.conj(), len(profile.total), axis=0
            )
            shape = np.array(
                [centred.sum(axis=1), magnetisations(centred)[:, pattern.state - 1]], np.float32
            )
        kind, m_max = (*PATTERNS, None).index(pattern.name), order.max() / means.sum()
        (m, n), period = (profile.winding, profile.period) if profile else ((0, 0), 0.0)
        self.samples.append(Sample(t, m_max, alpha_m, kind, m, n, period, centre, drift, *at_walls))
        self.profiles.append(shape)

    def arrays(self) -> dict[str, Any]:
        columns = zip(Sample._fields, np.reshape(self.samples, (-1, len(Sample._fields))).T)
        return {
            **{name: x for name, x in columns if name in _FORMAT_1_COLUMNS or np.isfinite(x).any()},
            "lengths": np.array([shape.shape[1] for shape in self.profiles], int),
            "profiles": np.hstack([np.zeros((2, 0), np.float32), *self.profiles]),
        }

    @classmethod
    def from_arrays(
        cls, lengths: Any, profiles: Any, rows: Any = None, **columns: Any
    ) -> "History":
        columns = columns or dict(zip(_FORMAT_1_COLUMNS, rows.T))
        samples = [Sample(**dict(zip(columns, values))) for values in zip(*columns.values())]
        return cls(samples, np.split(profiles, np.cumsum(lengths), axis=1)[:-1])

    def since(self, start: float) -> dict[str, Any]:
        """The columns of the samples from then on, or else of the last one."""
        first = min(sum(sample.t < start for sample in self.samples), len(self.samples) - 1)
        columns = dict(zip(Sample._fields, np.transpose(self.samples[first:])))
        return columns | {"profiles": self.profiles[first:]}


class Averages(OrderAverages):
    """What a lattice run's summary says of its samples."""

    pattern: str | None
    stripes: int | None
    rho_gas: float | None
    rho_gas_error: float | None
    rho_liq: float | None
    rho_liq_error: float | None
    speed: float | None
    speed_error: float | None
    alpha_m: float | None
    alpha_m_error: float | None
    implied_r: float | None
    implied_r_error: float | None
    correlation_time: float | None
    correlation_time_error: float | None
    samples: int


def order_statistics(
    m_max: Replicas, beta: float, mixing: Mixing | None = None
) -> dict[str, Mean | None]:
    mixing = mixing or mixing_of({"m_max": m_max})
    return {
        "m_max": mean_of(m_max, mixing),
        "binder": binder_cumulant(m_max, mixing),
        "susceptibility": variance(m_max, mixing).times(beta),
    }


def with_errors(means: dict[str, Mean | None]) -> dict[str, float | None]:
    numbers: dict[str, float | None] = {}
    for name, mean in means.items():
        numbers[name], numbers[f"{name}_error"] = (mean.value, mean.error) if mean else (None, None)
    return numbers


def time_averages(
    histories: list[History], start: float, model: Model
) -> tuple[Averages, list[str], Floats | None]:
    """The results, the reasons to doubt their equilibrium, and a stripe's mean profile.

    The profile has the columns position, rho, its error, m, its error.
    """
    replicas = [history.since(start) for history in histories]
    forms = [forms_of(replica) for replica in replicas]
    ((form, _),) = Counter(one for own in forms for one in own).most_common(1)
    name = form.kind
    observables = {"m_max": [replica["m_max"] for replica in replicas]}
    has_walls = np.isfinite(replicas[0]["unevenness"]).all()
    if has_walls:  # Particles may take long to gather at a wall, which m_max need not show.
        observables["the unevenness"] = [replica["unevenness"] for replica in replicas]
    is_across = name == "lane" and has_walls
    averages = LaneAverages if is_across else StripeAverages
    stripes = averages(replicas, forms, form) if form.stripes else None
    if stripes:
        observables |= stripes.observables()
    elif name == HOMOGENEOUS:
        if not has_walls:
            observables["alpha_m"] = [replica["alpha_m"] for replica in replicas]
        kinds = np.concatenate([replica["pattern"] for replica in replicas])
        name = max(PATTERNS[:2], key=lambda kind: np.sum(kinds == PATTERNS.index(kind)))
    mixing = mixing_of(observables)

    means = order_statistics(observables["m_max"], model.beta, mixing)
    means |= dict.fromkeys(["rho_gas", "rho_liq", "speed", "alpha_m", "implied_r"])
    if stripes:
        means |= stripes.means(mixing)
    if "alpha_m" in observables:
        means["alpha_m"] = alpha_m = mean_of(observables["alpha_m"], mixing)
        if (beta_J := model.beta * model.J) < 1.5:
            factor = 6 * (1 - 1 / model.q) ** 2 * cubic_coefficient(model.q, beta_J)
            means["implied_r"] = alpha_m.times(factor)
    times, lag = replicas[0]["t"], correlation_time(observables["m_max"], mixing)
    means["correlation_time"] = lag and lag.times(float(times[1] - times[0]))
    result = {
        "pattern": None if name == NO_KIND else name,
        "stripes": None if name == NO_KIND else form.stripes,
        **with_errors(means),
        "samples": len(times),
        "effective_samples": mixing.effective_samples,
        "r_hat": mixing.r_hat,
    }
    doubts = [doubt for doubt in (change_of_form(forms, form), mixing.doubt) if doubt]
    return cast(Averages, result), doubts, stripes.profile(mixing) if stripes else None
