"""Pictures of the lattice beside the equations."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import NullFormatter

from apm_fem.plots.style import DENSITY_COLOURS, band, new_figure, parameter_text, save

Result = Mapping[str, Any]
_SYMBOLS = {"rho_gas": r"$\rho_\mathrm{gas}$", "rho_liq": r"$\rho_\mathrm{liq}$", "speed": "speed"}
_POINTS: dict[str, Any] = {"marker": "o", "markersize": 4, "capsize": 2, "linewidth": 1}


def draw_comparison(
    result: Result, curves: list[dict[str, Any]], case: dict[str, Any], path: Path
) -> None:
    figure, (density, order, series, gap) = new_figure(2, 2, size=(4.8, 3.5))
    table, state = _columns(result["differences"]), case["state"]
    times = table["t"]
    if "maps" in curves[-1]:
        _draw_maps(figure, [density, order], times[-1], *curves[-1]["maps"])
    else:
        for colour, index in enumerate(sorted({0, len(times) // 3, len(times) - 1})):
            shown, label = curves[index], f"$t = {times[index]:g}$"
            for field, axes in enumerate((density, order)):
                mean, error = shown["lattice"][field], shown["errors"][field]
                band(axes, shown["positions"], mean, 2 * error, f"C{colour}", label)
                axes.plot(shown["positions"], shown["equations"][field], "k--", linewidth=1)
        position = f"${result['axis']}$" + ", stripes aligned" * result["aligned"]
        density.set(xlabel=position, ylabel=r"$\rho / \rho_0$")
        order.set(xlabel=position, ylabel=rf"$m_{state} / \rho_0$")
        _legend_above(density)
    label = "lattice, two standard errors"
    band(series, times, table["m_lattice"], 2 * table["m_lattice_error"], "C3", label)
    series.plot(times, table["m_equations"], "k--", linewidth=1, label="equations")
    series.set(xlabel="$t$", ylabel=rf"mean $m_{state} / \rho_0$")
    distances, errors = 100 * table["distance"], 200 * table["distance_error"]
    band(gap, times, distances, errors, "C3", "with two standard errors")
    gap.axhline(100 * result["tolerance"], color="k", linestyle=":", label="tolerance")
    gap.set(xlabel="$t$", ylabel=f"distance of the {result['distance_of']} (%)", ylim=(0, None))
    for axes in (series, gap):
        _legend_above(axes)
    figure.suptitle(_title(result, case), fontsize=10)
    save(figure, path)


def draw_distances(result: Result, case: dict[str, Any], path: Path) -> None:
    figure, (axes,) = new_figure()
    table = _columns(result["scan"])
    gammas = table["gamma"]
    for name, label in [("distance", "over all times"), ("final_distance", "at the end")]:
        axes.errorbar(
            gammas, 100 * table[name], 200 * table[f"{name}_error"], label=label, **_POINTS
        )
    axes.axhline(100 * result["tolerance"], color="k", linestyle=":", label="tolerance")
    axes.set(xscale="log", xlabel=r"$\gamma$", ylabel="distance (%), two standard errors")
    axes.set_ylim(0, None)
    axes.set_xticks(gammas, [f"{gamma:g}" for gamma in gammas])
    axes.xaxis.set_minor_formatter(NullFormatter())
    _legend_above(axes)
    figure.suptitle(_title(result, case), fontsize=10)
    save(figure, path)


def draw_bands(result: Result, limits: Mapping[str, Any], case: dict[str, Any], path: Path) -> None:
    figure, panels = new_figure(1, 3, size=(3.4, 3.4))
    table, tolerance = _columns(result["scan"]), 100 * result["tolerance"]
    gammas = table["gamma"]
    for axes, (name, symbol) in zip(panels, _SYMBOLS.items()):
        axes.axhspan(-tolerance, tolerance, color="0.92", label="tolerance")
        axes.axhline(0, color="k", linewidth=0.6)
        values, errors = (
            100 * table[key] / table[f"{name}_stripe"] for key in (name, f"{name}_error")
        )
        axes.errorbar(gammas, values - 100, errors, linestyle="", label="lattice", **_POINTS)
        if limit := limits.get(name):
            fine = np.linspace(0, gammas.max(), 100)
            axes.plot(fine, 100 * limit.at(fine), "C3", linewidth=1)
            axes.errorbar(0, 100 * limit.value, 100 * limit.error, c="C3", label="limit", **_POINTS)
        axes.set(xlabel=r"$\gamma$", ylabel=f"{symbol}: lattice / equations $-$ 1 (%)")
    _legend_above(panels[1])
    figure.suptitle(_title(result, case) + " (bars: one standard error)", fontsize=10)
    save(figure, path)


def _draw_maps(figure: Any, panels: list[Any], t: float, sites: Any, *totals: Any) -> None:
    colours = {"cmap": DENSITY_COLOURS, "vmin": totals[0].min(), "vmax": totals[0].max()}
    for axes, total, name in zip(panels, totals, ["equations", "mean of the lattices"]):
        image = axes.tripcolor(*sites.points.T, sites.triangles, total[sites.unknown], **colours)
        axes.set(xlabel="$x$", ylabel="$y$", aspect="equal")
        axes.set_title(f"{name}, $t = {t:g}$", fontsize=9)
    figure.colorbar(image, ax=panels[1], label=r"$\rho$", extend="both")


def _columns(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Those of numbers, with NaN for what is missing."""
    names = [name for name, value in rows[0].items() if not isinstance(value, str)]
    return {name: np.array([row[name] for row in rows], float) for name in names}


def _legend_above(axes: Any) -> None:
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncol=3, fontsize=8, frameon=False)


def _title(result: Result, case: dict[str, Any]) -> str:
    shown = parameter_text(case, "q", "beta", "rho0")
    if "gammas" not in case:
        shown += rf", {parameter_text(case, 'epsilon')}, $\gamma = {case['gamma']:g}$"
    return f"{shown}, {result['equations']['flip_law']} law: {result['verdict']}"
