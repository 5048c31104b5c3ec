"""The points of a sweep. Each is an ordinary run folder."""

import importlib.util
import itertools
import re
from pathlib import Path
from typing import Any

from apm_fem.cases.equations import Case
from apm_fem.cases.lattice import LatticeCase
from apm_fem.cases.output import ResumeSettings
from apm_fem.cases.request import SOLVERS, Request, accepted, canonical
from apm_fem.errors import InputError, require
from apm_fem.launch.communicators import on_all
from apm_fem.launch.mpiexec import is_alone, mpiexec
from apm_fem.runs.commands import resume_run, start_run
from apm_fem.storage.reader import RunReader
from apm_fem.storage.run import Run
from apm_fem.storage.study_folder import progress_of
from apm_fem.studies.sweep.identity import Comparer
from apm_fem.studies.sweep.interface import SweepSettings


class Point:
    def __init__(self, sweep: SweepSettings, varied: dict[str, Any]) -> None:
        self.varied, self.problem, self.warnings = varied, "", tuple[str, ...]()
        name = ",".join(f"{key}={value}" for key, value in varied.items())
        self.folder = sweep.out / "points" / re.sub(r"[^\w=,.+-]", "_", name)
        filed, typed = sweep.handed_on
        own = {"out": self.folder, "quiet": True}
        try:
            case = Request({"workers": 1} | filed, typed | varied | own).case(SOLVERS[sweep.solver])
            self.case, self.warnings = case.changed(), case.warnings  # which the sweep gives once
        except InputError as error:
            self.problem = str(error)

    def exists(self) -> bool:
        return progress_of(self.folder) != "new"

    def require_same_case(self, comparer: Comparer) -> None:
        if not self.problem and self.exists():
            changed = comparer.differences(self.case, RunReader(self.folder))
            require(
                not changed,
                f"{self.folder} was run with another {', '.join(changed)}. "
                "Choose another --out, or replace the points with --overwrite.",
            )

    def status(self) -> str:
        progress = "failed" if self.problem else progress_of(self.folder, self.case.tmax)
        return progress if progress in ("done", "failed") else "pending"

    def row(self) -> dict[str, Any]:
        summary: dict[str, Any] = dict(Run(self.folder).summary) if self.exists() else {}
        row = self.varied | {"status": self.status()} | summary | self.varied
        row["warnings"] = " ".join(summary.get("warnings", []))
        return row | {"error": self.problem or summary.get("error")}


def start_or_resume(case: Case | LatticeCase, seconds: float | None) -> None:
    """On this rank alone."""
    if progress_of(case.out) == "new":
        start_run(case.changed(max_wall=seconds), alone=True)
    else:
        changes = case.values_for(ResumeSettings) | {"max_wall": seconds}
        resume_run(case.out, ResumeSettings(**changes), alone=True)


def may_start_ranks() -> bool:
    return bool(is_alone() and importlib.util.find_spec("mpi4py") and mpiexec())


def start_petsc_together(comm: Any) -> None:
    """Its start is collective, also for ranks that will have no equations to solve."""
    if comm.size > 1:
        on_all(comm, lambda: importlib.import_module("apm_fem.fem.backend"))


def points_of(sweep: SweepSettings) -> list[Point]:
    known, axes = accepted(SweepSettings), {}
    for name, values in canonical(sweep.vary, known).items():
        require(name not in SweepSettings.declared, f"{name} cannot be varied.")
        own = SOLVERS[sweep.solver].declared.get(name, known[name])
        truths = {"true": True, "false": False}
        converted = [own.converted(name, truths.get(str(x).lower(), x)) for x in values]
        axes[name] = list(dict.fromkeys(str(x) if isinstance(x, Path) else x for x in converted))
    points = [Point(sweep, dict(zip(axes, values))) for values in itertools.product(*axes.values())]
    require(len({one.folder for one in points}) == len(points), "Two points would share a folder.")
    require(not all(point.problem for point in points), points[0].problem)
    return points
