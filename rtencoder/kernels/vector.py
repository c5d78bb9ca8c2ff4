"""The table look-up for sixteen points at once, written as LLVM vector code.

LLVM lowers these vectors to whatever the processor has. Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtencoder.kernels.layout import (
    BAND,
    EXACT,
    FIELD,
    FLAGS_SHIFT,
    PAD,
    PREDICTIONS,
    SCALE,
    SIDE,
    SPLIT,
    STRICT,
    SYMBOL_SHIFT,
)

LANES = 16
_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_WORDS, _WORD_PAIRS = ir.VectorType(_I32, LANES), ir.VectorType(_I32, 2 * LANES)
_PAIRS = ir.VectorType(ir.DoubleType(), 2 * LANES)  # x, y, x, y, ...

# Add this to a number from 0 to 1024, and the double's high word is _HIGH plus that number in fixed point.
_MAGIC, _HIGH, _FRACTION_BITS = 1024.0, 0x40900000, 10

# The even words of 32, in the order that needs no move between the halves of a 256-bit register; and the order that
# undoes two such picks.
_EVENS = [first + k for first in (0, 16) for k in (0, 2, 8, 10, 4, 6, 12, 14)]
_IN_ORDER = [first + k for first in (0, 8) for k in (0, 4, 1, 5, 2, 6, 3, 7)]


def _all(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * kind.count)


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _alternating(builder: Any, x: Any, y: Any) -> Any:
    pair = ir.Constant(ir.VectorType(x.type, 2), None)
    return _pick(builder, builder.insert_element(builder.insert_element(pair, x, _I32(0)), y, _I32(1)), [0, 1] * LANES)


def _at(builder: Any, data: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _prefetch(builder: Any, address: Any, size: int) -> None:
    """Ask for the `size` bytes that will be read some steps from now. Past an array's end that does no harm."""
    kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
    prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for offset in range(6 * size, 7 * size, 64):
        builder.call(prefetch, [builder.gep(address, [_I64(offset)]), _I32(0), _I32(3), _I32(1)])


def _has(builder: Any, words: Any, bits: int) -> Any:
    return builder.icmp_unsigned("!=", builder.and_(words, _all(words.type, bits)), _all(words.type, 0))


def _unpacked(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each array's data pointer in its place."""
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _locate(_: Any, frame: Any, points: Any, first: Any, found: Any) -> Any:
    """Write to `found` the cells of the 16 points from `first` on.

    `frame` is (low x, low y, 1 / width x, 1 / width y). A point that misses the grid gets an outermost cell.
    One within rounding of an edge may get the cell on either side.
    """

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        corner, data, start, found_out = _unpacked(context, b, signature, arguments)
        low_x, low_y, scale_x, scale_y = cgutils.unpack_tuple(b, corner)
        stored = ir.VectorType(context.get_value_type(points.dtype), 2 * LANES)
        pairs = b.load(_at(b, data, b.add(start, start), stored), align=1)
        _prefetch(b, _at(b, data, b.add(start, start), _I8), stored.count * points.dtype.bitwidth // 8)
        scale = b.fmul(_alternating(b, scale_x, scale_y), _all(_PAIRS, SCALE))
        offset = b.fsub(_all(_PAIRS, PAD + _MAGIC), b.fmul(_alternating(b, low_x, low_y), scale))
        scaled = b.fmul(pairs if stored == _PAIRS else b.fpext(pairs, _PAIRS), scale, flags=["contract"])
        place = b.bitcast(b.fadd(scaled, offset, flags=["contract"]), ir.VectorType(_I32, 4 * LANES))
        high = _pick(b, place, [k + first for first in (1, 33) for k in _EVENS])
        whole = b.lshr(b.sub(high, _all(_WORD_PAIRS, _HIGH)), _all(_WORD_PAIRS, _FRACTION_BITS))
        edge = _all(_WORD_PAIRS, SIDE - 1)  # without a sign, what is too low is too high, and so is NaN
        whole = b.select(b.icmp_unsigned("<", whole, edge), whole, edge)
        i, j = (_pick(b, whole, [k + axis for k in _EVENS]) for axis in (0, 1))
        band = b.mul(b.and_(i, _all(_WORDS, -BAND)), _all(_WORDS, SIDE))
        cell = b.add(band, b.add(b.mul(j, _all(_WORDS, BAND)), b.and_(i, _all(_WORDS, BAND - 1))))
        b.store(_pick(b, cell, _IN_ORDER), _at(b, found_out, start, _WORDS), align=1)
        return context.get_dummy_value()

    return types.void(frame, points, types.int64, found), generate


def _look_up(_: Any, cells: Any, found: Any, first: Any, symbols: Any, flags: Any, fours: Any) -> Any:
    """Answer the 16 located points from `first` on: their symbols, their flags, and four predictions each.

    Returns a bit for each point whose cell is SPLIT, EXACT or STRICT, and whose answer may therefore be wrong.
    """

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        table, index, start, symbols_out, flags_out, fours_out = _unpacked(context, b, signature, arguments)
        # Plain loads: a gather instruction is slow on AMD processors, and on Intel's that have the Downfall patch.
        # They are atomic only so that LLVM does not read the indices as a vector, and then take it apart.
        words = ir.Constant(_WORDS, None)
        for k in range(LANES):
            cell = b.load_atomic(b.gep(index, [b.add(start, _I64(k))]), "unordered", 4)
            words = b.insert_element(words, b.load(b.gep(table, [b.zext(cell, _I64)])), _I32(k))
        byte = ir.VectorType(_I8, LANES)
        for shift, out in ((SYMBOL_SHIFT, symbols_out), (FLAGS_SHIFT, flags_out)):
            field = b.and_(b.trunc(b.lshr(words, _all(_WORDS, shift)), byte), _all(byte, FIELD))
            b.store(field, _at(b, out, start, byte), align=1)
        b.store(b.and_(words, _all(_WORDS, PREDICTIONS)), _at(b, fours_out, b.mul(start, _I64(4)), _WORDS), align=1)
        return b.bitcast(_has(b, words, SPLIT | EXACT | STRICT), _I16)

    return types.uint16(cells, found, types.int64, symbols, flags, fours), generate


locate = intrinsic(_locate)
look_up = intrinsic(_look_up)
