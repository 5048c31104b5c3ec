"""Figs. 5 and 6: homogeneous states and their stability, beside numerical solutions."""

import dataclasses
from typing import Any

import numpy as np

from apm_fem import theory
from apm_fem.model.parameters import Model
from apm_fem.paper.figure import Content, Figure, Finding, Number, Result, Task
from apm_fem.paper.hydrodynamic import MODELS
from apm_fem.plots.style import new_figure
from apm_fem.plots.theory_pictures import draw_branches, draw_epsilon_star, draw_stability
from apm_fem.storage.run import Run
from apm_fem.theory.homogeneous import critical_temperature_limit

_MODELS = {q: Model(q, case["beta"], 0.0) for q, case in MODELS.items()}
_MARKERS = {(False, False): "o", (True, False): "^", (False, True): ">", (True, True): "s"}


def magnetisation(_: bool) -> Figure:
    # The fields do not depend on y, so a strip three cells high stands for the paper's square.
    strip = {
        "epsilon": 0,
        "L": 100,
        "N": 200,
        "Ly": 1.5,
        "tmax": 2000,
        "every": 2000,
        "series_every": 500,
    }
    densities = {
        4: [0.8, 1.2, 1.3, 1.36, 1.45, 1.6, 2.0, 2.5, 3.0],
        6: [0.8, 1.3, 1.45, 1.5, 1.6, 1.8, 2.2, 2.8, 3.4],
    }
    tasks = {
        q: Task("sweep", {"q": q, "beta": model.beta, **strip, "vary": {"rho0": densities[q]}}, 45)
        for q, model in _MODELS.items()
    }

    def present(results: dict[Any, Result]) -> Content:
        picture, panels = new_figure(1, 2)
        for axes, (q, model) in zip(panels, _MODELS.items()):
            draw_branches(axes, model, MODELS[q]["rho0"])
            rows = results[q]["points"]
            axes.plot(
                [row["rho0"] for row in rows],
                [row["m_1"] / row["rho0"] for row in rows],
                "ks",
                fillstyle="none",
            )
        numbers = [
            Number(
                f"T_c({q})",
                printed,
                None,
                Finding.value(theory.critical_temperature(Model(q, 0.5, 0)), digits=7),
                "Cut off, not rounded." * (q == 6),
            )
            for q, printed in [(2, "2"), (4, "2.417"), (6, "2.820")]
        ]
        limit = Finding.value(critical_temperature_limit(_MODELS[4]), digits=7)
        numbers.append(
            Number(
                "T_c(infinity)",
                "4.770",
                None,
                limit,
                "A misprint: the paper's closed form is right.",
            )
        )
        caption = (
            "Squares are the paper's scheme at epsilon = 0, L = 100, N = 200 and t = 2000, from a "
            "phase-separated start. The ordered branches meet in a fold, which the paper calls "
            "transcritical."
        )
        return Content(picture, caption, numbers)

    return Figure(5, "Homogeneous states", tasks, present)


def stability(_: bool) -> Figure:
    densities = {4: [1.36, 1.44, 1.52, 1.6, 1.75, 1.9], 6: [1.46, 1.49, 1.52, 1.55, 1.58, 1.61]}
    strips = {
        "x": {"L": 200, "N": 8, "Ly": 30, "Ny": 3, "mode": [1, 0]},
        "y": {"L": 30, "N": 3, "Ly": 200, "Ny": 8, "mode": [0, 1]},
    }
    waves = {"init": "liquid", "scheme": "accurate", "degree": 4, "tmax": 10, "every": 10}
    tasks = {}
    for q, model in _MODELS.items():
        grid = {
            "rho0": densities[q],
            "epsilon": [round((q - 1) * share, 3) for share in (0.15, 0.35, 0.55, 0.75, 0.95)],
        }
        for axis, strip in strips.items():
            tasks[q, axis] = Task(
                "sweep", {"q": q, "beta": model.beta, **waves, **strip, "vary": grid}, 12
            )

    def grows(row: Result) -> bool:
        run = Run(row["out"])
        return bool(run.densities().std(axis=0).sum() > run.densities(0).std(axis=0).sum())

    def present(results: dict[Any, Result]) -> Content:
        picture, panels = new_figure(2, 2)
        numbers, matches = [], []
        for index, (q, model) in enumerate(_MODELS.items()):
            draw_stability(panels[2 * index], model, 0.0)
            for along, across in zip(results[q, "x"]["points"], results[q, "y"]["points"]):
                point, rho0 = dataclasses.replace(model, epsilon=along["epsilon"]), along["rho0"]
                seen = grows(along), grows(across)
                matches.append(
                    seen
                    == (
                        theory.lambda_parallel(point, rho0) > 0,
                        theory.lambda_perp(point, rho0) > 0,
                    )
                )
                panels[2 * index].plot(rho0, point.epsilon, "k" + _MARKERS[seen], markersize=4)
            draw_epsilon_star(panels[2 * index + 1], model, 0.0)
            near = 1e-3
            critical = theory.critical_temperature(model)
            slopes = [
                (1 - theory.epsilon_star(Model(q, 1 / (critical * (1 - distance)), 0)) / (q - 1))
                / distance
                for distance in (near, 2 * near)
            ]
            slope = Finding.value(2 * slopes[0] - slopes[1], float(np.ptp(slopes)))
            numbers.append(
                Number(
                    f"slope of epsilon_* at T_c, q = {q}", {4: "0.981", 6: "0.869"}[q], None, slope
                )
            )
        crossing = Finding.value(theory.epsilon_star(_MODELS[4]), digits=7)
        densest = Finding.value(
            theory.liquid_spinodal(dataclasses.replace(_MODELS[4], epsilon=3), "perp")
        )
        numbers += [
            Number(
                "crossing of the spinodals, q = 4",
                "2.0",
                None,
                crossing,
                "The paper's own condition gives ours.",
            ),
            Number("density above which the q = 4 liquid is always stable", "2", None, densest),
        ]
        caption = (
            "Symbols are runs from the liquid with a small wave of length 200. Discs: it decays both ways; "
            "upward triangles: it grows along x; sideways triangles: along y; squares: both. "
            f"{sum(matches)} of {len(matches)} agree with the signs of lambda. For q = 6 the paper prints "
            "lambda with a first term -D where -3D/2 is right; as printed, the spinodals would cross at "
            f"2.22, not {theory.epsilon_star(_MODELS[6]):.2f}."
        )
        return Content(picture, caption, numbers)

    return Figure(6, "Linear stability", tasks, present)
