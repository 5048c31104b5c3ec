"""`apm-fem reproduce`."""

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import apm_fem
from apm_fem.cases.request import read_case
from apm_fem.errors import Interrupted, require
from apm_fem.launch.environment import usable_cores
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import is_alone
from apm_fem.paper import analytic, hydrodynamic
from apm_fem.paper.figure import Figure
from apm_fem.paper.interface import FIGURES, ReproduceSettings, Reproduction
from apm_fem.paper.lattice import diagrams, phases, transition
from apm_fem.paper.report import Section, page
from apm_fem.paper.verdicts import RULE
from apm_fem.paper.workshop import Workshop
from apm_fem.storage.files import read_json, write_json, write_whole
from apm_fem.storage.study_folder import FORMAT, claimed_work, csv_text

_MAKERS: list[Callable[[bool], Figure]] = [
    hydrodynamic.Meshes,
    hydrodynamic.Stripes,
    hydrodynamic.PhaseDiagrams,
    analytic.Magnetisation,
    analytic.Stability,
    hydrodynamic.Reorientation,
    *(
        partial(make, q=q)
        for q in (4, 6)
        for make in (phases.Phases, diagrams.PhaseDiagrams, transition.Binder)
    ),
    phases.Variance,
]


def reproduce(**settings: Any) -> Reproduction:
    """Compute the paper's figures into one HTML report, with the settings of `apm-fem reproduce`."""
    case = read_case(ReproduceSettings, None, settings)
    require(is_alone(), "reproduce starts its own processes. Use --workers, not mpiexec.")
    figures = [
        make(case.full)
        for name, make in zip(FIGURES, _MAKERS, strict=True)
        if name in (case.figures or FIGURES)
    ]
    options: dict[str, Any] = {
        name: x for name, x in case.given.items() if name in ("rtol", "petsc_options")
    }
    for figure in figures:
        figure.tasks = {key: x.with_solver_options(options) for key, x in figure.tasks.items()}
    workshop, workers = Workshop(case.out / "work"), case.workers or usable_cores()
    tasks = {task.key: task for figure in figures for task in figure.tasks.values()}
    names = {x.key: f"Fig. {one.number}" for one in figures[::-1] for x in one.tasks.values()}
    pending = {task: names[key] for key, task in tasks.items() if not workshop.is_done(task)}
    costs = [task.seconds for task in pending]
    minutes = max(sum(costs) / workers, max(costs, default=0)) / 60
    result: Reproduction = {
        "tasks": len(tasks),
        "computed": len(pending),
        "estimated_minutes": round(minutes, 1),
    }
    if case.estimate:
        return result
    with (
        Job.of(case) as job,
        claimed_work(job.comm, case.out, ("report.html", "numbers.csv", "work")),
    ):
        job.console.note(
            f"{len(pending)} of {len(tasks)} runs to do: about {minutes:.0f} minutes on {workers} cores"
        )
        if options and not any(options.keys() & task.settings.keys() for task in tasks.values()):
            flags = " and ".join(f"--{name.replace('_', '-')}" for name in options)
            job.console.warn("idle", f"{flags}: no effect, as these figures step no equations.")
        started = time.monotonic()
        reason = workshop.work(pending, workers, job)
        seconds = _add_running_time(case.out / "reproduce.json", time.monotonic() - started)
        result |= {"seconds": seconds, "stop_reason": reason or "done", "out": str(case.out)}
        if reason == "signal":
            raise Interrupted(result)
        if reason:
            return result
        sections = [_section(figure, workshop) for figure in figures]
        own = list(job.console.warnings.values())
        return result | _write_report(case, sections, own, seconds, workers)


def _add_running_time(path: Path, seconds: float) -> float:
    seconds += read_json(path)["seconds"] if path.exists() else 0.0
    write_json(path, {"format": FORMAT, "seconds": seconds})
    return seconds


def _section(figure: Figure, workshop: Workshop) -> Section:
    tasks = figure.tasks
    warnings = [
        f"{' '.join(map(str, key)) if isinstance(key, tuple) else key} (work/{task.key}): {warning}"
        for key, task in tasks.items()
        for warning in workshop.warnings(task)
    ]
    for task in tasks.values():
        if task.key in workshop.failures:
            return Section(figure, warnings, failure=workshop.failures[task.key])
    results = figure.measure({key: workshop.result(task) for key, task in tasks.items()})
    return Section(figure, warnings, picture=figure.draw(results), judgement=figure.judge(results))


def _write_report(
    case: ReproduceSettings, sections: list[Section], own: list[str], seconds: float, workers: int
) -> Reproduction:
    """`own` are the warnings that belong to no figure."""
    rows, failed, warnings = [], [], list(own)
    for section in sections:
        number = section.figure.number
        rows += [{"figure": number} | entry.row() for entry in section.judgement.numbers]
        failed += [f"Fig. {number}: {section.failure}"] if section.failure else []
        warnings += [f"Fig. {number}: {warning}" for warning in section.warnings]
    verdicts = Counter(row["agree"] for row in rows)
    introduction = [
        "M. Mangeat, S. Chatterjee, R. Paul and H. Rieger, Phys. Rev. E 102, 042601 (2020), computed "
        f"again by apm_fem {apm_fem.__version__} in {seconds / 60:.1f} minutes on {workers} cores. "
        + (
            "Lattice sizes are the paper's, unless a caption says otherwise."
            if case.full
            else "Lattice sizes are reduced, as each caption says."
        ),
        RULE,
        f"Of {len(rows)} printed numbers: "
        + ", ".join(f"{count} {word}" for word, count in verdicts.items())
        + ".",
    ]
    write_whole(case.out / "report.html", page(sections, introduction + own))
    write_whole(case.out / "numbers.csv", csv_text(rows))
    report = str(case.out / "report.html")
    return {"numbers": rows, "failed": failed, "warnings": warnings, "report": report}
