"""A case repeated over a grid of parameters."""

import gc
import shutil
import sys
from functools import partial
from typing import Any

from apm_fem.cases.request import CaseFile, flag, read_case
from apm_fem.errors import Interrupted, require
from apm_fem.launch.communicators import from_root
from apm_fem.launch.environment import usable_cores
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.runs.cost import announce
from apm_fem.storage.files import write_json, write_whole
from apm_fem.storage.study_folder import FORMAT, claimed_work, csv_text
from apm_fem.studies.sweep.identity import Comparer
from apm_fem.studies.sweep.interface import Sweep, SweepSettings
from apm_fem.studies.sweep.points import (
    Point,
    may_start_ranks,
    points_of,
    start_or_resume,
    start_petsc_together,
)


def sweep(case_file: CaseFile = None, /, **settings: Any) -> Sweep:
    """With the settings of `apm-fem sweep`; return what it prints.

    `vary` maps names to lists of values. Finished points are kept, and go on to a later tmax.
    """
    case = read_case(SweepSettings, case_file, settings)
    require(case.vary, "Name the grid with --vary, as in --vary beta=0.7,0.75 rho0=1.2:1.6:5.")
    points, ranks = points_of(case), case.ranks
    overridden = [name for name in points[0].varied if name in case.handed_on.typed]
    case.warnings = (
        *(f"{flag(name)} has no effect: it is varied." for name in overridden),
        *(warning for point in points for warning in point.warnings),
    )
    # Copies of a function on several ranks would not share its state, such as a random generator.
    is_function = callable(case.handed_on.typed.get("init"))
    if ranks is None and may_start_ranks() and not is_function:
        ranks = min(usable_cores(), len(points))
    return on_ranks(ranks, partial(_sweep, points), case)


def _sweep(points: list[Point], case: SweepSettings) -> Sweep:
    outputs = () if case.overwrite else ("sweep.csv",)
    with Job.of(case) as job, claimed_work(job.comm, case.out, outputs):
        pending = from_root(job.comm, lambda: _pending(points, case.overwrite))
        announce(job, [points[n].case for n in pending], min(job.comm.size, len(pending) or 1))
        if case.solver == "run":
            start_petsc_together(job.comm)
        own = [points[number] for number in pending[job.comm.rank :: job.comm.size]]
        signalled = job.comm.allreduce(_work(own, job, case.quiet), op=max)
        for point, *problems in zip(points, *job.comm.allgather([one.problem for one in points])):
            point.problem = max(problems)
        result = from_root(job.comm, lambda: _write(case, job, points, len(pending), signalled))
    if signalled:
        raise Interrupted(result)
    return result


def _pending(points: list[Point], overwrite: bool) -> list[int]:
    comparer = Comparer()
    for point in points:
        if overwrite and point.exists():
            shutil.rmtree(point.folder)
        point.require_same_case(comparer)
    return [number for number, point in enumerate(points) if point.status() == "pending"]


def _work(points: list[Point], job: Job, quiet: bool) -> bool:
    """Return whether a signal ended it."""
    for point in points:
        if job.reason_to_stop():
            return job.reason_to_stop() == "signal"
        try:
            start_or_resume(point.case, job.seconds_left())
        except Interrupted:
            return True
        except Exception as error:  # Whatever one point does, the others go on.
            point.problem = str(error) or repr(error)
        if not quiet:
            print(f"{point.folder.name}: {point.status()}", file=sys.stderr, flush=True)
        gc.collect()  # PETSc's and DOLFINx's objects are large, and Python cannot tell.
    return False


def _write(case: SweepSettings, job: Job, points: list[Point], ran: int, signalled: bool) -> Sweep:
    rows = [point.row() for point in points]
    count = [row["status"] for row in rows].count
    warned = [
        f"{p.folder.name}: {row['warnings']}" for p, row in zip(points, rows) if row["warnings"]
    ]
    result: Sweep = {
        "points": rows,
        "varied": list(points[0].varied),
        "done": count("done"),
        "failed": count("failed"),
        "pending": count("pending"),
        "ran": ran,
        "stop_reason": "signal" if signalled else "max_wall" if count("pending") else "done",
        "warnings": [*job.console.warnings.values(), *warned],
    }
    write_whole(case.out / "sweep.csv", csv_text(rows))
    write_json(case.out / "sweep.json", {"format": FORMAT, **result})
    return result | {"out": str(case.out)}
