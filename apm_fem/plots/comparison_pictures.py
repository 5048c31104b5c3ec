"""Pictures of the lattice beside the equations."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.plots.style import band, new_figure, parameter_text, save


def draw_comparison(
    result: Mapping[str, Any], curves: list[dict[str, Any]], case: dict[str, Any], path: Path
) -> None:
    figure, (density, order, series, gap) = new_figure(2, 2, size=(4.8, 3.4))
    rows = result["differences"]
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    times, state = table["t"], case["state"]
    for colour, index in enumerate(sorted({0, len(times) // 3, len(times) - 1})):
        shown, label = curves[index], f"$t = {times[index]:g}$"
        for field, axes in enumerate((density, order)):
            mean, error = shown["lattice"][field], shown["errors"][field]
            band(axes, shown["positions"], mean, 2 * error, f"C{colour}", label)
            axes.plot(shown["positions"], shown["equations"][field], "--", color="k", linewidth=1)
    position = f"${result['axis']}$" + ", stripes aligned" * result["aligned"]
    density.set(xlabel=position, ylabel=r"$\rho / \rho_0$")
    order.set(xlabel=position, ylabel=rf"$m_{state} / \rho_0$")
    label = "lattice, two standard errors"
    band(series, times, table["m_lattice"], 2 * table["m_lattice_error"], "C3", label)
    series.plot(times, table["m_equations"], "k--", linewidth=1, label="equations")
    series.set(xlabel="$t$", ylabel=rf"mean $m_{state} / \rho_0$")
    gap.plot(times, table["profile_difference"], "C3", label="rms difference of the profiles")
    gap.plot(times, table["profile_noise"], "k:", label="what noise alone gives")
    gap.set(xlabel="$t$", ylim=(0, None))
    for axes in (density, series, gap):
        axes.legend(fontsize=8)
    agreement = "quantitative" if result["quantitative"] else "only qualitative"
    figure.suptitle(
        f"{parameter_text(case)}, {case['flip_law']} law: {agreement} agreement expected",
        fontsize=10,
    )
    save(figure, path)
