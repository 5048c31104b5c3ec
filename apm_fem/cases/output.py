"""The settings of how long a command runs, on what, and what it writes."""

import math
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from apm_fem.cases.kinds import COUNT, NON_NEGATIVE, PATH, POSITIVE, SWITCH
from apm_fem.cases.settings import Idle, Settings, setting
from apm_fem.cases.users_code import FUNCTIONS


class OutputSettings(Settings, section="output"):
    out: Path = setting(
        None, PATH, "the folder for the results (a new one, numbered)", stored=False
    )
    overwrite: bool = setting(False, SWITCH, "replace earlier results in it", stored=False)

    def _idle(self) -> Idle:
        if self.out is None:
            yield "overwrite", "it needs --out"


class ConsoleSettings(Settings, section="output"):
    quiet: bool = setting(False, SWITCH, "no progress bar and no notes", stored=False)


class JobSettings(ConsoleSettings, section="numerics"):
    ranks: int = setting(None, COUNT, "start this many MPI ranks", stored=False)


class ResumableSettings(ConsoleSettings, section="output"):
    max_wall: float = setting(
        None, POSITIVE, "seconds after which to stop, resumable", stored=False
    )


class DurationSettings(Settings, section="numerics"):
    tmax: float = setting(None, NON_NEGATIVE, "time to run to (1000)")


class SamplingSettings(DurationSettings, section="output"):
    series_every: float = setting(None, POSITIVE, "time between measurements (about 2)")

    def _derive(self) -> None:
        self._default(tmax=1000.0)
        self._default(series_every=_interval(self.tmax / 2000))


class RecordingSettings(
    SamplingSettings, ResumableSettings, JobSettings, OutputSettings, section="output"
):
    every: float = setting(None, POSITIVE, "time between stored fields (about tmax / 50)")
    observables: dict[str, Any] = setting(
        None, FUNCTIONS, "functions of x, y, densities to record", stored=False
    )
    checkpoint_every: float = setting(
        None, POSITIVE, "time between checkpoints (five minutes' work)"
    )

    def _derive(self) -> None:
        self._default(tmax=1000.0)
        self._default(every=_interval(self.tmax / 50))
        self._default(series_every=min(self.every, _interval(self.tmax / 2000)))


class ResumeSettings(ResumableSettings, JobSettings, DurationSettings):
    tmax: float = setting(None, NON_NEGATIVE, "a new time to run to")
    workers: int = setting(None, COUNT, "threads for a lattice's replicas on each rank")
    target_error: float = setting(None, POSITIVE, "a new target for the error of a lattice run")
    observables: dict[str, Any] = setting(None, FUNCTIONS, "those that the run began with")


class StudyResult(TypedDict):
    warnings: NotRequired[list[str]]
    out: NotRequired[str]


def _interval(least: float) -> float:
    """Rounded up to 1, 2 or 5 times a power of ten, and at least 2."""
    decade = 10.0 ** math.floor(math.log10(max(least, 1)))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= max(least, 2))
