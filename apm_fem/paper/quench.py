"""This module finds where a quenched lattice ends in a lane as often as in a band.

A stripe that is put in outlasts a run on either side of that point, and so cannot locate it. A
homogeneous liquid at a density where the phases coexist favours neither kind.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binomtest

from apm_fem.cases.settings import Values
from apm_fem.paper.figure import Computation, Plan, Results
from apm_fem.paper.verdicts import REVERSED, Finding, Number, even_odds
from apm_fem.plots.style import STRIPE_COLOURS
from apm_fem.runs.cost import PARTICLE_TIME_PER_SECOND
from apm_fem.runs.run import Run

CRITERION = (
    "The reorientation is where a homogeneous liquid, at a density at which the phases coexist, ends "
    "in a lane as often as in a band. A run has ended in a stripe if it shows it in four fifths of "
    "the last fifth of its time; its averages, and warnings about them, play no part. The window is "
    "the 95% one of a logistic curve, and spans those of all boxes. "
    "Error bars on the fraction of lanes are 68% Wilson intervals."
)


class QuenchBox(NamedTuple):
    L: int
    tmax: float
    seeds: int


class Quench(NamedTuple):
    """A `Quench` scans `axis`, which is "T" or "epsilon". `densities` has the liquid's at each
    value.
    """

    fixed: dict[str, Any]
    axis: str
    densities: dict[float, float]
    printed: str
    seeds: int = 3  # in the small box

    def boxes(self, full: bool) -> list[QuenchBox]:
        # At the paper's L = 200, runs near the point are still undecided at t = 3000.
        return [
            QuenchBox(L=60, tmax=1200, seeds=self.seeds),
            *[QuenchBox(L=100, tmax=3000, seeds=8)] * full,
        ]

    def parameters(self, value: float) -> dict[str, Any]:
        return self.fixed | ({"beta": 1 / value} if self.axis == "T" else {"epsilon": value})

    def plan(self, full: bool) -> Plan:
        for L, tmax, seeds in self.boxes(full):
            times = {"tmax": tmax, "burn_in": 0.8 * tmax, "every": tmax, "series_every": tmax / 50}
            for index, (value, rho0) in enumerate(self.densities.items()):
                case = self.parameters(value) | times | {"L": L, "rho0": rho0, "init": "liquid"}
                # No two values share a seed, so that all runs are independent.
                case |= {"solver": "mc", "vary": {"seed": [100 * index + n for n in range(seeds)]}}
                seconds = 0.5 + seeds * L**2 * rho0 * tmax / PARTICLE_TIME_PER_SECOND
                yield ("quench", self.axis, L, value), Computation("sweep", case, seconds)

    def ends(self, results: Results, L: int) -> dict[float, list[str]]:
        return {value: results["quench", self.axis, L, value]["ends"] for value in self.densities}

    def judge(self, results: Results, full: bool) -> Number:
        windows, remarks = [], []
        for L, tmax, _ in self.boxes(full):
            ends = self.ends(results, L)
            windows.append(even_odds(ends, rising=self.axis != "T"))
            seen = [end for some in ends.values() for end in some]
            remarks.append(
                f"L = {L}, t = {tmax}: {windows[-1].text}, from {seen.count('band')} bands and "
                f"{seen.count('lane')} lanes in {len(seen)} runs."
            )
        if REVERSED not in windows and not windows[0].meets(windows[-1].low, windows[-1].high):
            remarks.append("The point moves with the size of the box.")
        name = f"{self.axis} of the reorientation, q = {self.fixed['q']}"
        return Number(name, self.printed, _span(windows), None, " ".join(remarks))

    def draw(self, axes: Any, results: Results, full: bool) -> None:
        for (L, *_), style in zip(self.boxes(full), ("o-", "s--")):
            rows = []
            for value, seen in self.ends(results, L).items():
                if stripes := sum(end in STRIPE_COLOURS for end in seen):
                    test = binomtest(seen.count("lane"), stripes)
                    rows.append((value, test.statistic, *test.proportion_ci(0.68, "wilson")))
            values, fractions, *limits = np.reshape(rows, (-1, 4)).T
            bars = np.abs(limits - fractions)
            axes.errorbar(fractions, values, xerr=bars, fmt=style, color="k", label=f"$L = {L}$")
        found = self.judge(results, full).papers_method
        if found and np.isfinite([found.low, found.high]).all():
            axes.axhspan(found.low, found.high, color="0.85", label="even odds")
        axes.set(xlabel="fraction of lanes after a quench", xlim=(-0.05, 1.05))


def with_ends(sweep: Values) -> Values:
    return sweep | {"ends": [ending(Run(row["out"]).series["pattern"]) for row in sweep["points"]]}


def ending(patterns: Sequence[str]) -> str:
    """Return the stripe that a run's evenly spaced samples end in, or "other"."""
    last = list(patterns[-max(len(patterns) // 5, 1) :])
    return next((kind for kind in STRIPE_COLOURS if last.count(kind) >= 0.8 * len(last)), "other")


def _span(windows: list[Finding]) -> Finding:
    if REVERSED in windows:
        return REVERSED
    edges = min(window.low for window in windows), max(window.high for window in windows)
    return Finding.window(*(edge if np.isfinite(edge) else None for edge in edges))


QUENCHES = {
    (4, "T"): Quench(
        fixed={"q": 4, "epsilon": 2.1},
        axis="T",
        densities={1.1: 2.4, 1.25: 2.8, 1.4: 3.3, 1.55: 3.9, 1.7: 4.7},
        printed="1.43",
    ),
    (4, "epsilon"): Quench(
        fixed={"q": 4, "beta": 0.9},
        axis="epsilon",
        densities=dict.fromkeys((1.5, 1.7, 1.9, 2.1, 2.3), 2.5),
        printed="1.8",
        seeds=8,
    ),
    (6, "T"): Quench(
        fixed={"q": 6, "epsilon": 3.0},
        axis="T",
        densities={1.0: 1.45, 1.15: 1.7, 1.3: 1.95, 1.45: 2.25, 1.6: 2.6},
        printed="1.18",
    ),
    (6, "epsilon"): Quench(
        fixed={"q": 6, "beta": 0.6},
        axis="epsilon",
        densities=dict.fromkeys((2.7, 3.0, 3.3, 3.6, 3.9), 2.7),
        printed="3.5",
    ),
}
