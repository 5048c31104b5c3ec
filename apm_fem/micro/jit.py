"""numba, with a cache that is safe to share and never stale."""

import hashlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numba

from apm_fem.launch.environment import cache_folder
from apm_fem.launch.locks import take_lock

# numba notices changes only in a kernel's own file, so the folder is named after all of them.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_CACHE = cache_folder() / f"numba-{hashlib.sha256(_SOURCES).hexdigest()[:16]}"


def kernel(function: Any, counts_references: bool = True) -> Any:
    """Compiled without the interpreter's lock, so that threads can run replicas."""
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_CACHE)
    # An option that is not given would be that of whichever kernel calls this one first.
    options = {"_nrt": counts_references, "forceinline": False, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = users_folder


def inner_kernel(function: Any) -> Any:
    """One that makes no arrays, and so need not count references each time it passes one on."""
    return kernel(function, counts_references=False)


def inlined(function: Any) -> Any:
    """An inner kernel that LLVM puts into its callers. numba's own inlining compiles slowly."""
    return numba.njit(error_model="numpy", _nrt=False, forceinline=True)(function)


def compiling() -> ExitStack:
    """One process at a time fills the cache."""
    _CACHE.mkdir(exist_ok=True)
    return take_lock(_CACHE / "lock", wait=True)
