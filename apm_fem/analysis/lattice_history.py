"""The samples of Monte Carlo replicas, and the time averages made from them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from apm_fem.analysis.pattern import Pattern
from apm_fem.analysis.statistics import Mean, binder_cumulant, mean_of, variance
from apm_fem.arrays import Floats
from apm_fem.model.flips.cubic import cubic_coefficient
from apm_fem.model.parameters import Model, magnetisations

PATTERNS = ("gas", "liquid", "band", "lane", "other")
_FORMAT_1_COLUMNS = ("t", "m_max", "alpha_m", "pattern", "m", "n", "period", "centre", "drift")


class Sample(NamedTuple):
    t: float
    m_max: float
    alpha_m: float
    pattern: int  # its place in PATTERNS
    m: int  # the stripe's winding
    n: int
    period: float
    centre: float
    drift: float


@dataclass
class History:
    """For a stripe, `profiles` has its density and its liquid's magnetisation, centred, facing forward."""

    samples: list[Sample]
    profiles: list[Any]

    def add(self, t: float, densities: Floats, pattern: Pattern, model: Model) -> None:
        q, means, profile = model.q, pattern.means, pattern.profile
        order = magnetisations(means)
        total = densities @ np.ones(q)
        squares = (q * np.vdot(densities, densities) - total @ total) / (q - 1) ** 2 / len(total)
        # In a gas the mean is zero; the one found in a sample is itself a fluctuation.
        alpha_m = float((squares - (pattern.name != "gas") * np.mean(order**2)) / means.sum())
        centre = drift = 0.0
        shape = np.zeros((2, 0), np.float32)
        if pattern.is_stripe and pattern.state:
            spectra = np.fft.rfft(profile.densities, axis=0)
            first = spectra[1].sum()
            turn = np.angle(first)
            centre = -turn / (2 * np.pi) * profile.period * pattern.forward
            drift = (spectra[1] @ model.velocities @ profile.normal / first).real * pattern.forward
            spectra *= np.exp(-1j * (turn + np.pi) * np.arange(len(spectra)))[:, None]
            centred = np.fft.irfft(
                spectra if pattern.forward > 0 else spectra.conj(), len(profile.total), axis=0
            )
            shape = np.array(
                [centred.sum(axis=1), magnetisations(centred)[:, pattern.state - 1]], np.float32
            )
        kind, m_max = PATTERNS.index(pattern.name), order.max() / means.sum()
        self.samples.append(
            Sample(t, m_max, alpha_m, kind, *profile.winding, profile.period, centre, drift)
        )
        self.profiles.append(shape)

    def arrays(self) -> dict[str, Any]:
        return {
            **dict(zip(Sample._fields, np.reshape(self.samples, (-1, len(Sample._fields))).T)),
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


def order_statistics(m_max: list[Floats], beta: float) -> dict[str, Mean | None]:
    spread = variance(m_max)
    return {
        "m_max": mean_of(m_max),
        "binder": binder_cumulant(m_max),
        "susceptibility": Mean(beta * spread.value, spread.error and beta * spread.error),
    }


def with_errors(means: dict[str, Mean | None]) -> dict[str, float | None]:
    numbers: dict[str, float | None] = {}
    for name, mean in means.items():
        numbers[name], numbers[f"{name}_error"] = (mean.value, mean.error) if mean else (None, None)
    return numbers


def time_averages(
    histories: list[History], start: float, model: Model
) -> tuple[dict[str, Any], list[str], Floats | None]:
    """The results, the reasons to doubt their equilibrium, and a stripe's mean profile.

    The profile has the columns position, rho, its error, m, its error.
    """
    replicas = [history.since(start) for history in histories]
    kinds = Counter(PATTERNS[int(kind)] for replica in replicas for kind in replica["pattern"])
    ((name, count),) = kinds.most_common(1)
    means = order_statistics([replica["m_max"] for replica in replicas], model.beta)
    means |= dict.fromkeys(["rho_gas", "rho_liq", "speed", "alpha_m"])
    profile = implied_r = None
    if name in ("band", "lane"):
        found, profile = _stripe_averages(replicas, name)
        means |= found
    elif name != "other":
        means["alpha_m"] = alpha_m = mean_of([replica["alpha_m"] for replica in replicas])
        beta_J = model.beta * model.J
        if beta_J < 1.5:
            implied_r = (
                6 * (1 - 1 / model.q) ** 2 * cubic_coefficient(model.q, beta_J) * alpha_m.value
            )
    judged = {key: mean for key in ("m_max", "rho_liq") if (mean := means[key])}
    doubts = [f"{key}: {mean.doubt}" for key, mean in judged.items() if mean.doubt]
    if count < 0.7 * kinds.total():
        doubts.append(
            "the pattern changes (" + ", ".join(f"{n} {kind}" for kind, n in kinds.items()) + ")"
        )
    times, lag = replicas[0]["t"], judged["m_max"].correlation_time
    result = {"pattern": name, **with_errors(means), "implied_r": implied_r, "samples": len(times)}
    result["correlation_time"] = lag and lag * float(times[1] - times[0])
    return result, doubts, profile


def _stripe_averages(
    replicas: list[dict[str, Any]], name: str
) -> tuple[dict[str, Mean | None], Floats]:
    """Over the samples that show this kind of stripe with the commonest period."""

    def keys(replica: dict[str, Any]) -> list[tuple[float, int] | None]:
        return [
            (round(period, 6), shape.shape[1]) if PATTERNS[int(kind)] == name else None
            for kind, period, shape in zip(
                replica["pattern"], replica["period"], replica["profiles"]
            )
        ]

    (((period, size), _),) = Counter(
        key for replica in replicas for key in keys(replica) if key
    ).most_common(1)
    stacks, speeds = [], []
    for replica in replicas:
        chosen = np.array([key == (period, size) for key in keys(replica)])
        if chosen.any():
            stacks.append(np.array([replica["profiles"][i] for i in np.flatnonzero(chosen)], float))
        steps = (
            chosen[1:] & chosen[:-1] & (np.diff(replica["m"]) == 0) & (np.diff(replica["n"]) == 0)
        )
        if steps.any():
            # The particles' flux tells how many whole periods the stripe went between samples.
            elapsed = np.diff(replica["t"])[steps]
            expected = elapsed * replica["drift"][chosen].mean() * (name == "band")
            surplus = (
                np.diff(replica["centre"])[steps] - expected + period / 2
            ) % period - period / 2
            speeds.append((expected + surplus) / elapsed)
    densities = [stack[:, 0] for stack in stacks]
    found = {"rho_gas": _extreme(densities, np.argmin), "rho_liq": _extreme(densities, np.argmax)}
    points = [
        [mean_of([stack[:, field, i] for stack in stacks]) for field in (0, 1)] for i in range(size)
    ]
    table = [[number for mean in pair for number in (mean.value, mean.error)] for pair in points]
    profile = np.column_stack([period * np.arange(size) / size, np.array(table, float)])
    return {**found, "speed": mean_of(speeds) if speeds else None}, profile


def _extreme(densities: list[Floats], locate: Any) -> Mean:
    """Over a twentieth of the period. Each half of the samples says where to look in the other,
    so that picking the extreme does not pick its noise."""
    size = densities[0].shape[1]
    offsets = np.arange(-(size // 40), size // 40 + 1)
    smoothed = [
        np.mean([np.roll(stack, offset, axis=1) for offset in offsets], axis=0)
        for stack in densities
    ]
    halves = [np.array_split(stack, 2) for stack in smoothed]
    early, late = (locate(sum(pair[which].sum(axis=0) for pair in halves)) for which in (0, 1))
    if max(map(len, densities)) == 1:
        late = early
    return mean_of([np.r_[first[:, late], second[:, early]] for first, second in halves])
