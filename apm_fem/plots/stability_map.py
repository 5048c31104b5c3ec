"""Where the gas and the liquid of any model are unstable, by testing a grid of parameters."""

import dataclasses
import math
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model
from apm_fem.plots.style import parameter_text
from apm_fem.theory.balance import balance_of
from apm_fem.theory.existence import DoesNotExist
from apm_fem.theory.fields import has_field
from apm_fem.theory.homogeneous import finite_jacobian, state_densities
from apm_fem.theory.long_waves import long_wave_growth
from apm_fem.theory.spinodals import DIRECTIONS, unstable_liquid_ranges


def has_plain_liquid(model: Model) -> bool:
    """Whether it is unstable only from its onset to a spinodal, so that two curves say it all."""
    if has_field(model) or hopping_of(model):
        return False
    try:
        unstable = [pair for way in DIRECTIONS for pair in unstable_liquid_ranges(model, way)]
    except DoesNotExist:
        return False
    onset, end = balance_of(model).ordered_ranges[0]
    return onset > 0 and end == math.inf and not any(low for low, _ in unstable)


def shown_densities(model: Model, rho0: float) -> Floats:
    """Past `rho0` and the folds of the law, where they lie closer together."""
    balance, hopping = balance_of(model), hopping_of(model)
    folds = [edge for pair in balance.ordered_ranges for edge in pair if 0 < edge < math.inf]
    reaches = [1.3 * rho0, *(1.2 * fold for fold in folds)]
    if folds:
        ordering = balance.unstable_gas_ranges or [(math.inf, math.inf)]
        reaches += [2.5 * folds[0], 1.3 * min(ordering[0][0], 4 * folds[0])]
    if hopping and not folds:
        reaches.append(5 / hopping.constant)
    top = min(max(reaches), (model.max_occupancy or math.inf) * (1 - 1e-9), balance.densities[-1])
    offsets = np.geomspace(1e-8, 0.05, 20)
    near_folds = np.outer([] if has_field(model) else folds, 1 + np.r_[-offsets, offsets])
    totals = np.union1d(np.linspace(0, top, 151 if has_field(model) else 301)[1:], near_folds)
    return totals[totals <= top]


@lru_cache(maxsize=3)
def states_along(model: Model, rho0: float, phase: str) -> Floats:
    """A row for each of `shown_densities`, NaN where the state does not exist."""
    totals = shown_densities(model, rho0)
    states = np.full((len(totals), model.q), np.nan)
    for row, total in enumerate(totals.tolist()):
        with suppress(DoesNotExist):
            densities = state_densities(model, total, phase)
            finite_jacobian(model, densities)
            states[row] = densities
    return states


def draw_stability_map(axes: Any, model: Model, rho0: float) -> None:
    """Against the velocity if that is given, and else against epsilon."""
    name, symbol, top = "epsilon", r"$\epsilon$", model.q - 1.0
    if model.velocity:
        name, symbol, top = "velocity", "$v$", 2 * model.velocity
    totals, heights = shown_densities(model, rho0), np.linspace(0, top, 61)
    changes: list[dict[str, Any]] = [{name: height} for height in heights.tolist()]
    models = [dataclasses.replace(model, **change) for change in changes]

    def growth(phase: str) -> Floats:
        states = states_along(model, rho0, phase)
        exists, rates = ~np.isnan(states[:, 0]), np.full((len(models), len(totals), 2), np.nan)
        rates[:, exists] = [long_wave_growth(one, states[exists]) for one in models]
        return rates

    gas, liquid = growth("gas"), growth("liquid")
    for rates, label, colour, hatch in [
        (np.where(np.isnan(liquid[..., 0]), 1.0, -1.0), "no liquid", "0.85", None),
        (liquid[..., 0], "liquid unstable along", "#1f77b44d", None),
        (liquid[..., 1], "liquid unstable across", "#d627284d", None),
        (gas.max(axis=-1), "gas unstable", "none", "//"),
    ]:
        if (rates > 0).any():
            axes.contourf(totals, heights, rates, [0, 1e300], colors=[colour], hatches=[hatch])
            axes.fill_between([], [], label=label, facecolor=colour, hatch=hatch, linewidth=0)
    axes.plot(rho0, getattr(model, name), "k*", label="these parameters")
    axes.set(xlabel=r"$\rho_0$", ylabel=symbol, xlim=(0, totals[-1]), ylim=(0, top))
    axes.legend(loc="lower right", fontsize=8, framealpha=0.95)
    axes.set_title("Long waves at " + parameter_text(vars(model), "q", "beta"), fontsize=10)
