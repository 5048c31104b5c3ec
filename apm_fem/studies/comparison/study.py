"""The lattice and the hydrodynamic equations, run from one case: once, or over a scan of gamma."""

import hashlib
import json
import shutil
from functools import partial
from pathlib import Path
from typing import Any, cast

from apm_fem.cases.request import CaseFile, read_case
from apm_fem.errors import Interrupted, require
from apm_fem.launch.communicators import from_root, on_root
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.model.stored import flips_to_data
from apm_fem.plots.comparison_pictures import draw_bands, draw_comparison, draw_distances
from apm_fem.runs.cost import announce, cores_of
from apm_fem.storage.claim import fresh_folder
from apm_fem.storage.files import write_whole
from apm_fem.storage.study_folder import StudyFolder, claimed_work
from apm_fem.studies.comparison import band
from apm_fem.studies.comparison.interface import Comparison, ComparisonSettings, Row
from apm_fem.studies.comparison.rescaling import BetweenSites, rescaled
from apm_fem.studies.comparison.transient import transient

_STEM = "comparison"
_IDENTITY = "case.sha256"


def compare(case_file: CaseFile = None, /, **settings: Any) -> Comparison:
    """Run both descriptions, with the settings of `apm-fem compare`; return what it prints."""
    case = read_case(ComparisonSettings, case_file, settings)
    case.rates()
    return on_ranks(case.ranks, _compare, case)


def _compare(case: ComparisonSettings) -> Comparison:
    job = Job.of(case)
    if not (case.gammas or case.steady):
        announce(job, [case], cores_of(case, job))
        return _once(case, job)
    gammas = sorted(case.gammas or (), reverse=True)
    points = [rescaled(case, gamma, job.comm) for gamma in gammas] or [case]
    announce(job, points, cores_of(case, job))
    out = case.out or from_root(job.comm, lambda: fresh_folder(_STEM))
    outputs = [f"{_STEM}.{suffix}" for suffix in ("json", "csv", "png") if not case.overwrite]
    with claimed_work(job.comm, out, outputs):
        places = {out / f"gamma={point.gamma:.12g}": point for point in points}
        if case.overwrite:
            on_root(job.comm, lambda: [shutil.rmtree(one) for one in places if one.is_dir()])
        folder = StudyFolder(_STEM, case.changed(out=out, overwrite=True), job)
        try:
            return (_bands if case.steady else _transients)(case, places, folder, job)
        except Interrupted:  # It is this command that goes on, not that one run.
            raise Interrupted({"stop_reason": "signal", "out": str(out)}) from None


def _once(case: ComparisonSettings, job: Job) -> Comparison:
    folder = StudyFolder(_STEM, case, job)
    result, shown = transient(case, job)
    return folder.finish(
        result,
        result["differences"],
        lambda path: draw_comparison(result, shown, case.stored(), path),
    )


def _transients(
    case: ComparisonSettings, places: dict[Path, ComparisonSettings], folder: StudyFolder, job: Job
) -> Comparison:
    """Each point is a comparison of its own, and is kept once finished. The last is the result."""
    kept = from_root(job.comm, lambda: [_finished(*place) for place in places.items()])
    rows: list[Row] = []
    for (place, point), earlier in zip(places.items(), kept):
        own = Job.of(point)
        own.console.label = f"{place.name}: "
        job.console.note(f"{place.name}: {'kept' if earlier else f'{point.L} x {point.Ly} sites'}")
        result = earlier or _once(point.changed(out=place, overwrite=True), own)
        on_root(job.comm, partial(write_whole, place / _IDENTITY, _identity(point)))
        job.console.warnings.update({text: text for text in result["warnings"]})
        final = result["differences"][-1]
        row = {name: getattr(point, name) for name in ("gamma", "epsilon", "L", "Ly", "tmax")}
        row |= {"distance": result["distance"], "distance_error": result["distance_error"]}
        row |= {f"final_{name}": final[name] for name in ("distance", "distance_error")}
        rows.append(
            row | {"equations_error": result["equations_error"], "verdict": result["verdict"]}
        )
    result["scan"] = rows
    return folder.finish(result, rows, lambda path: draw_distances(result, case.stored(), path))


def _bands(
    case: ComparisonSettings, places: dict[Path, ComparisonSettings], folder: StudyFolder, job: Job
) -> Comparison:
    points = [band.BandPoint(point, place, job) for place, point in places.items()]
    stripe = from_root(job.comm, lambda: case.gammas and band.stripe_in_the_limit(case))
    for point in points:
        job.console.note(f"gamma = {point.case.gamma:g}: {point.case.L} x {point.case.Ly} sites")
        point.run()
    result, limits = (
        band.in_the_limit(points, stripe) if stripe else (band.at_own_gamma(*points), {})
    )
    result["scan"] = [point.row() for point in points]
    return folder.finish(
        result, result["scan"], lambda path: draw_bands(result, limits, case.stored(), path)
    )


def _finished(place: Path, point: ComparisonSettings) -> Comparison | None:
    identity, record = place / _IDENTITY, place / f"{_STEM}.json"
    if not (identity.is_file() and record.is_file()):
        return None
    require(
        identity.read_bytes() == _identity(point),
        f"{place} holds another case. Choose another --out, or replace it with --overwrite.",
    )
    stored = json.loads(record.read_bytes())
    return cast(Comparison, {k: x for k, x in stored.items() if k in Comparison.__annotations__})


def _identity(point: ComparisonSettings) -> bytes:
    """Files and code count by their content."""
    digest = hashlib.sha256(json.dumps([point.stored(), flips_to_data(point.model())]).encode())
    for given in (point.init, point.field):
        if isinstance(given, BetweenSites):
            digest.update(given.values.astype("<f4").tobytes())
    return digest.hexdigest().encode()
