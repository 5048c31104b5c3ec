"""`apm-fem reproduce`."""

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import apm_fem
from apm_fem.errors import Interrupted, require
from apm_fem.launch.communicators import Alone
from apm_fem.launch.environment import launched_ranks, usable_cores
from apm_fem.launch.job import Job
from apm_fem.paper import analytic, hydrodynamic, lattice
from apm_fem.paper.figure import Content, Figure, Result
from apm_fem.paper.report import page
from apm_fem.paper.workshop import Workshop
from apm_fem.storage import claim
from apm_fem.storage.files import read_json, write_json, write_whole
from apm_fem.storage.layout import Layout
from apm_fem.storage.study_folder import FORMAT, csv_text
from apm_fem.studies.settings import FIGURES, ReproduceSettings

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


def reproduce(**settings: Any) -> Result:
    """Compute the paper's figures into one HTML report, with the settings of `apm-fem reproduce`."""
    case = ReproduceSettings.build(None, settings)
    require(
        launched_ranks() == 1, "reproduce starts its own processes. Use --workers, not mpiexec."
    )
    figures = [
        make(case.full)
        for name, make in zip(FIGURES, _MAKERS, strict=True)
        if name in (case.figures or FIGURES)
    ]
    workshop, workers = Workshop(case.out / "work"), case.workers or usable_cores()
    tasks = {task.key: task for figure in figures for task in figure.tasks.values()}
    pending = [task for task in tasks.values() if not workshop.is_done(task)]
    costs = [task.seconds for task in pending]
    minutes = max(sum(costs) / workers, max(costs, default=0)) / 60
    result: Result = {
        "tasks": len(tasks),
        "computed": len(pending),
        "estimated_minutes": round(minutes, 1),
    }
    if case.estimate:
        return result
    with Job(Alone(), case.quiet, case.max_wall) as job, _claimed(case.out):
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


def _claimed(out: Path) -> Any:
    layout = Layout(out)
    claim.require_writable(out)
    taken = [name for name in ("report.html", "numbers.csv", "work") if (out / name).exists()]
    require(
        layout.lock.exists() or not taken,
        f"{out} holds another {', '.join(taken)}. Choose another --out.",
    )
    out.mkdir(parents=True, exist_ok=True)
    return claim.lock(layout)


def _add_running_time(path: Path, seconds: float) -> float:
    seconds += read_json(path)["seconds"] if path.exists() else 0.0
    write_json(path, {"format": FORMAT, "seconds": seconds})
    return seconds


def _write_report(
    case: ReproduceSettings, figures: list[Figure], workshop: Workshop, seconds: float, workers: int
) -> Result:
    sections: list[tuple[Figure, Content | str]] = []
    rows = []
    for figure in figures:
        problems = [
            workshop.failures[task.key]
            for task in figure.tasks.values()
            if task.key in workshop.failures
        ]
        if problems:
            sections.append((figure, problems[0]))
            continue
        content = figure.present({key: workshop.result(task) for key, task in figure.tasks.items()})
        sections.append((figure, content))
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
    write_whole(case.out / "report.html", page(sections, introduction))
    write_whole(case.out / "numbers.csv", csv_text(rows))
    failed = [
        f"Fig. {figure.number}: {content}"
        for figure, content in sections
        if isinstance(content, str)
    ]
    return {"numbers": rows, "failed": failed, "report": str(case.out / "report.html")}
