"""Pictures of the studies of the lattice."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.plots.stripe_pictures import draw_phase_curves, label_plane
from apm_fem.plots.style import STRIPE_COLOURS, new_figure, parameter_text, save

_BINODAL_MARKERS = {"band": "s", "lane": "o"}
_FAILURE_MARKERS = {"died": "X", "changed kind": "P", "not equilibrated": "^", "no plateau": "v"}


def draw_transition(result: Mapping[str, Any], case: dict[str, Any], path: Path) -> None:
    figure, panels = new_figure(1, 3, size=(3.9, 3.5))
    draw_transition_panels(panels, result)
    figure.suptitle(parameter_text(case, "q", "beta", "epsilon"), fontsize=10)
    save(figure, path)


def draw_transition_panels(panels: list[Any], result: Mapping[str, Any]) -> None:
    labels = {"m_max": r"$m_{\max}$", "binder": "$U_4$", "susceptibility": r"$\chi$"}
    for axes, (name, label) in zip(panels, labels.items()):
        for size in sorted({row["L"] for row in result["points"]}):
            rows = [row for row in result["points"] if row["L"] == size]
            x, y, errors = (
                np.array([row[key] for row in rows], float)
                for key in ("rho0", name, f"{name}_error")
            )
            line, *_ = axes.errorbar(
                x, y, errors, marker="o", markersize=3, linewidth=1, label=f"$L = {size}$"
            )
            doubted = np.array([not row["equilibrated"] for row in rows])
            hollow = {"facecolors": "white", "edgecolors": line.get_color(), "zorder": 3}
            axes.scatter(x[doubted], y[doubted], 16, **hollow)
        if not all(row["equilibrated"] for row in result["points"]):
            axes.scatter([], [], 16, facecolors="white", edgecolors="k", label="not equilibrated")
        if found := result["rho_transition"]:
            text = rf"$\rho_* = {found:.3f} \pm {result['rho_transition_error']:.3f}$"
            axes.axvline(found, color="k", linestyle=":", label=text)
        axes.set(xlabel=r"$\rho_0$", ylabel=label)
    panels[0].legend(fontsize=8)


def draw_lattice_diagram(result: Mapping[str, Any], case: dict[str, Any], path: Path) -> None:
    figure, (axes, aside) = new_figure(1, 2, size=(4.3, 4.6), width_ratios=(2, 1))
    aside.set_axis_off()
    plane, equations = result["plane"], result["equations"]
    heights = [row[plane] for row in result["points"]]
    densities = [x for kind in result["kinds"] for x in _draw_lattice(axes, result, kind)]
    own, labels = axes.get_legend_handles_labels()
    style = {"fontsize": 8, "title_fontsize": 9, "frameon": False, "alignment": "left"}
    title = "lattice" if equations else "lattice (the equations are not drawn)"
    legend = aside.legend(own, labels, title=title, loc="upper left", **style)
    if equations:
        aside.add_artist(legend)  # or the second would replace it
        draw_phase_curves(axes, equations, {})
        axes.plot([], [], color="0.5", linewidth=0.6, label="binodals of unstable stripes")
        entries = [entry for entry in zip(*axes.get_legend_handles_labels()) if entry[0] not in own]
        law = equations["flip_law"].rpartition(":")[2].replace("$", "")
        title = rf"equations: {law} law, $\gamma = {equations['gamma']:.3g}$"
        aside.legend(*zip(*entries), title=title, loc="lower left", **style)
        heights += axes.get_ylim()
        sides = [f"{kind}_{side}" for kind in STRIPE_COLOURS for side in ("gas", "liq")]
        densities += [row[side] for row in equations["points"] for side in sides if row[side]]
    label_plane(axes, plane)
    margin = 0.03 * np.ptp(heights)
    axes.set_ylim(min(heights) - margin, max(heights) + margin)
    if densities:
        axes.set_xlim(0.8 * min(densities) * (plane == "T"), 1.08 * max(densities))
    shown = {name: x for name, x in case.items() if name not in (plane, "flip_law", "velocity")}
    axes.set_title(parameter_text(shown | {"beta": None} if plane == "T" else shown), fontsize=10)
    save(figure, path)
    save(figure, path.with_suffix(".pdf"))


def _draw_lattice(axes: Any, result: Mapping[str, Any], kind: str) -> list[float]:
    """A stripe without binodals is marked at its mean density. Return the densities drawn."""

    def column(name: str) -> Any:
        return np.array([row[f"{kind}_{name}"] for row in result["points"]], float)

    y, colour = np.array([row[result["plane"]] for row in result["points"]]), STRIPE_COLOURS[kind]
    statuses = np.array([row[f"{kind}_status"] for row in result["points"]])
    style = {"color": colour, "marker": _BINODAL_MARKERS[kind], "markersize": 4.5, "zorder": 4}
    style |= {"markeredgecolor": "k", "markeredgewidth": 0.5, "linestyle": ""}
    if "binodal" in statuses:
        for side, label in [("gas", f"{kind}s: binodals, two standard errors"), ("liq", None)]:
            axes.errorbar(column(side), y, xerr=2 * column(f"{side}_error"), label=label, **style)
    hollow = {"markerfacecolor": "white", "color": colour, "linestyle": "", "zorder": 4}
    for status, marker in _FAILURE_MARKERS.items():
        if (chosen := (statuses == status) & np.isfinite(column("rho0"))).any():
            label = rf"{kind}: {status} (at its $\rho_0$)"
            axes.plot(column("rho0")[chosen], y[chosen], marker, label=label, **hollow)
    drawn = np.r_[column("gas"), column("liq") + 2 * column("liq_error"), column("rho0")]
    return drawn[np.isfinite(drawn)].tolist()
