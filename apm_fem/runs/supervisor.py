"""Sees a run through: progress, checkpoints, signals, the wall clock and the summary."""

import math
import time
from pathlib import Path
from typing import Any, Protocol

from apm_fem.cases.equations import OutputSettings
from apm_fem.errors import InputError, Interrupted, NumericalError
from apm_fem.launch.job import Job
from apm_fem.runs.loop import Stepper, integrate, next_multiple
from apm_fem.runs.recorder import Recorder
from apm_fem.storage import checkpoint
from apm_fem.storage.run import Run
from apm_fem.storage.writer import RunFolder

STOPPED_EARLY = ("max_wall", "signal")
_SECONDS_BETWEEN_CHECKPOINTS = 300


class Solver(Stepper, Protocol):
    def state(self) -> dict[str, Any]:
        """What a checkpoint needs besides the arrays."""

    def write_arrays(self, path: Path) -> None: ...

    def summary(self, row: dict[str, Any]) -> dict[str, Any]:
        """The result, given the last row of the time series."""

    def row_now(self) -> dict[str, Any]: ...


class Supervisor:
    def __init__(
        self, job: Job, case: OutputSettings, solver: Solver, recorder: Recorder, folder: RunFolder
    ) -> None:
        self._job, self._case, self._solver = job, case, solver
        self._recorder, self._folder = recorder, folder
        self._schedule_checkpoint()

    def save(self) -> None:
        state = {
            "solver": self._solver.state(),
            "recorder": self._recorder.state(),
            "warnings": self._job.console.warnings,
            "case": self._case.stored(),
        }
        with self._recorder.stopwatch.paused():
            checkpoint.save(self._job.comm, self._folder.layout, state, self._solver.write_arrays)
        self._schedule_checkpoint()

    def run(self) -> Run:
        try:
            reason = self._run_to_end()
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._folder.layout.root}: {error.strerror or error}. Earlier "
                "output is intact: make room, then continue with `apm-fem resume`."
            ) from None
        run = Run(self._folder.layout.root)
        if reason == "signal":
            raise Interrupted(run.summary)
        return run

    def _run_to_end(self) -> str:
        solver, recorder = self._solver, self._recorder
        try:
            reason = integrate(solver, recorder, [self._between_steps])
        except NumericalError as error:
            if solver.t > recorder.last_row["t"]:
                recorder.observe(solver.t, final=True)
            message = (
                f"The step after t = {solver.t:g} failed. {error} "
                f"The last good state is in {self._folder.layout.root}."
            )
            self._finish("failed", {"error": message})
            raise NumericalError(message) from None
        self._finish(reason, {})
        return reason

    def _finish(self, reason: str, extra: dict[str, Any]) -> None:
        console, recorder = self._job.console, self._recorder
        console.show_progress(self._solver.t, self._case.tmax)
        console.close()
        seconds = recorder.stopwatch.seconds
        self.save()
        row = self._solver.row_now() if reason in STOPPED_EARLY else recorder.last_row
        if reason == "tmax" and getattr(self._case, "until_steady", False):
            console.warn("steady", "The field is not steady yet. Resume with a greater --tmax.")
        summary = self._solver.summary(row) | {
            "stop_reason": reason,
            "seconds_stepping": seconds,
            "ranks": self._job.comm.size,
            "warnings": list(console.warnings.values()),
            "out": str(self._folder.layout.root),
        }
        self._folder.write_summary(summary | extra)

    def _between_steps(self) -> str | None:
        t = self._solver.t
        self._job.console.show_progress(t, self._case.tmax)
        due = t >= self._checkpoint_time * (1 - 1e-11) or time.monotonic() > self._checkpoint_wall
        # Ranks see different clocks and signals, and must all decide alike.
        verdict = self._job.comm.allreduce(
            self._job.reason_to_stop() or ("checkpoint" if due else ""), op=max
        )
        if verdict == "checkpoint":
            self.save()
        return verdict if verdict in STOPPED_EARLY else None

    def _schedule_checkpoint(self) -> None:
        every = self._case.checkpoint_every
        self._checkpoint_time = next_multiple(self._solver.t, every) if every else math.inf
        self._checkpoint_wall = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS
