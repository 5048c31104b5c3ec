"""One solve of a convergence study, kept in memory."""

import time
from typing import Any

from apm_fem.fem.manufactured import Manufactured
from apm_fem.fem.norms import relative_errors
from apm_fem.launch.communicators import on_root
from apm_fem.launch.job import Job
from apm_fem.runs.discretisation import make_nodes
from apm_fem.runs.driver import Schedule, built_solver, drive
from apm_fem.runs.solver import Measurement, Row
from apm_fem.studies.convergence.interface import ConvergenceSettings


class Level:
    """Solves on construction, with the mesh's triangles split in four `splits` times."""

    def __init__(self, case: ConvergenceSettings, job: Job, splits: int) -> None:
        self.rows = list[Row]()
        with built_solver(case, job, mesher=lambda: make_nodes(case, job.comm, splits)) as solver:
            scheme, self.nodes = solver.scheme, solver.nodes
            if case.manufactured:
                torus = job.comm.bcast(self.nodes and self.nodes.torus)
                self._exact = Manufactured(scheme.model, scheme.space, torus, case.rho0)
                scheme.force(self._exact.values(0.0), self._exact.source)
            schedule = Schedule(case.tmax, (case.series_every if case.until_steady else case.tmax,))
            started = time.perf_counter()
            self.stop_reason = drive(solver, job, schedule, self._keep)
            self.seconds, self.summary = (
                time.perf_counter() - started,
                solver.summary(self.rows[-1]),
            )
        self.space, self.field = scheme.space, scheme.at(self.rows[-1]["t"])

    def _keep(self, seen: Measurement) -> None:
        self.rows.append(seen.row)
        self.pattern = seen.pattern

    def drift(self, name: str) -> float:
        """How much an observable still varied over the last tenth of the run."""
        late = [row[name] for row in self.rows if row["t"] >= 0.9 * self.rows[-1]["t"]]
        return max(abs(value - late[-1]) for value in late if value is not None)

    def exact_errors(self) -> tuple[float, float]:
        return relative_errors(self.space, self.field, self._exact.solution(self.rows[-1]["t"]))

    def differences_from(self, coarser: "Level") -> tuple[float, float]:
        """On this level's mesh. A stripe is first moved onto this one."""
        own, other = self.pattern, coarser.pattern
        alike = own.is_stripe and other.is_stripe and own.profile.winding == other.profile.winding
        shift = own.profile.shift_from(other.profile) * own.profile.normal * alike
        whole = coarser.space.gather(coarser.field)

        def moved() -> Any:
            return coarser.nodes.interpolation(self.nodes.positions - shift) @ whole

        return relative_errors(
            self.space, self.field, self.space.scatter(on_root(self.space.comm, moved))
        )
