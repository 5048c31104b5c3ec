"""The numbers of one row of a run's time series."""

from typing import Any

import numpy as np

from apm_fem.analysis.pattern import Pattern
from apm_fem.arrays import Floats
from apm_fem.model.parameters import magnetisations, polarisation


def bulk_observables(densities: Floats, weights: Floats, comm: Any) -> dict[str, Any]:
    """Extremes and exact means of a nodal field, of which each rank has a part."""
    total = densities @ np.ones(densities.shape[1])
    own = weights @ densities, weights.sum(), total.min(initial=np.inf), total.max(initial=-np.inf)
    masses, areas, least, greatest = zip(*comm.allgather(own))
    means = sum(masses) / sum(areas)
    along_x, along_y = polarisation(means)
    return {
        "rho_min": float(min(least)),
        "rho_max": float(max(greatest)),
        "rho_mean": float(means.sum()),
        "mass": float(np.sum(masses)),
        **{f"m_{s}": float(m) for s, m in enumerate(magnetisations(means), 1)},
        "polarisation_x": float(along_x),
        "polarisation_y": float(along_y),
    }


def stripe_observables(pattern: Pattern, speed: float | None, smooth: bool) -> dict[str, Any]:
    """`speed` is along the profile's normal. A `smooth` profile has extremes between its points."""
    row: dict[str, Any] = {"pattern": pattern.name, "state": pattern.state}
    if not pattern.is_stripe:
        return row | dict.fromkeys(["rho_gas", "rho_liq", "speed"])
    if pattern.profile.between_walls:
        return row | _lane_in_a_channel(pattern)
    total = refined(pattern.profile.total) if smooth else pattern.profile.total
    return row | {
        "rho_gas": float(total.min()),
        "rho_liq": float(total.max()),
        "speed": None if speed is None else pattern.forward * speed,
    }


def _lane_in_a_channel(pattern: Pattern) -> dict[str, Any]:
    """The greatest density may be that of a wall layer, so the liquid is where order peaks."""
    profile = pattern.profile
    order = magnetisations(profile.densities)[:, (pattern.state or 1) - 1]
    gas, liquid = profile.total.min(), profile.total[order.argmax()]
    return {"rho_gas": float(gas), "rho_liq": float(liquid), "speed": None}


def refined(periodic: Floats, factor: int = 64) -> Floats:
    """The trigonometric interpolant on a finer grid."""
    spectrum = np.fft.rfft(periodic)
    if len(periodic) % 2 == 0:
        spectrum[-1] /= 2
    return factor * np.fft.irfft(spectrum, factor * len(periodic))
