"""Error against resolution, and against cost."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import NullFormatter

from apm_fem.plots.style import new_figure, save


def draw_convergence(result: Mapping[str, Any], orders: tuple[int, int] | None, path: Path) -> None:
    rows = [row for row in result["levels"] if row["l2_error"] is not None]
    refined, seconds = (
        np.array([row[name] for row in rows]) for name in (result["refine"], "seconds")
    )
    figure, (by_size, by_cost) = new_figure(1, 2, size=(4.4, 3.8), sharey=True)
    for index, norm in enumerate(("L2", "H1")):
        errors = np.maximum([row[f"{norm.lower()}_error"] for row in rows], 1e-17)
        by_size.semilogy(refined, errors, "o-", color=f"C{index}", label=norm)
        by_cost.loglog(seconds, errors, "o-", color=f"C{index}")
        if orders:
            guide = 0.6 * errors[-1] * (refined / refined[-1]) ** orders[index]
            by_size.loglog(refined, guide, ":", color=f"C{index}", label=f"order {orders[index]}")
    for axes, ticks in [(by_size, refined), (by_cost, seconds)]:
        axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        axes.xaxis.set_minor_formatter(NullFormatter())
    exact = result["reference"] == "manufactured"
    by_size.set(
        xlabel=result["refine"],
        ylabel="relative " + ("error" if exact else "difference from the next level"),
    )
    by_size.legend()
    by_cost.set(xlabel="seconds of stepping")
    save(figure, path)
