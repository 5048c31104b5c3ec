"""These are Figs. 2 to 7 of the paper: the hydrodynamic equations and their theory."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from apm_fem import theory
from apm_fem.cases.settings import Values
from apm_fem.domain.meshes.box import Box
from apm_fem.model.parameters import Model
from apm_fem.paper.figure import Computation, Figure, Judgement, Plan, Results
from apm_fem.paper.verdicts import REVERSED, Finding, Number, changeover
from apm_fem.plots.run_pictures import draw_profile, draw_snapshot
from apm_fem.plots.study_pictures import draw_phase_panel
from apm_fem.plots.style import legend_below, new_figure
from apm_fem.plots.theory_pictures import draw_branches, draw_epsilon_star, draw_stability
from apm_fem.runs.run import Run
from apm_fem.storage.reader import RunReader
from apm_fem.theory.onsets import critical_temperature_limit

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


def _run(q: int, tmax: float, **settings: Any) -> Computation:
    case = MODELS[q] | _RESOLUTION | settings | {"tmax": tmax}
    return Computation("run", case, seconds=tmax * _SECONDS_PER_TIME[q])


def _stripe(q: int, kind: str, epsilon: float, **settings: Any) -> Computation:
    sides = [50, 25 * 3**0.5 if q == 6 else 50]
    period, length = sides if kind == "band" else sides[::-1]
    case = MODELS[q] | {"kind": kind, "epsilon": epsilon, "period": period, "length": length}
    return Computation("stripe", case | settings, seconds=4 if settings else 1)


def _extreme(name: str, kind: str, run: Values, exact: Values) -> tuple[Finding, Finding, str]:
    """Return the density by the paper's method, the converged one, and a remark."""
    converged = Finding.value(exact[name], exact["error"], 11)
    if run["pattern"] != kind:
        return Finding.unknown(f"no {kind}"), converged, f"The run ends as: {run['pattern']}."
    gap = run[name] / exact[name] - 1
    remark = f"The paper's mesh and step are {gap:+.1%} off." * (abs(gap) > 0.004)
    return Finding.value(run[name]), converged, remark


def _overlap(lanes_above: float | None, bands_below: float | None) -> tuple[Finding, str]:
    """Return the window between the ends of the two stripes' stable ranges, and a remark."""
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
            draw_profile(left, RunReader(ours["out"]), ours["t"])
            draw_snapshot(right, RunReader(ours["out"]), ours["t"])
            for name, label in [("rho_gas", "converged extremes"), ("rho_liq", None)]:
                left.axhline(exact[name], color="k", linestyle=":", linewidth=0.8, label=label)
            legend_below(left)
        return picture


class PhaseDiagrams(Figure):
    number, title = 4, "Phase diagrams of the equations"

    def plan(self) -> Plan:
        for index, plane in enumerate(_PLANES):
            yield index, Computation("phase-diagram", plane["case"], seconds=30)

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
                nearest = float(run.times[np.abs(run.times - moment).argmin()])
                draw_snapshot(axes, RunReader(run.folder), nearest)
        return picture


_MODELS = {q: Model(q, case["beta"], 0.0) for q, case in MODELS.items()}
_MARKERS = {
    (False, False): ("o", "run: waves decay"),
    (True, False): ("^", "run: a wave along $x$ grows"),
    (False, True): (">", "run: a wave along $y$ grows"),
    (True, True): ("s", "run: both grow"),
}
_PRINTED_T_C = {2: "2", 4: "2.417", 6: "2.820"}
_PRINTED_SLOPES = {4: "0.981", 6: "0.869"}


class Magnetisation(Figure):
    number, title = 5, "Homogeneous states"

    def plan(self) -> Plan:
        # The fields do not depend on y, so a strip three cells high stands for the paper's square.
        strip = {"epsilon": 0, "L": 100, "N": 200, "Ly": 1.5}
        case = strip | {"tmax": 2000, "every": 2000, "series_every": 500}
        grids = {
            4: {"rho0": [0.8, 1.2, 1.3, 1.36, 1.45, 1.6, 2.0, 2.5, 3.0]},
            6: {"rho0": [0.8, 1.3, 1.45, 1.5, 1.6, 1.8, 2.2, 2.8, 3.4]},
        }
        for q, grid in grids.items():
            yield (
                q,
                Computation("sweep", {"q": q, "beta": _MODELS[q].beta, **case, "vary": grid}, 30),
            )

    def judge(self, results: Results) -> Judgement:
        numbers = []
        for q, printed in _PRINTED_T_C.items():
            found = Finding.value(theory.critical_temperature(Model(q, 0.5, 0)), digits=7)
            numbers.append(Number(f"T_c({q})", printed, None, found))
        limit = Finding.value(critical_temperature_limit(_MODELS[4]), digits=7)
        remark = "From the paper's own closed form."
        caption = (
            "Squares are the paper's scheme at epsilon = 0, L = 100, N = 200 and t = 2000, from a "
            "phase-separated start."
        )
        return Judgement(caption, [*numbers, Number("T_c(infinity)", "4.770", None, limit, remark)])

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(1, 2, size=(5.2, 4.6))
        for axes, (q, model) in zip(panels, _MODELS.items()):
            draw_branches(axes, model, MODELS[q]["rho0"])
            points = [(row["rho0"], row["m_1"] / row["rho0"]) for row in results[q]["points"]]
            axes.plot(*zip(*points), "ks", fillstyle="none", label="the paper's scheme")
            legend_below(axes)
        return picture


class Stability(Figure):
    number, title = 6, "Linear stability"

    def plan(self) -> Plan:
        rho0 = {4: [1.36, 1.44, 1.52, 1.6, 1.75, 1.9], 6: [1.46, 1.49, 1.52, 1.55, 1.58, 1.61]}
        strips = {
            "x": {"L": 200, "N": 8, "Ly": 30, "Ny": 3, "mode": [1, 0]},
            "y": {"L": 30, "N": 3, "Ly": 200, "Ny": 8, "mode": [0, 1]},
        }
        waves = {"init": "liquid", "scheme": "accurate", "degree": 4, "tmax": 10, "every": 10}
        for q, model in _MODELS.items():
            epsilons = [round((q - 1) * fraction, 3) for fraction in (0.15, 0.35, 0.55, 0.75, 0.95)]
            case = {"q": q, "beta": model.beta, "vary": {"rho0": rho0[q], "epsilon": epsilons}}
            for axis, strip in strips.items():
                yield (q, axis), Computation("sweep", case | waves | strip, seconds=6)

    def measure(self, results: Results) -> Results:
        for row in (row for result in results.values() for row in result["points"]):
            first, last = (Run(row["out"]).densities(t).std(axis=0).sum() for t in (0, None))
            row["grows"] = bool(last > first)
        return results

    def judge(self, results: Results) -> Judgement:
        numbers, matches = [], []
        for q, model in _MODELS.items():
            for (rho0, epsilon), seen in _waves(results, q):
                point = replace(model, epsilon=epsilon), rho0
                signs = theory.lambda_parallel(*point) > 0, theory.lambda_perp(*point) > 0
                matches.append(seen == signs)
            name = f"slope of epsilon_* at T_c, q = {q}"
            numbers.append(Number(name, _PRINTED_SLOPES[q], None, _slope(model)))
        crossing = Finding.value(theory.epsilon_star(_MODELS[4]), digits=7)
        densest = Finding.value(theory.liquid_spinodal(replace(_MODELS[4], epsilon=3), "perp"))
        numbers += [
            Number("crossing of the spinodals, q = 4", "2.0", None, crossing),
            Number("density above which the q = 4 liquid is always stable", "2", None, densest),
        ]
        caption = (
            "Symbols are runs from the liquid with a small wave of length 200. "
            f"{sum(matches)} of {len(matches)} agree with the signs of lambda. Without self-propulsion, "
            f"lambda is {theory.lambda_parallel(_MODELS[6], 2):.3g} D at q = 6; the paper's formula has -D."
        )
        return Judgement(caption, numbers)

    def draw(self, results: Results) -> Any:
        picture, panels = new_figure(2, 2, size=(5.2, 4.6))
        for left, right, (q, model) in zip(panels[::2], panels[1::2], _MODELS.items()):
            draw_stability(left, model, 0.0)
            for kind, (marker, label) in _MARKERS.items():
                if points := [point for point, seen in _waves(results, q) if seen == kind]:
                    left.plot(*zip(*points), "k" + marker, markersize=4, label=label)
            draw_epsilon_star(right, model, 0.0)
            legend_below(left)
            legend_below(right)
        return picture


def _waves(results: Results, q: int) -> Iterator[tuple[tuple[float, float], tuple[bool, bool]]]:
    """Yield each density and epsilon, and whether a wave grows there along x and along y."""
    for x, y in zip(results[q, "x"]["points"], results[q, "y"]["points"]):
        yield (x["rho0"], x["epsilon"]), (x["grows"], y["grows"])


def _slope(model: Model) -> Finding:
    """Return the slope of epsilon_* / (q - 1) in T / T_c, extrapolated from two distances to T_c."""
    q, critical = model.q, theory.critical_temperature(model)
    near, far = (
        (1 - theory.epsilon_star(Model(q, 1 / (critical * (1 - distance)), 0)) / (q - 1)) / distance
        for distance in (1e-3, 2e-3)
    )
    return Finding.value(2 * near - far, abs(near - far))
