"""A sweep repeats a case over a grid of settings. Each point is an ordinary run folder."""

import itertools
import re
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from apm_fem.cases.commands import SweepSettings
from apm_fem.cases.request import Request, accepted, canonical, flag
from apm_fem.cases.settings import Values, plain
from apm_fem.cases.solvers import SOLVERS, Case, LatticeCase
from apm_fem.cases.users_model import keyword_value, keywords_of
from apm_fem.errors import InputError, require
from apm_fem.launch.agreement import require_same_formulas
from apm_fem.launch.communicators import from_root
from apm_fem.launch.job import Job
from apm_fem.runs.cost import may_end_early
from apm_fem.runs.run import Run
from apm_fem.storage.layout import Layout
from apm_fem.studies.result import Result, StudyFolder, columns, listing
from apm_fem.studies.tasks import Outcome, RunTask, TaskRunner, start_study

if TYPE_CHECKING:
    from apm_fem.plots.style import Figure


class Sweep(Result):
    _stem: ClassVar = "sweep"
    _picture_formats: ClassVar = ()

    def __init__(self, values: Values, case: SweepSettings) -> None:
        super().__init__(values)
        known = accepted(SweepSettings) | SOLVERS[case.solver].declared
        shared = case.forwarded.from_file | case.forwarded.explicit
        self._case = {"solver": case.solver} | {
            name: plain(known[name].converted(name, x))
            for name, x in shared.items()
            if known[name].stored
        }
        self._case["vary"] = _axes(case)
        self._given = [name for name in self._case if name in shared | case.given]

    def __str__(self) -> str:
        names = " ".join(
            [*self["varied"], "status pattern rho_gas rho_liq speed m_max period error"]
        )
        return listing(self, points=columns(self["points"], names))

    def plot(self) -> "Figure":
        from apm_fem.plots.study_pictures import draw_sweep

        return draw_sweep(self)

    def _failure(self) -> str:
        return f"{self['failed']} of the points failed: see the table." if self["failed"] else ""


class _Point(NamedTuple):
    """A point has its `case`, or else the `refusal` of its settings."""

    name: str
    varied: Values
    case: Case | LatticeCase | None = None
    refusal: InputError | None = None


def sweep(case: SweepSettings, executor: Executor | None) -> Sweep:
    require(case.vary, "Name the grid with --vary, as in --vary beta=0.7,0.75 rho0=1.2:1.6:5.")
    axes, explicit = _axes(case), case.forwarded.explicit
    case.warnings = tuple(
        f"{flag(name)} has no effect: it is varied." for name in axes if name in explicit
    )
    points = [_point(case, dict(zip(axes, values))) for values in itertools.product(*axes.values())]
    require(len({one.name for one in points}) == len(points), "Two points would share a folder.")
    require(any(point.case for point in points), str(points[0].refusal))
    # Copies of a function on several ranks would not share its state, such as a random generator.
    ranks = 1 if callable(explicit.get("init")) else len(points)
    return start_study(partial(_sweep, points), case, executor, ranks)


def _axes(case: SweepSettings) -> dict[str, list[Any]]:
    """Return the checked values of each varied setting, or keyword of the model's function."""
    known, keywords = accepted(SweepSettings), _keywords(case)
    axes = {
        name: [known["set"].converted("vary", {name: keyword_value(x)})[name] for x in values]
        for name, values in case.vary.items()
        if name in keywords
    }
    settings = {name: values for name, values in case.vary.items() if name not in axes}
    for name, values in canonical(settings, known).items():
        require(name not in SweepSettings.declared, f"{name} cannot be varied.")
        own = SOLVERS[case.solver].declared.get(name, known[name])
        truths = {"true": True, "false": False}
        converted = [own.converted(name, truths.get(str(x).lower(), x)) for x in values]
        axes[name] = list(dict.fromkeys(str(x) if isinstance(x, Path) else x for x in converted))
    return axes


def _keywords(case: SweepSettings) -> list[str]:
    return keywords_of((case.forwarded.from_file | case.forwarded.explicit).get("model"))


def _point(sweep: SweepSettings, varied: Values) -> _Point:
    name = re.sub(r"[^\w=,.+-]", "_", ",".join(f"{key}={value}" for key, value in varied.items()))
    from_file, explicit = sweep.forwarded
    changes = {name: x for name, x in varied.items() if name not in _keywords(sweep)}
    if keywords := {name: x for name, x in varied.items() if name not in changes}:
        changes["set"] = Case.declared["set"].converted("set", explicit.get("set", {})) | keywords
    try:
        request = Request({"workers": 1} | from_file, explicit | changes | {"quiet": True})
        case = request.case(SOLVERS[sweep.solver])
    except InputError as refusal:
        return _Point(name, varied, refusal=refusal)
    sweep.warnings += case.warnings  # The sweep gives them once, and the runs do not.
    return _Point(name, varied, case.changed())


def _sweep(points: list[_Point], case: SweepSettings, executor: Executor | None) -> Sweep:
    cases = {point.name: point.case for point in points if point.case}
    require_same_formulas(Job.communicator_for(case), list(cases.values()))
    with Job.of(case) as job, (study := StudyFolder(Sweep, case, job)).locked() as folder:
        runner = TaskRunner(
            folder / "points", job, case.overwrite, executor, needs_petsc=case.solver == "run"
        )
        outcomes = runner.run(
            [RunTask.of(name, one) for name, one in cases.items()],
            any(map(may_end_early, cases.values())),
        )
        of_points = [
            outcomes.of.get(point.name) or Outcome(error=point.refusal) for point in points
        ]
        rows = from_root(
            job.comm, lambda: [_row(*x, runner.folder) for x in zip(points, of_points)]
        )
        for point, row in zip(points, rows):
            if row["warnings"]:
                job.console.warn(point.name, f"{point.name}: {row['warnings']}")
        statuses = [row["status"] for row in rows]
        values = {"points": rows, "varied": list(points[0].varied)}
        values |= {status: statuses.count(status) for status in ("done", "failed", "pending")}
        result = Sweep(values | {"ran": outcomes.attempted, "stop_reason": "done"}, case)
        return study.finish(result, outcomes.stop_reason, saves_unfinished=True)


def _row(point: _Point, outcome: Outcome, folder: Path) -> Values:
    has_run = point.case and Layout(folder / point.name).description.exists()
    summary: Values = dict(Run(folder / point.name).summary) if has_run else {}
    row = point.varied | {"status": outcome.status} | summary | point.varied
    row["warnings"] = " ".join(summary.get("warnings", []))
    return row | {"error": outcome.error and str(outcome.error)}
