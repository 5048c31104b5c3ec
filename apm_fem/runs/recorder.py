"""The recorder fills a run folder with rows, frames, checkpoints and the summary."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from apm_fem.cases.groups import RecordingSettings
from apm_fem.errors import InputError, Interrupted, NumericalError
from apm_fem.launch.job import EARLY_STOPS, Job
from apm_fem.runs.driver import Schedule, drive, next_multiple
from apm_fem.runs.run import Run
from apm_fem.runs.solver import Measurement, Row, Solver, is_multiple
from apm_fem.storage import checkpoint
from apm_fem.storage.writer import RunWriter

_SECONDS_BETWEEN_CHECKPOINTS = 300


class Recorder:
    """A `Recorder` observes a solver and writes its run folder.

    It stores a row at each multiple of `series_every`, a frame at each multiple of `every`, and
    both at the end. `saved` is its own part of a checkpoint, or empty for a new run.
    """

    def __init__(
        self,
        case: RecordingSettings,
        job: Job,
        solver: Solver,
        writer: RunWriter,
        saved: dict[str, Any],
    ) -> None:
        self._case, self._job, self._solver, self._writer = case, job, solver, writer
        self._last_row: Row = saved.get("last_row", {})
        self._observables = saved.get("observables", list(case.observables or ()))
        self._started = time.perf_counter() - saved.get("seconds", 0.0)
        self._schedule_checkpoint()

    def save_checkpoint(self) -> None:
        own = {"last_row": self._last_row, "seconds": self._seconds, "counts": self._writer.counts}
        own["observables"] = self._observables
        state = {"solver": self._solver.state(), "recorder": own, "case": self._case.stored()}
        state["warnings"] = self._job.console.warnings
        with self._untimed():
            checkpoint.save(self._job.comm, self._writer.layout, state, self._solver.write_arrays)
        self._schedule_checkpoint()

    def run_to_end(self) -> Run:
        case, solver, root = self._case, self._solver, self._writer.layout.name
        schedule = Schedule(case.tmax, (case.every, case.series_every), self._last_row.get("t"))
        self._job.console.note(f"Writing to {root}")
        try:
            try:
                reason = solver.goal_reached() or drive(
                    solver, self._job, schedule, self._record, self._between_steps
                )
            except NumericalError as error:
                if solver.t > self._last_row["t"]:
                    self._record(solver.measure(solver.t), final=True)
                message = f"{error} The last good state is in {root}."
                self._finish("failed", error=message)
                raise NumericalError(message) from None
            self._finish(reason)
        except OSError as error:
            raise InputError(
                f"Cannot write to {root}: {error.strerror or error}. Earlier output is intact: "
                "make room, then continue with `apm-fem resume`."
            ) from None
        run = Run(self._writer.layout.shortest_name())
        if reason == "signal":
            raise Interrupted(run.summary)
        return run

    @property
    def _seconds(self) -> float:
        return time.perf_counter() - self._started

    @contextmanager
    def _untimed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._started += time.perf_counter() - start

    def _record(self, seen: Measurement, final: bool = False) -> None:
        t = seen.row["t"]
        due = final or seen.stop_reason or t == self._case.tmax or is_multiple(t, self._case.every)
        with self._untimed():
            frame = self._solver.frame(t) if due else None
            self._writer.record(seen.row, seen.pattern.recorded_profiles, frame)
        self._last_row = seen.row

    def _between_steps(self) -> str | None:
        due = self._solver.t >= self._due_time * (1 - 1e-11) or time.monotonic() > self._due_wall
        # Ranks see different clocks and signals, and must all decide alike.
        verdict = self._job.comm.allreduce(self._job.reason_to_stop() or "checkpoint" * due, op=max)
        if verdict == "checkpoint":
            self.save_checkpoint()
        return verdict if verdict in EARLY_STOPS else None

    def _schedule_checkpoint(self) -> None:
        every = self._case.checkpoint_every
        self._due_time = next_multiple(self._solver.t, every) if every else math.inf
        self._due_wall = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def _finish(self, reason: str, **extra: str) -> None:
        seconds = self._seconds
        self.save_checkpoint()
        summary = self._solver.summary(None if reason in EARLY_STOPS else self._last_row) | {
            "stop_reason": reason,
            "seconds_stepping": seconds,
            "ranks": self._job.comm.size,
            "warnings": list(self._job.console.warnings.values()),
            "out": self._writer.layout.name,
        }
        profile = summary.pop("mean_profile", None)
        self._writer.write_summary(summary | extra, profile)
