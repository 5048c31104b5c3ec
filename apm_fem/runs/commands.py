"""`run`, `mc` and `resume`: a solver, driven into a run folder."""

import functools
import os
from pathlib import Path
from typing import Any

from apm_fem.cases.case_file import read_case_file
from apm_fem.cases.equations import Case
from apm_fem.cases.kinds import as_path
from apm_fem.cases.lattice import LatticeCase
from apm_fem.cases.output import ResumeSettings
from apm_fem.cases.request import CaseFile, canonical, read_case, stored_flips, underived
from apm_fem.errors import require
from apm_fem.launch.communicators import from_root, on_all, on_root
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.runs.cost import announce, cores_of, expected_seconds
from apm_fem.runs.driver import built_solver
from apm_fem.runs.recorder import Recorder
from apm_fem.storage import checkpoint
from apm_fem.storage.claim import require_available
from apm_fem.storage.layout import HYDRODYNAMIC, LATTICE
from apm_fem.storage.reader import RunReader
from apm_fem.storage.run import Run
from apm_fem.storage.writer import RunWriter

_EDITABLE = ("tmax", "target_error", "checkpoint_every", "burn_in", "petsc_options")


def run(case_file: CaseFile = None, /, **settings: Any) -> Run:
    """Solve the hydrodynamic equations, and return the run folder.

    The settings are the flags of `apm-fem run`, and win over the case file. `init` may also be a
    function of arrays x and y that returns the q state densities.
    """
    case = read_case(Case, case_file, settings)
    return on_ranks(case.ranks, start_run, case)


def mc(case_file: CaseFile = None, /, **settings: Any) -> Run:
    """Simulate the lattice model, with the settings of `apm-fem mc`, and return the run folder."""
    case = read_case(LatticeCase, case_file, settings)
    case.rates()
    return on_ranks(case.ranks, start_run, case)


def resume(folder: str | os.PathLike[str], /, **settings: Any) -> Run:
    """Continue a run from its checkpoint, to its own `tmax` or a new one, on any `ranks`."""
    changes = read_case(ResumeSettings, None, settings, folder=as_path(folder))
    return on_ranks(changes.ranks, functools.partial(resume_run, as_path(folder)), changes)


def start_run(case: Case | LatticeCase, alone: bool = False) -> Run:
    """On the ranks of this job, or else on this one alone."""
    with Job.of(case, alone) as job, RunWriter(job.comm, case.out) as writer:
        on_root(job.comm, lambda: require_available(case.out or Path("run-0"), case.overwrite))
        announce(job, [case], cores_of(case, job))
        with built_solver(case, job) as solver:
            writer.create(case, solver.nodes, solver.external_field)
            solver.nodes = solver.external_field = None
            recorder = Recorder(case, job, solver, writer, {})
            recorder.save_checkpoint()
            kind = HYDRODYNAMIC if isinstance(case, Case) else LATTICE
            writer.describe(kind, case, solver.versions)
            return recorder.run_to_end()


def resume_run(path: Path, changes: ResumeSettings, alone: bool = False) -> Run:
    case = on_all(Job.of(changes, alone).comm, lambda: _continued_case(RunReader(path), changes))
    with Job.of(case, alone) as job, RunWriter(job.comm) as writer:
        writer.reopen(path)
        saved = from_root(job.comm, lambda: checkpoint.load(writer.layout))
        state = saved.state
        reached = state["recorder"]["last_row"].get("t", 0.0)
        if state["solver"]["t"] > reached:  # stopped between two outputs
            reached = state["solver"].get("previous_t", state["solver"]["t"])
        require(
            case.tmax >= reached * (1 - 1e-11),
            f"tmax = {case.tmax:.12g}, but {path} has reached t = {reached:.12g}.",
        )
        now = case.stored()
        edited = [
            key for key, x in state["case"].items() if now.get(key) != x and key not in _EDITABLE
        ]
        require(
            not edited,
            f"{writer.layout.case} has been edited ({', '.join(edited)}), and a run keeps its case. "
            "Undo that, or start a new run from this one with --init-run.",
        )
        job.console.warnings.update(state["warnings"])
        if case.tmax > reached:
            job.console.warnings.pop("steady", None)
        _check_observables(case, state["recorder"].get("observables", []), job)
        share = 1 - reached / case.tmax if case.tmax else 0.0
        job.console.forecast(share * expected_seconds(case) / cores_of(case, job), at_most=True)
        with built_solver(case, job, saved=saved) as solver:
            solver.nodes = solver.external_field = None
            writer.rewind(state["recorder"]["counts"], case, solver.versions)
            return Recorder(case, job, solver, writer, state["recorder"]).run_to_end()


def _continued_case(run: RunReader, changes: ResumeSettings) -> Case | LatticeCase:
    """What was derived stays as it is. Where it would now come out otherwise, it counts as given."""
    solver = LatticeCase if run.kind == LATTICE else Case
    foreign = " and ".join(name for name in changes.given if name not in solver.declared)
    require(
        not foreign,
        f"{foreign} belongs to a run of the lattice, and this one solves the equations.",
    )
    stored, (given, derived) = run.case, read_case_file(run.layout.case)
    given = canonical(given, solver.declared)
    given |= stored_flips(given, run.description)
    given |= {name: _lost_function for name in ("init", "field") if given.get(name) == "callable"}
    case = solver(**(underived(solver, given) if derived is None else given) | changes.given)
    now = case.stored()
    return case.changed(**{k: x for k, x in stored.items() if now.get(k) != x} | changes.given)


def _check_observables(case: Case | LatticeCase, earlier: list[str], job: Job) -> None:
    """A folder stores no code, so they must be passed again."""
    passed = case.observables or {}
    added = ", ".join(name for name in passed if name not in earlier)
    require(not added, f"A run keeps the columns it began with, and {added} is not among them.")
    if lost := ", ".join(name for name in earlier if name not in passed):
        job.console.warn(lost, f"{lost} is left empty from here on. Pass `observables` to resume.")


def _lost_function(*_: Any) -> None:
    """Stands for the function of a run's start or field. A resumed run never calls it."""
