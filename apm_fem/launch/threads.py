"""The threads of the numerical libraries, and those of the calling program."""

import os
import sys
import threading
from contextlib import AbstractContextManager, nullcontext

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

PETSC_TURN = threading.RLock()
"""PETSc is not safe under threads, so a program's threads take turns at it."""


def use_one_thread() -> None:
    """One for each rank, unless the user asked for more, or the program has loaded NumPy itself."""
    for name in () if "numpy" in sys.modules else _VARIABLES:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))


def threads_per_rank() -> int | str:
    threads = os.environ.get("OMP_NUM_THREADS", "1")
    return int(threads) if threads.isdigit() else threads


def one_thread_meanwhile() -> AbstractContextManager[object]:
    """For a program that loaded NumPy first. It gets its own threads back afterwards."""
    if any(name in os.environ for name in _VARIABLES):
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
