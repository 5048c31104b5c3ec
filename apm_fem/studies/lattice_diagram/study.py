"""The lattice's phase diagram in the (rho0, epsilon) or (rho0, T) plane."""

import operator
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.errors import InputError, Interrupted
from apm_fem.launch.communicators import from_root, on_all
from apm_fem.launch.environment import usable_cores, worker_count
from apm_fem.launch.job import Job, on_stop_signals
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.plots.lattice_pictures import draw_lattice_diagram
from apm_fem.studies.kept_work import KeptWork, Leeway, adds_to
from apm_fem.studies.lattice_diagram.equations import matching_diagram
from apm_fem.studies.lattice_diagram.folders import carried_out, stored
from apm_fem.studies.lattice_diagram.interface import (
    BINODAL,
    PENDING,
    EquationsDiagram,
    LatticeDiagram,
    LatticeDiagramSettings,
)
from apm_fem.studies.lattice_diagram.point import Point
from apm_fem.studies.lattice_diagram.search import Finding, find_binodal
from apm_fem.studies.stripes.interface import KINDS
from apm_fem.studies.sweep.points import may_start_ranks, start_petsc_together
from apm_fem.theory import DoesNotExist, critical_temperature

_LEEWAY = Leeway(
    {"points": adds_to, "tmax": operator.le, "target_error": operator.ge},
    spare_points=("points", "flip_law", "r", "length", "tol"),
)
_HOPS_PER_SECOND, _SECONDS_PER_SAMPLE = 2.5e7, 2e-3


def lattice_diagram(case: LatticeDiagramSettings) -> LatticeDiagram:
    """Without `ranks` and `workers`, each replica gets a core, and points share out the rest."""
    ranks, count = case.ranks, case.points * len(_kinds(case))
    if ranks is None and case.workers is None and may_start_ranks():
        ranks = max(min(usable_cores() // case.replicas, count), 1)
        case.workers = min(case.replicas, usable_cores())
    return on_ranks(ranks, _diagram, case)


def _diagram(case: LatticeDiagramSettings) -> LatticeDiagram:
    job, (span, drawn) = Job.of(case), _spans(case)
    case.workers = worker_count(case.workers, job.comm.size)
    values = np.linspace(*span, case.points).round(12).tolist()
    points = [Point(case, value, kind) for value in values for kind in _kinds(case)]
    idle = {"range", "kind", "velocity", "gluing", "beta" if case.plane == "T" else "epsilon"}
    asked = {name: value for name, value in case.stored().items() if name not in idle}
    asked["points"] = [point.name for point in points]
    with job, KeptWork.claimed("phase-diagram", case, job, asked, _LEEWAY) as work:
        reason = _work(points, work.points, case, job)
        findings = from_root(job.comm, lambda: _read(points, work.points))
        result = _result(case, points, findings)
        if reason:
            return work.stopped(result, reason)
        try:
            start_petsc_together(job.comm)
        except InputError as missing:
            equations: EquationsDiagram | str | None = str(missing)
        else:
            equations = from_root(job.comm, lambda: _unless_signalled(case, drawn, work.points))
        if equations is None:
            return work.stopped(result, "signal")
        if isinstance(equations, str):
            job.console.warn("alone", f"The lattice is drawn without the equations. {equations}")
        else:
            result["equations"] = equations
            job.console.warnings.update({text: text for text in equations["warnings"]})
            result["notes"].append(
                f"The equations have the {equations['flip_law']} law. They are the lattice's own "
                "only with the poisson law, and as gamma / D goes to 0."
            )
        if lacking := sum(one.binodal["status"] != BINODAL for one in findings):
            job.console.warn("lacking", f"{lacking} of {len(points)} stripes give no binodals.")
        return work.finish(
            result, result["points"], lambda path: draw_lattice_diagram(result, case.stored(), path)
        )


def _unless_signalled(
    case: LatticeDiagramSettings, span: tuple[float, float], folder: Path
) -> EquationsDiagram | str | None:
    """Continuation has no checkpoints, so a signal ends it where it is."""

    def interrupt() -> None:
        raise KeyboardInterrupt

    with suppress(KeyboardInterrupt), on_stop_signals(interrupt):
        return matching_diagram(case, span, folder)
    return None


def _kinds(case: LatticeDiagramSettings) -> list[str]:
    return [case.kind] if case.kind else list(KINDS[: 1 if case.q == 2 else 2])


def _spans(case: LatticeDiagramSettings) -> list[tuple[float, float]]:
    """Of the points, and of the equations' curves. Toward T_c the lattice grows dense and dear."""
    if case.range:
        return [(case.range[0], case.range[1])] * 2
    if case.plane == "epsilon":
        return [((case.q - 1) / 6, (case.q - 1) * 5 / 6), (0, case.q - 1)]
    try:
        critical = critical_temperature(case.model(flip_law="poisson", r=None, field=None))
    except DoesNotExist as reason:
        raise InputError(
            f"Give a --range of T. The usual one lies below T_c, but {reason}."
        ) from None
    low, high = (float(f"{share * critical:.1f}") for share in (0.45, 0.75))
    return [(low, high), (0.9 * low, 1.07 * high)]


def _work(points: list[Point], folder: Path, case: LatticeDiagramSettings, job: Job) -> str:
    """The dearest first. Return any reason to stop."""

    def costs() -> dict[int, float]:
        statuses = [finding.binodal["status"] for finding in _read(points, folder)]
        return {n: _most_seconds(points[n]) for n, x in enumerate(statuses) if x == PENDING}

    comm, seconds = job.comm, from_root(job.comm, costs)
    if minutes := sum(seconds.values()) / 60:
        job.console.note(
            f"{len(seconds)} of {len(points)} stripes to run, into {folder.parent}: about "
            f"{max(minutes / 3, 0.1):.1f} core-minutes, or {max(minutes, 0.1):.1f} if all go to "
            "--tmax. The equations then take about one more."
        )

    def own_share() -> str:
        for number in sorted(seconds, key=lambda n: -seconds[n])[comm.rank :: comm.size]:
            try:
                finding = find_binodal(points[number], folder, partial(carried_out, job))
            except Interrupted:
                return "signal"
            if finding.binodal["status"] == PENDING:
                return job.reason_to_stop() or "max_wall"
            if not case.quiet:
                text = f"{points[number].title}: {finding.binodal['status']}"
                print(text, file=sys.stderr, flush=True)
        return job.reason_to_stop() or ""

    # With nothing left to run it goes on to the end, however short its time is.
    return comm.allreduce(on_all(comm, own_share), op=max) if seconds else ""


def _most_seconds(point: Point) -> float:
    trial, case = point.first_trial(), point.case
    events = point.particles(trial) * (case.rates().total_hop + case.q * case.rates().flip)
    samples = 1 / point.long_run(trial, Path()).series_every
    time = case.tmax * case.replicas + 3 * point.pilot_time(trial)
    return time * (events / _HOPS_PER_SECOND + samples * _SECONDS_PER_SAMPLE)


def _read(points: list[Point], folder: Path) -> list[Finding]:
    return [find_binodal(point, folder, stored) for point in points]


def _result(
    case: LatticeDiagramSettings, points: list[Point], findings: list[Finding]
) -> LatticeDiagram:
    rows: dict[float, dict[str, Any]] = {}
    notes = []
    for point, (binodal, remark) in zip(points, findings):
        row = rows.setdefault(point.value, {case.plane: point.value})
        row |= {f"{point.kind}_{name}": entry for name, entry in binodal.items()}
        if remark:
            notes.append(f"The {point.title}: {remark}.")
    return {
        "solver": "mc",
        "plane": case.plane,
        "kinds": _kinds(case),
        "points": list(rows.values()),
        "equations": None,
        "stop_reason": "done",
        "notes": notes,
    }
