"""The folders that studies write to."""

import csv
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from apm_fem.cases.output import OutputSettings, StudyResult
from apm_fem.errors import require
from apm_fem.launch.communicators import from_root, on_root
from apm_fem.launch.job import Job
from apm_fem.storage import provenance
from apm_fem.storage.claim import (
    fresh_folder,
    holds_something,
    lock,
    require_new_file,
    require_writable,
)
from apm_fem.storage.files import write_json, write_whole
from apm_fem.storage.layout import Layout
from apm_fem.storage.reader import RunReader

FORMAT = 1
Rows = Sequence[Mapping[str, Any]]


Result = TypeVar("Result", bound=StudyResult)


class StudyFolder:
    """Checks at once that nothing would be lost, and is made at the end. All ranks call it."""

    def __init__(self, stem: str, case: OutputSettings, job: Job) -> None:
        self._stem, self._case, self._job = stem, case, job
        self._out = case.out and case.out.absolute()
        on_root(job.comm, self._require_room)

    def finish(self, result: Result, rows: Rows, draw: Callable[[Path], object]) -> Result:
        """Write the table, the result with the job's warnings, and the picture that `draw` makes."""
        case, result["warnings"] = self._case, list(self._job.console.warnings.values())

        def write() -> Result:
            out = self._out or fresh_folder(self._stem)
            out.mkdir(parents=True, exist_ok=True)
            write_whole(out / f"{self._stem}.csv", csv_text(rows))
            given = [name for name in case.stored() if name in case.given]
            record = {"format": FORMAT, "case": case.stored(), "given": given}
            write_json(
                out / f"{self._stem}.json", {**record, "versions": provenance.versions(), **result}
            )
            draw(out / f"{self._stem}.png")
            result["out"] = str(case.out or out)
            return result

        return from_root(self._job.comm, write)

    def _require_room(self) -> None:
        require_writable(self._case.out or Path())
        for suffix in ("json", "csv", "png", "pdf") if self._case.out else ():
            require_new_file(self._case.out / f"{self._stem}.{suffix}", self._case.overwrite)


@contextmanager
def claimed_work(comm: Any, out: Path, outputs: Sequence[str]) -> Iterator[None]:
    """Sole use of a folder of many runs, which goes on where it stopped. `outputs` are replaced."""

    def claim() -> Any:
        require_writable(out)
        taken = ", ".join(name for name in outputs if holds_something(out / name))
        require(
            Layout(out).lock.exists() or not taken,
            f"{out} holds another {taken}. Choose another --out.",
        )
        out.mkdir(parents=True, exist_ok=True)
        return lock(Layout(out))

    held = on_root(comm, claim)
    try:
        yield
    finally:
        if held:
            held.close()


def progress_of(run: Path, tmax: float = 0.0) -> str:
    """Of a run in such a folder: "new", "begun", "done" (up to `tmax` at least) or "failed"."""
    if not Layout(run).description.exists():
        return "new"
    summary = RunReader(run).summary
    if summary["stop_reason"] == "tmax" and summary["t"] < tmax * (1 - 1e-11):
        return "begun"
    ends = {"tmax": "done", "steady": "done", "target_error": "done", "failed": "failed"}
    return ends.get(summary["stop_reason"], "begun")


def csv_text(rows: Rows) -> str:
    text = io.StringIO()
    columns = dict.fromkeys(name for row in rows for name in row)
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
