"""This study compares the lattice with the equations, once or over a scan of the flip rate."""

import hashlib
import json
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from apm_fem.analysis.observables import column
from apm_fem.cases.commands import ComparisonSettings
from apm_fem.cases.settings import Values
from apm_fem.launch.communicators import from_root
from apm_fem.launch.environment import usable_cores
from apm_fem.launch.job import Job
from apm_fem.launch.threads import PETSC_LOCK
from apm_fem.model.stored import flips_to_data
from apm_fem.runs.cost import announce, cores_of, expected_seconds
from apm_fem.runs.fingerprint import Fingerprint
from apm_fem.storage import provenance
from apm_fem.storage.files import read_json
from apm_fem.studies.comparison import band
from apm_fem.studies.comparison.rescaling import BetweenSites, rescaled
from apm_fem.studies.comparison.transient import transient
from apm_fem.studies.result import Result, StudyFolder, listing
from apm_fem.studies.tasks import Record, RunTask, Task, TaskRunner, start_study

if TYPE_CHECKING:
    from apm_fem.plots.style import Figure


class Comparison(Result):
    """This is a comparison of transients. `details` is what its picture needs beyond its entries."""

    _stem: ClassVar = "comparison"
    _table: ClassVar = "differences"

    def __init__(self, values: Values, case: ComparisonSettings, details: Any = None) -> None:
        super().__init__(values, case)
        self._details = details

    def __str__(self) -> str:
        first = column("rho", self["states"][0]) if "states" in self else "m"
        names = ["t", "distance", "distance_error"]
        names += [f"{first}_{side}" for side in ("equations", "lattice", "lattice_error")]
        return listing(
            self, differences=[{x: row[x] for x in names} for row in self["differences"]]
        )

    def plot(self) -> "Figure":
        from apm_fem.plots.study_pictures import draw_comparison

        return draw_comparison(self, self._details, self._case)


class TransientScan(Comparison):
    _table: ClassVar = "scan"

    def __str__(self) -> str:
        return listing(self, differences=[], scan=self.get("scan", []))

    def plot(self) -> "Figure":
        from apm_fem.plots.study_pictures import draw_distances

        return draw_distances(self, self._case)


class BandComparison(Comparison):
    _table: ClassVar = "scan"

    def __str__(self) -> str:
        return listing(self, band=self.get("band", []), scan=self.get("scan", []))

    def plot(self) -> "Figure":
        from apm_fem.plots.study_pictures import draw_bands

        return draw_bands(self, self._details or {}, self._case)


def compare(case: ComparisonSettings, executor: Executor | None) -> Comparison:
    case.rates()  # This refuses a model that has no lattice.
    if not (case.gammas or case.steady):
        return start_study(_single, case, executor)
    # A steady band has few replicas, so its points run side by side on the other cores.
    spare = usable_cores() // case.replicas if case.steady and not case.workers else 1
    return start_study(_scan, case, executor, min(spare, len(case.gammas or ())))


def _single(case: ComparisonSettings, executor: Executor | None) -> Comparison:
    job = Job.of(case)
    if executor:
        job.console.warn("executor", "executor has no effect: it needs gammas or steady.")
    announce(job, [case], cores_of(case, job))
    return _compared(case, job)


def _compared(case: ComparisonSettings, job: Job) -> Comparison:
    folder = StudyFolder(Comparison, case, job).require_room()
    values, curves = transient(case, job)
    return folder.finish(Comparison(values, case, curves))


def _scan(case: ComparisonSettings, executor: Executor | None) -> Comparison:
    """Run each gamma as a task. The verdict is that of the least gamma, or of the limit."""
    with Job.of(case) as job:
        gammas, comm = sorted(case.gammas or (), reverse=True), job.comm
        cases = [rescaled(case, gamma, comm) for gamma in gammas] or [case]
        points: dict[str, Any] = {
            f"gamma={one.gamma:.12g}": band.BandPoint(one, comm) if case.steady else one
            for one in cases
        }
        for point in points.values() if case.steady else ():
            for topic, text in point.warnings.items():
                job.console.warn(topic, text)
        with PETSC_LOCK:
            limit = from_root(
                comm, lambda: gammas and case.steady and band.stripe_in_the_limit(case)
            )
        tasks = [
            RunTask.of(name, point.run) if case.steady else _TransientTask.of(name, point)
            for name, point in points.items()
        ]
        kind = BandComparison if case.steady else TransientScan
        with (study := StudyFolder(kind, case, job)).locked() as folder:
            # The least gamma costs the most by far, so all ranks work on it if they can.
            together = not case.steady or comm.size <= case.replicas
            outcomes = TaskRunner(folder, job, case.overwrite, executor, together=together).run(
                tasks
            )
            outcomes.require_some_success()
            if outcomes.stop_reason:
                return study.finish(kind({}, case), outcomes.stop_reason)
            done = {name: one.result for name, one in outcomes.of.items() if one.result}
            for name, values in done.items():
                for text in values["warnings"]:
                    text = text if text.startswith(name) else f"{name}: {text}"
                    if together and not executor:  # The task has shown it already.
                        job.console.warnings[text] = text
                    job.console.warn(text, text)
            finished = [(points[name], values) for name, values in done.items()]
            result = (
                _of_bands(case, finished, limit) if case.steady else _of_transients(case, finished)
            )
            result |= outcomes.report_failures(job)
            if result["failed"]:
                result["verdict"], result["quantitative"] = "inconclusive", False
                result["verdict_reason"] = "The comparison failed at some of the gammas."
            return study.finish(result)


def _of_transients(
    case: ComparisonSettings, finished: list[tuple[ComparisonSettings, Values]]
) -> Comparison:
    rows = []
    for point, values in finished:
        row = {name: getattr(point, name) for name in ("gamma", "epsilon", "L", "Ly", "tmax")}
        if point.system:
            del row["epsilon"]
            row["drift_factor"] = (point.gamma / case.gamma) ** 0.5
        row |= {name: values[name] for name in ("distance", "distance_error")}
        row |= {
            f"final_{name}": values["differences"][-1][name]
            for name in ("distance", "distance_error")
        }
        rows.append(row | {name: values[name] for name in ("equations_error", "verdict")})
    return TransientScan(finished[-1][1] | {"scan": rows}, case)


def _of_bands(
    case: ComparisonSettings, finished: list[tuple[band.BandPoint, Values]], limit: Any
) -> Comparison:
    for point, summary in finished:
        point.summary = summary
    points = [point for point, _ in finished]
    values, limits = (
        band.in_the_limit(points, limit) if len(points) > 2 else (band.at_own_gamma(points[-1]), {})
    )
    return BandComparison(values | {"scan": [point.row() for point in points]}, case, limits)


@dataclass(frozen=True)
class _TransientTask(Task):
    """This task is a whole comparison at one gamma, which is saved in a folder of its own."""

    case: ComparisonSettings

    @classmethod
    def of(cls, name: str, case: ComparisonSettings) -> "_TransientTask":
        equations = {"equations": flips_to_data(case.equations_model())} if case.equations else {}
        fingerprint = Fingerprint.of(case, **_evaluated(case) | equations)
        return cls(name, fingerprint, expected_seconds(case), partial(_compare_in, case), case)

    def read_record(self, path: Path, record: Path) -> Record | None:
        """Also read a point of release 0.2.0, which left a digest of its case in place of a record."""
        digest, saved = path / "case.sha256", path / "comparison.json"
        if record.exists() or not (digest.is_file() and saved.is_file()):
            return super().read_record(path, record)
        values = read_json(saved)
        stored, versions = values.pop("case"), values.pop("versions")
        del values["format"], values["given"]
        expected = hashlib.sha256(
            json.dumps([stored, flips_to_data(self.case.build_model())]).encode()
        )
        for array in _evaluated(self.case).values():
            expected.update(array.astype("<f4").tobytes())
        by_content = {*_evaluated(self.case), *flips_to_data(self.case.build_model())}
        earlier = stored | {name: self.fingerprint.values[name] for name in by_content}
        if expected.hexdigest() != digest.read_text():
            earlier["start, field or law"] = "other content"
        return Record(earlier, [provenance.code_name(versions)], values)


def _evaluated(case: ComparisonSettings) -> dict[str, Any]:
    """Return the values on the sites of a rescaled case's start and field."""
    given = {"init": case.init, "field": case.field}
    return {name: x.values for name, x in given.items() if isinstance(x, BetweenSites)}


def _compare_in(case: ComparisonSettings, folder: Path) -> Values:
    job = Job.of(case)
    job.console.label = f"{folder.name}: "
    job.console.note(f"{folder.name}: {case.L} x {case.Ly} sites")
    result = _compared(case.changed(out=folder, overwrite=True), job)
    return {name: value for name, value in result.items() if name != "out"}
