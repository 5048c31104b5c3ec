"""A case repeated over a grid of parameters. Each point is an ordinary run folder."""

import gc
import importlib.util
import itertools
import os
import re
import shutil
from pathlib import Path
from typing import Any

from apm_fem.cases.equations import Case, ResumeSettings
from apm_fem.cases.lattice import LatticeCase
from apm_fem.errors import InputError, Interrupted, require
from apm_fem.launch.communicators import from_root, on_root, world_or_alone
from apm_fem.launch.console import Console
from apm_fem.launch.environment import launched_ranks, usable_cores
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import mpiexec, on_ranks
from apm_fem.runs.commands import carry_on, start
from apm_fem.storage import claim
from apm_fem.storage.files import write_json, write_whole
from apm_fem.storage.layout import Layout
from apm_fem.storage.run import Run
from apm_fem.storage.study_folder import FORMAT, csv_text
from apm_fem.studies.settings import SweepSettings

Row = dict[str, Any]
_FINISHED = ("tmax", "steady")


def sweep(case_file: str | os.PathLike[str] | None = None, /, **settings: Any) -> Row:
    """With the settings of `apm-fem sweep`; return what it prints.

    `vary` maps names to lists of values. Points that are finished are not run again.
    """
    case = SweepSettings.build(case_file, settings)
    require(case.vary, "Name the grid with --vary, as in --vary beta=0.7,0.75 rho0=1.2:1.6:5.")
    count, ranks = len(_points(case)), case.ranks
    has_mpi = importlib.util.find_spec("mpi4py") and mpiexec()
    if ranks is None and launched_ranks() == 1 and has_mpi and not callable(case.init):
        ranks = min(usable_cores(), count)
    return on_ranks(ranks, _sweep, case)


class _Point:
    def __init__(self, case: Any, varied: Row) -> None:
        self.varied, self.problem = varied, None
        name = ",".join(f"{key}={value}" for key, value in varied.items())
        self.folder: Path = case.out / "points" / re.sub(r"[^\w=,.+-]", "_", name)
        solver = _solver(case)
        shared = {
            key: x
            for key, x in case.as_dict().items()
            if key in solver.kinds() and key not in ("ranks", "max_wall")
        }
        self.settings = shared | varied | {"out": self.folder, "quiet": True}
        if solver is LatticeCase:
            self.settings.setdefault("workers", 1)
        try:
            self.case = solver.build(None, self.settings)
        except InputError as error:
            self.problem = str(error)

    def exists(self) -> bool:
        return Layout(self.folder).description.exists()

    def require_same_case(self) -> None:
        if self.problem is None and self.exists():
            stored, wanted = Run(self.folder).case, self.case.stored()
            changed = [key for key in {*stored, *wanted} if stored.get(key) != wanted.get(key)]
            require(
                not changed,
                f"{self.folder} was run with another {', '.join(sorted(changed))}. "
                "Choose another --out, or replace the points with --overwrite.",
            )

    def status(self) -> str:
        if self.problem:
            return "failed"
        reason = Run(self.folder).summary["stop_reason"] if self.exists() else None
        return "done" if reason in _FINISHED else "failed" if reason == "failed" else "pending"

    def run(self, seconds: float | None) -> None:
        if self.exists():
            carry_on(self.folder, ResumeSettings(quiet=True).changed(max_wall=seconds), alone=True)
        else:
            start(self.case.changed(max_wall=seconds), alone=True)

    def row(self) -> Row:
        summary = Run(self.folder).summary if self.exists() else {}
        row = self.varied | {"status": self.status()} | summary | self.varied
        row["warnings"] = " ".join(summary.get("warnings", []))
        return row | {"error": self.problem or summary.get("error")}


def _solver(case: Any) -> type[Case] | type[LatticeCase]:
    return Case if case.solver == "run" else LatticeCase


def _points(case: Any) -> list[_Point]:
    solver = _solver(case)
    axes = {}
    for name, values in solver.canonical(case.vary).items():
        require(name not in ("out", "ranks", "overwrite", "max_wall"), f"{name} cannot be varied.")
        kind = solver.kinds()[name]
        try:
            converted = [
                kind.convert({"true": True, "false": False}.get(str(x).lower(), x)) for x in values
            ]
        except (ValueError, TypeError):
            raise InputError(f"Each value of {name} must be {kind.description}.") from None
        axes[name] = list(dict.fromkeys(str(x) if isinstance(x, Path) else x for x in converted))
    points = [_Point(case, dict(zip(axes, values))) for values in itertools.product(*axes.values())]
    require(
        len({point.folder for point in points}) == len(points), "Two points would share a folder."
    )
    if all(point.problem for point in points):
        raise InputError(points[0].problem)
    return points


def _sweep(case: Any) -> Row:
    comm, points = world_or_alone(), _points(case)
    layout, console = Layout(case.out), Console(True, case.quiet)

    def prepare() -> Any:
        claim.require_writable(case.out)
        require(
            layout.lock.exists() or case.overwrite or not (case.out / "sweep.csv").exists(),
            f"{case.out} holds another sweep.csv. Choose another --out.",
        )
        case.out.mkdir(parents=True, exist_ok=True)
        held = claim.lock(layout)
        for point in points:
            if case.overwrite and point.exists():
                shutil.rmtree(point.folder)
            point.require_same_case()
        return held

    held = on_root(comm, prepare)
    pending = from_root(
        comm, lambda: [n for n, point in enumerate(points) if point.status() == "pending"]
    )
    problems, stopped = {}, None
    with Job(comm, case.quiet, case.max_wall) as job:
        for number in pending[comm.rank :: comm.size]:
            if stopped := job.reason_to_stop():
                break
            try:
                points[number].run(job.seconds_left())
            except Interrupted:
                stopped = "signal"
                break
            except Exception as error:  # Whatever one point does, the others go on.
                problems[number] = points[number].problem = str(error) or repr(error)
            console.note(f"{points[number].folder.name}: {points[number].status()}")
            gc.collect()  # PETSc's and DOLFINx's objects are large, and Python cannot tell.
        reports = comm.allgather((problems, stopped))
    for number, problem in (item for part, _ in reports for item in part.items()):
        points[number].problem = problem

    def write() -> Row:
        rows = [point.row() for point in points]
        counts = {
            status: sum(row["status"] == status for row in rows)
            for status in ("done", "failed", "pending")
        }
        reason = (
            "signal"
            if any(stop == "signal" for _, stop in reports)
            else "max_wall"
            if counts["pending"]
            else "done"
        )
        result = {
            "points": rows,
            "varied": list(points[0].varied),
            **counts,
            "ran": len(pending),
            "stop_reason": reason,
        }
        write_whole(case.out / "sweep.csv", csv_text(rows))
        write_json(case.out / "sweep.json", {"format": FORMAT, **result})
        assert held is not None
        held.close()
        return result | {"out": str(case.out)}

    result = from_root(comm, write)
    if result["stop_reason"] == "signal":
        raise Interrupted(result)
    return result
