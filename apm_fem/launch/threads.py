"""This module limits the threads of the numerical libraries, and guards PETSc against threads."""

import os
import sys
import threading
from contextlib import AbstractContextManager, nullcontext

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# PETSc is not thread-safe, so a program's threads hold this lock while they use it.
PETSC_LOCK = threading.RLock()


def use_one_thread() -> None:
    """Make BLAS and OpenMP start with one thread per rank.

    This changes nothing if the user asked for more, or if the program has loaded NumPy already.
    """
    for name in () if "numpy" in sys.modules else _VARIABLES:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))


def threads_per_rank() -> int | str:
    """Return the value of OMP_NUM_THREADS, as a number if it is one."""
    threads = os.environ.get("OMP_NUM_THREADS", "1")
    return int(threads) if threads.isdigit() else threads


def limit_to_one_thread() -> AbstractContextManager[object]:
    """Return a context in which BLAS and OpenMP use one thread, unless the user chose a number.

    This is for a program that loaded NumPy first. It gets its own threads back afterwards.
    """
    if any(name in os.environ for name in _VARIABLES):
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
