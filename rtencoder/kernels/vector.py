"""The table look-up for sixteen points at once, written as LLVM vector code.

LLVM lowers these vectors to whatever the processor has. Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtencoder.kernels.instructions import ask_for
from rtencoder.kernels.layout import (
    BAND,
    FIELD,
    FLAGS_SHIFT,
    LISTED,
    PAD,
    PREDICTIONS,
    SCALE,
    SIDE,
    SPLIT,
    STRICT,
    SYMBOL_SHIFT,
)

LANES = 16
_AHEAD = 8  # points are prefetched this many steps before they are read
_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_WORDS, _WORD_PAIRS = ir.VectorType(_I32, LANES), ir.VectorType(_I32, 2 * LANES)
_PAIRS = ir.VectorType(ir.DoubleType(), 2 * LANES)  # x, y, x, y, ...

# Add this to a number from 0 to 2²⁰, and the double's high word is _HIGH plus that number's whole part.
_MAGIC, _HIGH = 2.0**20, 0x41300000

# Moving a lane between the halves of a 256-bit register is slow, so the points are permuted to avoid it. _STORED, which
# is its own inverse, is the order of their places and words. _PACKED is the order of their coarse cells.
_STORED = [first + k for first in range(0, LANES, 4) for k in (0, 2, 1, 3)]
_PACKED = [first + k for first in (0, 8) for k in (0, 2, 4, 6, 1, 3, 5, 7)]


def _all(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * kind.count)


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _alternating(builder: Any, x: Any, y: Any) -> Any:
    pair = ir.Constant(ir.VectorType(x.type, 2), None)
    return _pick(builder, builder.insert_element(builder.insert_element(pair, x, _I32(0)), y, _I32(1)), [0, 1] * LANES)


def _at(builder: Any, data: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _have(builder: Any, words: Any, bits: int) -> Any:
    """Return a mask with a bit for each word, set if the word has any of these `bits`."""
    return builder.bitcast(builder.icmp_unsigned("!=", builder.and_(words, _all(_WORDS, bits)), _all(_WORDS, 0)), _I16)


def _unpacked(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each array's data pointer in its place."""
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _each(builder: Any, kind: Any, value: Any) -> Any:
    one = ir.Constant(ir.VectorType(kind.element, 1), None)
    return _pick(builder, builder.insert_element(one, builder.trunc(value, kind.element), _I32(0)), [0] * kind.count)


def _locate(_: Any, frame: Any, bits: Any, points: Any, first: Any, places: Any, found: Any) -> Any:
    """Write the places and the coarse cells of the 16 points from `first` on.

    `frame` is (low x, low y, 1 / width x, 1 / width y). A point outside the grid gets an outermost cell. A point within
    rounding error of an edge may get the cell on either side.
    """

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        corner, shift, data, start, places_out, found_out = _unpacked(context, b, signature, arguments)
        low_x, low_y, scale_x, scale_y = cgutils.unpack_tuple(b, corner)
        stored = ir.VectorType(context.get_value_type(points.dtype), 2 * LANES)
        pairs = b.load(_at(b, data, b.add(start, start), stored), align=1)
        size = stored.count * points.dtype.bitwidth // 8
        for offset in range(_AHEAD * size, (_AHEAD + 1) * size, 64):
            ask_for(b, b.gep(_at(b, data, b.add(start, start), _I8), [_I64(offset)]))
        scale = b.fmul(_alternating(b, scale_x, scale_y), _all(_PAIRS, SCALE))
        offset = b.fsub(_all(_PAIRS, PAD + _MAGIC), b.fmul(_alternating(b, low_x, low_y), scale))
        scaled = b.fmul(pairs if stored == _PAIRS else b.fpext(pairs, _PAIRS), scale, flags=["contract"])
        place = b.bitcast(b.fadd(scaled, offset, flags=["contract"]), ir.VectorType(_I32, 4 * LANES))
        whole = b.sub(_pick(b, place, [4 * p + high for p in _STORED for high in (1, 3)]), _all(_WORD_PAIRS, _HIGH))
        b.store(whole, _at(b, places_out, start, _WORD_PAIRS), align=1)
        edge = _all(_WORD_PAIRS, SIDE - 1)  # compared as unsigned, negative places and NaN are also too high
        whole = b.select(b.icmp_unsigned("<", whole, edge), whole, edge)
        i, j = (_pick(b, whole, [2 * _STORED[p] + axis for p in _PACKED]) for axis in (0, 1))
        i, j = (b.lshr(axis, _each(b, _WORDS, shift)) for axis in (i, j))
        band = b.mul(b.and_(i, _all(_WORDS, -BAND)), _each(b, _WORDS, b.lshr(_I64(SIDE - 1), shift)))
        cell = b.add(band, b.add(b.mul(j, _all(_WORDS, BAND)), i))
        b.store(cell, _at(b, found_out, start, _WORDS), align=1)
        return context.get_dummy_value()

    return types.void(frame, types.int64, points, types.int64, places, found), generate


def _fetch(_: Any, page: Any, found: Any, first: Any, words: Any) -> Any:
    """Write the words of the 16 located points from `first` on. Returns a bit for each that is SPLIT."""

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        table, index, start, words_out = _unpacked(context, b, signature, arguments)
        # Plain loads: a gather instruction is slow on AMD processors, and on Intel's that have the Downfall patch.
        # They are atomic only so that LLVM does not read the indices as a vector, and then take it apart.
        words = ir.Constant(_WORDS, None)
        for k, p in enumerate(_STORED):
            cell = b.load_atomic(b.gep(index, [b.add(start, _I64(_PACKED.index(p)))]), "unordered", 4)
            words = b.insert_element(words, b.load(b.gep(table, [b.zext(cell, _I64)])), _I32(k))
        b.store(words, _at(b, words_out, start, _WORDS), align=1)
        return _have(b, words, SPLIT)

    return types.uint16(page, found, types.int64, words), generate


def _unpack(_: Any, words: Any, first: Any, symbols: Any, flags: Any, fours: Any) -> Any:
    """Put the 16 words from `first` on in order, and write their symbols, their flags, and four predictions each.

    Returns a bit for each that is LISTED or STRICT, and whose answer may therefore be wrong.
    """

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        stored, start, symbols_out, flags_out, fours_out = _unpacked(context, b, signature, arguments)
        words = _pick(b, b.load(_at(b, stored, start, _WORDS), align=1), _STORED)
        b.store(words, _at(b, stored, start, _WORDS), align=1)
        b.store(b.and_(words, _all(_WORDS, PREDICTIONS)), _at(b, fours_out, b.mul(start, _I64(4)), _WORDS), align=1)
        # The symbol and the flags have the same bit offset within their bytes.
        lanes = [4 * p + shift // 8 for shift in (SYMBOL_SHIFT, FLAGS_SHIFT) for p in range(LANES)]
        both = _pick(b, b.bitcast(words, ir.VectorType(_I8, 4 * LANES)), lanes)
        both = b.and_(b.lshr(both, _all(both.type, SYMBOL_SHIFT)), _all(both.type, FIELD))
        for half, out in enumerate((symbols_out, flags_out)):
            field = _pick(b, both, list(range(half * LANES, (half + 1) * LANES)))
            b.store(field, _at(b, out, start, field.type), align=1)
        return _have(b, words, LISTED | STRICT)

    return types.uint16(words, types.int64, symbols, flags, fours), generate


def _list_set_bits(_: Any, mask: Any, first: Any, slots: Any, count: Any) -> Any:
    """Write `first` plus the index of each set bit of `mask`, from `slots[count]` on, and return how many there are.

    Up to 8 slots beyond those are overwritten.
    """

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        bits, start, out, at = _unpacked(context, b, signature, arguments)
        rows = bytearray(k for byte in range(256) for k in sorted(range(8), key=lambda k: not byte >> k & 1))
        table = b.bitcast(context.insert_const_bytes(b.module, bytes(rows), "set_bits"), _I8.as_pointer())
        halves, total = ir.VectorType(_I16, 8), _I64(0)
        for low in (0, 8):
            byte = b.and_(b.lshr(b.zext(bits, _I64), _I64(low)), _I64(255))
            row = b.zext(b.load(_at(b, table, b.mul(byte, _I64(8)), ir.VectorType(_I8, 8)), align=1), halves)
            b.store(
                b.add(row, _each(b, halves, b.add(start, _I64(low)))), _at(b, out, b.add(at, total), halves), align=1
            )
            total = b.add(total, b.ctpop(byte))
        return total

    return types.uint64(types.uint16, types.int64, slots, types.uint64), generate


locate = intrinsic(_locate)
fetch = intrinsic(_fetch)
unpack = intrinsic(_unpack)
list_set_bits = intrinsic(_list_set_bits)
