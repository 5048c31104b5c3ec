"""Refinement in h, dt or degree: errors, orders, and observables with error bars."""

import math
from typing import TYPE_CHECKING, Any

from apm_fem.cases.request import CaseFile, read_case
from apm_fem.errors import require
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.plots.convergence_pictures import draw_convergence
from apm_fem.runs.cost import announce
from apm_fem.storage.study_folder import StudyFolder
from apm_fem.studies.convergence.estimates import (
    OBSERVABLES,
    add_orders,
    expected_orders,
    stripe_estimates,
    warn_if_evolving,
)
from apm_fem.studies.convergence.interface import Convergence, ConvergenceSettings

if TYPE_CHECKING:
    from apm_fem.studies.convergence.levels import Level

Row = dict[str, Any]


def converge(case_file: CaseFile = None, /, **settings: Any) -> Convergence:
    """Refine a case, with the settings of `apm-fem converge`, and return what `--json` prints."""
    case = read_case(ConvergenceSettings, case_file, settings)
    return on_ranks(case.ranks, _study, case)


def _study(case: ConvergenceSettings) -> Convergence:
    from apm_fem.runs.equations.discretisation import require_room
    from apm_fem.studies.convergence.levels import Level

    job = Job.of(case)
    folder = StudyFolder("convergence", case, job)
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
    result: Convergence = {
        "refine": case.refine,
        "reference": "manufactured" if case.manufactured else "next level",
        "levels": rows,
        "estimates": estimates,
        "asymptotic": not notes,
        "notes": notes
        + ["The error of the mesh is not included."] * (case.refine == "dt" and bool(estimates)),
    }
    orders = expected_orders(case)
    return folder.finish(result, rows, lambda path: draw_convergence(result, orders, path))


def _splits_triangles(case: ConvergenceSettings) -> bool:
    """An irregular mesh made anew would change its quality too, and blur the orders."""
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
