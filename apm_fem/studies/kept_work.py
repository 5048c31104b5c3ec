"""The folder of a study that keeps its points, and so goes on where it stopped."""

import hashlib
import shlex
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from apm_fem.cases.settings import Values
from apm_fem.errors import Interrupted, require
from apm_fem.launch.communicators import from_root, on_root
from apm_fem.launch.job import Job
from apm_fem.model.stored import flips_to_data
from apm_fem.storage import provenance
from apm_fem.storage.claim import fresh_folder, require_new_file, require_writable
from apm_fem.storage.files import read_json, write_json
from apm_fem.storage.layout import require_known_format
from apm_fem.storage.study_folder import FORMAT, Result, Rows, StudyFolder, claimed_work


class Leeway(NamedTuple):
    """The settings that may change while the points are kept."""

    extends: Mapping[str, Callable[[Any, Any], bool]]
    """Given the earlier and the new value: whether the new result holds all of the earlier one."""
    spare_points: Collection[str]
    """No point depends on these."""


def adds_to(earlier: Any, new: Any) -> bool:
    return set(earlier) <= set(new)


class KeptWork:
    """`points` holds a folder NAME=VALUE,... for each. All ranks call the methods."""

    def __init__(self, stem: str, case: Any, job: Job, out: Path) -> None:
        self._stem, self._case, self._job, self._name = stem, case, job, out
        self.points = out.absolute() / f"{stem}-points"
        self._record = self.points / "case.json"
        self._results = [out.absolute() / f"{stem}.{end}" for end in ("json", "csv", "png", "pdf")]

    @classmethod
    @contextmanager
    def claimed(
        cls, stem: str, case: Any, job: Job, asked: Values, leeway: Leeway
    ) -> Iterator["KeptWork"]:
        """`asked` is all that decides the result. A user's law or rule counts by its formula."""
        flips = flips_to_data(case.model(field=None))
        asked = asked | {name: data | {"name": ""} for name, data in flips.items()}
        on_root(job.comm, lambda: require_writable(case.out or Path()))
        work = cls(stem, case, job, from_root(job.comm, lambda: case.out or fresh_folder(stem)))
        on_root(job.comm, work._require_own_results)
        with claimed_work(job.comm, work.points, ["case.json"]):
            on_root(job.comm, lambda: work._take_up(asked, leeway))
            yield work

    def finish(self, result: Result, rows: Rows, draw: Callable[[Path], object]) -> Result:
        def record(**entries: Any) -> None:
            write_json(self._record, read_json(self._record) | entries)

        case, comm = self._case.changed(out=self.points.parent, overwrite=True), self._job.comm
        on_root(comm, lambda: record(writing=True))
        result = StudyFolder(self._stem, case, self._job).finish(result, rows, draw)
        on_root(comm, lambda: record(writing=False, result=self._digest()))
        result["out"] = str(self._name)
        return result

    def stopped(self, result: Any, reason: str) -> Any:
        """The result so far, which is not stored. After a signal it is raised."""
        result |= {"stop_reason": reason, "out": str(self._name)}
        result["warnings"] = list(self._job.console.warnings.values())
        out = shlex.quote(result["out"])
        result["notes"].append(f"Unfinished. To go on, give the same settings and --out {out}.")
        if reason == "signal":
            raise Interrupted(result)
        return result

    def _digest(self) -> str | None:
        path = self._results[0]
        return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None

    def _require_own_results(self) -> None:
        """Those that these points did not give are replaced only on request."""
        may_go = self._case.overwrite
        if not may_go and self._record.exists():
            record = read_json(self._record)
            may_go = record.get("writing") or record.get("result", "") == self._digest()
        for path in self._results:
            require_new_file(self._name / path.name, bool(may_go))

    def _take_up(self, asked: Values, leeway: Leeway) -> None:
        record, version = {}, provenance.versions()["source"]
        if self._case.overwrite:
            if not self._serves(asked, leeway, version):
                for point in self.points.glob("*=*"):
                    shutil.rmtree(point)
            for path in self._results:
                path.unlink(missing_ok=True)
        elif self._record.exists():
            record = self._earlier()
            changed = ", ".join(_changed(record["case"], asked, leeway))
            require(
                not changed,
                f"{self._name} holds a {self._stem} with another {changed}. Give its settings to go "
                "on, choose another --out, or replace it with --overwrite.",
            )
        write_json(self._record, {"source": version} | record | {"format": FORMAT, "case": asked})

    def _serves(self, asked: Values, leeway: Leeway, version: str | None) -> bool:
        """Whether the points are those that a new start would give."""
        try:
            record = self._earlier()
        except ValueError:
            return False
        changed = set(_changed(record["case"], asked, leeway))
        return record.get("source") == version and changed <= set(leeway.spare_points)

    def _earlier(self) -> dict[str, Any]:
        record = read_json(self._record)
        require_known_format(record, self._record)
        require(isinstance(record.get("case"), dict), f"{self._record} is damaged: it has no case.")
        return record


def _changed(earlier: Values, asked: Values, leeway: Leeway) -> list[str]:
    differing = [
        name for name in sorted({*earlier, *asked}) if earlier.get(name) != asked.get(name)
    ]
    extensible = leeway.extends.keys() & earlier.keys() & asked.keys()
    return [
        name
        for name in differing
        if not (name in extensible and leeway.extends[name](earlier[name], asked[name]))
    ]
