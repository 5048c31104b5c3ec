"""This module runs the tasks of every study that can be stopped and continued.

The longest task starts first. Each finished one is recorded, so that a later call skips it, and a
task that fails does not stop the others. Tasks run on any `concurrent.futures.Executor`. Under MPI
every rank offers all tasks to its own executor, and the first to claim a task carries it out. That
balances the load without giving up a rank to coordinate, as `mpi4py.futures` would.
"""

import gc
import importlib
import pickle
import shutil
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, chdir, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from apm_fem.cases.settings import Values
from apm_fem.cases.solvers import Case, LatticeCase, ResumeSettings
from apm_fem.errors import InputError, Interrupted, NumericalError, require
from apm_fem.launch.agreement import EXPECTED_ERRORS
from apm_fem.launch.communicators import (
    SerialCommunicator,
    from_root,
    on_all,
    on_root,
    on_this_rank_only,
)
from apm_fem.launch.environment import usable_cores
from apm_fem.launch.job import EARLY_STOPS, Job, stopping_when
from apm_fem.launch.mpiexec import may_start_ranks, on_ranks
from apm_fem.runs.commands import resume_run, start_run
from apm_fem.runs.cost import expected_seconds
from apm_fem.runs.fingerprint import Fingerprint, fingerprint_of_run
from apm_fem.storage import provenance
from apm_fem.storage.claim import holds_something
from apm_fem.storage.files import read_json, write_json, write_whole
from apm_fem.storage.layout import Layout, require_known_format
from apm_fem.storage.reader import RunReader
from apm_fem.studies.result import FORMAT

_SECONDS_BETWEEN_POLLS = 0.2
_SCRATCH = ".apm-fem-running"
_EARLIER_RELEASE = "an earlier release"


class Record(NamedTuple):
    """A `Record` says what is stored of a task. It has a `result` or an `error` once that has ended.

    `code` names each version of the package that has worked on the task.
    """

    fingerprint: Values
    code: list[str]
    result: Values | None = None
    error: str = ""


@dataclass(frozen=True)
class Task:
    """A `Task` is one piece of a study's work, which needs no other.

    `name` is the path of its file or folder within the study's folder, and `cost` estimates its
    seconds on one core. `work` takes the full path, goes on from whatever it finds there, and
    returns plain data. If a `Job` tells it to stop, it raises `Interrupted` or returns a
    "stop_reason" that says so.
    """

    name: str
    fingerprint: Fingerprint
    cost: float
    work: Callable[[Path], Values]

    def read_record(self, path: Path, record: Path) -> Record | None:
        """Return what is stored of this task, or None if it has not begun or was removed."""
        if not holds_something(path):
            return None
        stored: Values = read_json(record) if record.exists() else {"format": FORMAT}
        require_known_format(stored, record)
        # Release 0.2.0 recorded no fingerprints. Its studies check their work as a whole.
        fingerprint = stored.get("fingerprint", self.fingerprint.values)
        result = None if self.fingerprint.differences(fingerprint) else stored.get("result")
        return Record(fingerprint, stored.get("code", [_EARLIER_RELEASE]), result)

    def write_record(self, record: Path, code: list[str], result: Values | None) -> None:
        record.parent.mkdir(parents=True, exist_ok=True)
        stored = {"format": FORMAT, "fingerprint": self.fingerprint.values, "code": code}
        write_json(record, stored | {"result": result})


@dataclass(frozen=True)
class RunTask(Task):
    """A `RunTask` is one run of either solver. Its run folder is also its record."""

    case: Case | LatticeCase

    @classmethod
    def of(cls, name: str, case: Case | LatticeCase) -> "RunTask":
        return cls(name, Fingerprint.of(case), expected_seconds(case), partial(run_in, case), case)

    def read_record(self, path: Path, record: Path) -> Record | None:
        if not Layout(path).description.exists():
            return None
        run = RunReader(path)
        versions = [run.description["versions"], *run.description.get("resumed_with", [])]
        code = list(dict.fromkeys(map(provenance.code_name, versions)))
        result = run.summary if _has_ended(run, self.case) else None
        return Record(
            fingerprint_of_run(run, self.case), code, result, run.summary.get("error", "")
        )

    def write_record(self, record: Path, code: list[str], result: Values | None) -> None:
        """Write nothing, because the run folder says it all."""


def run_in(case: Case | LatticeCase, folder: Path) -> Values:
    """Start the case in this folder, or continue the run that is there, and return its summary."""
    comm = Job.communicator_for(case)
    if not from_root(comm, Layout(folder).description.exists):
        start_run(case.changed(out=folder))
    elif not from_root(comm, lambda: _has_ended(RunReader(folder), case)):
        resume_run(folder, ResumeSettings(**case.values_for(ResumeSettings)))
    return from_root(comm, lambda: RunReader(folder).summary)


def _has_ended(run: RunReader, case: Case | LatticeCase) -> bool:
    summary = run.summary
    if summary["stop_reason"] == "target_error":
        return bool(run.case.get("target_error") == case.given.get("target_error"))
    is_at_end = summary["stop_reason"] == "tmax" and summary["t"] >= case.tmax * (1 - 1e-11)
    return bool(is_at_end or summary["stop_reason"] == "steady")


class Outcome(NamedTuple):
    """An `Outcome` has a task's `result` or its `error`, or neither if the task is unfinished."""

    result: Values | None = None
    error: Exception | None = None

    @property
    def status(self) -> str:
        return "failed" if self.error else "pending" if self.result is None else "done"


class Outcomes(NamedTuple):
    """This has each task's outcome by its name, and the number of tasks that were left to do."""

    of: dict[str, Outcome]
    attempted: int
    stop_reason: str

    def report_failures(self, job: Job) -> Values:
        """Warn of the tasks that failed, and return the entry that lists them in a result."""
        failed = [f"{name}: {one.error}" for name, one in self.of.items() if one.error]
        if failed:
            job.console.warn(
                "failed", f"{len(failed)} of {len(self.of)} tasks failed. The result lists them."
            )
        return {"failed": failed}

    def require_some_success(self) -> None:
        """Raise the first error if every task failed, as is usual for bad input."""
        errors = [one.error for one in self.of.values() if one.error]
        if errors and len(errors) == len(self.of):
            raise errors[0]


def start_study(
    study: Callable[..., Any], case: Any, executor: Executor | None, ranks: int = 1
) -> Any:
    """Return `study(case, executor)`, computed on the case's ranks.

    If the user gave neither ranks nor an executor, up to `ranks` are started on the free cores.
    """
    if executor is None:
        usual = min(ranks, usable_cores()) if ranks > 1 and may_start_ranks() else None
        return on_ranks(case.ranks or usual, partial(study, executor=None), case)
    require(
        isinstance(executor, Executor),
        f"executor must be a concurrent.futures.Executor, not {executor!r}. For Dask, pass "
        "client.get_executor().",
    )
    require((case.ranks or 1) == 1, "ranks and executor exclude each other. Give only one.")
    return study(case, executor)


@dataclass(frozen=True)
class TaskRunner:
    """A `TaskRunner` carries out the tasks of a study in `folder`. All ranks call its methods.

    Tasks go to the user's `executor`, or else to that many `threads` on each rank. If they run
    `together`, all ranks work on one task after another, which suits tasks that are parallel
    themselves. Records are kept in the subfolder `records`.

    `overwrite` removes the tasks' stored work first. With `keeps_current_work` it spares what this
    very code has computed for the same case.
    """

    folder: Path
    job: Job
    overwrite: bool = False
    executor: Executor | None = None
    threads: int = 1
    keeps_current_work: bool = False
    together: bool = False
    needs_petsc: bool = False
    records: str = "tasks"

    def is_finished(self, task: Task) -> bool:
        """Tell whether `run` would skip the task. This changes nothing, and needs no other rank."""
        record = self._kept(task)
        return record is not None and record.result is not None

    def run(self, tasks: Sequence[Task], may_end_early: bool = False) -> Outcomes:
        """Carry out the tasks that are not finished. Their costs may be upper bounds."""
        comm = self.job.comm
        records = from_root(comm, lambda: {task.name: self._take_up(task) for task in tasks})
        self._warn_of_other_code(list(records.values()))
        outcomes = {name: _outcome_of(record) for name, record in records.items()}
        left = [task for task in tasks if outcomes[task.name].status == "pending"]
        left.sort(key=lambda task: -task.cost)
        if left:
            self._announce(left, len(tasks), may_end_early)
            if self.needs_petsc and comm.size > 1:  # Its start is collective.
                on_all(comm, lambda: importlib.import_module("apm_fem.fem.backend"))
            outcomes |= self._carry_out_all(left, records)
        reason = self.job.agreed_reason_to_stop()
        if all(one.status != "pending" for one in outcomes.values()):
            reason = "signal" if reason == "signal" else ""
        else:
            reason = reason or "signal"  # An executor's worker may have heard one by itself.
        return Outcomes(outcomes, len(left), reason)

    def _record_path(self, task: Task) -> Path:
        return self.folder / self.records / f"{task.name}.json"

    def _kept(self, task: Task) -> Record | None:
        """Return the record of the task's stored work, unless that is to be replaced."""
        if not self.overwrite:
            return task.read_record(self.folder / task.name, self._record_path(task))
        with suppress(InputError):  # Damaged work is replaced too.
            record = self.keeps_current_work and task.read_record(
                self.folder / task.name, self._record_path(task)
            )
            is_current = record and record.code == [provenance.code_name()]
            if record and is_current and not task.fingerprint.conflicts(record.fingerprint):
                return record
        return None

    def _take_up(self, task: Task) -> Record | None:
        """Return a task's record, after refusing or removing stored work that cannot go on."""
        path, record = self.folder / task.name, self._kept(task)
        if record:
            _require_no_conflict(path, task.fingerprint, record.fingerprint)
        elif self.overwrite:
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        return record

    def _warn_of_other_code(self, records: list[Record | None]) -> None:
        others = [set(one.code) - {provenance.code_name()} for one in records if one]
        if count := sum(map(bool, others)):
            self.job.console.warn(
                "other code",
                f"{count} of {len(records)} tasks were begun or finished by other code than this "
                f"({' and '.join(sorted(set().union(*others)))}). Their results are kept. To compute "
                "them again, add --overwrite.",
            )

    def _announce(self, left: list[Task], count: int, may_end_early: bool) -> None:
        console, seconds = self.job.console, sum(task.cost for task in left)
        console.note(
            f"{len(left)} of {count} tasks are left to do, in {'up to' if may_end_early else 'about'} "
            f"{max(seconds / 60, 0.1):,.1f} core-minutes."
        )
        if self.executor is None:  # How many cores a user's executor has is unknown.
            seconds /= self.job.comm.size * self.threads
            console.forecast(
                seconds if self.together else max(seconds, left[0].cost), may_end_early
            )

    def _carry_out_all(
        self, tasks: list[Task], records: dict[str, Record | None]
    ) -> dict[str, Outcome]:
        comm, scratch = self.job.comm, self.folder.absolute() / _SCRATCH
        calls = [
            _Call(
                task,
                self.folder.absolute() / task.name,
                self._record_path(task).absolute(),
                list(
                    dict.fromkeys(
                        [*getattr(records[task.name], "code", []), provenance.code_name()]
                    )
                ),
                scratch / str(number),
                self.needs_petsc,
            )
            for number, task in enumerate(tasks)
        ]
        if self.together and self.executor is None:
            return {call.task.name: call.carry_out(self.job) for call in calls}
        remove_scratch = partial(shutil.rmtree, scratch, ignore_errors=True)
        on_root(comm, remove_scratch)  # A kill leaves it behind.
        on_root(comm, partial(scratch.mkdir, parents=True))
        own = on_all(comm, lambda: self._submit_and_wait(calls, _Monitor(calls, self.job, scratch)))
        on_root(comm, remove_scratch)
        return {name: outcome for part in comm.allgather(own) for name, outcome in part.items()}

    def _submit_and_wait(self, calls: list["_Call"], monitor: "_Monitor") -> dict[str, Outcome]:
        """Return the outcomes of the tasks that this rank has claimed."""
        with ExitStack() as cleanup:
            cleanup.callback(self.job.console.close)
            if self.executor:
                from apm_fem.launch.sending import pickled

                executor = self.executor
                # A process pool's own pickle cannot send a user's lambda, but bytes always go.
                work = [partial(_unpickled_call, pickled(call), Path.cwd()) for call in calls]
            elif self.threads > 1:
                executor = cleanup.enter_context(ThreadPoolExecutor(self.threads))
                work = [partial(call.claim_and_carry_out, monitor.reason_to_stop) for call in calls]
            else:
                executor = _InThisThread()
                work = [partial(call.claim_and_carry_out, monitor.poll) for call in calls]
            cleanup.callback(monitor.stop, "signal")  # Nothing runs on if this thread fails.
            futures = [executor.submit(one) for one in work]
            while wait(futures, _SECONDS_BETWEEN_POLLS).not_done:
                if reason := monitor.poll():
                    monitor.tell_workers(reason)
            monitor.show_progress()
        failed = [future.exception() for future in futures]
        found = [
            Outcome(error=_portable(x)) if x else one.result() for one, x in zip(futures, failed)
        ]
        return {
            call.task.name: outcome for call, outcome in zip(calls, found) if outcome is not None
        }


def _require_no_conflict(path: Path, fingerprint: Fingerprint, earlier: Values) -> None:
    conflicts = ", ".join(fingerprint.conflicts(earlier))
    require(
        not conflicts,
        f"{path} holds another case: it was run with another {conflicts}. Give its settings to go "
        "on, choose another --out, or replace it with --overwrite.",
    )


def require_same_study(folder: Path, fingerprint: Fingerprint, overwrite: bool) -> None:
    """Refuse a study that would not contain the one in `folder`, and record the new one there."""
    path = folder / "case.json"
    if path.exists() and not overwrite:
        require_known_format(stored := read_json(path), path)
        require(isinstance(stored.get("case"), dict), f"{path} is damaged: it has no case.")
        _require_no_conflict(folder.parent, fingerprint, stored["case"])
    write_json(path, {"format": FORMAT, "case": fingerprint.values})


def _outcome_of(record: Record | None) -> Outcome:
    if record is None:
        return Outcome()
    return Outcome(record.result, NumericalError(record.error) if record.error else None)


class _Call(NamedTuple):
    """A `_Call` is all that a worker needs to carry out a task. `claim` is a folder to create."""

    task: Task
    path: Path
    record: Path
    code: list[str]
    claim: Path
    frees_petsc: bool

    def claim_and_carry_out(self, reason_to_stop: Callable[[], str | None]) -> Outcome | None:
        """Return None if another rank has taken the task."""
        try:
            self.claim.mkdir()  # This is atomic on network file systems too.
        except FileExistsError:
            return None
        with (
            on_this_rank_only(),
            stopping_when(reason_to_stop),
            Job(SerialCommunicator(), True, None) as job,
        ):
            outcome = self.carry_out(job)
        if outcome.status != "pending":
            (self.claim / "ended").touch()
        return outcome

    def carry_out(self, job: Job) -> Outcome:
        task, comm = self.task, job.comm
        if job.agreed_reason_to_stop():
            return Outcome()
        try:
            on_root(comm, lambda: task.write_record(self.record, self.code, None))
            with stopping_when(job.reason_to_stop):
                result = task.work(self.path)
            if result.get("stop_reason") in EARLY_STOPS:
                return Outcome()
            on_root(comm, lambda: task.write_record(self.record, self.code, result))
            return Outcome(result)
        except Interrupted:
            return Outcome()
        except Exception as error:
            if comm.size > 1 and not isinstance(error, EXPECTED_ERRORS):
                raise  # The other ranks may not share this one.
            return Outcome(error=_portable(error))
        finally:
            if self.frees_petsc:
                gc.collect()  # PETSc's and DOLFINx's objects are large, and Python cannot tell.


def _unpickled_call(packed: bytes, callers_folder: Path) -> Outcome | None:
    """Carry out a task in a user's executor, where only a file can tell it to stop."""
    from apm_fem.launch.sending import unpickled

    # The user's code may read files by relative paths.
    is_elsewhere = callers_folder.is_dir() and not callers_folder.samefile(".")
    with chdir(callers_folder) if is_elsewhere else nullcontext():
        call = unpickled(packed)
        request = call.claim.with_name("stop")
        return call.claim_and_carry_out(lambda: request.read_text() if request.exists() else None)


def _portable(error: BaseException) -> Exception:
    """Return a copy of the error that survives pickling, and holds on to no solver."""
    if isinstance(error, InputError | NumericalError | OSError):
        return pickle.loads(pickle.dumps(error))
    copy = RuntimeError(repr(error))
    copy.add_note("".join(traceback.format_exception(error)))
    return copy


class _InThisThread(Executor):
    """This executor makes each call at once, so that the call can hear signals."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        future: Future = Future()
        future.set_result(function(*arguments, **keywords))
        return future


class _Monitor:
    """A `_Monitor` shows the progress of all workers from their claims, and passes on a stop."""

    def __init__(self, calls: list[_Call], job: Job, scratch: Path) -> None:
        self._calls, self._job, self._scratch = calls, job, scratch
        self._started: dict[int, float] = {}
        self._ended: set[int] = set()
        self._stopped: str | None = None
        self._next_look = 0.0

    def reason_to_stop(self) -> str | None:
        return self._stopped or self._job.reason_to_stop()

    def poll(self) -> str | None:
        """Show the progress if that is due, and return any reason to stop."""
        if time.monotonic() > self._next_look:
            self.show_progress()
        return self.reason_to_stop()

    def stop(self, reason: str) -> None:
        self._stopped = reason

    def tell_workers(self, reason: str) -> None:
        write_whole(self._scratch / "stop", reason)

    def show_progress(self) -> None:
        calls, now = self._calls, time.monotonic()
        self._next_look = now + _SECONDS_BETWEEN_POLLS
        if not self._job.console.shows_notes:
            return
        for claim in self._scratch.glob("[0-9]*"):
            self._started.setdefault(int(claim.name), now)
        running = [n for n in self._started if n not in self._ended]
        self._ended |= {n for n in running if (calls[n].claim / "ended").exists()}
        done = sum(
            calls[n].task.cost if n in self._ended else min(now - start, 0.9 * calls[n].task.cost)
            for n, start in self._started.items()
        )
        text = f"{len(self._ended)} of {len(calls)} tasks done"
        self._job.console.show_progress(done, sum(call.task.cost for call in calls) or 1, text)
