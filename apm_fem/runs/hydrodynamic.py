"""Runs of the hydrodynamic equations, new and resumed."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.cases.equations import Case
from apm_fem.domain.nodes import Nodes
from apm_fem.fem import backend
from apm_fem.fem.krylov import petsc_options
from apm_fem.fem.schemes.scheme import Clock, Scheme
from apm_fem.fem.space import PeriodicSpace
from apm_fem.launch.communicators import on_root
from apm_fem.runs.discretisation import make_nodes, make_scheme, start_scheme
from apm_fem.runs.probe import Probe
from apm_fem.runs.recorder import Recorder
from apm_fem.runs.supervisor import Job, Supervisor
from apm_fem.storage.files import read_array, write_columns
from apm_fem.storage.layout import HYDRODYNAMIC
from apm_fem.storage.run import Run, reader_of
from apm_fem.storage.writer import RunFolder
from apm_fem.theory.report import orientation


def start(case: Case, job: Job, folder: RunFolder) -> Run:
    with petsc_options(case.petsc_options or ""):
        nodes = make_nodes(case, job.comm)
        scheme = start_scheme(case, job.comm, nodes, job.console.warn)
        solver = _Solver(scheme, nodes, job)
        folder.create(case, nodes, case.states)
        del nodes
        supervisor = _supervise(case, job, solver, folder, {})
        supervisor.save()
        folder.describe(HYDRODYNAMIC, case, backend.versions())
        return supervisor.run()


def resume(case: Case, job: Job, folder: RunFolder, saved: dict[str, Any], arrays: Path) -> Run:
    with petsc_options(case.petsc_options or ""):
        nodes = on_root(job.comm, lambda: reader_of(Run(folder.layout.root)).nodes)
        space = PeriodicSpace(job.comm, nodes)
        both = space.scatter(nodes and read_array(arrays).T[nodes.representatives])
        densities, previous = map(np.ascontiguousarray, np.hsplit(both, 2))
        clock = Clock(**saved["solver"])
        solver = _Solver(
            make_scheme(case, space, clock, densities, previous, job.console.warn), nodes, job
        )
        del nodes
        folder.rewind(saved["recorder"]["counts"], case, backend.versions())
        return _supervise(case, job, solver, folder, saved["recorder"]).run()


class _Solver:
    """A scheme as the supervisor sees it."""

    def __init__(self, scheme: Scheme, nodes: Nodes | None, job: Job) -> None:
        self.scheme, self.step = scheme, scheme.step
        self.probe = Probe(scheme, nodes, job.console.warn)

    @property
    def t(self) -> float:
        return self.scheme.t

    def state(self) -> dict[str, Any]:
        return dataclasses.asdict(self.scheme.clock)

    def write_arrays(self, path: Path) -> None:
        fields = map(self.probe.at_points, (self.scheme.densities, self.scheme.previous))
        write_columns(self.scheme.space.comm, path, np.hstack(list(fields)))

    def row_now(self) -> dict[str, Any]:
        return self.probe.measure(self.t)[0]

    def summary(self, row: dict[str, Any]) -> dict[str, Any]:
        scheme, clock = self.scheme, self.scheme.clock
        return row | {
            "steps": clock.steps,
            "dt": clock.dt,
            "mass_drift": row["mass"] / clock.mass - 1,
            "unknowns": scheme.space.count * scheme.model.q,
        }


def _supervise(
    case: Case, job: Job, solver: _Solver, folder: RunFolder, saved: dict[str, Any]
) -> Supervisor:
    scheme = solver.scheme
    step = f"tol = {case.tol:g}" if case.tol else f"dt = {scheme.clock.dt:.4g}"
    job.console.note(orientation(scheme.model, scheme.clock.mass / scheme.space.area))
    job.console.note(
        f"{scheme.space.count * case.states:,} unknowns on {job.comm.size} rank(s) "
        f"of {os.environ['OMP_NUM_THREADS']} thread(s), "
        f"{step}, writing to {folder.layout.root}"
    )
    tolerance = case.steady_tol if case.until_steady else None
    return Supervisor(
        job, case, solver, Recorder(case, solver.probe, folder, saved, tolerance), folder
    )
