"""Pictures of the studies of the lattice."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.plots.style import new_figure, parameter_text, save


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
            columns = (
                np.array([row[key] for row in rows], float)
                for key in ("rho0", name, f"{name}_error")
            )
            axes.errorbar(*columns, marker="o", markersize=3, linewidth=1, label=f"$L = {size}$")
        if found := result["rho_transition"]:
            axes.axvline(found, color="k", linestyle=":", label=rf"$\rho_* = {found:.3f}$")
        axes.set(xlabel=r"$\rho_0$", ylabel=label)
    panels[0].legend(fontsize=8)
