"""What kernels need of LLVM, and numba has no word for."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LONGEST_BATCH = 64


@intrinsic
def batch_of(_: Any, kind: Any) -> Any:
    """Room on the stack, not cleared. The compiler knows that nothing overlaps it, and so uses vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_value_type(kind.instance_type)
        with builder.goto_entry_block():
            room = builder.alloca(ir.ArrayType(item, LONGEST_BATCH))
        room.align = 64
        return builder.bitcast(room, item.as_pointer())

    return types.CPointer(kind.instance_type)(kind), generate


@intrinsic
def fetch(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`, by a load that is never merged into a gather instruction: those are slower."""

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
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(3), word(1)])  # for reading, keep, data
        return context.get_dummy_value()

    return types.void(array, index), generate


@intrinsic
def rarely(_: Any, condition: Any) -> Any:
    """`condition`. The compiler then spends its registers on the other branch."""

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
