"""Every command builds its solver and steps it through this module."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from apm_fem.cases.solvers import EquationProblem, LatticeProblem
from apm_fem.errors import NumericalError
from apm_fem.launch.job import Job
from apm_fem.launch.threads import PETSC_LOCK, limit_to_one_thread
from apm_fem.runs.solver import Measurement, Solver


@dataclass
class Schedule:
    """A `Schedule` yields the times to measure at: 0, each multiple of an interval, and `tmax`."""

    tmax: float
    intervals: tuple[float, ...]
    last: float | None = None

    def __iter__(self) -> Iterator[float]:
        while self.last is None or self.last < self.tmax:
            due = (
                0.0
                if self.last is None
                else min(next_multiple(self.last, x) for x in self.intervals)
            )
            self.last = self.tmax if due > self.tmax * (1 - 1e-10) else due
            yield self.last


@contextmanager
def built_solver(case: EquationProblem | LatticeProblem, job: Job, **options: Any) -> Iterator[Any]:
    """Yield an `EquationSolver` or a `LatticeSolver` for the case, made with the `options`.

    Only the libraries of that solver are loaded.
    """
    if isinstance(case, LatticeProblem):
        from apm_fem.runs.lattice.solver import LatticeSolver

        yield LatticeSolver(case, job, **options)
        return
    with PETSC_LOCK:
        from apm_fem.fem.options import petsc_options
        from apm_fem.runs.equations.solver import EquationSolver

        # A stored run must go on, also on ranks where one of its options has no use.
        warn = job.console.warn if options.get("saved") else None
        with petsc_options(case.petsc_options or "", warn), limit_to_one_thread():
            yield EquationSolver(case, job, **options)


def drive(
    solver: Solver,
    job: Job,
    schedule: Schedule,
    observe: Callable[[Measurement], object],
    between_steps: Callable[[], str | None] = lambda: None,
) -> str:
    """Step through the schedule, and return why that ended. `between_steps` may give a reason."""

    def show_progress() -> None:
        if job.console.shows_notes:
            text = f"t = {min(solver.t, schedule.tmax):.6g} of {schedule.tmax:.6g}"
            job.console.show_progress(solver.t, schedule.tmax, text)

    try:
        for due in schedule:
            while solver.t < due * (1 - 1e-11):
                show_progress()
                if reason := between_steps():
                    return reason
                solver.step(toward=due)
            observe(measurement := solver.measure(due))
            if measurement.stop_reason:
                return measurement.stop_reason
        return "tmax"
    except NumericalError as error:
        raise NumericalError(f"The step after t = {solver.t:g} failed. {error}") from None
    finally:
        show_progress()
        job.console.close()


def next_multiple(t: float, interval: float) -> float:
    """Return the first multiple of `interval` after `t`, without the rounding noise of a product."""
    return float(f"{(math.floor(t / interval + 1e-8) + 1) * interval:.15g}")
