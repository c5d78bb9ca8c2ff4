"""The hot path: one table look-up answers most points, for the symbol, the flags and every horizon.

`grid.py` makes the two arrays that it reads.

`cells[0, cell]` is `symbol | flags << 8`, and `cells[1 + w, cell]` is four predictions. Where a border
crosses the cell, `cells[0, cell]` is instead SPLIT plus the first of its 8 × 8 finer cells, or EXACT plus
a row of `items`.

`items[0]` is the frame. From an EXACT row on stands all that can matter in that cell, as (x, y, value,
kind): for each shift in turn its reference points, periodic points and circles, and then an END row.
"""

import numpy as np
from numba import types

from rtencoder.arrays import Array, Bytes, Floats
from rtencoder.jit import compiled, inlined
from rtencoder.kernels.marks import NO_SYMBOL, NOT_FINITE, OFF_ATTRACTOR, UNCERTAIN, UNSURE
from rtencoder.kernels.unaligned import store_word

SCALE = 512  # cells to the width
PAD = SCALE // 4
SIDE = SCALE + 2 * PAD
FINE = 8
OUTSIDE = SIDE * SIDE  # the cell of all that misses the grid, NaN included
SPLIT, EXACT = 1 << 31, 1 << 30
REFERENCE, PERIODIC, CIRCLE, END = 0, 1, 2, 3  # the value is a symbol, or a circle's squared radius
FAR = 1e6  # widths; further points are drawn in, so that their squared distances stay finite
_BLOCK = 2048


@inlined
def judge(items: Floats, row: int, x: float, y: float) -> tuple[int, int, int]:
    """The symbol and flags of (x, y), in widths, under the shift that starts at `row`; and the next row."""
    symbol = full = -1.0
    reference = periodic = np.inf
    inside = False
    while items[row, 3] != END:
        square = (x - items[row, 0]) ** 2 + (y - items[row, 1]) ** 2
        if items[row, 3] == CIRCLE:
            inside |= square <= items[row, 2]
        elif items[row, 3] == PERIODIC:
            if square < periodic:
                periodic, full = square, items[row, 2]
        elif square < reference:
            reference, symbol = square, items[row, 2]
        row += 1
    # Off the attractor the list holds no periodic point.
    flags = OFF_ATTRACTOR if full < 0 else UNCERTAIN if inside or full != symbol else 0
    return int(symbol), flags, row + 1


@inlined
def _cell(x: float, y: float) -> np.uint32:
    i, j = np.floor(x * SCALE), np.floor(y * SCALE)
    within = (i >= -PAD) & (i < SIDE - PAD) & (j >= -PAD) & (j < SIDE - PAD)
    return np.uint32(np.int32(i * SIDE + j + (PAD * SIDE + PAD) if within else OUTSIDE))


@compiled
def _one_by_one(
    cells: Array,
    items: Floats,
    points: Floats,
    which: Array,
    first: int,
    symbols: Bytes,
    flags: Bytes,
    ahead: Bytes,
) -> None:
    """Encode points[first + which], following split cells down to the exact answer."""
    horizon = ahead.shape[1]
    for offset in which:
        p = first + offset
        x, y = (points[p, 0] - items[0, 0]) * items[0, 2], (points[p, 1] - items[0, 1]) * items[0, 3]
        cell = np.int64(_cell(x, y))
        if cells[0, cell] >= SPLIT:
            i, j = int(np.floor(x * (SCALE * FINE))), int(np.floor(y * (SCALE * FINE)))
            cell = cells[0, cell] - SPLIT + (i & (FINE - 1)) * FINE + (j & (FINE - 1))
        head = cells[0, cell]
        if head < EXACT:
            symbols[p], flags[p] = head & 255, head >> 8
            for k in range(horizon):
                ahead[p, k] = cells[1 + (k >> 2), cell] >> 8 * (k & 3)
        elif np.isfinite(points[p, 0]) and np.isfinite(points[p, 1]):
            x, y = min(max(x, -FAR), FAR), min(max(y, -FAR), FAR)
            symbols[p], flags[p], row = judge(items, head - EXACT, x, y)
            for k in range(horizon):
                symbol, doubt, row = judge(items, row, x, y)
                ahead[p, k] = symbol | (UNSURE if doubt else 0)
        else:
            symbols[p], flags[p] = NO_SYMBOL, NOT_FINITE
            for k in range(horizon):
                ahead[p, k] = NO_SYMBOL


_FEW = np.arange(8, dtype=np.uint32)


def _encode(
    cells: Array, items: Floats, horizon: int, points: Floats, symbols: Bytes, flags: Bytes, ahead: Bytes
) -> bool:
    """Encode `points`; false, with nothing written, if the arrays' shapes do not agree."""
    n = len(points)
    if points.shape[1] != 2 or len(symbols) != n or len(flags) != n or ahead.shape != (n, horizon):
        return False
    if n <= len(_FEW):
        _one_by_one(cells, items, points, _FEW[:n], 0, symbols, flags, ahead)
        return True
    low_x, low_y, scale_x, scale_y = items[0, 0], items[0, 1], items[0, 2], items[0, 3]
    index, heads, hard = np.empty((3, min(n, _BLOCK)), dtype=np.uint32)
    flat, table = points.reshape(-1), cells[0]
    # Each pass over a block is a short loop with no branch; all but the look-ups become vector code.
    for first in range(0, n, _BLOCK):
        size = min(_BLOCK, n - first)
        block, block_symbols, block_flags = flat[2 * first :], symbols[first:], flags[first:]
        for p in range(size):
            index[p] = _cell((block[2 * p] - low_x) * scale_x, (block[2 * p + 1] - low_y) * scale_y)
        count = np.uint64(0)
        for p in range(size):
            head = table[index[p]]
            heads[p], hard[count] = head, p
            count += np.uint64(head >= EXACT)
        for p in range(size):
            block_symbols[p], block_flags[p] = heads[p], heads[p] >> 8
        for word in range(horizon // 4):
            column = cells[1 + word]
            for p in range(size):
                store_word(ahead, (first + p) * horizon + 4 * word, column[index[p]])
        for k in range(horizon & ~3, horizon):
            column, rows = cells[1 + k // 4], ahead[first:]
            for p in range(size):
                rows[p, k] = column[index[p]] >> 8 * (k & 3)
        _one_by_one(cells, items, points, hard[:count], first, symbols, flags, ahead)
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
