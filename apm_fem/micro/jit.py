"""numba, with a cache that is safe to share and never stale."""

import hashlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from apm_fem.launch.environment import cache_folder
from apm_fem.launch.locks import take_lock

# numba notices changes only in a kernel's own file, so the folder is named after all of them.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_CACHE = cache_folder() / f"numba-{hashlib.sha256(_SOURCES).hexdigest()[:16]}"

inlined: Callable[[Any], Any] = numba.njit(inline="always", error_model="numpy")


def kernel(function: Any, **options: Any) -> Any:
    """Compiled without the interpreter's lock, so that threads can run replicas."""
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_CACHE)
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = users_folder


def inner_kernel(function: Any) -> Any:
    """One that makes no arrays, and so need not count references each time it passes one on."""
    return kernel(function, _nrt=False)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(3), word(1)])  # for reading, keep, data
        return context.get_dummy_value()

    return numba.void(array, index), generate


def compiling() -> ExitStack:
    """One process at a time fills the cache."""
    _CACHE.mkdir(exist_ok=True)
    return take_lock(_CACHE / "lock", wait=True)
