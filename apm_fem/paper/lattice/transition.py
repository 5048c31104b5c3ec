"""Figs. 10 and 13: the order-disorder transition without self-propulsion."""

from typing import Any, NamedTuple

import numpy as np

from apm_fem.model.parameters import ordered_densities
from apm_fem.paper.figure import Judgement, Plan, Results
from apm_fem.paper.lattice.runs import LatticeFigure, doubt, estimate, unsettled_text
from apm_fem.paper.verdicts import Finding, Number
from apm_fem.plots.lattice_pictures import draw_transition_panels
from apm_fem.plots.style import legend_below, new_figure
from apm_fem.storage.study_folder import csv_text

_GAS_BELOW, _LIQUID_ABOVE = 0.1, 0.55  # m_max of a box that one phase has taken


class Transition(NamedTuple):
    """The densities of a scan from a gas, and those at which a liquid is put beside a gas."""

    beta: float
    scan: Any
    fronts: Any
    printed: str

    def plan(self, figure: LatticeFigure) -> Plan:
        q, full = figure.q, figure.full
        sizes = [32, 64, 96, 128][: 4 if q == 4 else 3] if full else [16, 24, 32]
        scan = {"sizes": sizes, "tmax": 10000, "replicas": 8 if full else 3, "start": "gas"}
        yield "scan", figure.scan(self.scan, beta=self.beta, **scan)
        box = {"epsilon": 0, "L": 128, "Ly": 64, "tmax": 20000 if full else 2500}
        table = _half_liquid(q)
        for rho0 in np.round(self.fronts, 4).tolist():
            yield ("front", rho0), figure.mc(table, beta=self.beta, rho0=rho0, **box)

    def judge(self, q: int, results: Results) -> Number:
        scan = results["scan"]
        crossing = estimate(scan, "rho_transition").doubted(doubt(scan["points"]))
        front = _standing_front({key[1]: x for key, x in results.items() if key[0] == "front"})
        remark = "Converged is the density at which a liquid begins to invade a gas beside it."
        if front.low < front.high < crossing.low:
            remark += " The scan from a gas overshoots it."
        return Number(
            f"rho_* at beta = {self.beta}, q = {q}", self.printed, crossing, front, remark
        )


def _standing_front(runs: Results) -> Finding:
    lost = [rho0 for rho0, run in runs.items() if run["m_max"] < _GAS_BELOW]
    won = [rho0 for rho0, run in runs.items() if run["m_max"] > _LIQUID_ABOVE]
    low, high = max(lost, default=None), min(won, default=None)
    if low and high and low > high:
        return Finding.unknown("the liquid wins below where it loses")
    return Finding.window(low, high).doubted(doubt([runs[rho0] for rho0 in (low, high) if rho0]))


def _half_liquid(q: int) -> str:
    """A table of half gas and half liquid, at one density."""
    x, y = np.indices((128, 8)).reshape(2, -1) * [[1], [8 * 0.75**0.5 if q == 6 else 8]]
    states = ordered_densities(q, np.ones(len(x)), 0.35 * (1 + np.tanh(8 * np.sin(np.pi * x / 64))))
    names = ["x", "y", *(f"rho_{s + 1}" for s in range(q))]
    return csv_text([dict(zip(names, row)) for row in np.column_stack([x, y, states]).tolist()])


_TRANSITIONS = {
    4: Transition(
        beta=0.6,
        scan=np.linspace(4.05, 4.3, 6),
        fronts=np.linspace(4.08, 4.2, 4),
        printed="4.19 \u00b1 0.01",
    ),
    6: Transition(
        beta=0.6,
        scan=np.linspace(2.45, 2.7, 6),
        fronts=np.linspace(2.45, 2.57, 5),
        printed="2.60 \u00b1 0.02",
    ),
}


class Binder(LatticeFigure):
    number_by_q, subject = {4: 10, 6: 13}, "The transition without self-propulsion, q = {q}"

    def plan(self) -> Plan:
        return _TRANSITIONS[self.q].plan(self)

    def judge(self, results: Results) -> Judgement:
        caption = (
            "beta = {beta}, epsilon = 0: L = {sizes}, {replicas} replicas from a gas, t = {tmax} "
            "(the paper: L from 32 up)."
        ).format(**self.tasks["scan"].settings)
        number = _TRANSITIONS[self.q].judge(self.q, results)
        return Judgement(caption + unsettled_text(results), [number])

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(1, 3, size=(4.0, 4.0))
        draw_transition_panels(panels, results["scan"])
        legend_below(panels[0])
        return picture
