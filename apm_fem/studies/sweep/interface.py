from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from apm_fem.cases.kinds import COUNT, PATH, SWITCH, Kind, one_of, whole_between
from apm_fem.cases.output import JobSettings, OutputSettings, ResumableSettings, StudyResult
from apm_fem.cases.settings import setting


def _grid(axes: Any) -> dict[str, list[Any]]:
    """From a mapping of names to values, or from words NAME=A,B,C and NAME=FIRST:LAST:COUNT."""
    if not isinstance(axes, Mapping):
        words = [axes] if isinstance(axes, str) else list(axes)
        axes = dict(str(word).split("=", 1) for word in words)
        if len(axes) < len(words):
            raise ValueError
    grid = {}
    for name, values in axes.items():
        if isinstance(values, str) and values.count(":") == 2:
            first, last, count = map(float, values.split(":"))
            steps = whole_between(2).convert(count) - 1
            values = [float(f"{first + (last - first) * n / steps:.12g}") for n in range(steps + 1)]
        grid[name] = values.split(",") if isinstance(values, str) else list(values)
    if not (grid and all(grid.values())):
        raise ValueError
    return grid


_GRID = Kind("a list of NAME=A,B,C or NAME=FIRST:LAST:COUNT", _grid, "NAME=VALUES", is_list=True)


class SweepSettings(ResumableSettings, JobSettings, OutputSettings):
    forwards: ClassVar = True

    solver: str = setting("run", one_of("run", "mc"), "the command to repeat")
    vary: dict[str, list[Any]] = setting(
        None, _GRID, "the grid, as in beta=0.7,0.75 rho0=1.2:1.6:5"
    )
    ranks: int = setting(None, COUNT, "points to run at a time (as many as there are cores)")
    out: Path = setting(Path("sweep"), PATH, "the folder for the table and the runs")
    overwrite: bool = setting(False, SWITCH, "run again the points that are finished")


class Sweep(StudyResult):
    points: list[dict]
    varied: list[str]
    done: int
    failed: int
    pending: int
    ran: int
    stop_reason: str
