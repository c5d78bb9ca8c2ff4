"""The hot path: one table look-up answers most points, for the symbol, the flags and every horizon."""

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from rtencoder.arrays import Array, Bytes, Floats
from rtencoder.jit import compiled, inlined
from rtencoder.kernels.layout import (
    CIRCLE,
    END,
    EXACT,
    FINE,
    FINE_BITS,
    FLAGS_SHIFT,
    PAD,
    PERIODIC,
    PREDICTIONS,
    REFERENCE,
    SCALE,
    SIDE,
    SPLIT,
    STOP,
    SYMBOL_SHIFT,
)
from rtencoder.kernels.marks import NO_SYMBOL, NOT_FINITE, OFF_ATTRACTOR, UNCERTAIN, UNSURE
from rtencoder.kernels.unaligned import store_word
from rtencoder.kernels.vector import LANES, locate, look_up

FAR = 1e6  # widths; further points are drawn in, so that their squared distances stay finite
_COUNTING = np.arange(2 * LANES)
_BLOCK = 8192  # points: enough to hide the cost of starting each pass, and few enough to stay in cache
_LEAD = 4  # points are located this many steps ahead, so that their cells' loads need not wait


@inlined
def judge(items: Floats, row: int, x: float, y: float) -> tuple[int, int, int]:
    """The symbol and flags of (x, y), in widths, under the shift that starts at `row`; and the next row."""
    symbol = full = -1.0
    reference = periodic = np.inf
    inside = False
    while items[row, 3] != END:
        square = (x - items[row, 0]) ** 2 + (y - items[row, 1]) ** 2
        value, kind = items[row, 2], items[row, 3]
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


@inlined
def _place(coordinate: float) -> int:
    """The fine cell along one axis."""
    place = coordinate * (SCALE * FINE) + PAD * FINE
    return int(min(max(place, 0.0), SIDE * FINE - 1.0))


@inlined
def _one_by_one(
    cells: Array, items: Floats, points: Floats, first: int, which: Array, symbols: Bytes, flags: Bytes, ahead: Bytes
) -> None:
    """Encode points[first + which], searching the cell's items where the table alone cannot answer."""
    for offset in which:
        p = first + offset
        if not (np.isfinite(points[p, 0]) and np.isfinite(points[p, 1])):
            symbols[p], flags[p] = NO_SYMBOL, NOT_FINITE
            for k in range(ahead.shape[1]):
                ahead[p, k] = NO_SYMBOL
            continue
        x, y = (points[p, 0] - items[0, 0]) * items[0, 2], (points[p, 1] - items[0, 1]) * items[0, 3]
        i, j = _place(x), _place(y)
        cell = (i >> FINE_BITS) * SIDE + (j >> FINE_BITS)
        if cells[0, cell] & SPLIT:
            cell = cells[0, cell] - SPLIT + (i & (FINE - 1)) * FINE + (j & (FINE - 1))
        row = cells[0, cell] - EXACT if cells[0, cell] & EXACT else 0
        word = np.int64(items[row, 0]) if row else np.int64(cells[0, cell])
        symbols[p], flags[p] = word >> SYMBOL_SHIFT & 7, word >> FLAGS_SHIFT & 7
        for k in range(ahead.shape[1]):
            if k and k & 3 == 0:
                word = np.int64(items[row, k >> 2]) if row else np.int64(cells[k >> 2, cell])
            ahead[p, k] = (word & PREDICTIONS) >> 8 * (k & 3)
        if row:
            x, y, row = min(max(x, -FAR), FAR), min(max(y, -FAR), FAR), row + 1
            while items[row, 3] != STOP:
                symbol, doubt, row = judge(items, row, x, y)
                shift = int(items[row - 1, 2])
                if shift:
                    ahead[p, shift - 1] = symbol | UNSURE * (doubt != 0)
                else:
                    symbols[p], flags[p] = symbol, doubt


@compiled
def _sweep(
    cells: Array, items: Floats, points: Floats, found: Array, masks: Array, symbols: Bytes, flags: Bytes, fours: Bytes
) -> None:
    """Answer a block from the coarse cells, which go to `found`. `masks` gets a bit for each point still wrong."""
    frame, steps = (items[0, 0], items[0, 1], items[0, 2], items[0, 3]), len(points) // LANES
    lead = min(steps, _LEAD)
    for step in range(lead):
        locate(frame, points, step * LANES, found)
    for step in range(steps - lead):
        locate(frame, points, (step + lead) * LANES, found)
        masks[step] = look_up(cells, found, step * LANES, symbols, flags, fours)
    for step in range(steps - lead, steps):
        masks[step] = look_up(cells, found, step * LANES, symbols, flags, fours)
    masks[steps:] = 0


@compiled
def _refine(
    cells: Array,
    items: Floats,
    points: Floats,
    found: Array,
    masks: Array,
    hard: Array,
    symbols: Bytes,
    flags: Bytes,
    fours: Bytes,
) -> int:
    """Answer the points in `masks` from their fine cells. List in `hard` those still wrong, and count them."""
    one, mixed, exact = np.uint64(1), np.uint64(0), np.uint64(0)  # unsigned indices need no test for a wrap
    for group, mask in enumerate(masks.view(np.uint64)):
        while mask:
            hard[mixed], mixed, mask = 64 * group + np.int64(trailing_zeros(mask)), mixed + one, mask & (mask - one)
    low_x, low_y, scale_x, scale_y = items[0, 0], items[0, 1], items[0, 2], items[0, 3]
    for slot in hard[:mixed]:
        cell = np.uint64(found[slot])
        if cells[0, cell] & SPLIT:
            i, j = _place((points[slot, 0] - low_x) * scale_x), _place((points[slot, 1] - low_y) * scale_y)
            cell = np.uint64(cells[0, cell] - SPLIT + (i & (FINE - 1)) * FINE + (j & (FINE - 1)))
        word = cells[0, cell]
        symbols[slot], flags[slot] = word >> SYMBOL_SHIFT & 7, word >> FLAGS_SHIFT & 7
        store_word(fours, 4 * slot, word & PREDICTIONS)
        found[slot], hard[exact] = cell, slot
        exact += np.uint64(word & EXACT != 0)
    return int(exact)


@compiled
def _in_blocks(
    cells: Array, items: Floats, points: Floats, count: int, symbols: Bytes, flags: Bytes, ahead: Bytes
) -> None:
    """Encode the first `count` points, a multiple of LANES, in passes that each have few branches to mispredict."""
    horizon, room = ahead.shape[1], min(_BLOCK, (count + 63) // 64 * 64)  # masks are read 64 bits at a time
    found, hard = np.empty(room, dtype=np.uint32), np.empty(room, dtype=np.uint32)
    masks, spare = np.empty(room // LANES, dtype=np.uint16), np.empty((room, 4), dtype=np.uint8)
    for block in range(0, count, _BLOCK):
        size = min(_BLOCK, count - block)
        mine, out = points[block : block + size], (symbols[block:], flags[block:])
        fours = ahead[block:] if horizon == 4 else spare  # rows of four predictions can go straight to their place
        _sweep(cells, items, mine, found, masks, *out, fours)
        exact = _refine(cells, items, mine, found, masks, hard, *out, fours)
        for w in range((horizon - 1) // 4 if horizon != 4 else -1, -1, -1):  # last first, as it may spill
            for slot in range(size):
                word = cells[w, found[slot]]
                store_word(ahead, (block + slot) * horizon + 4 * w, word & PREDICTIONS)
        _one_by_one(cells, items, points, block, hard[:exact], symbols, flags, ahead)


def _encode(
    cells: Array, items: Floats, horizon: int, points: Floats, symbols: Bytes, flags: Bytes, ahead: Bytes
) -> bool:
    """Encode `points`; false, with nothing written, if the arrays' shapes do not agree."""
    n = len(points)
    if points.shape[1] != 2 or len(symbols) != n or len(flags) != n or ahead.shape != (n, horizon):
        return False
    # Predictions are stored four at a time. A row's last word may spill into the next rows, which are written
    # later, so the blocks stop short of the end.
    whole = max(0, n - (3 if horizon % 4 else 0)) // LANES * LANES
    if whole:
        _in_blocks(cells, items, points, whole, symbols, flags, ahead)
    _one_by_one(cells, items, points, whole, _COUNTING[: n - whole], symbols, flags, ahead)
    return True


# Compiled here and closed to other types, so that nothing can compile in mid-stream.
encode = compiled(
    _encode,
    signatures=[
        types.boolean(
            types.uint32[:, ::1],
            types.float64[:, ::1],
            types.int64,
            types.Array(real, 2, "C", readonly=True),
            types.uint8[::1],
            types.uint8[::1],
            types.uint8[:, ::1],
        )
        for real in (types.float64, types.float32)
    ],
)
