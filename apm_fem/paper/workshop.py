"""Runs tasks as commands in other processes, several at a time, and keeps their results."""

import threading
import time
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path

from apm_fem.cases.case_file import case_text
from apm_fem.launch.job import Job
from apm_fem.paper.figure import Result, Task
from apm_fem.paper.worker import CommandFailed, Worker
from apm_fem.storage.files import read_json, write_json, write_whole
from apm_fem.storage.layout import require_known_format
from apm_fem.storage.study_folder import FORMAT, progress_of

_OWN_FLAGS = {
    "mc": ["--workers", "1"],
    "sweep": ["--ranks", "1"],
    "stripe": ["--overwrite"],
    "phase-diagram": ["--overwrite"],
    "transition": ["--workers", "1"],
}


class Workshop:
    """A task that was stopped goes on from its checkpoint, if its command has one."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder.absolute(), threading.Lock()
        self._running: dict[Worker, tuple[float, float]] = {}
        self._idle: list[Worker] = []
        self._stopped = False
        self.failures: dict[str, str] = {}
        self._last_warnings: dict[str, list[str]] = {}

    def is_done(self, task: Task) -> bool:
        return self._record(task).exists()

    def result(self, task: Task) -> Result:
        """With its folders named as they lie now: the whole may have been moved."""
        record = read_json(self._record(task))
        require_known_format(record, self._record(task))
        result, out = record["result"], self._folder / task.key
        for row in result.get("points", []) if task.command == "sweep" else []:
            row["out"] = str(out / "points" / Path(row["out"]).name)
        return result | {"out": str(out)}

    def warnings(self, task: Task) -> list[str]:
        """With a study's notes, and with those that a task gave before it failed."""
        if not self.is_done(task):
            return self._last_warnings.get(task.key, [])
        result = self.result(task)
        return list(dict.fromkeys([*result.get("warnings", []), *result.get("notes", [])]))

    def work(self, tasks: Mapping[Task, str], workers: int, job: Job) -> str | None:
        """`tasks` maps each to the name of its figure. Return the reason if that ended early.

        The longest go first, so that no core is left alone with one at the end.
        """
        self._folder.mkdir(parents=True, exist_ok=True)
        ordered = sorted(tasks, key=lambda task: -task.seconds)
        total, reason = sum(task.seconds for task in ordered), None
        with ThreadPoolExecutor(workers) as pool:
            pending = {pool.submit(self._carry_out, task): task for task in ordered}
            while pending:
                now = dict.fromkeys(tasks[task] for task in list(pending.values())[:workers])
                text = (
                    f"{' and '.join(now)} ({len(tasks) - len(pending)} of {len(tasks)} runs done)"
                )
                left = sum(task.seconds for task in pending.values()) - self._under_way()
                job.console.show_progress(total - left, total, text)
                for finished in wait(pending, 0.2, FIRST_COMPLETED).done:
                    del pending[finished]
                    finished.result()
                if not reason and (reason := job.reason_to_stop()):
                    self._stop()
            while self._idle:
                self._idle.pop().close()
        job.console.close()
        return reason

    def _record(self, task: Task) -> Path:
        return self._folder / f"{task.key}.json"

    def _under_way(self) -> float:
        """The estimated seconds of work that the running tasks have behind them."""
        with self._lock:
            return sum(
                min(time.monotonic() - start, cost) for start, cost in self._running.values()
            )

    def _stop(self) -> None:
        with self._lock:
            self._stopped = True
            for worker in self._running:
                worker.stop()

    def _arguments(self, task: Task) -> list[str]:
        out, case = self._folder / task.key, self._folder / f"{task.key}.toml"
        if progress_of(out) != "new":
            return ["resume", str(out), "--quiet"]
        settings = dict(task.settings)
        if task.table:
            write_whole(case.with_suffix(".csv"), task.table)
            settings["init_file"] = case.with_suffix(".csv").name
        if "vary" in settings:
            settings["vary"] = [
                f"{name}={','.join(map(str, x))}" for name, x in settings["vary"].items()
            ]
        write_whole(case, case_text(settings, settings))
        return [
            task.command,
            str(case),
            "--out",
            str(out),
            "--quiet",
            *_OWN_FLAGS.get(task.command, []),
        ]

    def _carry_out(self, task: Task) -> None:
        started = time.monotonic()
        with self._lock:
            if self._stopped:
                return
            words = self._arguments(task)
            worker = self._idle.pop() if self._idle else Worker()
            self._running[worker] = started, task.seconds
        try:
            result = worker.run(words)
        except CommandFailed as failure:
            if not self._stopped:
                self.failures[task.key] = failure.args[-1]
                warnings = [line for line in failure.args if line.startswith("warning: ")]
                self._last_warnings[task.key] = [x.removeprefix("warning: ") for x in warnings]
            return
        finally:
            with self._lock:
                del self._running[worker]
        self._idle.append(worker)
        seconds = time.monotonic() - started
        write_json(self._record(task), {"format": FORMAT, "seconds": seconds, "result": result})
