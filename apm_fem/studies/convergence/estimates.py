"""What the levels show: observed orders, and observables with their error bars."""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from apm_fem.analysis.extrapolation import extrapolate, is_near_order
from apm_fem.launch.job import Job
from apm_fem.studies.convergence.interface import ConvergenceSettings, Estimated

if TYPE_CHECKING:
    from apm_fem.studies.convergence.levels import Level

Row = dict[str, Any]
OBSERVABLES = ("rho_gas", "rho_liq", "speed")
_TIME_ORDERS = {"paper": 1, "accurate": 4}


def expected_orders(case: ConvergenceSettings) -> tuple[int, int] | None:
    """In L2 and in H1."""
    orders = {"h": (case.degree + 1, case.degree), "dt": (_TIME_ORDERS[case.scheme],) * 2}
    return orders.get(case.refine)


def add_orders(case: ConvergenceSettings, rows: list[Row]) -> list[str]:
    """Fill in the observed orders, and say what is wrong with the last ones."""
    notes, expected = [], expected_orders(case)
    for index, norm in enumerate(("l2", "h1")):
        known = [row for row in rows if row[f"{norm}_error"] is not None]
        errors = [max(row[f"{norm}_error"], 1e-300) for row in known]
        if errors[-1] < 1e-13:
            continue
        if expected is None:
            if errors[-1] > errors[-2] / 2:
                notes.append(f"The {norm.upper()} error no longer falls with the degree.")
            continue
        for (coarse, fine), (before, after) in zip(pairwise(known), pairwise(errors)):
            fine[f"{norm}_order"] = math.log(
                before / after, coarse[case.refine] / fine[case.refine]
            )
        observed = known[-1][f"{norm}_order"]
        # The H1 norm includes the L2 norm, whose faster fall may still prevail.
        if not (
            is_near_order(observed, expected[index]) or expected[index] < observed < expected[0]
        ):
            notes.append(
                f"The levels are not yet asymptotic: the {norm.upper()} order is {observed:.2f}, not "
                f"{expected[index]}. Add levels, or reduce the errors that are not refined."
            )
    return notes


def stripe_estimates(
    case: ConvergenceSettings,
    rows: list[Row],
    finest: "Level",
    finer_in_time: "Level | None",
    notes: list[str],
) -> dict[str, Estimated]:
    """The bar is that of the stationary stripe: of mesh, step, and what the field has yet to do."""
    expected, estimates = expected_orders(case), dict[str, Estimated]()
    for name in OBSERVABLES:
        floor = 1e-5 if (name, finest.pattern.name) == ("speed", "lane") else 1e-9
        sequence, noise = [row[name] for row in rows[-3:]], finest.wobble(name) + floor
        found = extrapolate(sequence, case.ratio, expected and expected[0], noise)
        at_t, time_error = found.error, None
        if finer_in_time:
            if (finer := finer_in_time.summary[name]) is not None and rows[0][name] is not None:
                time_error = (
                    1.25 * abs(rows[0][name] - finer) / (1 - 0.5 ** _TIME_ORDERS[case.scheme])
                )
            at_t = None if at_t is None or time_error is None else at_t + time_error
        to_come = finest.change_to_come(name, floor)
        estimates[name] = {
            "value": found.value,
            "error": None if at_t is None or to_come is None else math.hypot(at_t, to_come),
            "order": found.order,
            "asymptotic": found.asymptotic,
            "time_error": time_error,
            "error_at_t": at_t,
            "change_to_come": to_come,
        }
        if at_t is None:
            notes.append(f"{name} does not converge on these levels, so it has no error bar.")
        elif not found.asymptotic:
            notes.append(
                f"{name} is not yet asymptotic, so its estimate is the finest level's value."
            )
    return estimates


def warn_if_evolving(job: Job, finest: "Level", estimates: dict[str, Estimated]) -> None:
    """Where the change to come outweighs the rest. A steady run may leave that to its bar."""
    is_steady, moving = finest.stop_reason == "steady", []
    for name, found in estimates.items():
        to_come, at_t = found["change_to_come"], found["error_at_t"] or math.inf
        if to_come is None or (to_come > at_t and not is_steady):
            moving.append(name)
    if moving:
        job.console.warn(
            "evolving",
            f"The field is still evolving at t = {finest.summary['t']:g} ({', '.join(moving)}), so "
            "these are not the stationary values. Each bar includes the change to come, and is left "
            "out where that does not slow down; `error_at_t` is the bar of the value at this time. "
            + ("Lower --steady-tol." if is_steady else "Use --until-steady, or raise --tmax."),
        )
