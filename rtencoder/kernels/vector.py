"""The table look-up for sixteen points at once, written as LLVM vector code.

LLVM will not turn a loop of look-ups into gather instructions by itself. It does lower these vectors to
whatever the processor has. Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtencoder.kernels.layout import (
    EXACT,
    FINE,
    FINE_BITS,
    FLAGS_SHIFT,
    PAD,
    PREDICTIONS,
    SCALE,
    SIDE,
    SPLIT,
    SYMBOL_SHIFT,
)

LANES = 16
_I1, _I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))
_WORDS = ir.VectorType(_I32, LANES)
_PAIRS = ir.VectorType(ir.DoubleType(), 2 * LANES)  # x, y, x, y, ...


def _all(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * kind.count)


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _alternating(builder: Any, x: Any, y: Any) -> Any:
    pair = ir.Constant(ir.VectorType(x.type, 2), None)
    return _pick(builder, builder.insert_element(builder.insert_element(pair, x, _I32(0)), y, _I32(1)), [0, 1] * LANES)


def _at(builder: Any, data: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _gather(builder: Any, table: Any, index: Any) -> Any:
    pointers, every = ir.VectorType(table.type, LANES), _all(ir.VectorType(_I1, LANES), 1)
    addresses = builder.gep(table, [_I32(0)])
    # llvmlite has no vector form of this instruction, so a scalar one is given a vector's index and type.
    addresses.indices, addresses.operands, addresses.type = [index], [table, index], pointers
    kind = ir.FunctionType(_WORDS, [pointers, _I32, every.type, _WORDS])
    gather = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.gather.v{LANES}i32.v{LANES}p0")
    return builder.call(gather, [addresses, _I32(4), every, _all(_WORDS, 0)])


def _prefetch(builder: Any, address: Any, size: int) -> None:
    """Ask for the `size` bytes that will be read some steps from now. Past an array's end that does no harm."""
    kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
    prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for offset in range(6 * size, 7 * size, 64):
        builder.call(prefetch, [builder.gep(address, [_I64(offset)]), _I32(0), _I32(3), _I32(1)])


def _has(builder: Any, words: Any, bits: int) -> Any:
    return builder.icmp_unsigned("!=", builder.and_(words, _all(_WORDS, bits)), _all(_WORDS, 0))


def _unpacked(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each array's data pointer in its place."""
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _locate(_: Any, frame: Any, points: Any, first: Any, found: Any, slot: Any) -> Any:
    """For the 16 points from `first` on, write `cell << 2 * FINE_BITS | fine cell` to `found` from `slot` on.

    `frame` is (low x, low y, 1 / width x, 1 / width y).
    """

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        corner, data, start, out, lane = _unpacked(context, b, signature, arguments)
        low_x, low_y, scale_x, scale_y = cgutils.unpack_tuple(b, corner)
        stored = ir.VectorType(context.get_value_type(points.dtype), 2 * LANES)
        pairs = b.load(_at(b, data, b.add(start, start), stored), align=1)
        _prefetch(b, _at(b, data, b.add(start, start), _I8), stored.count * points.dtype.bitwidth // 8)
        pairs = pairs if stored == _PAIRS else b.fpext(pairs, _PAIRS)
        scale = b.fmul(_alternating(b, scale_x, scale_y), _all(_PAIRS, SCALE * FINE))
        place = b.fadd(b.fmul(b.fsub(pairs, _alternating(b, low_x, low_y)), scale), _all(_PAIRS, PAD * FINE))
        for test, limit in ((">", _all(_PAIRS, 0)), ("<", _all(_PAIRS, SIDE * FINE - 1))):
            place = b.select(b.fcmp_ordered(test, place, limit), place, limit)
        place = b.fptosi(place, ir.VectorType(_I32, 2 * LANES))
        i, j = (_pick(b, place, list(range(axis, 2 * LANES, 2))) for axis in (0, 1))
        bits, within = _all(_WORDS, FINE_BITS), _all(_WORDS, FINE - 1)
        cell = b.add(b.mul(b.lshr(i, bits), _all(_WORDS, SIDE)), b.lshr(j, bits))
        fine = b.or_(b.shl(b.and_(i, within), bits), b.and_(j, within))
        b.store(b.or_(b.shl(cell, _all(_WORDS, 2 * FINE_BITS)), fine), _at(b, out, lane, _WORDS), align=1)
        return context.get_dummy_value()

    return types.void(frame, points, types.int64, found, types.int64), generate


def _look_up(
    _: Any, cells: Any, found: Any, slot: Any, first: Any, symbols: Any, flags: Any, fours: Any, offset: Any
) -> Any:
    """Answer 16 located points from their cells: symbols and flags from `first` on, predictions at `offset`.

    Returns a bit for each point whose cell is SPLIT or EXACT, and whose answer is therefore still wrong.
    """

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        table, index, lane, start, symbols_out, flags_out, fours_out, place = _unpacked(
            context, b, signature, arguments
        )
        words = _gather(b, table, b.lshr(b.load(_at(b, index, lane, _WORDS), align=1), _all(_WORDS, 2 * FINE_BITS)))
        byte = ir.VectorType(_I8, LANES)
        for shift, out in ((SYMBOL_SHIFT, symbols_out), (FLAGS_SHIFT, flags_out)):
            field = b.and_(b.trunc(b.lshr(words, _all(_WORDS, shift)), byte), _all(byte, 7))
            b.store(field, _at(b, out, start, byte), align=1)
        b.store(b.and_(words, _all(_WORDS, PREDICTIONS)), _at(b, fours_out, place, _WORDS), align=1)
        return b.bitcast(_has(b, words, SPLIT | EXACT), _I16)

    return types.uint16(cells, found, types.int64, types.int64, symbols, flags, fours, types.int64), generate


locate = intrinsic(_locate)
look_up = intrinsic(_look_up)
