"""A stationary stripe, and phase diagrams."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from apm_fem.arrays import Floats
from apm_fem.plots.style import STRIPE_COLOURS, new_figure, parameter_text, save


def draw_stripe(
    positions: Floats, total: Floats, order: Floats, case: dict[str, Any], path: Path
) -> None:
    figure, (axes,) = new_figure()
    axes.plot(positions, total, label=r"density $\rho$")
    axes.plot(positions, order, "--", label="magnetisation $m_1$")
    axes.set(xlabel="$x - ct$" if case["kind"] == "band" else "$y$")
    axes.set_title(f"{case['kind']}: {parameter_text(case)}", fontsize=10)
    axes.legend()
    save(figure, path)


def draw_phase_diagram(result: Mapping[str, Any], case: dict[str, Any], path: Path) -> None:
    figure, (axes,) = new_figure(size=(5.6, 4.4))
    draw_phase_panel(axes, result, case)
    save(figure, path)
    save(figure, path.with_suffix(".pdf"))


def draw_phase_panel(axes: Any, result: Mapping[str, Any], case: dict[str, Any]) -> None:
    plane = result["plane"]
    draw_phase_curves(axes, result, case)
    for place, word in [((0.03, 0.5 + 0.35 * (plane == "T")), "gas"), ((0.85, 0.5), "liquid")]:
        axes.text(*place, word, transform=axes.transAxes, style="italic")
    axes.legend(loc="lower right", fontsize=8, framealpha=0.95)
    axes.set_title(parameter_text(case, "q", "epsilon" if plane == "T" else "beta"), fontsize=10)


def label_plane(axes: Any, plane: str) -> None:
    axes.set(xlabel=r"$\rho_0$", ylabel="$T$" if plane == "T" else r"$\epsilon$")
    if plane == "T":
        axes.set_xscale("log")
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)),
            major_formatter=FormatStrFormatter("%g"),
            minor_formatter=NullFormatter(),
        )


def draw_phase_curves(axes: Any, result: Mapping[str, Any], case: dict[str, Any]) -> None:
    """Binodals are solid and their region shaded where the stripe is stable, and thin elsewhere."""
    plane, rows = result["plane"], result["points"]
    table = {
        name: np.array([row[name] for row in rows], float) for name in rows[0] if name != "stable"
    }
    y, densities = table[plane], []
    for kind, colour in STRIPE_COLOURS.items():
        # At epsilon = 0 both binodals close on the standing front.
        closed = (y == 0) & (plane == "epsilon" and not case.get("velocity"))
        edges = [
            np.where(closed, table["rho_front"], table[f"{kind}_{side}"]) for side in ("gas", "liq")
        ]
        rates, thresholds = table[f"{kind}_growth_rate"], result[f"{kind}_thresholds"]
        is_stable = np.where(closed, np.roll(rates, -1), rates) < 0
        order = np.argsort(np.r_[y, thresholds], kind="stable")
        heights = np.r_[y, thresholds][order]
        stable = np.r_[is_stable, np.ones(len(thresholds), bool)][order]
        gas, liquid = (np.r_[edge, np.interp(thresholds, y, edge)][order] for edge in edges)
        tint = {"color": colour, "alpha": 0.22, "linewidth": 0, "label": f"stable {kind}s"}
        axes.fill_betweenx(heights, gas, liquid, stable, **tint)
        for edge, label in [(gas, f"unstable {kind}s"), (liquid, None)]:
            axes.plot(edge, heights, color=colour, linewidth=0.6, alpha=0.7, label=label)
            axes.plot(np.where(stable, edge, np.nan), heights, color=colour, linewidth=1.8)
        densities += [*gas[stable], *liquid[stable]]
    if any(row["stable"] == "both" for row in rows):
        axes.fill_between([], [], color="#c7c3b8", linewidth=0, label="both")  # the tints overlaid
    liquid_spinodal = np.fmax(table["phi_liq_parallel"], table["phi_liq_perp"])
    axes.plot(liquid_spinodal, y, "--", color="0.35", linewidth=0.9, label="liquid spinodal")
    axes.plot(table["phi_gas"], y, "-.", color="0.35", linewidth=0.9, label="gas spinodal")
    axes.plot(table["rho_star"], y, ":", color="k", linewidth=1, label=r"$\rho_*$")
    if plane == "T":
        axes.plot(
            table["rho_front"], y, color="k", linewidth=0.6, label=r"transition at $\epsilon = 0$"
        )
    label_plane(axes, plane)
    axes.set_ylim(y[0], y[-1])
    known = np.array(densities)[np.isfinite(densities)]
    if len(known):
        axes.set_xlim(0.7 * known.min(), 1.15 * known.max())
