"""Whether a field that has stopped changing would also survive a disturbance."""

import numpy as np

from apm_fem.analysis.grid import Grid
from apm_fem.analysis.pattern import Pattern
from apm_fem.errors import InputError, NumericalError
from apm_fem.model.parameters import Model
from apm_fem.theory.dispersion import greatest_growth_rate

NO_GROWTH = 1e-9
_UNIFORM, _ROUNDING = 1e-3, 1e-6  # of the density


def growth_rate(model: Model, grid: Grid | None, pattern: Pattern, greatest_ripple: float) -> float:
    """Of the waves that the run cannot have shown, because a symmetric start stays symmetric.

    It is 0 if there are none, and NaN if it cannot be found.
    """
    density = float(pattern.means.sum())
    # A ripple that has not decayed is only the imprint of the mesh.
    has_recovered = greatest_ripple > 3 * pattern.ripple + _ROUNDING * density
    if grid is None or not grid.region.is_torus:
        # Walls disturb whatever does not run along them.
        runs_along = pattern.name is not None and pattern.profile.between_walls
        return np.nan if runs_along and not has_recovered else 0.0
    if np.linalg.norm(pattern.deviations) < _UNIFORM * density:
        return _of_uniform_state(model, grid, pattern)
    if pattern.is_stripe and not has_recovered:
        return _of_straight_stripe(model, grid, pattern)
    return 0.0


def doubt(pattern: Pattern, rate: float) -> str | None:
    start = f"The {pattern.name} has stopped changing, but nothing has disturbed it"
    if np.isnan(rate):
        return f"{start}, so it may be unstable. Disturb it with --seed."
    if rate > NO_GROWTH:
        return (
            f"{start}, and it is unstable: a wave grows at the rate {rate:.2g}. So it does not "
            "count as steady. Disturb it with --seed."
        )
    return None


def _of_uniform_state(model: Model, grid: Grid, pattern: Pattern) -> float:
    """Over the waves that fit the torus and the mesh."""
    first, second = (np.unique(np.geomspace(1, max(n // 2, 1), 24).round()) for n in grid.shape)
    windings = np.stack(np.meshgrid(np.r_[0, first], np.r_[-second, 0, second]), axis=-1)
    wavevectors = 2 * np.pi * windings @ np.linalg.inv(grid.region.periods).T
    return greatest_growth_rate(model, pattern.means, wavevectors)


def _of_straight_stripe(model: Model, grid: Grid, pattern: Pattern) -> float:
    """Against undulations. NaN if the stationary stripe cannot be solved for."""
    from apm_fem.fem.stripes.continuation import find_stripe
    from apm_fem.fem.stripes.undulations import fastest_undulation

    period = pattern.profile.period
    try:
        stripe = find_stripe(model, str(pattern.name), period, float(pattern.means.sum()))
        return fastest_undulation(stripe, grid.region.area / period)[0]
    except (InputError, NumericalError):
        return np.nan
