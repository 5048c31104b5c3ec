"""The process's side of a run: its console, its wall clock, and the signals it is sent."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from apm_fem.launch.communicators import Alone, own_rank, world, world_or_alone
from apm_fem.launch.console import Console

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_heard: set[int] = set()


class Job:
    def __init__(self, comm: Any, quiet: bool, max_wall: float | None) -> None:
        self.comm, self.console = comm, Console(comm.rank == 0, quiet)
        self._deadline = time.monotonic() + (max_wall or math.inf)
        self._signalled = False

    @classmethod
    def of(cls, case: Any, alone: bool = False) -> "Job":
        """For a command's settings, whose warnings it gives. Signals are heard inside `with`."""
        if case.needs_mpi:
            comm = own_rank() if alone else world()
        else:
            comm = Alone() if alone else world_or_alone()
        job = cls(comm, case.quiet, case.given.get("max_wall"))
        for message in case.notes:
            job.console.note(message)
        for message in case.warnings:
            job.console.warn(message, message)
        return job

    def reason_to_stop(self) -> str | None:
        """As this rank sees it."""
        if self._signalled:
            return "signal"
        return "max_wall" if time.monotonic() > self._deadline else None

    def seconds_left(self) -> float | None:
        return None if self._deadline == math.inf else max(self._deadline - time.monotonic(), 1e-3)

    def __enter__(self) -> "Job":
        self._signals = on_stop_signals(lambda: setattr(self, "_signalled", True))
        self._signals.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self.console.close()
        self._signals.__exit__(*exception)


@contextmanager
def on_stop_signals(handler: Callable[[], object]) -> Iterator[None]:
    """Call `handler` on Ctrl-C, SIGTERM or SIGUSR1 instead of dying. Only the main thread can."""

    def hear(number: int, _: object) -> None:
        _heard.add(number)
        handler()

    numbers = list(_STOP_SIGNALS)
    present = signal.getsignal(signal.SIGUSR1)
    if callable(present) and getattr(present, "__module__", None) != __name__:
        numbers.remove(signal.SIGUSR1)  # The calling program has its own use for it.
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, hear) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous or signal.SIG_DFL)


def die_of_unheard_stops() -> None:
    """For a rank that gets one stop twice: from the scheduler, and through its launcher."""

    def die(*_: object) -> None:
        if not _heard:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)

    for number in _STOP_SIGNALS:
        signal.signal(number, die)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
