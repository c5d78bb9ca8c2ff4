"""Machine instructions that Numba does not offer, such as an unaligned four-byte load. No bounds are checked."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(32).as_pointer())


def _load(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return types.uint32(array, types.int64), generate


def _store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.void(array, types.int64, types.uint32), generate


def _on_stack(_: Any, size: Any) -> Any:
    """Allocate a constant number of bytes on the stack, valid until the calling kernel returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            room = builder.alloca(ir.IntType(8), size.literal_value)
        room.align = 64
        return room

    return types.voidptr(size), generate


def _prefetch(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ask_for(builder, _address(context, builder, signature, arguments))
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


def ask_for(builder: Any, address: Any) -> None:
    """Emit a prefetch of `address` into the cache. An address past the end of an array is harmless."""
    word, address = ir.IntType(32), builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
    fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(fetch, [address, word(0), word(3), word(1)])


def _chosen(_: Any, condition: Any, one: Any, other: Any) -> Any:
    """Return `one if condition else other`, without the branch that LLVM would often emit for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choice = builder.select(*arguments)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return types.int64(types.boolean, types.int64, types.int64), generate


def _trailing_zeros(_: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


trailing_zeros = intrinsic(_trailing_zeros)
chosen = intrinsic(_chosen)
prefetch = intrinsic(_prefetch)
on_stack = intrinsic(prefer_literal=True)(_on_stack)
load_word = intrinsic(_load)
store_word = intrinsic(_store)
