"""This module computes the numbers in one row of a run's time series."""

from typing import Any

import numpy as np

from apm_fem.analysis.pattern import Pattern
from apm_fem.analysis.stripe_profile import StripeProfile
from apm_fem.arrays import Floats
from apm_fem.model.parameters import magnetisations, polarisation


def bulk_observables(densities: Floats, weights: Floats, comm: Any) -> dict[str, Any]:
    """Return the extremes and the exact means of the densities over all ranks.

    `densities` (nodes, q) and the quadrature `weights` (nodes,) are this rank's part.
    """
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
    """Return the pattern's name and state and, for a stripe, its two densities and its speed.

    `speed` is along the profile's normal. A `smooth` profile has its extremes between its points.
    """
    row: dict[str, Any] = {"pattern": pattern.name, "state": pattern.state}
    if not pattern.is_stripe:
        return row | dict.fromkeys(["rho_gas", "rho_liq", "speed"])
    profile = pattern.profile
    if profile.between_walls:
        order = magnetisations(profile.densities)[:, (pattern.state or 1) - 1]
        stripe, speed = StripeProfile(profile.total, order, wall_layers=True), None
    else:
        stripe = StripeProfile(profile.total, fourier=smooth)
    row["rho_gas"], row["rho_liq"] = stripe.extremes
    return row | {"speed": None if speed is None else pattern.forward * speed}
