"""The hot path: one table look-up answers most points, for the symbol, the flags and every horizon."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba import carray, types
from numba.cpython.unsafe.numbers import trailing_zeros

from rtencoder.arrays import Array, Bytes, Floats
from rtencoder.jit import admit_only, compiled, folded, lean
from rtencoder.kernels.layout import (
    BAND,
    CIRCLE,
    END,
    EXACT,
    FIELD,
    FINE,
    FINE_BITS,
    FLAGS_SHIFT,
    FRAME_ROW,
    KIND,
    LOW_X,
    LOW_Y,
    PAD,
    PERIODIC,
    PREDICTIONS,
    REFERENCE,
    SCALE,
    SCALE_X,
    SCALE_Y,
    SIDE,
    SPLIT,
    STOP,
    STRICT,
    SYMBOL_SHIFT,
    VALUE,
    Answers,
    Table,
    X,
    Y,
)
from rtencoder.kernels.marks import NO_SYMBOL, NOT_FINITE, OFF_ATTRACTOR, UNCERTAIN, UNSURE
from rtencoder.kernels.unaligned import load_word, on_stack, store_word
from rtencoder.kernels.vector import LANES, locate, look_up

FAR = 1e6  # widths; further points are drawn in, so that their squared distances stay finite
_BLOCK = 8192  # points: enough to hide the cost of starting each pass, and few enough to stay in cache
_WORDS, _BITS = 4 * _BLOCK, _BLOCK // 8  # the bytes of one for each point
_LEAD = 4  # points are located this many steps ahead, so that their cells' loads need not wait


class _Scratch(NamedTuple):
    """What one pass over a block leaves for the next."""

    found: Array  # each point's cell
    masks: Array  # a bit for each point whose answer is still wrong
    hard: Array  # those points, listed


@folded
def judge(items: Floats, row: int, x: float, y: float) -> tuple[int, int, int]:
    """The symbol and flags of (x, y), in widths, under the shift that starts at `row`; and the next row."""
    symbol = full = -1.0
    reference = periodic = np.inf
    inside = False
    while items[row, KIND] != END:
        square = (x - items[row, X]) ** 2 + (y - items[row, Y]) ** 2
        value, kind = items[row, VALUE], items[row, KIND]
        inside |= (kind == CIRCLE) & (square <= value)
        nearer = (kind == PERIODIC) & (square < periodic)
        periodic = square if nearer else periodic
        full = value if nearer else full
        nearer = (kind == REFERENCE) & (square < reference)
        reference = square if nearer else reference
        symbol = value if nearer else symbol
        row += 1
    # Off the attractor the list holds no periodic point.
    flags = OFF_ATTRACTOR if full < 0 else UNCERTAIN if inside or full != symbol else 0
    return int(symbol), flags, row + 1


@lean
def _frame(items: Floats) -> tuple[float, float, float, float]:
    return items[FRAME_ROW, LOW_X], items[FRAME_ROW, LOW_Y], items[FRAME_ROW, SCALE_X], items[FRAME_ROW, SCALE_Y]


@lean
def _place(coordinate: float) -> int:
    """The fine cell along one axis."""
    place = coordinate * (SCALE * FINE) + PAD * FINE
    return int(min(max(place, 0.0), SIDE * FINE - 1.0))


@lean
def _coarse(i: int, j: int) -> int:
    """The cell that holds this fine one."""
    i, j = i >> FINE_BITS, j >> FINE_BITS
    return (i & -BAND) * SIDE + j * BAND + (i & (BAND - 1))


@folded
def _encode_one(table: Table, points: Floats, p: int, out: Answers) -> None:
    """Encode point p, searching the cell's items where the table alone cannot answer."""
    cells, items, _ = table
    symbols, flags, ahead = out
    if not (np.isfinite(points[p, 0]) and np.isfinite(points[p, 1])):
        symbols[p], flags[p] = NO_SYMBOL, NOT_FINITE
        for k in range(ahead.shape[1]):
            ahead[p, k] = NO_SYMBOL
        return
    x = (points[p, 0] - items[FRAME_ROW, LOW_X]) * items[FRAME_ROW, SCALE_X]
    y = (points[p, 1] - items[FRAME_ROW, LOW_Y]) * items[FRAME_ROW, SCALE_Y]
    i, j = _place(x), _place(y)
    cell = _coarse(i, j)
    if cells[0, cell] & SPLIT:
        cell = cells[0, cell] - SPLIT + (i & (FINE - 1)) * FINE + (j & (FINE - 1))
    row = cells[0, cell] - EXACT if cells[0, cell] & EXACT else 0
    word = np.int64(items[row, 0]) if row else np.int64(cells[0, cell])
    symbols[p], flags[p] = word >> SYMBOL_SHIFT & FIELD, word >> FLAGS_SHIFT & FIELD
    for k in range(ahead.shape[1]):
        if k and k & 3 == 0:
            word = np.int64(items[row, k >> 2]) if row else np.int64(cells[k >> 2, cell])
        ahead[p, k] = (word & PREDICTIONS) >> 8 * (k & 3)
    if row:
        x, y, row = min(max(x, -FAR), FAR), min(max(y, -FAR), FAR), row + 1
        while items[row, KIND] != STOP:
            symbol, doubt, row = judge(items, row, x, y)
            shift = int(items[row - 1, VALUE])
            if shift:
                ahead[p, shift - 1] = symbol | UNSURE * (doubt != 0)
            else:
                symbols[p], flags[p] = symbol, doubt


@lean
def _sweep(table: Table, points: Floats, scratch: _Scratch, out: Answers) -> None:
    """Answer a block from the coarse cells, with four predictions a point."""
    cells, items, _ = table
    found, masks, _ = scratch
    symbols, flags, fours = out
    frame, steps = _frame(items), len(points) // LANES
    lead = min(steps, _LEAD)
    for step in range(lead):
        locate(frame, points, step * LANES, found)
    for step in range(steps - lead):
        locate(frame, points, (step + lead) * LANES, found)
        masks[step] = look_up(cells, found, step * LANES, symbols, flags, fours)
    for step in range(steps - lead, steps):
        masks[step] = look_up(cells, found, step * LANES, symbols, flags, fours)
    if steps % 2:  # they are read in pairs
        masks[steps] = 0


@lean
def _refine(table: Table, points: Floats, scratch: _Scratch, out: Answers) -> int:
    """Answer the points in the masks from their fine cells. List as hard those still wrong, and count them."""
    cells, items, _ = table
    found, masks, hard = scratch
    symbols, flags, fours = out
    one, mixed, exact = np.uint64(1), np.uint64(0), np.uint64(0)  # unsigned indices need no test for a wrap
    for group in range((len(points) // LANES + 1) // 2):
        mask = np.uint64(load_word(masks, 2 * group))
        while mask:
            hard[mixed] = 32 * group + np.int64(trailing_zeros(mask))
            mixed += one
            mask &= mask - one
    low_x, low_y, scale_x, scale_y = _frame(items)
    for k in range(mixed):  # first where their fine cells are, so that the loads of those can overlap
        slot = hard[k]
        cell = np.uint64(found[slot])
        if cells[0, cell] & SPLIT:
            i, j = _place((points[slot, 0] - low_x) * scale_x), _place((points[slot, 1] - low_y) * scale_y)
            fine = cells[0, cell] - SPLIT + (i & (FINE - 1)) * FINE + (j & (FINE - 1))
            is_own = _coarse(i, j) == found[slot]
            cell = np.uint64(fine if is_own else 0)  # an outermost cell is EXACT
        found[slot] = cell
    for k in range(mixed):
        slot = hard[k]
        word = cells[0, found[slot]]
        symbols[slot], flags[slot] = word >> SYMBOL_SHIFT & FIELD, word >> FLAGS_SHIFT & FIELD
        store_word(fours, 4 * slot, word & PREDICTIONS)
        hard[exact] = slot
        exact += np.uint64(word & (EXACT | STRICT) != 0)
    return int(exact)


@compiled
def _in_blocks(table: Table, points: Floats, count: int, out: Answers) -> None:
    """Encode the first `count` points, a multiple of LANES, in passes that each have few branches to mispredict."""
    cells, _, horizon = table
    symbols, flags, ahead = out
    found, hard = carray(on_stack(_WORDS), _BLOCK, np.uint32), carray(on_stack(_WORDS), _BLOCK, np.uint32)
    scratch = _Scratch(found, carray(on_stack(_BITS), _BLOCK // LANES, np.uint16), hard)
    spare = carray(on_stack(_WORDS), (_BLOCK, 4), np.uint8)
    for block in range(0, count, _BLOCK):
        size = min(_BLOCK, count - block)
        fours = ahead[block:] if horizon == 4 else spare  # rows of four predictions can go straight to their place
        mine, my_answers = points[block : block + size], Answers(symbols[block:], flags[block:], fours)
        _sweep(table, mine, scratch, my_answers)
        exact = _refine(table, mine, scratch, my_answers)
        for w in range((horizon - 1) // 4 if horizon != 4 else -1, -1, -1):  # last first, as it may spill
            for slot in range(size):
                word = cells[w, found[slot]]
                store_word(ahead, (block + slot) * horizon + 4 * w, word & PREDICTIONS)
        for k in range(exact):
            _encode_one(table, points, block + hard[k], out)


@lean
def encode(
    cells: Array, items: Floats, horizon: int, points: Floats, symbols: Bytes, flags: Bytes, ahead: Bytes
) -> bool:
    """Encode `points`; false, with nothing written, if the arrays' shapes do not agree.

    It takes a `Table` and `Answers` spread out: a named tuple from Python costs more than encoding a point.
    """
    n = len(points)
    if points.shape[1] != 2 or len(symbols) != n or len(flags) != n or ahead.shape != (n, horizon):
        return False
    # Predictions are stored four at a time. A row's last word may spill into the next rows, which are written
    # later, so the blocks stop short of the end.
    whole = max(0, n - (3 if horizon % 4 else 0)) // LANES * LANES
    table, out = Table(cells, items, horizon), Answers(symbols, flags, ahead)
    if whole:
        _in_blocks(table, points, whole, out)
    for p in range(whole, n):
        _encode_one(table, points, p, out)
    return True


@cache
def prepare(size: int) -> None:
    """Make `encode` ready for calls from Python, with points whose floats have this many bytes."""
    points = types.Array(types.float64 if size == 8 else types.float32, 2, "C", readonly=True)
    table, row = (types.uint32[:, ::1], types.float64[:, ::1], types.int64), types.uint8[::1]
    admit_only(encode, (*table, points, row, row, types.uint8[:, ::1]))
