"""Encoding one point with one page of the table: by its cell, and by the cell's list if a border crosses it."""

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.jit import folded
from rtencoder.kernels.flags import NO_SYMBOL, NOT_FINITE, OFF_ATTRACTOR, UNCERTAIN, UNSURE
from rtencoder.kernels.instructions import chosen
from rtencoder.kernels.layout import (
    BAND,
    CIRCLE,
    END,
    FAN_BITS,
    FIELD,
    FLAGS_SHIFT,
    HEAD,
    INDEX,
    KIND_SHIFT,
    LATER_FAN_BITS,
    LISTED,
    LOW_ROW,
    PAD,
    PERIODIC,
    PREDICTIONS,
    REFERENCE,
    ROW,
    SCALE,
    SCALE_ROW,
    SIDE,
    SPLIT,
    SQUARED_RADIUS,
    STRICT,
    SYMBOL_SHIFT,
    VALUE_SHIFT,
    X,
    Y,
)

FAR = 1e6  # widths; coordinates are clipped to this, so that squared distances stay finite
_NONE_YET = (1 << 63) - 1


@folded
def settle(page: Array, items: Floats, bits: int, x: float, y: float, word: int) -> tuple[int, int, int]:
    """Return a point's symbol, flags and four packed predictions. A STRICT `word` is looked up again exactly."""
    if not (np.isfinite(x) and np.isfinite(y)):
        return NO_SYMBOL, NOT_FINITE, NO_SYMBOL * 0x01010101
    x, y = (x - items[LOW_ROW, X]) * items[SCALE_ROW, X], (y - items[LOW_ROW, Y]) * items[SCALE_ROW, Y]
    if word & STRICT:
        word = _word_at(page, bits, _place(x), _place(y))
    if word & LISTED:
        word = _search(page, items, word & INDEX, min(max(x, -FAR), FAR), min(max(y, -FAR), FAR))
    return word >> SYMBOL_SHIFT & FIELD, word >> FLAGS_SHIFT & FIELD, word & PREDICTIONS


@folded
def in_word(shift: int, symbol: int, full: int, in_circle: bool) -> int:
    """Return the bits that one shift contributes to a cell's word.

    `symbol` is that of the nearest reference point. `full` is that of the nearest periodic point, or -1 off the
    attractor.
    """
    flags = chosen(full < 0, OFF_ATTRACTOR, UNCERTAIN * (in_circle | (full != symbol)))
    predicted = (symbol | UNSURE * (flags != 0)) << 8 * (shift - 1 & 3)
    return int(chosen(shift == 0, symbol << SYMBOL_SHIFT | flags << FLAGS_SHIFT, predicted))


@folded
def _place(coordinate: float) -> int:
    return int(min(max(coordinate * SCALE + PAD, 0.0), SIDE - 1.0))


@folded
def _word_at(page: Array, bits: int, i: int, j: int) -> int:
    """The word of the smallest cell that holds the place (i, j)."""
    cell, fan = (i >> bits & -BAND) * (SIDE >> bits) + (j >> bits) * BAND + (i >> bits & BAND - 1), FAN_BITS
    while page[np.uint64(cell)] & SPLIT:
        bits, last = bits - fan, (1 << fan) - 1
        cell = page[np.uint64(cell)] - SPLIT + ((i >> bits & last) << fan) + (j >> bits & last)
        fan = LATER_FAN_BITS
    return int(np.int64(page[np.uint64(cell)]))


@folded
def _search(page: Array, items: Floats, start: int, x: float, y: float) -> int:
    """Return the word for the point (x, y), in widths, by searching the list at `start` for its nearest items."""
    word, inside = np.int64(page[np.uint64(start + 1)]), False
    symbol = full = -1
    reference = periodic = _NONE_YET
    for at in range(start + HEAD, start + page[np.uint64(start)]):
        entry = np.int64(page[np.uint64(at)])
        kind, value, row = entry >> KIND_SHIFT, entry >> VALUE_SHIFT & FIELD, np.uint64(entry & ROW)
        if kind == END:
            word |= in_word(int(entry & ROW), symbol, full, inside)
            full, reference, periodic, inside = -1, _NONE_YET, _NONE_YET, False
            continue
        square = (x - items[row, X]) ** 2 + (y - items[row, Y]) ** 2
        inside |= (kind == CIRCLE) & (square <= items[row, SQUARED_RADIUS])
        order = np.float64(square).view(np.int64)  # non-negative floats keep their order as integers
        nearer = (kind == PERIODIC) & (order < periodic)
        periodic, full = chosen(nearer, order, periodic), chosen(nearer, value, full)
        nearer = (kind == REFERENCE) & (order < reference)
        reference, symbol = chosen(nearer, order, reference), chosen(nearer, value, symbol)
    return int(word)
