"""Figs. 8 to 14: Monte Carlo on the lattice."""

from typing import Any

import numpy as np

from apm_fem import theory
from apm_fem.model.parameters import Model, ordered_densities
from apm_fem.paper.figure import Content, Figure, Finding, Number, Result, Task, changeover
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


def _size(full: bool) -> Result:
    return {"L": 200, "tmax": 10000} if full else {"L": 100, "tmax": 1200}


def _size_text(full: bool) -> str:
    reduced = "" if full else " (the paper: L = 200, t = 10000)"
    return "L = {L}, t = {tmax}, averaged over the second half".format(**_size(full)) + reduced


def _mc(full: bool, table: str = "", **settings: Any) -> Task:
    case = _size(full) | settings
    case |= {"burn_in": case["tmax"] / 2, "every": case["tmax"], "series_every": case["tmax"] / 200}
    work = case["L"] * case.get("Ly", case["L"]) * case["rho0"] * case["tmax"]
    return Task("mc", case, 2 + work / _PARTICLE_TIME_PER_SECOND, table)


def _scan(densities: Any, sizes: list[int], tmax: float, replicas: int, **settings: Any) -> Task:
    values = np.round(densities, 4).tolist()
    work = sum(values) * sum(size**2 for size in sizes) * tmax * replicas
    case = settings | {"densities": values, "sizes": sizes, "tmax": tmax, "replicas": replicas}
    return Task("transition", case, 4 + work / _PARTICLE_TIME_PER_SECOND)


def _fronts(full: bool, q: int, beta: float, densities: Any) -> dict[Any, Task]:
    """Half gas and half liquid at one density, without self-propulsion."""
    x, y = np.indices((128, 8)).reshape(2, -1) * [[1], [8 * 0.75**0.5 if q == 6 else 8]]
    states = ordered_densities(q, np.ones(len(x)), 0.35 * (1 + np.tanh(8 * np.sin(np.pi * x / 64))))
    names = ["x", "y", *(f"rho_{s + 1}" for s in range(q))]
    table = csv_text([dict(zip(names, row)) for row in np.column_stack([x, y, states]).tolist()])
    case = {"q": q, "beta": beta, "epsilon": 0, "L": 128, "Ly": 64, "tmax": 20000 if full else 2500}
    return {
        ("front", rho0): _mc(full, table, **case, rho0=rho0)
        for rho0 in np.round(densities, 4).tolist()
    }


def _standing_front(results: dict[Any, Result]) -> Finding | None:
    orders = {key[1]: result["m_max"] for key, result in results.items() if key[0] == "front"}
    lost, won = (
        [rho for rho, m in orders.items() if m < 0.1],
        [rho for rho, m in orders.items() if m > 0.55],
    )
    return Finding.window(max(lost), min(won)) if lost and won else None


def _unsettled(results: dict[Any, Result]) -> str:
    flags = [result["equilibrated"] for result in results.values() if "equilibrated" in result]
    count = flags.count(False)
    return f" {count} of {len(flags)} runs report that they may not have equilibrated." * bool(
        count
    )


def phases(full: bool, q: int) -> Figure:
    epsilon, examples, beta, stripes, densities = {
        4: (0.9, [(0.5, 2), (0.8, 3), (0.95, 6)], 0.5, {"band": 2.1, "lane": 2.7}, (6, 8, 10)),
        6: (2.5, [(0.5, 1), (0.6, 3), (0.9, 6)], 0.7, {"band": 2.5, "lane": 4.5}, (2, 2.5, 3)),
    }[q]
    tasks: dict[Any, Task] = {
        name: _mc(full, q=q, beta=its_beta, epsilon=epsilon, rho0=rho0, init=name)
        for name, (its_beta, rho0) in zip(("gas", "band", "liquid"), examples)
    }
    for kind, its_epsilon in stripes.items():
        tasks |= {
            (kind, rho0): _mc(full, q=q, beta=beta, epsilon=its_epsilon, rho0=rho0, init=kind)
            for rho0 in densities
        }

    def present(results: dict[Any, Result]) -> Content:
        picture, panels = new_figure(2, 4, size=(4.3, 3.4))
        runs, end = (
            {key: Run(result["out"]) for key, result in results.items()},
            _size(full)["tmax"],
        )
        for axes, name in zip(panels, ("gas", "band", "liquid")):
            draw_profile(axes, runs[name], end)
        draw_snapshot(panels[3], runs["band"], end)
        for index, kind in enumerate(stripes):
            axes = panels[4 + 2 * index]
            for rho0 in densities:
                if (profile := mean_profile(runs[kind, rho0])) is not None:
                    axes.plot(
                        *profile[:2], label=rf"$\rho_0 = {rho0}$: {results[kind, rho0]['pattern']}"
                    )
            axes.set(xlabel="position in the stripe's frame", ylabel=r"time average of $\rho$")
            axes.set_title(
                parameter_text(tasks[kind, densities[1]].settings, "q", "beta", "epsilon"),
                fontsize=10,
            )
            axes.legend(fontsize=8)
            draw_snapshot(panels[5 + 2 * index], runs[kind, densities[1]], end)
        kept = sum(results[key]["pattern"] == task.settings["init"] for key, task in tasks.items())
        caption = f"{_size_text(full)}. {kept} of {len(tasks)} runs keep the pattern that the paper shows."
        return Content(picture, caption + _unsettled(results))

    return Figure({4: 8, 6: 11}[q], f"Phases of the lattice, q = {q}", tasks, present)


def phase_diagrams(full: bool, q: int) -> Figure:
    # For each temperature, a density at which gas and liquid coexist.
    epsilon, by_temperature, beta, density, epsilons = {
        4: (
            2.1,
            {1.0: 2.5, 1.2: 3, 1.43: 3.5, 1.67: 4.5, 2.0: 8},
            0.9,
            2.5,
            (0.4, 0.9, 1.4, 1.8, 2.2, 2.7),
        ),
        6: (
            3.0,
            {0.9: 1.6, 1.18: 2, 1.43: 2.5, 1.8: 3.5, 2.2: 6},
            0.6,
            2.8,
            (0.7, 1.5, 2.5, 3.5, 4.0, 4.6),
        ),
    }[q]
    planes: dict[str, dict[float, Result]] = {
        "T": {
            T: {"beta": 1 / T, "epsilon": epsilon, "rho0": rho0}
            for T, rho0 in by_temperature.items()
        },
        "epsilon": {e: {"beta": beta, "epsilon": e, "rho0": density} for e in epsilons},
    }
    tasks: dict[Any, Task] = {
        (plane, value, start): _mc(full, q=q, init=start, **case)
        for plane, cases in planes.items()
        for value, case in cases.items()
        for start in STRIPE_COLOURS
    }
    for T, rho0 in by_temperature.items():
        tasks["jump", T] = _scan(
            rho0 * np.linspace(0.55, 1.15, 7), [6, 12], 2000, 2, q=q, beta=1 / T
        )
    if q == 4:
        tasks["scan", beta] = _binder_scan(full, q, beta, np.linspace(2.15, 2.35, 5))
        tasks |= _fronts(full, q, beta, np.linspace(2.14, 2.44, 6))

    def present(results: dict[Any, Result]) -> Content:
        picture, panels = new_figure(1, 2)
        numbers = []
        for axes, (plane, cases), printed in zip(
            panels, planes.items(), {4: ("1.43", "1.8"), 6: ("1.18", "3.5")}[q]
        ):
            ends = {
                value: [results[plane, value, start] for start in STRIPE_COLOURS] for value in cases
            }
            for kind, colour in STRIPE_COLOURS.items():
                found = [
                    (value, end)
                    for value, both in ends.items()
                    for end in both
                    if end["pattern"] == kind
                ]
                for side, label in [("rho_gas", f"{kind}s"), ("rho_liq", None)]:
                    x, errors = (
                        np.array([end[name] for _, end in found], float)
                        for name in (side, f"{side}_error")
                    )
                    axes.errorbar(
                        x,
                        [value for value, _ in found],
                        xerr=errors,
                        fmt="s-" if kind == "band" else "o-",
                        linewidth=0.8,
                        markersize=4,
                        color=colour,
                        label=label,
                    )
            axes.axhline(float(printed), color="k", linestyle=":", label="printed reorientation")
            axes.set(
                xlabel=r"$\rho_{\rm gas}$ and $\rho_{\rm liq}$",
                ylabel="$T$" if plane == "T" else r"$\epsilon$",
            )
            fixed = "epsilon" if plane == "T" else "beta"
            axes.set_title(
                parameter_text({"q": q, "beta": beta, "epsilon": epsilon}, "q", fixed), fontsize=10
            )
            seen = changeover(
                {value: {end["pattern"] for end in both} for value, both in ends.items()},
                plane != "T",
            )
            remark = (
                "At the values run inside this window, a band and a lane both last."
                if seen
                else "Both stripes outlast these runs."
            )
            numbers.append(
                Number(f"{plane} of the reorientation, q = {q}", printed, seen, None, remark)
            )
        jumps = [_jump(results["jump", T]["points"]) for T in by_temperature]
        panels[0].plot(
            jumps, list(by_temperature), "k--", linewidth=1, label=r"transition at $\epsilon = 0$"
        )
        for axes in panels:
            axes.legend(fontsize=8)
        if q == 4:
            numbers.append(
                _transition_number(
                    f"rho_* at beta = {beta}, q = 4", "2.27", results["scan", beta], results
                )
            )
        else:
            limit = Finding.value(
                theory.critical_temperature(Model(6, 0.5, 0, flip_law="exponential"))
            )
            numbers.append(
                Number(
                    "T_c, q = 6",
                    "3",
                    None,
                    limit,
                    "From the lattice's own limit at infinite density.",
                )
            )
        caption = (
            f"{_size_text(full)}. Each point is run from a band and from a lane, and coloured by what it "
            "ends as. The dashed line is where m_max jumps at L = 12."
        )
        return Content(picture, caption + _unsettled(results), numbers)

    return Figure({4: 9, 6: 12}[q], f"Phase diagrams of the lattice, q = {q}", tasks, present)


def _jump(points: list[Result]) -> float:
    densities, orders = np.array(
        [[row["rho0"], row["m_max"]] for row in points if row["L"] == 12]
    ).T
    middle = (orders[0] + orders[-1]) / 2
    return (
        float(np.interp(middle, np.maximum.accumulate(orders), densities))
        if np.ptp(orders) > 0.25
        else np.nan
    )


def _binder_scan(full: bool, q: int, beta: float, densities: Any) -> Task:
    sizes = [32, 64, 96, 128][: 4 if q == 4 else 3] if full else [16, 24, 32]
    return _scan(densities, sizes, 10000, 8 if full else 3, q=q, beta=beta, start="gas")


def _transition_number(name: str, printed: str, scan: Result, results: dict[Any, Result]) -> Number:
    crossing = Finding.value(scan["rho_transition"], scan["rho_transition_error"], 3)
    return Number(name, printed, crossing, _standing_front(results), _HYSTERESIS)


def binder(full: bool, q: int) -> Figure:
    densities, fronts, printed = {
        4: (np.linspace(4.05, 4.3, 6), np.linspace(4.08, 4.2, 4), "4.19 \u00b1 0.01"),
        6: (np.linspace(2.45, 2.7, 6), np.linspace(2.45, 2.57, 5), "2.60 \u00b1 0.02"),
    }[q]
    scan = _binder_scan(full, q, 0.6, densities)
    tasks = {("scan", 0.6): scan} | _fronts(full, q, 0.6, fronts)

    def present(results: dict[Any, Result]) -> Content:
        picture, panels = new_figure(1, 3, size=(4.0, 3.5))
        found = results["scan", 0.6]
        draw_transition_panels(panels, found)
        caption = (
            "beta = 0.6, epsilon = 0: L = {sizes}, {replicas} replicas from a gas, t = {tmax}"
            " (the paper: L from 32 up). ".format(**scan.settings)
            + " ".join(found["notes"])
        )
        return Content(
            picture,
            caption,
            [_transition_number(f"rho_* at beta = 0.6, q = {q}", printed, found, results)],
        )

    return Figure(
        {4: 10, 6: 13}[q], f"The transition without self-propulsion, q = {q}", tasks, present
    )


def variance(full: bool) -> Figure:
    small: Result = {} if full else {"L": 40, "tmax": 200}
    tasks = {
        rho0: _mc(full, q=4, beta=0.4, epsilon=0.9, rho0=rho0, init="gas", **small)
        for rho0 in (1, 2, 4, 6, 8, 10)
    }

    def present(results: dict[Any, Result]) -> Content:
        picture, (axes,) = new_figure()
        rho = np.array(list(results), float)
        alpha, error, r = (
            np.array([x[name] for x in results.values()], float)
            for name in ("alpha_m", "alpha_m_error", "implied_r")
        )
        slope = (alpha * rho) @ rho / (rho @ rho)
        axes.errorbar(
            rho,
            alpha * rho,
            error * rho,
            fmt="o",
            label="Monte Carlo",
        )
        axes.axline(
            (0, 0), slope=slope, color="k", linewidth=0.8, label=f"fitted slope {slope:.3f}"
        )
        axes.set(xlabel=r"$\rho_0$", ylabel=r"variance of a site's $m_\sigma$")
        axes.legend()
        caption = (
            "The gas at q = 4, beta = 0.4, epsilon = 0.9, L = {L}, t = {tmax}. ".format(
                **tasks[1].settings
            )
            + f"The variance is nearly linear: alpha_m goes from {alpha[0]:.3f} to {alpha[-1]:.3f}, "
            f"which implies r from {r[0]:.2f} to {r[-1]:.2f}."
        )
        return Content(picture, caption)

    return Figure(14, "Fluctuations of the magnetisation", tasks, present)
