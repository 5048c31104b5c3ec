"""How long a step of the paper's scheme may be."""

import math

from apm_fem.model.parameters import Model


def largest_step(model: Model, density: float) -> float:
    """The dt at which the scheme fails for a homogeneous state of this total density.

    In a liquid K vanishes, so a lagged K advances the magnetisation explicitly, which is stable
    up to dt = 2 / |rate|. In an unstable gas the step's matrix is singular at dt = 1 / rate.
    """
    flips, rates = model.flips, [0.0]
    rates.append(flips.balance(0.0, density))
    if branches := flips.ordered_magnetisations(density):
        rates.append(abs(branches[0] * flips.slope(branches[0])) / 2)
    fastest = model.q * model.gamma * max(rates)
    return 1 / fastest if fastest > 0 else math.inf
