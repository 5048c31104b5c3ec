"""This module compiles kernels with numba, and adds the LLVM intrinsics that numba lacks.

The cache of compiled kernels is safe to use from several processes, and is never stale.
"""

import hashlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from apm_fem.launch.environment import cache_folder
from apm_fem.launch.locks import take_lock

# numba notices changes only in a kernel's own file, so the cache is named after a hash of all files.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_CACHE = cache_folder() / f"numba-{hashlib.sha256(_SOURCES).hexdigest()[:16]}"

LONGEST_BATCH = 64


def kernel(function: Any, counts_references: bool = True) -> Any:
    """Compile and cache a function. It releases the GIL, so that threads can run replicas."""
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_CACHE)
    # An option that is not given would be that of whichever kernel calls this one first.
    options = {"_nrt": counts_references, "forceinline": False, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = users_folder


def inner_kernel(function: Any) -> Any:
    """Compile a kernel that allocates no arrays, and so can pass them on without counting
    references.
    """
    return kernel(function, counts_references=False)


def inlined(function: Any) -> Any:
    """Compile an inner kernel that LLVM inlines into its callers.

    numba's own inlining is avoided because it compiles slowly.
    """
    return numba.njit(error_model="numpy", _nrt=False, forceinline=True)(function)


def compiling() -> ExitStack:
    """Return a lock to hold while compiling, so that one process at a time fills the cache."""
    _CACHE.mkdir(exist_ok=True)
    return take_lock(_CACHE / "lock", wait=True)


@intrinsic
def stack_array(_: Any, dtype: Any) -> Any:
    """Return an uninitialised array of `LONGEST_BATCH` items on the stack.

    The compiler knows that no other array overlaps it, and can therefore vectorise loops over it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_value_type(dtype.instance_type)
        with builder.goto_entry_block():
            array = builder.alloca(ir.ArrayType(item, LONGEST_BATCH))
        array.align = 64
        return builder.bitcast(array, item.as_pointer())

    return types.CPointer(dtype.instance_type)(dtype), generate


@intrinsic
def fetch(_: Any, array: Any, index: Any) -> Any:
    """Return `array[index]` by a load that is never merged into a slower gather instruction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load_atomic(address, "monotonic", array.dtype.bitwidth // 8)

    return array.dtype(array, index), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        address, word = builder.bitcast(address, ir.IntType(8).as_pointer()), ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep cached, data
        return context.get_dummy_value()

    return types.void(array, index), generate


@intrinsic
def unlikely(_: Any, condition: Any) -> Any:
    """Return `condition`, and tell the compiler to optimise for the case that it is false."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = ir.IntType(1)
        expect = builder.module.declare_intrinsic(
            "llvm.expect", [bit], ir.FunctionType(bit, [bit, bit])
        )
        return builder.call(expect, [arguments[0], bit(0)])

    return types.boolean(types.boolean), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])
