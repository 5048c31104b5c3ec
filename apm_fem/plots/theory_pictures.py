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
from apm_fem.model.parameters import Model
from apm_fem.plots.style import new_figure, parameter_text, save
from apm_fem.storage.claim import require_writable
from apm_fem.theory.dispersion import growth_rates
from apm_fem.theory.existence import or_none
from apm_fem.theory.homogeneous import decays, liquid_magnetisation, state_densities


def plot_theory(model: Model, rho0: float, out: str | os.PathLike[str]) -> list[Path]:
    """Draw the branches, the stability diagram, epsilon_*(T) and the growth rates into `out`."""
    require_writable(Path(out))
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
        paths.append(save(figure, Path(out, f"{name}.png")))
    return paths


def or_nan(function: Callable[..., Any], *arguments: Any) -> float:
    """NaN, which leaves a gap in a curve, if the value does not exist."""
    value = or_none(function, *arguments)
    return np.nan if value is None else value


def curve(function: Callable[[float], Any], arguments: Iterable[float]) -> Floats:
    return np.array([or_nan(function, float(argument)) for argument in arguments])


def draw_branches(axes: Any, model: Model, rho0: float) -> None:
    onset, spinodal = or_nan(theory.rho_star, model), or_nan(theory.gas_spinodal, model)
    top = np.nanmax([1.3 * rho0, 2.5 * onset, 1.3 * min(spinodal, 4 * onset)])
    near_fold = onset * (1 + np.geomspace(1e-8, 0.05, 40)) if onset > 0 else np.zeros(0)
    densities = np.union1d(np.linspace(0, top, 301)[1:], near_fold)
    for phase, colour in [("gas", "C0"), ("liquid", "C3"), ("lower", "C1")]:

        def stable(rho: float, phase: str = phase) -> bool:
            return decays(model.flip_jacobian(state_densities(model, rho, phase)))

        def branch(rho: float, phase: str = phase) -> float:
            return theory.magnetisation(model, rho, phase)

        M = curve(branch, densities)
        axes.plot(densities, M, "--", color=colour, linewidth=1)
        label = {"lower": "lower ordered branch"}.get(phase, phase)
        axes.plot(
            densities, np.where(curve(stable, densities) == 1, M, np.nan), color=colour, label=label
        )
    axes.set(xlabel=r"$\rho_0$", ylabel=r"$M = m / \rho_0$", xlim=(0, top))
    axes.legend(title="dashed: unstable", fontsize=8, title_fontsize=8)
    axes.set_title(parameter_text(vars(model), "q", "beta"), fontsize=10)


def spinodal_curves(models: list[Model]) -> tuple[Floats, Floats]:
    """Parallel and perpendicular. Infinity stands for a liquid that is unstable at any density."""

    def spinodal(model: Model, direction: str) -> float:
        try:
            onset = theory.rho_star(model)
        except theory.DoesNotExist:
            return np.nan
        try:
            return theory.liquid_spinodal(model, direction)
        except theory.DoesNotExist:
            growth = getattr(theory, f"lambda_{direction}")
            return onset if or_nan(growth, model, 1e6 * (1 + onset)) <= 0 else np.inf

    along, across = (
        np.array([spinodal(model, way) for model in models]) for way in ("parallel", "perp")
    )
    return along, across


def draw_stability(axes: Any, model: Model, rho0: float) -> None:
    onset = theory.rho_star(model)
    if onset == 0:
        raise theory.DoesNotExist("at r = 0 stability does not depend on the density")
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
    temperatures = np.linspace(max(0.3 * critical, 0.72 * model.J), 0.999 * critical, 50)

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
    axes.set_title(f"{phase}: " + parameter_text(vars(model) | {"rho0": rho0}), fontsize=10)
