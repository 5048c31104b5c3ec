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
from apm_fem.launch.environment import launched_ranks, usable_cores
from apm_fem.launch.job import Job
from apm_fem.paper import analytic, hydrodynamic, lattice
from apm_fem.paper.figure import Content, Figure
from apm_fem.paper.interface import FIGURES, ReproduceSettings, Reproduction
from apm_fem.paper.report import page
from apm_fem.paper.workshop import Workshop
from apm_fem.storage.files import read_json, write_json, write_whole
from apm_fem.storage.study_folder import FORMAT, claimed_work, csv_text

_MAKERS: list[Callable[[bool], Figure]] = [
    hydrodynamic.meshes,
    hydrodynamic.stripes,
    hydrodynamic.phase_diagrams,
    analytic.magnetisation,
    analytic.stability,
    hydrodynamic.reorientation,
    *(
        partial(make, q=q)
        for q in (4, 6)
        for make in (lattice.phases, lattice.phase_diagrams, lattice.binder)
    ),
    lattice.variance,
]


def reproduce(**settings: Any) -> Reproduction:
    """Compute the paper's figures into one HTML report, with the settings of `apm-fem reproduce`."""
    case = read_case(ReproduceSettings, None, settings)
    require(
        launched_ranks() == 1, "reproduce starts its own processes. Use --workers, not mpiexec."
    )
    figures = [
        make(case.full)
        for name, make in zip(FIGURES, _MAKERS, strict=True)
        if name in (case.figures or FIGURES)
    ]
    options = {name: case.given[name] for name in ("rtol", "petsc_options") if name in case.given}
    workshop, workers = Workshop(case.out / "work", **options), case.workers or usable_cores()
    tasks = {task.key: task for figure in figures for task in figure.tasks.values()}
    pending = [task for task in tasks.values() if not workshop.is_done(task)]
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
            f"{len(pending)} of {len(tasks)} tasks to do: about {minutes:.0f} minutes on {workers} cores"
        )
        started = time.monotonic()
        reason = workshop.work(pending, workers, job)
        seconds = _add_running_time(case.out / "reproduce.json", time.monotonic() - started)
        result |= {"seconds": seconds, "stop_reason": reason or "done", "out": str(case.out)}
        if reason == "signal":
            raise Interrupted(result)
        return (
            result if reason else result | _write_report(case, figures, workshop, seconds, workers)
        )


def _add_running_time(path: Path, seconds: float) -> float:
    seconds += read_json(path)["seconds"] if path.exists() else 0.0
    write_json(path, {"format": FORMAT, "seconds": seconds})
    return seconds


def _write_report(
    case: ReproduceSettings, figures: list[Figure], workshop: Workshop, seconds: float, workers: int
) -> Reproduction:
    sections: list[tuple[Figure, Content | str]] = []
    rows, warnings = [], []
    for figure in figures:
        problems = [
            workshop.failures[task.key]
            for task in figure.tasks.values()
            if task.key in workshop.failures
        ]
        if problems:
            sections.append((figure, problems[0]))
            continue
        results = {key: workshop.result(task) for key, task in figure.tasks.items()}
        content = figure.present(results)
        sections.append((figure, content))
        own = (warning for result in results.values() for warning in result.get("warnings", []))
        warnings += [f"Fig. {figure.number}: {warning}" for warning in dict.fromkeys(own)]
        rows += [{"figure": figure.number} | number.row() for number in content.numbers]
    verdicts = Counter(row["agree"] for row in rows)
    introduction = [
        "M. Mangeat, S. Chatterjee, R. Paul and H. Rieger, Phys. Rev. E 102, 042601 (2020), computed "
        f"again by apm_fem {apm_fem.__version__} in {seconds / 60:.1f} minutes on {workers} cores. "
        + (
            "Lattice sizes are the paper's."
            if case.full
            else "Lattice sizes are reduced, as each caption says."
        ),
        "A number agrees if our converged value rounds to it, or lies within its printed error. The "
        "paper's method may miss by one in the last digit. A window agrees if it holds the number, "
        "which says little when it is wide. Nothing was adjusted to agree.",
        f"Of {len(rows)} printed numbers: "
        + ", ".join(f"{count} {word}" for word, count in verdicts.items())
        + ".",
    ]
    write_whole(case.out / "report.html", page(sections, introduction + warnings))
    write_whole(case.out / "numbers.csv", csv_text(rows))
    failed = [
        f"Fig. {figure.number}: {content}"
        for figure, content in sections
        if isinstance(content, str)
    ]
    report = str(case.out / "report.html")
    return {"numbers": rows, "failed": failed, "warnings": warnings, "report": report}
