"""The observer that fills a run folder."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from apm_fem.analysis.pattern import Pattern
from apm_fem.analysis.steady import SteadyTest
from apm_fem.arrays import Floats
from apm_fem.cases.equations import OutputSettings
from apm_fem.runs.loop import is_multiple, next_multiple
from apm_fem.storage.writer import RunFolder


class Source(Protocol):
    def measure(self, t: float) -> tuple[dict[str, Any], Pattern]: ...

    def field(self, t: float) -> Floats: ...


class Stopwatch:
    """Wall time, less what is spent inside `paused`."""

    def __init__(self, earlier: float = 0.0) -> None:
        self._origin = time.perf_counter() - earlier

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._origin

    @contextmanager
    def paused(self) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self._origin += time.perf_counter() - start


class Recorder:
    """A row at each multiple of `series_every`, a frame at each of `every`, and both at the end."""

    def __init__(
        self,
        case: OutputSettings,
        source: Source,
        folder: RunFolder,
        saved: dict[str, Any],
        steady_tolerance: float | None = None,
    ) -> None:
        """`saved` is an earlier `state()`, or empty."""
        self._case, self._source, self._folder = case, source, folder
        self._steady = steady_tolerance and SteadyTest(steady_tolerance, saved.get("steady", []))
        self.last_row: dict[str, Any] = saved.get("last_row", {})
        self.stopwatch = Stopwatch(saved.get("seconds", 0.0))

    def state(self) -> dict[str, Any]:
        return {
            "last_row": self.last_row,
            "seconds": self.stopwatch.seconds,
            "steady": self._steady.history if self._steady else [],
            "counts": self._folder.counts,
        }

    def next_time(self) -> float:
        case, last = self._case, self.last_row.get("t")
        if last is None:
            return 0.0
        if last >= case.tmax:
            return math.inf
        due = min(next_multiple(last, case.every), next_multiple(last, case.series_every))
        return case.tmax if due > case.tmax * (1 - 1e-10) else due

    def observe(self, t: float, final: bool = False) -> str | None:
        row, pattern = self._source.measure(t)
        steady = bool(self._steady and self._steady.passes(t, pattern))
        with self.stopwatch.paused():
            due = final or steady or t == self._case.tmax or is_multiple(t, self._case.every)
            self._folder.record(
                row, pattern.telling_profiles, self._source.field(t) if due else None
            )
        self.last_row = row
        return "steady" if steady else None
