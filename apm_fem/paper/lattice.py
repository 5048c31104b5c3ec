"""Figs. 8 to 14: Monte Carlo on the lattice."""

from typing import Any, NamedTuple

import numpy as np

from apm_fem import theory
from apm_fem.model.parameters import Model, ordered_densities
from apm_fem.paper.figure import Figure, Finding, Judgement, Number, Plan, Results, Task, changeover
from apm_fem.plots.lattice_pictures import draw_transition_panels
from apm_fem.plots.run_pictures import draw_profile, draw_snapshot, mean_profile
from apm_fem.plots.style import STRIPE_COLOURS, new_figure, parameter_text
from apm_fem.storage.run import Run
from apm_fem.storage.study_folder import csv_text

_PARTICLE_TIME_PER_SECOND = 8e6
_HYSTERESIS = (
    "A gas is slow to order on a large lattice, so a scan that starts from one overshoots. "
    "Converged is the density at which a liquid begins to invade a gas beside it."
)


class _Plane(NamedTuple):
    """A phase diagram. For each value of `axis`, `densities` has one at which the phases coexist."""

    axis: str
    fixed: dict[str, float]
    densities: dict[float, float]
    printed_reorientation: str


class _Transition(NamedTuple):
    """At epsilon = 0: the densities of a scan from a gas, and those of a liquid beside a gas."""

    beta: float
    scan: Any
    fronts: Any
    printed: str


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
_PLANES = {
    4: [
        _Plane("T", {"epsilon": 2.1}, {1.0: 2.5, 1.2: 3, 1.43: 3.5, 1.67: 4.5, 2.0: 8}, "1.43"),
        _Plane("epsilon", {"beta": 0.9}, dict.fromkeys((0.4, 0.9, 1.4, 1.8, 2.2, 2.7), 2.5), "1.8"),
    ],
    6: [
        _Plane("T", {"epsilon": 3.0}, {0.9: 1.6, 1.18: 2, 1.43: 2.5, 1.8: 3.5, 2.2: 6}, "1.18"),
        _Plane("epsilon", {"beta": 0.6}, dict.fromkeys((0.7, 1.5, 2.5, 3.5, 4.0, 4.6), 2.8), "3.5"),
    ],
}
_COLD_TRANSITION = _Transition(0.9, np.linspace(2.15, 2.35, 5), np.linspace(2.14, 2.44, 6), "2.27")
_TRANSITIONS = {
    4: _Transition(0.6, np.linspace(4.05, 4.3, 6), np.linspace(4.08, 4.2, 4), "4.19 \u00b1 0.01"),
    6: _Transition(0.6, np.linspace(2.45, 2.7, 6), np.linspace(2.45, 2.57, 5), "2.60 \u00b1 0.02"),
}


class _LatticeFigure(Figure):
    numbers: dict[int, int]  # by q
    subject: str

    def __init__(self, full: bool, q: int = 4) -> None:
        self.q, self.number, self.title = q, self.numbers[q], self.subject.format(q=q)
        self.size = {"L": 200, "tmax": 10000} if full else {"L": 100, "tmax": 1200}
        super().__init__(full)

    def mc(self, table: str = "", /, **settings: Any) -> Task:
        case = {"q": self.q} | self.size | settings
        end = case["tmax"]
        case |= {"burn_in": end / 2, "every": end, "series_every": end / 200}
        work = case["L"] * case.get("Ly", case["L"]) * case["rho0"] * end
        return Task("mc", case, 2 + work / _PARTICLE_TIME_PER_SECOND, table)

    def scan(self, densities: Any, **case: Any) -> Task:
        case |= {"q": self.q, "densities": np.round(densities, 4).tolist()}
        particles = sum(case["densities"]) * sum(L**2 for L in case["sizes"]) * case["replicas"]
        return Task("transition", case, 4 + particles * case["tmax"] / _PARTICLE_TIME_PER_SECOND)

    def plan_transition(self, case: _Transition) -> Plan:
        q, full = self.q, self.full
        sizes = [32, 64, 96, 128][: 4 if q == 4 else 3] if full else [16, 24, 32]
        scan = {"sizes": sizes, "tmax": 10000, "replicas": 8 if full else 3, "start": "gas"}
        yield "scan", self.scan(case.scan, beta=case.beta, **scan)
        box = {"epsilon": 0, "L": 128, "Ly": 64, "tmax": 20000 if full else 2500}
        table = _half_liquid(q)
        for rho0 in np.round(case.fronts, 4).tolist():
            yield ("front", rho0), self.mc(table, beta=case.beta, rho0=rho0, **box)

    def judge_transition(self, case: _Transition, results: Results) -> Number:
        scan, name = results["scan"], f"rho_* at beta = {case.beta}, q = {self.q}"
        crossing = Finding.value(scan["rho_transition"], scan["rho_transition_error"], 3)
        orders = {key[1]: result["m_max"] for key, result in results.items() if key[0] == "front"}
        lost = [rho for rho, m in orders.items() if m < 0.1]
        won = [rho for rho, m in orders.items() if m > 0.55]
        front = Finding.window(max(lost), min(won)) if lost and won else None
        return Number(name, case.printed, crossing, front, _HYSTERESIS)

    def caption(self, text: str, results: Results) -> str:
        size = "L = {L}, t = {tmax}, averaged over the second half".format(**self.size)
        flags = [result["equilibrated"] for result in results.values() if "equilibrated" in result]
        if count := flags.count(False):
            text += f" {count} of {len(flags)} runs report that they may not have equilibrated."
        return f"{size}{'' if self.full else ' (the paper: L = 200, t = 10000)'}. {text}"


def _half_liquid(q: int) -> str:
    """A table of half gas and half liquid, at one density."""
    x, y = np.indices((128, 8)).reshape(2, -1) * [[1], [8 * 0.75**0.5 if q == 6 else 8]]
    states = ordered_densities(q, np.ones(len(x)), 0.35 * (1 + np.tanh(8 * np.sin(np.pi * x / 64))))
    names = ["x", "y", *(f"rho_{s + 1}" for s in range(q))]
    return csv_text([dict(zip(names, row)) for row in np.column_stack([x, y, states]).tolist()])


class Phases(_LatticeFigure):
    numbers, subject = {4: 8, 6: 11}, "Phases of the lattice, q = {q}"

    def plan(self) -> Plan:
        for name, case in _EXAMPLES[self.q].items():
            yield name, self.mc(**case, init=name)
        for kind, case in _STRIPES[self.q].items():
            for rho0 in _STRIPE_DENSITIES[self.q]:
                yield (kind, rho0), self.mc(**case, rho0=rho0, init=kind)

    def judge(self, results: Results) -> Judgement:
        kept = [results[k]["pattern"] == task.settings["init"] for k, task in self.tasks.items()]
        text = f"{sum(kept)} of {len(kept)} runs keep the pattern that the paper shows."
        return Judgement(self.caption(text, results))

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(2, 4, size=(4.3, 3.4))
        runs, end = {key: Run(result["out"]) for key, result in results.items()}, self.size["tmax"]
        for axes, name in zip(panels, _EXAMPLES[self.q]):
            draw_profile(axes, runs[name], end)
        draw_snapshot(panels[3], runs["band"], end)
        for left, right, (kind, case) in zip(panels[4::2], panels[5::2], _STRIPES[self.q].items()):
            for rho0 in _STRIPE_DENSITIES[self.q]:
                if (profile := mean_profile(runs[kind, rho0])) is not None:
                    label = rf"$\rho_0 = {rho0}$: {results[kind, rho0]['pattern']}"
                    left.plot(*profile[:2], label=label)
            left.set(xlabel="position in the stripe's frame", ylabel=r"time average of $\rho$")
            left.set_title(parameter_text({"q": self.q} | case), fontsize=10)
            left.legend(fontsize=8)
            draw_snapshot(right, runs[kind, _STRIPE_DENSITIES[self.q][1]], end)
        return picture


class PhaseDiagrams(_LatticeFigure):
    numbers, subject = {4: 9, 6: 12}, "Phase diagrams of the lattice, q = {q}"

    def plan(self) -> Plan:
        for plane in _PLANES[self.q]:
            for value, rho0 in plane.densities.items():
                case = plane.fixed | (
                    {"beta": 1 / value} if plane.axis == "T" else {"epsilon": value}
                )
                for start in STRIPE_COLOURS:
                    yield (plane.axis, value, start), self.mc(init=start, rho0=rho0, **case)
        small = {"sizes": [6, 12], "tmax": 2000, "replicas": 2}
        for T, rho0 in _PLANES[self.q][0].densities.items():
            yield ("jump", T), self.scan(rho0 * np.linspace(0.55, 1.15, 7), beta=1 / T, **small)
        if self.q == 4:
            yield from self.plan_transition(_COLD_TRANSITION)

    def judge(self, results: Results) -> Judgement:
        numbers = []
        for axis, _, values, printed in _PLANES[self.q]:
            ends = {x: {results[axis, x, s]["pattern"] for s in STRIPE_COLOURS} for x in values}
            remark = "Both stripes outlast these runs."
            if seen := changeover(ends, rising=axis != "T"):
                remark = "At the values run inside this window, a band and a lane both last."
            name = f"{axis} of the reorientation, q = {self.q}"
            numbers.append(Number(name, printed, seen, None, remark))
        if self.q == 4:
            numbers.append(self.judge_transition(_COLD_TRANSITION, results))
        else:
            limit = theory.critical_temperature(Model(6, 0.5, 0, flip_law="exponential"))
            remark = "From the lattice's own limit at infinite density."
            numbers.append(Number("T_c, q = 6", "3", None, Finding.value(limit), remark))
        text = (
            "Each point is run from a band and from a lane, and coloured by what it ends as. "
            "The dashed line is where m_max jumps at L = 12."
        )
        return Judgement(self.caption(text, results), numbers)

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(1, 2)
        for axes, (axis, fixed, values, printed) in zip(panels, _PLANES[self.q]):
            ends = [(x, results[axis, x, start]) for x in values for start in STRIPE_COLOURS]
            for (kind, colour), fmt in zip(STRIPE_COLOURS.items(), ("s-", "o-")):
                style = {"fmt": fmt, "linewidth": 0.8, "markersize": 4, "color": colour}
                for side, label in [("rho_gas", f"{kind}s"), ("rho_liq", None)]:
                    rows = [
                        (e[side], y, e[f"{side}_error"]) for y, e in ends if e["pattern"] == kind
                    ]
                    x, y, errors = np.array(rows, float).reshape(-1, 3).T
                    axes.errorbar(x, y, xerr=errors, label=label, **style)
            axes.axhline(float(printed), color="k", linestyle=":", label="printed reorientation")
            axes.set_xlabel(r"$\rho_{\rm gas}$ and $\rho_{\rm liq}$")
            axes.set_ylabel("$T$" if axis == "T" else r"$\epsilon$")
            axes.set_title(parameter_text({"q": self.q} | fixed), fontsize=10)
            if axis == "T":
                line = [_jump(results["jump", T]["points"]) for T in values], list(values)
                axes.plot(*line, "k--", linewidth=1, label=r"transition at $\epsilon = 0$")
            axes.legend(fontsize=8)
        return picture


def _jump(points: list[dict[str, Any]]) -> float:
    rho0, m = np.array([[row["rho0"], row["m_max"]] for row in points if row["L"] == 12]).T
    halfway = np.interp((m[0] + m[-1]) / 2, np.maximum.accumulate(m), rho0)
    return float(halfway) if np.ptp(m) > 0.25 else np.nan


class Binder(_LatticeFigure):
    numbers, subject = {4: 10, 6: 13}, "The transition without self-propulsion, q = {q}"

    def plan(self) -> Plan:
        return self.plan_transition(_TRANSITIONS[self.q])

    def judge(self, results: Results) -> Judgement:
        caption = (
            "beta = {beta}, epsilon = 0: L = {sizes}, {replicas} replicas from a gas, t = {tmax} "
            "(the paper: L from 32 up). "
        ).format(**self.tasks["scan"].settings) + " ".join(results["scan"]["notes"])
        return Judgement(caption, [self.judge_transition(_TRANSITIONS[self.q], results)])

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(1, 3, size=(4.0, 3.5))
        draw_transition_panels(panels, results["scan"])
        return picture


class Variance(_LatticeFigure):
    numbers, subject = {4: 14}, "Fluctuations of the magnetisation"

    def plan(self) -> Plan:
        case: dict[str, Any] = {} if self.full else {"L": 40, "tmax": 200}
        for rho0 in (1, 2, 4, 6, 8, 10):
            yield rho0, self.mc(beta=0.4, epsilon=0.9, rho0=rho0, init="gas", **case)

    def judge(self, results: Results) -> Judgement:
        first, *_, last = results.values()
        return Judgement(
            "The gas at q = 4, beta = 0.4, epsilon = 0.9, L = {L}, t = {tmax}. The variance is nearly "
            "linear: alpha_m goes from {0[alpha_m]:.3f} to {1[alpha_m]:.3f}, which implies r from "
            "{0[implied_r]:.2f} to {1[implied_r]:.2f}.".format(
                first, last, **self.tasks[1].settings
            )
        )

    def draw(self, results: Results) -> Any:
        picture, (axes,) = new_figure()
        rows = [(rho0, x["alpha_m"], x["alpha_m_error"]) for rho0, x in results.items()]
        rho, alpha, error = np.array(rows, float).T
        slope = (alpha * rho) @ rho / (rho @ rho)
        axes.errorbar(rho, alpha * rho, error * rho, fmt="o", label="Monte Carlo")
        axes.axline((0, 0), slope=slope, c="k", linewidth=0.8, label=f"fitted slope {slope:.3f}")
        axes.set(xlabel=r"$\rho_0$", ylabel=r"variance of a site's $m_\sigma$")
        axes.legend()
        return picture


phases, phase_diagrams, binder, variance = Phases, PhaseDiagrams, Binder, Variance
