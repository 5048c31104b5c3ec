"""Figs. 8, 11 and 14: the lattice's phases, and the fluctuations of its gas."""

from typing import Any

import numpy as np

from apm_fem.paper.figure import Judgement, Plan, Results
from apm_fem.paper.lattice.runs import LatticeFigure, estimate, unsettled_text
from apm_fem.plots.run_pictures import draw_profile, draw_snapshot, mean_profile
from apm_fem.plots.style import band, legend_below, new_figure, parameter_text
from apm_fem.storage.run import Run

_EXAMPLES: dict[int, Results] = {
    4: {
        "gas": {"beta": 0.5, "epsilon": 0.9, "rho0": 2},
        "band": {"beta": 0.8, "epsilon": 0.9, "rho0": 3},
        "liquid": {"beta": 0.95, "epsilon": 0.9, "rho0": 6},
    },
    6: {
        "gas": {"beta": 0.5, "epsilon": 2.5, "rho0": 1},
        "band": {"beta": 0.6, "epsilon": 2.5, "rho0": 3},
        "liquid": {"beta": 0.9, "epsilon": 2.5, "rho0": 6},
    },
}
_STRIPES = {
    4: {"band": {"beta": 0.5, "epsilon": 2.1}, "lane": {"beta": 0.5, "epsilon": 2.7}},
    6: {"band": {"beta": 0.7, "epsilon": 2.5}, "lane": {"beta": 0.7, "epsilon": 4.5}},
}
_STRIPE_DENSITIES = {4: (6, 8, 10), 6: (2, 2.5, 3)}


class Phases(LatticeFigure):
    number_by_q, subject = {4: 8, 6: 11}, "Phases of the lattice, q = {q}"

    def plan(self) -> Plan:
        for name, case in _EXAMPLES[self.q].items():
            yield name, self.mc(**case, init=name)
        for kind, case in _STRIPES[self.q].items():
            for rho0 in _STRIPE_DENSITIES[self.q]:
                yield (kind, rho0), self.mc(**case, rho0=rho0, init=kind)

    def judge(self, results: Results) -> Judgement:
        kept = [results[k]["pattern"] == task.settings["init"] for k, task in self.tasks.items()]
        text = f" {sum(kept)} of {len(kept)} runs keep the pattern that the paper shows."
        return Judgement(self.size_text() + text + unsettled_text(results))

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(2, 4, size=(4.3, 3.8))
        runs, end = {key: Run(result["out"]) for key, result in results.items()}, self.size["tmax"]
        for axes, name in zip(panels, _EXAMPLES[self.q]):
            draw_profile(axes, runs[name], end)
        draw_snapshot(panels[3], runs["band"], end)
        for left, right, (kind, case) in zip(panels[4::2], panels[5::2], _STRIPES[self.q].items()):
            for index, rho0 in enumerate(_STRIPE_DENSITIES[self.q]):
                if (profile := mean_profile(runs[kind, rho0])) is not None:
                    label = rf"$\rho_0 = {rho0}$: {results[kind, rho0]['pattern']}"
                    band(left, profile[0], profile[1], 2 * profile[2], f"C{index}", label)
            left.set_xlabel("position in the stripe's frame")
            left.set_ylabel(r"mean $\rho$, two standard errors")
            left.set_title(parameter_text({"q": self.q} | case), fontsize=10)
            legend_below(left)
            draw_snapshot(right, runs[kind, _STRIPE_DENSITIES[self.q][1]], end)
        return picture


class Variance(LatticeFigure):
    number_by_q, subject = {4: 14}, "Fluctuations of the magnetisation"

    def plan(self) -> Plan:
        case: dict[str, Any] = {} if self.full else {"L": 40, "tmax": 200}
        for rho0 in (1, 2, 4, 6, 8, 10):
            yield rho0, self.mc(beta=0.4, epsilon=0.9, rho0=rho0, init="gas", **case)

    def judge(self, results: Results) -> Judgement:
        gases = _gases(results)
        text = "q = 4, beta = 0.4, epsilon = 0.9, L = {L}, t = {tmax}. ".format(
            **self.tasks[1].settings
        )
        text += f"{len(gases)} of {len(results)} runs stay a gas, and are shown with two standard errors."
        for rho0 in sorted({min(gases), max(gases)}) if gases else []:
            alpha, r = estimate(gases[rho0], "alpha_m").text, gases[rho0]["implied_r"]
            text += f" At rho0 = {rho0}, alpha_m = {alpha}, which implies r = {r:.2f}."
        return Judgement(text + unsettled_text(results))

    def draw(self, results: Results) -> Any:
        picture, (axes,) = new_figure()
        rows = [(rho0, x["alpha_m"], x["alpha_m_error"]) for rho0, x in _gases(results).items()]
        if rows:
            rho, alpha, error = np.array(rows, float).T
            slope = (alpha * rho) @ rho / (rho @ rho)
            axes.errorbar(
                rho, alpha * rho, 2 * error * rho, fmt="o", capsize=5, label="Monte Carlo"
            )
            axes.axline(
                (0, 0), slope=slope, c="k", linewidth=0.8, label=f"fitted slope {slope:.3f}"
            )
        axes.set(xlabel=r"$\rho_0$", ylabel=r"variance of a site's $m_\sigma$")
        legend_below(axes)
        return picture


def _gases(results: Results) -> Results:
    return {rho0: run for rho0, run in results.items() if run["pattern"] == "gas"}
