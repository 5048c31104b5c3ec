"""A convergence study refines h, dt or the degree, and gives errors, orders and error bars."""

import math
import time
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from apm_fem.analysis.extrapolation import change_to_come, extrapolate, is_near_order
from apm_fem.arrays import Floats
from apm_fem.cases.commands import (
    ConvergenceSettings,
)
from apm_fem.cases.settings import Values
from apm_fem.errors import require
from apm_fem.fem.space import sampler
from apm_fem.launch.job import Job
from apm_fem.runs.cost import announce
from apm_fem.runs.driver import Schedule, built_solver, drive
from apm_fem.runs.solver import Measurement, Row
from apm_fem.studies.result import Result, StudyFolder, table

if TYPE_CHECKING:
    from apm_fem.plots.style import Figure


OBSERVABLES = ("rho_gas", "rho_liq", "speed")
_TIME_ORDERS = {"paper": 1, "accurate": 4}


class Convergence(Result):
    _stem: ClassVar = "convergence"
    _table: ClassVar = "levels"

    def __init__(self, values: Values, case: ConvergenceSettings) -> None:
        super().__init__(values, case)
        self._orders = expected_orders(case)

    def __str__(self) -> str:
        lines = [table(self["levels"]), ""]
        if self["reference"] != "manufactured":
            lines.append("Each error is the relative difference from the next level.")
        lines += [f"{name} = {_estimate_text(x)}" for name, x in self["estimates"].items()]
        return "\n".join([*lines, *self["notes"], f"Table and plots: {self['out']}"])

    def plot(self) -> "Figure":
        from apm_fem.plots.study_pictures import draw_convergence

        return draw_convergence(self, self._orders)


def _estimate_text(found: Values) -> str:
    text = f"{found['value']:.7g}"
    if found["error"] is not None:
        sources = {"the time step": found["time_error"], "change to come": found["change_to_come"]}
        parts = ", ".join(f"{source}: {size:.2g}" for source, size in sources.items() if size)
        return f"{text} +- {found['error']:.2g}" + f" (of which {parts})" * bool(parts)
    if found["error_at_t"] is not None:
        return f"{text} +- {found['error_at_t']:.2g} at this time, and still changing"
    return text


def converge(case: ConvergenceSettings) -> Convergence:
    """Solve the case on each level, on the ranks of this job."""
    from apm_fem.runs.equations.discretisation import require_room

    job = Job.of(case)
    folder = StudyFolder(Convergence, case, job).require_room()
    cases = [_refined(case, index) for index in range(case.levels)]
    if not case.mesh:
        require_room(cases[-1], job.comm, cases[-1].box().vertex_count)
    announce(job, cases, job.comm.size)

    def solve(level_case: ConvergenceSettings, label: str) -> Level:
        job.console.note(label)
        job.console.label = f"{label}: "
        return Level(level_case, job)

    rows: list[Row] = []
    first = previous = None
    for index in range(case.levels):
        if first and case.scheme == "paper" and case.dt is None:
            # The step that the coarsest level settled on, so that all share it.
            cases[index] = _refined(case.changed(dt=first.summary["dt"]), index)
        level = solve(cases[index], f"Level {index + 1} of {case.levels}")
        rows.append(_describe(cases[index], level))
        if case.manufactured:
            rows[-1]["l2_error"], rows[-1]["h1_error"] = level.exact_errors()
        elif previous:
            rows[-2]["l2_error"], rows[-2]["h1_error"] = level.differences_from(previous)
        first, previous = first or level, level
    assert first is not None and previous is not None

    notes = add_orders(case, rows)
    estimates = {}
    if not case.manufactured and len({row["pattern"] for row in rows[-3:]}) > 1:
        notes.append("The levels end in different patterns, so they are not yet comparable.")
    elif not case.manufactured and previous.pattern.is_stripe:
        finer_in_time = None
        if case.refine != "dt":
            finer_in_time = solve(_halved(case, first), "The coarsest level with a finer time step")
        estimates = stripe_estimates(case, rows, previous, finer_in_time, notes)
    job.console.label = ""
    warn_if_evolving(job, previous, estimates)
    if case.until_steady and any(row["stop_reason"] != "steady" for row in rows):
        notes.append("Some levels did not become steady: raise --tmax.")
    values = {
        "refine": case.refine,
        "reference": "manufactured" if case.manufactured else "next level",
        "levels": rows,
        "estimates": estimates,
        "asymptotic": not notes,
        "notes": notes
        + ["The error of the mesh is not included."] * (case.refine == "dt" and bool(estimates)),
    }
    return folder.finish(Convergence(values, case))


def _splits_triangles(case: ConvergenceSettings) -> bool:
    """Tell whether levels subdivide one mesh. A new irregular one would blur the orders."""
    return (
        case.refine == "h"
        and case.ratio == 2
        and bool(case.mesh or case.unstructured or case.has_walls)
    )


def _refined(case: ConvergenceSettings, index: int) -> ConvergenceSettings:
    factor = case.ratio**index
    if case.refine == "degree":
        require(case.degree + index <= 4, f"Level {index + 1} would pass the highest degree, 4.")
        return case.changed(degree=case.degree + index)
    if case.refine == "dt":
        return case.changed(dt=case.dt and case.dt / factor)
    changes: Row = {}
    if _splits_triangles(case):
        changes["subdivide"] = case.subdivide + index
    else:
        changes = {name: count * factor for name in ("N", "Ny") if (count := getattr(case, name))}
        require(
            all(math.isclose(count, round(count)) for count in changes.values()),
            f"Level {index + 1} would have {min(changes.values()):g} cells. Choose another N or ratio.",
        )
        changes = {name: round(count) for name, count in changes.items()}
    if case.manufactured and case.scheme == "paper":
        changes["dt"] = case.dt / factor ** (case.degree + 1)  # to fall as fast as the rest
    refined = case.changed(**changes)
    if not case.mesh:
        refined.box()
    return refined


def _halved(case: ConvergenceSettings, first: "Level") -> ConvergenceSettings:
    if case.tol:
        return case.changed(tol=max(case.tol / 16, 1e-13), rtol=case.rtol / 16)
    return case.changed(dt=first.summary["dt"] / 2)


def _describe(case: ConvergenceSettings, level: "Level") -> Row:
    space, last = level.space, level.summary
    row = {
        "N": None if _splits_triangles(case) else case.N,
        "h": case.degree * math.sqrt(space.area / space.count),
        "degree": case.degree,
        "dt": None if case.tol else last["dt"],
        "unknowns": space.count * case.states,
        "steps": last["steps"],
        "seconds": level.seconds,
        "mass_correction": last["mass_correction"],
        **dict.fromkeys(["l2_error", "l2_order", "h1_error", "h1_order"]),
    }
    if not case.manufactured:
        row |= {name: last[name] for name in ("t", "pattern", *OBSERVABLES)}
        row["stop_reason"] = level.stop_reason
    return row


class Level:
    """A `Level` is one solve of the study. It is computed on construction and kept in memory."""

    def __init__(self, case: ConvergenceSettings, job: Job) -> None:
        from apm_fem.fem.manufactured import Manufactured

        self.rows = list[Row]()
        with built_solver(case, job) as solver:
            scheme, solver.nodes = solver.scheme, None
            if case.manufactured:
                self._exact = Manufactured(scheme.model, scheme.space, case.rho0, scheme.field)
                scheme.force(self._exact.values(0.0), self._exact.source)
            schedule = Schedule(case.tmax, (_interval(case),))
            started = time.perf_counter()
            self.stop_reason = drive(solver, job, schedule, self._keep)
            self.seconds, self.summary = (
                time.perf_counter() - started,
                solver.summary(self.rows[-1]),
            )
        self.space, self.densities = scheme.space, scheme.at(self.rows[-1]["t"])

    def _keep(self, seen: Measurement) -> None:
        self.rows.append(seen.row)
        self.pattern = seen.pattern

    def scatter(self, name: str) -> float:
        """Return an observable's scatter about its trend, as from an interface passing nodes."""
        times, values = self._late(name, 0.1)
        if len(values) < 5:
            return 0.0
        return float(np.ptp(values - np.polynomial.Polynomial.fit(times, values, 2)(times)))

    def change_to_come(self, name: str, floor: float) -> float | None:
        """Estimate how far an observable has yet to move, or return None if it is not settling.

        The estimate comes from the last three tenths of the run.
        """
        _, values = self._late(name, 0.3)
        if len(values) < 3:
            return None
        early, middle, late = (float(part.mean()) for part in np.array_split(values, 3))
        change = max(abs(late - middle), abs(middle - early))
        if change <= self.scatter(name) / 2 + floor:
            return change
        return change_to_come(early, middle, late)

    def _late(self, name: str, fraction: float) -> Floats:
        rows = [row for row in self.rows if row["t"] >= (1 - fraction) * self.rows[-1]["t"]]
        return np.reshape(
            [(row["t"], row[name]) for row in rows if row[name] is not None], (-1, 2)
        ).T

    def exact_errors(self) -> tuple[float, float]:
        from apm_fem.fem.norms import relative_errors

        return relative_errors(self.space, self.densities, self._exact.solution(self.rows[-1]["t"]))

    def differences_from(self, coarser: "Level") -> tuple[float, float]:
        """Return the relative L2 and H1 differences on this mesh, after aligning any stripes."""
        from apm_fem.fem.norms import relative_errors

        own, other = self.pattern, coarser.pattern
        alike = own.is_stripe and other.is_stripe and own.profile.winding == other.profile.winding
        shift = np.zeros(2)
        if alike and not own.profile.between_walls:
            shift = own.profile.shift_from(other.profile) * own.profile.normal
        moved = sampler(coarser.space, self.space.positions - shift)(coarser.densities)
        return relative_errors(self.space, self.densities, moved)


def _interval(case: ConvergenceSettings) -> float:
    """Return the time between measurements.

    The accurate scheme lands on each of them, which must not change a fixed step.
    """
    if case.manufactured:
        return case.tmax
    if case.scheme == "accurate" and not case.tol:
        step = case.tmax / math.ceil(case.tmax / case.dt - 1e-9)
        return step * math.ceil(case.series_every / step - 1e-9)
    return case.series_every


def expected_orders(case: ConvergenceSettings) -> tuple[int, int] | None:
    """Return the orders in L2 and in H1, or None if the degree is refined."""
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
) -> dict[str, Values]:
    """Extrapolate a stripe's observables to those of the stationary stripe.

    Each error bar includes the mesh, the time step, and the change that is still to come.
    """
    expected, estimates = expected_orders(case), dict[str, Values]()
    for name in OBSERVABLES:
        floor = 1e-5 if (name, finest.pattern.name) == ("speed", "lane") else 1e-9
        sequence, noise = [row[name] for row in rows[-3:]], finest.scatter(name) + floor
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


def warn_if_evolving(job: Job, finest: "Level", estimates: dict[str, Values]) -> None:
    """Warn where the change to come outweighs the other errors, unless the run became steady."""
    is_steady, moving = finest.stop_reason == "steady", []
    for name, found in estimates.items():
        to_come, at_t = found["change_to_come"], found["error_at_t"] or math.inf
        if to_come is None or (to_come > at_t and not is_steady):
            moving.append(name)
    if moving:
        job.console.warn(
            "evolving",
            f"The solution is still evolving at t = {finest.summary['t']:g} ({', '.join(moving)}), so "
            "these are not the stationary values. Each error bar includes the change to come, and is left "
            "out where that does not slow down; `error_at_t` is the error bar of the value at this time. "
            + ("Lower --steady-tol." if is_steady else "Use --until-steady, or raise --tmax."),
        )
