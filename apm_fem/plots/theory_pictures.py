"""Pictures of the homogeneous states and their stability."""

import dataclasses
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import TwoSlopeNorm

from apm_fem import theory
from apm_fem.arrays import Floats
from apm_fem.cases.kinds import PATH
from apm_fem.errors import InputError
from apm_fem.model.flips import CubicFlips, PoissonFlips
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model, magnetisations
from apm_fem.plots.stability_map import (
    draw_stability_map,
    has_plain_liquid,
    shown_densities,
    states_along,
)
from apm_fem.plots.style import new_figure, parameter_text, save
from apm_fem.storage.claim import require_writable
from apm_fem.theory.balance import balance_of
from apm_fem.theory.dispersion import growth_rates
from apm_fem.theory.existence import or_none
from apm_fem.theory.fields import has_field, uniform_rates
from apm_fem.theory.homogeneous import liquid_magnetisation, state_densities
from apm_fem.theory.long_waves import long_wave_growth
from apm_fem.theory.spinodals import unstable_liquid_ranges


def plot_theory(model: Model, rho0: float, out: str | os.PathLike[str]) -> list[Path]:
    """Draw the branches, the stability diagram, epsilon_*(T) and the growth rates into `out`."""
    folder = PATH.convert(out)
    require_writable(folder)
    drawers = {
        "branches": draw_branches,
        "stability": draw_stability,
        "epsilon_star": draw_epsilon_star,
        "growth_rate": draw_growth_rates,
    }
    paths = []
    for name, draw in drawers.items():
        figure, (axes,) = new_figure()
        try:
            draw(axes, model, rho0)
        except theory.DoesNotExist as reason:
            axes.text(0.5, 0.5, f"Nothing to draw: {reason}.", ha="center", wrap=True)
            axes.set_axis_off()
        paths.append(save(figure, folder / f"{name}.png"))
    return paths


def or_nan(function: Callable[..., Any], *arguments: Any) -> float:
    """NaN, which leaves a gap in a curve, if the value does not exist or the law refuses."""
    try:
        return float(function(*arguments))
    except (theory.DoesNotExist, InputError):
        return np.nan


def curve(function: Callable[[float], Any], arguments: Iterable[float]) -> Floats:
    return np.array([or_nan(function, float(argument)) for argument in arguments])


def draw_branches(axes: Any, model: Model, rho0: float) -> None:
    totals = shown_densities(model, rho0)
    drawn = []
    for phase, colour in [("gas", "C0"), ("liquid", "C3"), ("lower", "C1")]:
        states = states_along(model, rho0, phase)
        M = magnetisations(states)[:, 0] / totals
        drawn.append(M.copy())
        M[1:][np.abs(np.diff(M)) > 0.15] = np.nan  # a jump to another branch
        if np.isnan(M).all():
            continue
        with np.errstate(all="ignore"):
            stable = uniform_rates(model.flip_jacobian(np.nan_to_num(states))).max(axis=1) < -1e-14
        if phase == "gas" and hopping_of(model):
            stable[stable] = long_wave_growth(model, states[stable]).max(axis=1) <= 0
        axes.plot(totals, M, "--", color=colour, linewidth=1)
        label = {"lower": "lower ordered branch"}.get(phase, phase)
        axes.plot(totals, np.where(stable, M, np.nan), color=colour, label=label)
    if not has_field(model):
        rows, M, _ = balance_of(model).ordered(totals)
        others = ~np.isclose(M, np.array(drawn)[:, rows]).any(axis=0)
        if others.any():
            axes.plot(totals[rows][others], M[others], "k.", markersize=1.5, label="other branches")
    axes.set(xlabel=r"$\rho_0$", ylabel=r"$M = m / \rho_0$", xlim=(0, totals[-1]))
    axes.legend(title="dashed: unstable", fontsize=8, title_fontsize=8)
    axes.set_title(parameter_text(vars(model), "q", "beta"), fontsize=10)


def spinodal_curves(models: list[Model]) -> tuple[Floats, Floats]:
    """Parallel and perpendicular. Infinity stands for a liquid that is unstable at any density."""

    def spinodal(model: Model, direction: str) -> float:
        try:
            ranges = unstable_liquid_ranges(model, direction)
        except theory.DoesNotExist:
            return np.inf if or_none(theory.rho_star, model) else np.nan
        return ranges[-1][1] if ranges else theory.rho_star(model)

    along, across = (
        np.array([spinodal(model, way) for model in models]) for way in ("parallel", "perp")
    )
    return along, across


def draw_stability(axes: Any, model: Model, rho0: float) -> None:
    if not has_plain_liquid(model):
        draw_stability_map(axes, model, rho0)
        return
    onset = theory.rho_star(model)
    epsilons = np.linspace(0, model.q - 1, 61)
    along, across = spinodal_curves([dataclasses.replace(model, epsilon=e) for e in epsilons])
    finite = np.r_[along, across, 1.05 * onset]
    right = min(finite[np.isfinite(finite)].max(), 3 * onset)
    left, right = onset - 0.25 * (right - onset), right + 0.15 * (right - onset)
    axes.axvspan(left, onset, color="0.85", label="no liquid")
    for edge, colour, way in [(along, "C0", "along"), (across, "C3", "across")]:
        shown = np.minimum(edge, 2 * right)
        axes.fill_betweenx(epsilons, onset, shown, color=colour, alpha=0.25, linewidth=0)
        axes.plot(edge, epsilons, color=colour, label=f"unstable {way} the motion")
    crossing = or_nan(theory.epsilon_star, model)
    if np.isfinite(crossing):
        axes.axhline(crossing, color="k", linestyle=":", label=rf"$\epsilon_* = {crossing:.4f}$")
    if left < rho0 < right:
        axes.plot(rho0, model.epsilon, "k*", label="these parameters")
    axes.set(xlabel=r"$\rho_0$", ylabel=r"$\epsilon$", xlim=(left, right), ylim=(0, model.q - 1))
    axes.legend(loc="lower right", fontsize=8)
    axes.set_title("The liquid at " + parameter_text(vars(model), "q", "beta"), fontsize=10)


def draw_epsilon_star(axes: Any, model: Model, _: float) -> None:
    critical = theory.critical_temperature(model)
    if not critical:
        raise theory.DoesNotExist("at J = 0 there is no liquid")
    # The paper's law ends at T = 2 J / 3, and the poisson law takes a table for each temperature.
    coldest = 0.72 * model.J if isinstance(model.flips, CubicFlips) else 0
    count = 8 if isinstance(model.flips, PoissonFlips) else 50
    temperatures = np.linspace(max(0.3 * critical, coldest), 0.999 * critical, count)

    def at(T: float) -> Model:
        return dataclasses.replace(model, beta=1 / T)

    exact = curve(lambda T: theory.epsilon_star(at(T)), temperatures)
    if np.isnan(exact).all():
        raise theory.DoesNotExist("the liquid spinodals do not cross at any temperature")
    axes.plot(temperatures, exact, "k", label="exact")
    for index, (style, label) in enumerate([("--", "order $M_1^2$"), (":", "linear in $T_c - T$")]):

        def expansion(T: float, index: int = index) -> float:
            return theory.epsilon_star_expansions(at(T))[index]

        values = curve(expansion, temperatures)
        if np.isfinite(values).any():
            # The quadratic form has a pole at low temperature.
            in_range = np.logical_and.accumulate(values[::-1] > 0)[::-1]
            axes.plot(temperatures[in_range], values[in_range], style, label=label)
    for place, word in [((0.2, 0.85), "lanes"), ((0.75, 0.4), "bands")]:
        axes.text(*place, word, transform=axes.transAxes)
    axes.set(xlabel="$T$", ylabel=r"$\epsilon_*$", ylim=(0, model.q - 1))
    axes.legend(loc="lower right", fontsize=8)
    axes.set_title(f"$q = {model.q}$, $T_c = {critical:.4f}$", fontsize=10)


def draw_growth_rates(axes: Any, model: Model, rho0: float) -> None:
    phase = "liquid" if liquid_magnetisation(model, rho0) else "gas"
    fastest = or_nan(lambda: theory.fastest_mode(model, rho0, phase).wavenumber)
    k = np.linspace(-1, 1, 121 if model.q <= 8 else 41) * (2.5 * fastest if fastest > 0 else 1.0)
    rates = growth_rates(
        model, state_densities(model, rho0, phase), np.stack(np.meshgrid(k, k), -1)
    )
    unstable, low = rates.max() > 1e-12, min(rates.min(), -1e-12)
    scale = TwoSlopeNorm(0, low, rates.max() if unstable else -low)
    image = axes.pcolormesh(k, k, rates, cmap="RdBu_r", norm=scale, shading="gouraud")
    if unstable and rates.min() < 0:
        axes.contour(k, k, rates, [1e-12], colors="k", linewidths=0.7)
    axes.figure.colorbar(
        image,
        ax=axes,
        label="greatest growth rate",
        ticks=[low, low / 2, 0, *[rates.max() / 2, rates.max()] * bool(unstable)],
        format="%.2g",
    )
    axes.set(xlabel="$k_x$", ylabel="$k_y$", aspect="equal")
    parameters = parameter_text(vars(model) | {"rho0": rho0}, "q", "beta", "epsilon", "rho0")
    axes.set_title(f"{phase}: {parameters}", fontsize=10)
