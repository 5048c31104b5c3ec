"""Figs. 2, 3, 4 and 7: the hydrodynamic equations, solved numerically."""

from typing import Any

import numpy as np

from apm_fem import theory
from apm_fem.domain.meshes.box import Box
from apm_fem.model.parameters import Model
from apm_fem.paper.changeover import REVERSED, changeover
from apm_fem.paper.figure import Figure, Judgement, Plan, Result, Results, Task
from apm_fem.paper.verdicts import Finding, Number
from apm_fem.plots.run_pictures import draw_profile, draw_snapshot
from apm_fem.plots.stripe_pictures import draw_phase_panel
from apm_fem.plots.style import legend_below, new_figure
from apm_fem.storage.run import Run

MODELS = {4: {"q": 4, "beta": 0.75, "rho0": 1.33}, 6: {"q": 6, "beta": 0.65, "rho0": 1.5}}
_RESOLUTION = {"L": 50, "N": 100, "dt": 0.2}
_SECONDS_PER_TIME = {4: 0.014, 6: 0.02}
_STRIPE_EPSILONS = {(4, "band"): 0.5, (6, "band"): 0.5, (4, "lane"): 2.5, (6, "lane"): 4.5}
_PRINTED_EXTREMES = {
    (4, "band"): {"rho_gas": "1.10", "rho_liq": "1.69"},
    (6, "band"): {"rho_gas": "1.30", "rho_liq": "1.75"},
    (4, "lane"): {"rho_gas": "0.815", "rho_liq": "2.40"},
    (6, "lane"): {"rho_gas": "1.04", "rho_liq": "2.11"},
}
_PRINTED_EPSILON_STAR, _PRINTED_T_C = {4: "2.0", 6: "3.8"}, {4: "2.4", 6: "2.8"}
_BOTH_STABLE_AT = {4: 2.0, 6: 3.7}
_BUBBLE_EPSILONS = {4: (1.9, 2.2, 2.5), 6: (3.4, 3.8, 4.2)}
_PLANES: list[dict[str, Any]] = [
    {"case": {"q": 4, "plane": "T", "epsilon": 2.5}, "printed": "0.53"},
    {"case": {"q": 4, "plane": "epsilon", "beta": 0.75}, "printed": "2.0"},
    {"case": {"q": 6, "plane": "T", "epsilon": 4.0}, "printed": "0.65"},
    {"case": {"q": 6, "plane": "epsilon", "beta": 0.65}, "printed": "4.0"},
]


def _run(q: int, tmax: float, **settings: Any) -> Task:
    case = MODELS[q] | _RESOLUTION | settings | {"tmax": tmax}
    return Task("run", case, seconds=tmax * _SECONDS_PER_TIME[q])


def _stripe(q: int, kind: str, epsilon: float, **settings: Any) -> Task:
    sides = [50, 25 * 3**0.5 if q == 6 else 50]
    period, length = sides if kind == "band" else sides[::-1]
    case = MODELS[q] | {"kind": kind, "epsilon": epsilon, "period": period, "length": length}
    return Task("stripe", case | settings, seconds=4 if settings else 1)


def _extreme(name: str, kind: str, run: Result, exact: Result) -> tuple[Finding, Finding, str]:
    """By the paper's method, converged, and a remark."""
    converged = Finding.value(exact[name], exact["error"], 11)
    if run["pattern"] != kind:
        return Finding.unknown(f"no {kind}"), converged, f"The run ends as: {run['pattern']}."
    gap = run[name] / exact[name] - 1
    remark = f"The paper's mesh and step are {gap:+.1%} off." * (abs(gap) > 0.004)
    return Finding.value(run[name]), converged, remark


def _overlap(lanes_above: float | None, bands_below: float | None) -> tuple[Finding, str]:
    """The window between the ends of the ranges in which each stripe is stable, and a remark."""
    remark = ""
    if lanes_above is not None and bands_below is not None:
        stable = "both kinds of stripe are" if lanes_above < bands_below else "neither stripe is"
        remark = f"There is no single threshold: inside the converged window {stable} stable."
    return Finding.window(lanes_above, bands_below), remark


class Meshes(Figure):
    number, title = 2, "Meshes"

    def judge(self, results: Results) -> Judgement:
        return Judgement("The periodic meshes, with N = 20.")

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(1, 2, size=(4.6, 3.2))
        for axes, shape, q in zip(panels, ("square", "rhombus"), MODELS):
            mesh = Box(shape, 1, 20).mesh()
            axes.triplot(*mesh.points.T, mesh.triangles, linewidth=0.5)
            axes.set(aspect="equal", title=f"$q = {q}$")
        return picture


class Stripes(Figure):
    number, title = 3, "Bands and lanes"

    def plan(self) -> Plan:
        for (q, kind), epsilon in _STRIPE_EPSILONS.items():
            yield ("run", q, kind), _run(q, tmax=1000, init=kind, epsilon=epsilon)
            yield ("stripe", q, kind), _stripe(q, kind, epsilon)
            yield ("window", q, kind), _stripe(q, kind, _BOTH_STABLE_AT[q], thresholds="epsilon")
        for q, epsilons in _BUBBLE_EPSILONS.items():
            for e in epsilons:
                yield ("bubble", q, e), _run(q, tmax=1000, init="bubble", epsilon=e, every=1000)

    def judge(self, results: Results) -> Judgement:
        numbers = []
        for (q, kind), printed in _PRINTED_EXTREMES.items():
            for name, text in printed.items():
                found = _extreme(name, kind, results["run", q, kind], results["stripe", q, kind])
                numbers.append(Number(f"{name}, q = {q} {kind}", text, *found))
        for q, text in _PRINTED_EPSILON_STAR.items():
            seen = changeover(
                {e: [results["bubble", q, e]["pattern"]] for e in _BUBBLE_EPSILONS[q]}
            )
            lane, band = results["window", q, "lane"], results["window", q, "band"]
            window, remark = _overlap(lane["threshold_below"], band["threshold_above"])
            if not (lane["stable"] and band["stable"]):
                # These thresholds then end a range of instability.
                window, remark = window.doubted(f"unstable at {_BOTH_STABLE_AT[q]}"), ""
            seen = seen or Finding.unknown("no stripe forms")
            numbers.append(Number(f"epsilon_*, q = {q}", text, seen, window, remark))
        caption = (
            "The paper's scheme at L = 50, N = 100, dt = 0.2. Dotted lines are the converged extremes, "
            "from Newton's method. The paper's method for epsilon_* is to see which stripe a bubble is by "
            f"t = 1000. The q = 4 band took {5000 / results['run', 4, 'band']['seconds_stepping']:.0f} "
            "steps a second; the paper reports 20 hours for 10,000 steps."
        )
        return Judgement(caption, numbers)

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(2, 4, size=(4.3, 3.4))
        for left, right, (q, kind) in zip(panels[::2], panels[1::2], _STRIPE_EPSILONS):
            ours, exact = results["run", q, kind], results["stripe", q, kind]
            draw_profile(left, Run(ours["out"]), ours["t"])
            draw_snapshot(right, Run(ours["out"]), ours["t"])
            for name, label in [("rho_gas", "converged extremes"), ("rho_liq", None)]:
                left.axhline(exact[name], color="k", linestyle=":", linewidth=0.8, label=label)
            legend_below(left)
        return picture


class PhaseDiagrams(Figure):
    number, title = 4, "Phase diagrams of the equations"

    def plan(self) -> Plan:
        for index, plane in enumerate(_PLANES):
            yield index, Task("phase-diagram", plane["case"], seconds=30)

    def judge(self, results: Results) -> Judgement:
        numbers = []
        for index, plane in enumerate(_PLANES):
            case, q = plane["case"], plane["case"]["q"]
            thresholds = [results[index][f"{kind}_thresholds"] for kind in ("lane", "band")]
            edges = [next(iter(some), None) for some in thresholds]
            name = f"epsilon of the reorientation, q = {q}, beta = {case.get('beta')}"
            if case["plane"] == "T":
                name = f"beta of the reorientation, q = {q}, epsilon = {case['epsilon']:g}"
                edges = [T and 1 / T for T in edges]
                critical = Finding.value(theory.critical_temperature(Model(q, 0.5, 0)))
                numbers.append(Number(f"T_c, q = {q}", _PRINTED_T_C[q], None, critical))
            window, remark = _overlap(*edges)
            if max(map(len, thresholds)) > 1:
                window, remark = Finding.unknown("a stripe's stability changes several times"), ""
            stable = (row["stable"] for row in results[index]["points"])
            first = next((kind for kind in stable if kind in ("band", "lane")), None)
            if first != ("lane" if case["plane"] == "T" else "band"):
                window, remark = REVERSED if first else window.doubted("no stripe prevails"), ""
            numbers.append(Number(name, plane["printed"], None, window, remark))
        caption = (
            "Binodals by continuation of stationary stripes, where the paper steps each point in time. "
            "A region is shaded where its stripe is stable in a box of length 100, the paper's."
        )
        return Judgement(caption, numbers)

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(2, 2, size=(5.4, 5.0))
        for index, plane in enumerate(_PLANES):
            draw_phase_panel(panels[index], results[index], plane["case"])
            legend_below(panels[index])
        return picture


class Reorientation(Figure):
    number, title = 7, "Reorientation"

    def plan(self) -> Plan:
        yield "lane", _run(q=4, tmax=1500, init="lane", epsilon=0.5, every=20)
        yield "band", _run(q=4, tmax=1500, init="band", epsilon=2.5, every=20)

    def judge(self, results: Results) -> Judgement:
        ends = [f"a {start} ends as: {result['pattern']}" for start, result in results.items()]
        return Judgement(f"The paper's scheme. At epsilon = 0.5 {ends[0]}; at 2.5 {ends[1]}.")

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(2, 4, size=(4.3, 3.4))
        for row, result in enumerate(results.values()):
            run = Run(result["out"])
            changing = run.series["t"][run.series["pattern"] == "other"]
            between = np.quantile(changing if len(changing) else run.times, [0.15, 0.75])
            for axes, moment in zip(panels[4 * row :], [0, *between, run.times[-1]]):
                draw_snapshot(axes, run, float(run.times[np.abs(run.times - moment).argmin()]))
        return picture
