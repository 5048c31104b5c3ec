"""`run`, `mc` and `resume`: where the command and Python programs start a solver."""

import functools
import os
from pathlib import Path
from typing import Any

from apm_fem.cases.equations import Case, ResumeSettings
from apm_fem.cases.lattice import LatticeCase
from apm_fem.errors import require
from apm_fem.launch.communicators import Alone, from_root, on_root, own_rank, world, world_or_alone
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.storage import checkpoint
from apm_fem.storage.claim import require_available
from apm_fem.storage.layout import LATTICE
from apm_fem.storage.run import Run
from apm_fem.storage.writer import RunFolder

_EDITABLE = ("tmax", "checkpoint_every", "burn_in", "petsc_options")


def run(case_file: str | os.PathLike[str] | None = None, /, **settings: Any) -> Run:
    """Solve the hydrodynamic equations, and return the run folder.

    The settings are the flags of `apm-fem run`, and win over the case file. `init` may also be a
    function of arrays x and y that returns the q state densities.
    """
    case = Case.build(case_file, settings)
    case.model()
    return on_ranks(case.ranks, start, case)


def mc(case_file: str | os.PathLike[str] | None = None, /, **settings: Any) -> Run:
    """Simulate the lattice model, with the settings of `apm-fem mc`, and return the run folder."""
    case = LatticeCase.build(case_file, settings)
    case.rates()
    return on_ranks(case.ranks, start, case)


def resume(folder: str | os.PathLike[str], /, **settings: Any) -> Run:
    """Continue a run from its checkpoint, to its own `tmax` or a new one, on any `ranks`."""
    changes = ResumeSettings.build(None, settings)
    return on_ranks(changes.ranks, functools.partial(carry_on, Path(folder)), changes)


def start(case: Case | LatticeCase, alone: bool = False) -> Run:
    """On the ranks of this job, or else on this one alone."""
    on_lattice = isinstance(case, LatticeCase)
    comm = _communicator(on_lattice, alone)
    with Job(comm, case.quiet, case.max_wall) as job, RunFolder(comm) as folder:
        on_root(comm, lambda: require_available(case.out or Path("run-0"), case.overwrite))
        return _driver(on_lattice).start(case, job, folder)


def carry_on(path: Path, changes: ResumeSettings, alone: bool = False) -> Run:
    on_lattice = from_root(_communicator(True, alone), lambda: Run(path).kind == LATTICE)
    comm = _communicator(on_lattice, alone)
    with Job(comm, changes.quiet, changes.max_wall) as job, RunFolder(comm) as folder:
        folder.reopen(path)
        saved, arrays = from_root(comm, lambda: checkpoint.load(folder.layout))
        values = from_root(comm, lambda: Run(path).case)
        edited = [
            key for key, x in saved["case"].items() if values.get(key) != x and key not in _EDITABLE
        ]
        require(
            not edited,
            f"{folder.layout.case} has been edited ({', '.join(edited)}), and a run keeps its case. "
            "Undo that, or start a new run from this one with --init-run.",
        )
        values |= changes.as_dict()
        if values.get("init") == "callable":
            values["init"] = _lost_function
        case = (LatticeCase if on_lattice else Case).build(None, values)
        reached = saved["recorder"]["last_row"].get("t", 0.0)
        if saved["solver"]["t"] > reached:  # stopped between two outputs
            reached = saved["solver"].get("previous_t", saved["solver"]["t"])
        require(
            case.tmax >= reached, f"tmax = {case.tmax:g}, but {path} has reached t = {reached:g}."
        )
        job.console.warnings.update(saved["warnings"])
        return _driver(on_lattice).resume(case, job, folder, saved, arrays)


def _communicator(on_lattice: bool, alone: bool) -> Any:
    if on_lattice:
        return Alone() if alone else world_or_alone()
    return own_rank() if alone else world()


def _driver(on_lattice: bool) -> Any:
    """Each loads its own solver, and only that."""
    if on_lattice:
        from apm_fem.runs import microscopic

        return microscopic
    from apm_fem.runs import hydrodynamic

    return hydrodynamic


def _lost_function(*_: Any) -> None:
    """Stands for the function that a run started from. A resumed run never calls it."""
