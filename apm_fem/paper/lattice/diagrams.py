"""Figs. 9 and 12: the lattice's phase diagrams."""

from typing import Any

import numpy as np

from apm_fem import theory
from apm_fem.model.parameters import Model
from apm_fem.paper.figure import Judgement, Plan, Result, Results
from apm_fem.paper.lattice.quench import CRITERION, QUENCHES, with_ends
from apm_fem.paper.lattice.runs import LatticeFigure, unsettled_text
from apm_fem.paper.lattice.transition import Transition
from apm_fem.paper.verdicts import Finding, Number
from apm_fem.plots.style import STRIPE_COLOURS, legend_below, new_figure, parameter_text

# For each value of T or epsilon, a density at which gas and liquid coexist.
_COEXISTENCE: dict[int, dict[str, dict[float, float]]] = {
    4: {
        "T": {1.0: 2.5, 1.2: 3, 1.43: 3.5, 1.67: 4.5, 2.0: 8},
        "epsilon": dict.fromkeys((0.4, 0.9, 1.4, 1.8, 2.2, 2.7), 2.5),
    },
    6: {
        "T": {0.9: 1.6, 1.18: 2, 1.43: 2.5, 1.8: 3.5, 2.2: 6},
        "epsilon": dict.fromkeys((0.7, 1.5, 2.5, 3.5, 4.0, 4.6), 2.8),
    },
}
_COLD_TRANSITION = Transition(
    beta=0.9, scan=np.linspace(2.15, 2.35, 5), fronts=np.linspace(2.14, 2.44, 6), printed="2.27"
)


class PhaseDiagrams(LatticeFigure):
    number_by_q, subject = {4: 9, 6: 12}, "Phase diagrams of the lattice, q = {q}"

    def plan(self) -> Plan:
        for axis, densities in _COEXISTENCE[self.q].items():
            quench = QUENCHES[self.q, axis]
            yield from quench.plan(self.full)
            for value, rho0 in densities.items():
                printed = float(quench.printed)
                shown = (
                    "lane" if (value <= printed if axis == "T" else value >= printed) else "band"
                )
                for start in STRIPE_COLOURS if self.full else [shown]:
                    case = quench.parameters(value) | {"rho0": rho0, "init": start}
                    yield (axis, value, start), self.mc(**case)
        small = {"sizes": [6, 12], "tmax": 2000, "replicas": 2}
        for T, rho0 in _COEXISTENCE[self.q]["T"].items():
            yield ("jump", T), self.scan(rho0 * np.linspace(0.55, 1.15, 7), beta=1 / T, **small)
        if self.q == 4:
            yield from _COLD_TRANSITION.plan(self)

    def measure(self, results: Results) -> Results:
        return results | {key: with_ends(x) for key, x in results.items() if key[0] == "quench"}

    def judge(self, results: Results) -> Judgement:
        numbers = [QUENCHES[self.q, axis].judge(results, self.full) for axis in ("T", "epsilon")]
        if self.q == 4:
            numbers.append(_COLD_TRANSITION.judge(self.q, results))
        else:
            limit = theory.critical_temperature(Model(6, 0.5, 0, flip_law="exponential"))
            remark = "From the lattice's own limit at infinite density."
            numbers.append(Number("T_c, q = 6", "3", None, Finding.value(limit), remark))
        starts = "a band and from a lane" if self.full else "the stripe that the paper shows there"
        caption = (
            f"Left: {self.size_text()} Each point is run from {starts}, coloured by what it ends as, "
            "and has bars of two standard errors; it is hollow if it has not equilibrated. The dashed "
            f"line is where m_max jumps at L = 12.{unsettled_text(results)} Right: {CRITERION}"
        )
        return Judgement(caption, numbers)

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(2, 2, size=(5.2, 4.2), sharey="row")
        for left, right, axis in zip(panels[::2], panels[1::2], ("T", "epsilon")):
            quench = QUENCHES[self.q, axis]
            _draw_binodals(left, [(key[1], x) for key, x in results.items() if key[0] == axis])
            left.set_ylabel("$T$" if axis == "T" else r"$\epsilon$")
            if axis == "T":
                values = list(_COEXISTENCE[self.q]["T"])
                jumps = [_jump(results["jump", T]["points"]) for T in values]
                left.plot(jumps, values, "k--", linewidth=1, label=r"transition at $\epsilon = 0$")
            quench.draw(right, results, self.full)
            for axes in (left, right):
                axes.axhline(float(quench.printed), color="k", linestyle=":", label="printed")
                axes.set_title(parameter_text(quench.fixed), fontsize=10)
                legend_below(axes)
        return picture


def _draw_binodals(axes: Any, runs: list[tuple[float, Result]]) -> None:
    for (kind, colour), marker in zip(STRIPE_COLOURS.items(), "so"):
        own = [(value, run) for value, run in runs if run["pattern"] == kind]
        faces = [colour if run["equilibrated"] else "white" for _, run in own]
        for side, label in [("rho_gas", f"{kind}s"), ("rho_liq", None)]:
            rows = [(run[side], value, run[f"{side}_error"]) for value, run in own]
            x, y, errors = np.array(rows, float).reshape(-1, 3).T
            axes.errorbar(
                x, y, xerr=2 * errors, color=colour, linewidth=0.8, capsize=4, label=label
            )
            axes.scatter(x, y, 14, marker=marker, facecolors=faces, edgecolors=colour, zorder=3)
    if not all(run["equilibrated"] for _, run in runs if run["pattern"] in STRIPE_COLOURS):
        axes.scatter([], [], 14, facecolors="white", edgecolors="k", label="not equilibrated")
    axes.set_xlabel(r"$\rho_{\rm gas}$ and $\rho_{\rm liq}$")


def _jump(points: list[Result]) -> float:
    rho0, m = np.array([[row["rho0"], row["m_max"]] for row in points if row["L"] == 12]).T
    halfway = np.interp((m[0] + m[-1]) / 2, np.maximum.accumulate(m), rho0)
    return float(halfway) if np.ptp(m) > 0.25 else np.nan
