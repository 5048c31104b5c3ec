"""This module makes sure that the ranks of one job were all asked the same, and all end alike."""

import functools
import math
import os
import sys
import time
import traceback
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NoReturn

from apm_fem.errors import InputError, Interrupted, NumericalError, require
from apm_fem.launch.communicators import on_all

EXPECTED_ERRORS = (InputError, NumericalError, Interrupted, OSError)
"""These errors are meant to be raised on all ranks at once."""
_SECONDS_FOR_OTHERS_TO_FAIL = 15.0


@contextmanager
def ending_together(comm: Any) -> Iterator[None]:
    """End the whole job on an error that only some ranks raise, or the rest would wait for ever."""
    if comm.size == 1:
        yield
        return
    own = comm.Dup()  # The others may be inside any call on `comm`.
    try:
        yield
    except EXPECTED_ERRORS as error:
        # All ranks agree on a stop, however long they then take to get here.
        seconds = math.inf if isinstance(error, Interrupted) else _SECONDS_FOR_OTHERS_TO_FAIL
        if not _all_fail(own, seconds):
            _abort(comm, str(error), 1 if isinstance(error, NumericalError) else 2)
        own.Free()
        raise
    except BaseException:
        _abort(comm, traceback.format_exc(), 1)
    # mpi4py keeps no reference to these buffers, so they need names until the sum is done.
    none, failures = array("i", [0]), array("i", [0])
    own.Iallreduce(none, failures).Wait()
    if failures[0]:
        own.Barrier()  # until the rank that failed has told why, and ended the job
    own.Free()


def _all_fail(comm: Any, seconds: float) -> bool:
    one, failures = array("i", [1]), array("i", [0])
    counting = comm.Iallreduce(one, failures)
    deadline = time.monotonic() + seconds
    while not counting.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return failures[0] == comm.size


def _abort(comm: Any, cause: str, code: int) -> NoReturn:
    print(f"Rank {comm.rank} failed:\n{cause}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # A launcher drops the output that it has not passed on yet.
    comm.Abort(code)
    os._exit(code)  # MPICH's Abort may return.


def require_same_on_all(comm: Any, values: Mapping[str, Any]) -> None:
    if comm.size == 1:
        return
    each = comm.allgather({name: _described(value) for name, value in values.items()})
    differing = {
        name for own in each for name in {*own, *each[0]} if own.get(name) != each[0].get(name)
    }
    require(
        not differing,
        f"The ranks of this MPI job differ in {', '.join(sorted(differing))}, but they work on one "
        "problem together. Give all the same settings; for many small runs use `sweep`.",
    )


def require_same_formulas(comm: Any, cases: Sequence[Any]) -> None:
    """Refuse a user's law or rule that the ranks trace differently, in any of the cases."""
    if comm.size == 1:
        return
    with_code = [case for case in cases if hasattr(case, "traced_formulas")]
    each = comm.allgather(on_all(comm, lambda: [case.traced_formulas() for case in with_code]))
    differing = {
        name
        for own in each
        for one, first in zip(own, each[0])
        for name, _ in one.items() ^ first.items()
    }
    require(
        not differing,
        f"The ranks of this MPI job get different formulas from {' and '.join(sorted(differing))}. "
        "Its constants must not depend on the rank, the host or unseeded random numbers.",
    )


def _described(value: Any, depth: int = 4) -> Any:
    """Return what tells values apart across processes. For a function, that is its code and data."""
    if isinstance(value, Path):
        return os.path.abspath(value)
    if isinstance(value, str | bytes | int | float | None):
        return repr(value)
    if hasattr(value, "tobytes") and not isinstance(value, type):
        return value.tobytes()
    if isinstance(value, CodeType):
        return value.co_code, _described(value.co_consts, depth)
    if depth == 0:
        return None
    if isinstance(value, Mapping):
        return {str(name): _described(entry, depth - 1) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_described(entry, depth - 1) for entry in value]
    if isinstance(value, functools.partial):
        return _described([value.func, value.args, value.keywords], depth)
    if isinstance(value, FunctionType):
        read = [value.__globals__.get(name) for name in value.__code__.co_names]
        read += [cell.cell_contents for cell in value.__closure__ or ()]
        return _described([value.__code__, value.__defaults__, value.__kwdefaults__, *read], depth)
    return getattr(value, "__qualname__", type(value).__qualname__)
