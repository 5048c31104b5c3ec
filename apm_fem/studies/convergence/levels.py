"""One solve of a convergence study, kept in memory."""

import math
import time

import numpy as np

from apm_fem.analysis.extrapolation import change_to_come
from apm_fem.arrays import Floats
from apm_fem.domain.shares.sampling import sampler
from apm_fem.fem.manufactured import Manufactured
from apm_fem.fem.norms import relative_errors
from apm_fem.launch.job import Job
from apm_fem.runs.driver import Schedule, built_solver, drive
from apm_fem.runs.solver import Measurement, Row
from apm_fem.studies.convergence.interface import ConvergenceSettings


class Level:
    """Solves on construction."""

    def __init__(self, case: ConvergenceSettings, job: Job) -> None:
        self.rows = list[Row]()
        with built_solver(case, job) as solver:
            scheme, solver.nodes = solver.scheme, None
            if case.manufactured:
                self._exact = Manufactured(scheme.model, scheme.space, case.rho0, scheme.field)
                scheme.force(self._exact.values(0.0), self._exact.source)
            schedule = Schedule(case.tmax, (_interval(case),))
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

    def wobble(self, name: str) -> float:
        """The scatter of an observable about its trend, as of an interface that passes nodes."""
        times, values = self._late(name, 0.1)
        if len(values) < 5:
            return 0.0
        return float(np.ptp(values - np.polynomial.Polynomial.fit(times, values, 2)(times)))

    def change_to_come(self, name: str, floor: float) -> float | None:
        """From the last three tenths of the run. None if the observable is not settling."""
        _, values = self._late(name, 0.3)
        if len(values) < 3:
            return None
        early, middle, late = (float(part.mean()) for part in np.array_split(values, 3))
        change = max(abs(late - middle), abs(middle - early))
        if change <= self.wobble(name) / 2 + floor:
            return change
        return change_to_come(early, middle, late)

    def _late(self, name: str, share: float) -> Floats:
        rows = [row for row in self.rows if row["t"] >= (1 - share) * self.rows[-1]["t"]]
        return np.reshape(
            [(row["t"], row[name]) for row in rows if row[name] is not None], (-1, 2)
        ).T

    def exact_errors(self) -> tuple[float, float]:
        return relative_errors(self.space, self.field, self._exact.solution(self.rows[-1]["t"]))

    def differences_from(self, coarser: "Level") -> tuple[float, float]:
        """On this level's mesh. A stripe is first moved onto this one."""
        own, other = self.pattern, coarser.pattern
        alike = own.is_stripe and other.is_stripe and own.profile.winding == other.profile.winding
        shift = np.zeros(2)
        if alike and not own.profile.between_walls:
            shift = own.profile.shift_from(other.profile) * own.profile.normal
        moved = sampler(coarser.space, self.space.positions - shift)(coarser.field)
        return relative_errors(self.space, self.field, moved)


def _interval(case: ConvergenceSettings) -> float:
    """Between measurements. The accurate scheme lands on them, which must not change a fixed step."""
    if case.manufactured:
        return case.tmax
    if case.scheme == "accurate" and not case.tol:
        step = case.tmax / math.ceil(case.tmax / case.dt - 1e-9)
        return step * math.ceil(case.series_every / step - 1e-9)
    return case.series_every
