"""The settings and the result of `apm-fem reproduce`. Importing this loads no NumPy."""

from pathlib import Path

from apm_fem.cases.equations import LinearSolverSettings
from apm_fem.cases.kinds import COUNT, PATH, SWITCH, Kind, list_of, one_of
from apm_fem.cases.output import ResumableSettings, StudyResult
from apm_fem.cases.settings import setting

FIGURES = (
    *("meshes", "stripes", "phase-diagrams", "magnetisation", "stability", "reorientation"),
    *(f"{name}-q{q}" for q in (4, 6) for name in ("phases", "diagrams", "binder")),
    "variance",
)
"""The paper's Figs. 2 to 14."""
_FIGURE = one_of(*FIGURES)
_NUMBERED = {f"{prefix}{n}": name for n, name in enumerate(FIGURES, 2) for prefix in ("", "fig")}
_NAME = Kind(_FIGURE.description, lambda x: _FIGURE.convert(_NUMBERED.get(str(x), x)), "NAME")


class ReproduceSettings(LinearSolverSettings, ResumableSettings):
    figures: tuple[str, ...] = setting(
        None, list_of(_NAME), f"numbers from 2 to 14, or their names: {', '.join(FIGURES)} (all)"
    )
    full: bool = setting(False, SWITCH, "the paper's lattice sizes and times")
    estimate: bool = setting(False, SWITCH, "only estimate the cost")
    workers: int = setting(None, COUNT, "commands to run at a time (as many as there are cores)")
    out: Path = setting(Path("reproduction"), PATH, "the folder for the report and the work")


class Reproduction(StudyResult, total=False):
    tasks: int
    computed: int
    estimated_minutes: float
    seconds: float
    stop_reason: str
    numbers: list[dict]
    failed: list[str]
    report: str
