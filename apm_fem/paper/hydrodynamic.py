"""Figs. 2, 3, 4 and 7: the hydrodynamic equations, solved numerically."""

from typing import Any

import numpy as np

from apm_fem import theory
from apm_fem.domain.meshes.box import Box
from apm_fem.model.parameters import Model
from apm_fem.paper.figure import Content, Figure, Finding, Number, Result, Task, changeover
from apm_fem.plots.run_pictures import draw_profile, draw_snapshot
from apm_fem.plots.stripe_pictures import draw_phase_panel
from apm_fem.plots.style import new_figure
from apm_fem.storage.run import Run

MODELS: dict[int, Result] = {
    4: {"q": 4, "beta": 0.75, "rho0": 1.33},
    6: {"q": 6, "beta": 0.65, "rho0": 1.5},
}
_RESOLUTION = {"L": 50, "N": 100, "dt": 0.2}
_SECONDS_PER_TIME = {4: 0.014, 6: 0.024}
_PRINTED_STRIPES = {
    (4, "band", 0.5): ("1.10", "1.69"),
    (6, "band", 0.5): ("1.30", "1.75"),
    (4, "lane", 2.5): ("0.815", "2.40"),
    (6, "lane", 4.5): ("1.04", "2.11"),
}
_WINDOW = "There is no single threshold: inside the window both kinds of stripe are stable."


def _run(q: int, tmax: float, **settings: Any) -> Task:
    return Task(
        "run", MODELS[q] | _RESOLUTION | settings | {"tmax": tmax}, 2 + tmax * _SECONDS_PER_TIME[q]
    )


def _stripe(q: int, kind: str, epsilon: float, **settings: Any) -> Task:
    sides = [50, 25 * 3**0.5 if q == 6 else 50]
    period, length = sides if kind == "band" else sides[::-1]
    case = MODELS[q] | {"kind": kind, "epsilon": epsilon, "period": period, "length": length}
    return Task("stripe", case | settings, 25 if settings else 3)


def meshes(_: bool) -> Figure:
    def present(_: Any) -> Content:
        picture, panels = new_figure(1, 2, size=(4.6, 3.2))
        for axes, shape, q in zip(panels, ("square", "rhombus"), (4, 6)):
            mesh = Box(shape, 1, 20).mesh()
            axes.triplot(*mesh.points.T, mesh.triangles, linewidth=0.5)
            axes.set(aspect="equal", title=f"$q = {q}$")
        return Content(picture, "The periodic meshes, with N = 20.")

    return Figure(2, "Meshes", {}, present)


def stripes(_: bool) -> Figure:
    scans = {4: (1.6, 1.9, 2.2, 2.5), 6: (3.0, 3.4, 3.8, 4.2)}
    tasks: dict[Any, Task] = {}
    for q, kind, epsilon in _PRINTED_STRIPES:
        tasks["run", q, kind] = _run(q, 1000, init=kind, epsilon=epsilon)
        tasks["stripe", q, kind] = _stripe(q, kind, epsilon)
        tasks["window", q, kind] = _stripe(q, kind, {4: 2.0, 6: 3.7}[q], thresholds="epsilon")
    for q, epsilons in scans.items():
        tasks |= {
            ("bubble", q, e): _run(q, 1000, init="bubble", epsilon=e, every=1000) for e in epsilons
        }

    def present(results: dict[Any, Result]) -> Content:
        picture, panels = new_figure(2, 4, size=(4.3, 3.4))
        numbers = []
        for index, ((q, kind, _), printed) in enumerate(_PRINTED_STRIPES.items()):
            ours, exact = results["run", q, kind], results["stripe", q, kind]
            draw_profile(panels[2 * index], Run(ours["out"]), ours["t"])
            draw_snapshot(panels[2 * index + 1], Run(ours["out"]), ours["t"])
            for name, text in zip(("rho_gas", "rho_liq"), printed):
                panels[2 * index].axhline(exact[name], color="k", linestyle=":", linewidth=0.8)
                gap = ours[name] / exact[name] - 1
                remark = f"The paper's mesh and step are {gap:+.1%} off." * (abs(gap) > 0.004)
                findings = Finding.value(ours[name]), Finding.value(exact[name], exact["error"], 11)
                numbers.append(Number(f"{name}, q = {q} {kind}", text, *findings, remark))
        for q, printed_threshold in [(4, "2.0"), (6, "3.8")]:
            seen = changeover(
                {
                    e: {"lane" if results["bubble", q, e]["pattern"] == "lane" else "band"}
                    for e in scans[q]
                }
            )
            edges = (
                results["window", q, "lane"]["threshold_below"],
                results["window", q, "band"]["threshold_above"],
            )
            numbers.append(
                Number(
                    f"epsilon_*, q = {q}", printed_threshold, seen, Finding.window(*edges), _WINDOW
                )
            )
        caption = (
            "The paper's scheme at L = 50, N = 100, dt = 0.2. Dotted lines are the converged extremes, "
            "from Newton's method. The paper's method for epsilon_* is to see if a bubble is a lane by "
            f"t = 1000. The q = 4 band took {5000 / results['run', 4, 'band']['seconds_stepping']:.0f} "
            "steps a second; the paper reports 20 hours for 10,000 steps."
        )
        return Content(picture, caption, numbers)

    return Figure(3, "Bands and lanes", tasks, present)


def phase_diagrams(_: bool) -> Figure:
    cases: list[Result] = [
        {"q": 4, "plane": "T", "epsilon": 2.5},
        {"q": 4, "plane": "epsilon", "beta": 0.75},
        {"q": 6, "plane": "T", "epsilon": 4.0},
        {"q": 6, "plane": "epsilon", "beta": 0.65},
    ]
    tasks = {index: Task("phase-diagram", case, 12 * case["q"]) for index, case in enumerate(cases)}

    def present(results: dict[Any, Result]) -> Content:
        picture, panels = new_figure(2, 2, size=(5.4, 4.2))
        numbers = []
        for index, (case, printed) in enumerate(zip(cases, ("0.53", "2.0", "0.65", "4.0"))):
            result, q = results[index], case["q"]
            draw_phase_panel(panels[index], result, case)
            lane, band = (
                next(iter(result[f"{kind}_thresholds"]), None) for kind in ("lane", "band")
            )
            if case["plane"] == "T":
                name = f"beta of the reorientation, q = {q}, epsilon = {case['epsilon']:g}"
                window = Finding.window(lane and 1 / lane, band and 1 / band)
                critical = Finding.value(theory.critical_temperature(Model(q, 0.5, 0)))
                numbers.append(Number(f"T_c, q = {q}", {4: "2.4", 6: "2.8"}[q], None, critical))
            else:
                name, window = (
                    f"epsilon of the reorientation, q = {q}, beta = {case['beta']}",
                    Finding.window(lane, band),
                )
            numbers.append(Number(name, printed, None, window, _WINDOW))
        caption = (
            "Binodals by continuation of stationary stripes, to a relative error of 1e-4, where the paper "
            "steps each point in time. A region is shaded where its stripe is stable in a box of length "
            "100, the paper's; near T_c that box is too short to hold the waves that would destroy a lane."
        )
        return Content(picture, caption, numbers)

    return Figure(4, "Phase diagrams of the equations", tasks, present)


def reorientation(_: bool) -> Figure:
    tasks = {
        start: _run(4, 1500, init=start, epsilon=epsilon, every=20)
        for start, epsilon in [("lane", 0.5), ("band", 2.5)]
    }

    def present(results: dict[Any, Result]) -> Content:
        picture, panels = new_figure(2, 4, size=(4.3, 3.4))
        for row, start in enumerate(tasks):
            run = Run(results[start]["out"])
            series = run.series
            changing = series["t"][series["pattern"] == "other"]
            moments = [
                0,
                *np.quantile(changing if len(changing) else run.times, [0.15, 0.75]),
                run.times[-1],
            ]
            for axes, moment in zip(panels[4 * row :], moments):
                draw_snapshot(axes, run, float(run.times[np.abs(run.times - moment).argmin()]))
        ends = [f"a {start} ends as a {result['pattern']}" for start, result in results.items()]
        return Content(
            picture, f"The paper's scheme. At epsilon = 0.5 {ends[0]}; at 2.5 {ends[1]}."
        )

    return Figure(7, "Reorientation", tasks, present)
