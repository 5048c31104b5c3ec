"""Figs. 5 and 6: homogeneous states and their stability, beside numerical solutions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from apm_fem import theory
from apm_fem.model.parameters import Model
from apm_fem.paper.figure import Figure, Judgement, Plan, Results, Task
from apm_fem.paper.hydrodynamic import MODELS
from apm_fem.paper.verdicts import Finding, Number
from apm_fem.plots.style import legend_below, new_figure
from apm_fem.plots.theory_pictures import draw_branches, draw_epsilon_star, draw_stability
from apm_fem.storage.run import Run
from apm_fem.theory.onsets import critical_temperature_limit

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
            yield q, Task("sweep", {"q": q, "beta": _MODELS[q].beta, **case, "vary": grid}, 30)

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
            epsilons = [round((q - 1) * share, 3) for share in (0.15, 0.35, 0.55, 0.75, 0.95)]
            case = {"q": q, "beta": model.beta, "vary": {"rho0": rho0[q], "epsilon": epsilons}}
            for axis, strip in strips.items():
                yield (q, axis), Task("sweep", case | waves | strip, seconds=6)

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
    """Each density and epsilon, and whether a wave grows there along x, and along y."""
    for x, y in zip(results[q, "x"]["points"], results[q, "y"]["points"]):
        yield (x["rho0"], x["epsilon"]), (x["grows"], y["grows"])


def _slope(model: Model) -> Finding:
    """Of epsilon_* / (q - 1) in T / T_c, extrapolated from two distances to T_c."""
    q, critical = model.q, theory.critical_temperature(model)
    near, far = (
        (1 - theory.epsilon_star(Model(q, 1 / (critical * (1 - distance)), 0)) / (q - 1)) / distance
        for distance in (1e-3, 2e-3)
    )
    return Finding.value(2 * near - far, abs(near - far))
