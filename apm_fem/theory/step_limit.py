"""How long a step of the paper's scheme may be."""

import math

from apm_fem.model.equations import Model


def largest_step(model: Model, density: float) -> float:
    """The dt at which the scheme fails for a homogeneous state of this total density.

    In a liquid K vanishes, so a lagged K advances the magnetisation explicitly, which is stable
    up to dt = 2 / |rate|. In an unstable gas the step's matrix is singular at dt = 1 / rate.
    """
    q, rates = model.q, [0.0]
    rates.append(q * model.coupling(density / q, density / q, density))
    branches = model.flips.ordered_magnetisations(density)
    if branches:
        nudged = branches[0] + 1e-30j  # a complex step differentiates to rounding error
        minority = density * (1 - nudged) / q
        slope = model.coupling(minority + density * nudged, minority, density).imag / 1e-30
        rates.append(q * abs(branches[0] * slope) / 2)
    return 1 / max(rates) if max(rates) > 0 else math.inf
