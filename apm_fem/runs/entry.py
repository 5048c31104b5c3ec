"""`run` and `resume`: where the command and Python programs start a solver."""

import functools
import os
from pathlib import Path
from typing import Any

from apm_fem.errors import require
from apm_fem.parallel import from_root, on_root, world
from apm_fem.runs import checkpoint
from apm_fem.runs.case import Case, ResumeSettings
from apm_fem.runs.claim import require_available
from apm_fem.runs.folder import RunFolder
from apm_fem.runs.job import Job
from apm_fem.runs.launch import on_ranks
from apm_fem.runs.reader import Run


def run(case_file: str | os.PathLike[str] | None = None, /, **settings: Any) -> Run:
    """Solve the hydrodynamic equations, and return the run folder.

    The settings are the flags of `apm-fem run`, and win over the case file. `init` may also be a
    function of arrays x and y that returns the q state densities.
    """
    case = Case.build(case_file, settings)
    case.model()
    return on_ranks(case.ranks, run_on_world, case)


def resume(folder: str | os.PathLike[str], /, **settings: Any) -> Run:
    """Continue a run from its checkpoint, to its own `tmax` or a new one, on any `ranks`."""
    changes = ResumeSettings.build(None, settings)
    return on_ranks(changes.ranks, functools.partial(_resume, Path(folder)), changes)


def run_on_world(case: Case) -> Run:
    comm = world()
    with Job(comm, case.quiet, case.max_wall) as job, RunFolder(comm) as folder:
        on_root(comm, lambda: require_available(case.out or Path("run-0"), case.overwrite))
        from apm_fem.runs import hydrodynamic

        return hydrodynamic.start(case, job, folder)


def _resume(path: Path, changes: ResumeSettings) -> Run:
    comm = world()
    with Job(comm, changes.quiet, changes.max_wall) as job, RunFolder(comm) as folder:
        folder.reopen(path)
        saved, arrays = from_root(comm, lambda: checkpoint.load(folder.layout))
        case = from_root(comm, lambda: _stored_case(path, changes))
        reached = saved["recorder"]["last_row"].get("t", 0.0)
        require(
            case.tmax >= reached, f"tmax = {case.tmax:g}, but {path} has reached t = {reached:g}."
        )
        job.console.warnings.update(saved["warnings"])
        from apm_fem.runs import hydrodynamic

        return hydrodynamic.resume(case, job, folder, saved, arrays)


def _stored_case(path: Path, changes: ResumeSettings) -> Case:
    values = Run(path).case | changes.as_dict()
    if values.get("init") == "callable":
        values["init"] = _lost_function
    return Case.build(None, values)


def _lost_function(*_: Any) -> None:
    """Stands for the function that a run started from. A resumed run never calls it."""
