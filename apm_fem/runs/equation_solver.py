"""The hydrodynamic equations as a `Solver`."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.analysis.steady import SteadyTest
from apm_fem.arrays import Floats
from apm_fem.cases.equations import EquationProblem
from apm_fem.domain.nodes import Nodes
from apm_fem.fem import backend
from apm_fem.fem.schemes.scheme import Clock
from apm_fem.fem.space import PeriodicSpace
from apm_fem.launch.job import Job
from apm_fem.runs.discretisation import make_nodes, make_scheme, start_scheme
from apm_fem.runs.probe import Probe
from apm_fem.runs.solver import Measurement, Row
from apm_fem.storage.checkpoint import Checkpoint
from apm_fem.storage.files import read_array, write_columns
from apm_fem.theory.report import orientation


class EquationSolver:
    def __init__(
        self,
        case: EquationProblem,
        job: Job,
        mesher: Callable[[], Nodes | None] | None = None,
        saved: Checkpoint | None = None,
    ) -> None:
        """On the mesh that `mesher` gives rank 0, or else on the case's own."""
        self._case, self._console, warn = case, job.console, job.console.warn
        self.nodes = nodes = mesher() if mesher else make_nodes(case, job.comm)
        state = dict(saved.state["solver"]) if saved else {}
        self._steadiness = SteadyTest(case.steady_tol, state.pop("steady", []))
        if saved:
            space = PeriodicSpace(job.comm, nodes)
            both = space.scatter(nodes and read_array(saved.arrays).T[nodes.representatives])
            now, previous = map(np.ascontiguousarray, np.hsplit(both, 2))
            self.scheme = scheme = make_scheme(case, space, Clock(**state), now, previous, warn)
        else:
            self.scheme = scheme = start_scheme(case, job.comm, nodes, warn)
        self.step, self._probe = scheme.step, Probe(scheme, nodes, warn)
        self.versions = backend.versions()
        step = f"tol = {case.tol:g}" if case.tol else f"dt = {scheme.clock.dt:.4g}"
        job.console.note(orientation(scheme.model, scheme.clock.mass / scheme.space.area))
        job.console.note(
            f"{scheme.space.count * case.states:,} unknowns on {job.comm.size} rank(s) "
            f"of {os.environ['OMP_NUM_THREADS']} thread(s), {step}"
        )

    @property
    def t(self) -> float:
        return self.scheme.t

    def measure(self, t: float) -> Measurement:
        row, pattern = self._probe.measure(t)
        steady = self._case.until_steady and self._steadiness.passes(t, pattern)
        if self._case.until_steady and not steady and t == self._case.tmax:
            self._console.warn("steady", "The field is not steady yet. Raise --tmax.")
        return Measurement(row, pattern, steady)

    def field(self, t: float) -> Floats:
        return self._probe.at_points(self.scheme.at(t))

    def state(self) -> dict[str, Any]:
        return dataclasses.asdict(self.scheme.clock) | {"steady": self._steadiness.history}

    def write_arrays(self, path: Path) -> None:
        fields = map(self._probe.at_points, (self.scheme.densities, self.scheme.previous))
        write_columns(self.scheme.space.comm, path, np.hstack(list(fields)))

    def summary(self, row: Row | None) -> Row:
        scheme, clock = self.scheme, self.scheme.clock
        row = row or self._probe.measure(self.t)[0]
        return row | {
            "steps": clock.steps,
            "dt": clock.dt,
            "mass_drift": row["mass"] / clock.mass - 1,
            "unknowns": scheme.space.count * scheme.model.q,
        }
