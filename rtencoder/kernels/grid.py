"""The look-up table of a partition, in the layout that `layout.py` describes.

A quadtree descends over the section. Each square keeps only the items that could decide some point in it,
and a square with nothing left to decide is filled with its one answer. So the table is exact.
"""

import numpy as np

from rtencoder.arrays import Array, Bools, Floats, Ints
from rtencoder.jit import lean
from rtencoder.kernels.layout import (
    AFAR_ROW,
    BAND,
    CIRCLE,
    END,
    EXACT,
    FINE,
    FLAGS_SHIFT,
    KIND,
    PAD,
    PERIODIC,
    REFERENCE,
    SCALE,
    SETTLED,
    SIDE,
    SPLIT,
    STOP,
    STRICT,
    SYMBOL_SHIFT,
    VALUE,
    Table,
    X,
    Y,
)
from rtencoder.kernels.lookup import judge
from rtencoder.kernels.marks import UNSURE
from rtencoder.partition.model import SUPPORT_SCALE, SUPPORT_SIDE, Partition

_ROOT = 2 * SCALE * FINE  # the quadtree's side, in fine cells: the power of two that holds the grid
_DEPTH = _ROOT.bit_length() + 1
_SUPPORT_CELL = FINE * SCALE // SUPPORT_SCALE
_FINE_CELLS = 2 << 20  # past this, mixed cells go straight to the exact search
_ITEMS = 1 << 21  # rows that there is room for at first; untouched, they too cost nothing
_WIDEST_OVERLAP = 1e-6  # widths
_SLACK = 1e-12  # far above the rounding of a squared distance, so a doubtful item is always kept


def make_grid(partition: Partition, horizon: int) -> Table:
    """The table for predictions up to `horizon`."""
    frame, orbits = partition.frame, partition.orbits

    def rows(points: Floats, values: Array, kind: int) -> Floats:
        return np.column_stack([points, values, np.full(len(points), kind)])

    parts = []
    for n, shift in enumerate(partition.shifts[: horizon + 1]):
        parts += [
            rows(shift.circles[:, :2], shift.circles[:, 2] ** 2, CIRCLE),
            rows(frame.to_unit(shift.points), shift.symbols, REFERENCE),
            rows(frame.to_unit(orbits.points), partition.symbols[orbits.shift(n)], PERIODIC),
            rows(np.zeros((1, 2)), np.array([n]), END),
        ]
    everything = np.concatenate(parts, dtype=np.float64)
    afar = everything[np.isin(everything[:, KIND], (REFERENCE, END))]
    frame_row, no_words, stop = [*frame.low, *(1 / frame.width)], [0, 0, 0, 0], [0, 0, 0, STOP]
    items = np.concatenate([[frame_row, no_words], afar, [stop]])
    words = max(1, (horizon + 3) // 4)
    cells = np.zeros((words, SIDE**2 + _FINE_CELLS), dtype=np.uint32)  # untouched pages cost nothing
    covered = np.pad(partition.support, 1).cumsum(axis=0).cumsum(axis=1)
    lists, stack = np.empty((_DEPTH, len(everything), 4)), np.empty((4 * _DEPTH, 5), dtype=np.int64)
    lists[0], stack[0], first, used = everything, (0, 0, _ROOT, 1, len(everything)), len(items), 0
    # How far the vector code can misplace a point. If the frame is too far from 0, it is not trusted at all.
    overlap = 2.0**-48 * (float(np.abs(frame.low / frame.width).max()) + 4)
    trusted = overlap < _WIDEST_OVERLAP
    while not used:
        room = np.empty((max(_ITEMS, 4 * len(items)), 4))
        room[:first] = items[:first]
        items, answer = room, np.zeros(words, np.int64)
        used = _descend(lists, stack.copy(), covered, overlap * trusted, horizon, cells, items, first, answer)
    top = cells[0, : SIDE**2].reshape(SIDE, SIDE)
    top[[0, -1]] = top[:, [0, -1]] = EXACT + AFAR_ROW
    doubtful = _beside_edge(partition.support) if trusted else np.arange(SIDE**2)
    cells[0, doubtful[cells[0, doubtful] & (SPLIT | EXACT) == 0]] |= STRICT
    for word in cells:  # from rows to bands
        word[: SIDE**2] = word[: SIDE**2].reshape(-1, BAND, SIDE).swapaxes(1, 2).ravel()
    return Table(cells, items[:used], horizon)


def square_of(words: Array) -> Array:
    """The coarse cells among a table's `words`, as [i, j]."""
    return words[: SIDE**2].reshape(-1, SIDE, BAND).swapaxes(1, 2).reshape(SIDE, SIDE)


def _beside_edge(support: Bools) -> Ints:
    """The cells that touch the edge of the support, from either side."""
    near = np.pad(support.repeat(SIDE // SUPPORT_SIDE, axis=0).repeat(SIDE // SUPPORT_SIDE, axis=1), 1)
    around = [near[i : i + SIDE, j : j + SIDE] for i in range(3) for j in range(3)]
    return np.flatnonzero(np.any(around, axis=0) != np.all(around, axis=0))


@lean
def _descend(
    lists: Floats,
    stack: Ints,
    covered: Ints,
    overlap: float,
    horizon: int,
    cells: Array,
    items: Floats,
    used: int,
    answer: Ints,
) -> int:
    """Fill `cells`, and add the lists of the mixed ones to `items`. Returns their end, or 0 if there is no room.

    A row of the `stack` is a square's corner, size and depth, and the length of its parent's list. `covered` is the
    summed-area table of the support. Each square's answer holds for `overlap` beyond its edges.
    """
    height, free = 1, SIDE**2
    listed = finer = 0  # the list and the fine cells of the cell that is being split
    while height:
        height -= 1
        i, j, size, depth = stack[height, 0], stack[height, 1], stack[height, 2], stack[height, 3]
        if i >= SIDE * FINE or j >= SIDE * FINE:
            continue
        a, b, reach = i // _SUPPORT_CELL, j // _SUPPORT_CELL, 1 + (size - 1) // _SUPPORT_CELL
        c, d = min(a + reach, SUPPORT_SIDE), min(b + reach, SUPPORT_SIDE)
        inside = covered[c, d] - covered[a, d] - covered[c, b] + covered[a, b]
        near = inside > 0
        half = size / (2 * SCALE * FINE)
        x, y = (i - PAD * FINE) / (SCALE * FINE) + half, (j - PAD * FINE) / (SCALE * FINE) + half
        here = lists[depth]
        length, uniform = _prune(lists[depth - 1], stack[height, 4], here, x, y, half + overlap, near)
        cell = (i // FINE) * SIDE + j // FINE
        if uniform and (not near or inside == (c - a) * (d - b)):
            _answer(here, horizon, x, y, answer)
            if size < FINE:
                _fill(cells, finer + (i % FINE) * FINE + j % FINE, size, size, FINE, answer)
            else:
                span = size // FINE
                _fill(cells, cell, min(span, SIDE - i // FINE), min(span, SIDE - j // FINE), SIDE, answer)
            continue
        if size == FINE:
            if used + length + 2 > len(items):
                return 0
            _answer(here, horizon, x, y, answer)
            listed, used = used, _list_mixed(here, length, answer, items, used)
            if not near or free + FINE * FINE > cells.shape[1]:
                cells[0, cell] = EXACT + listed
                continue
            finer, free = free, free + FINE * FINE
            cells[0, cell] = SPLIT + finer
        if size == 1:
            cells[0, finer + (i % FINE) * FINE + j % FINE] = EXACT + listed
            continue
        size //= 2
        for corner in range(4):
            stack[height, 0], stack[height, 1] = i + size * (corner // 2), j + size * (corner % 2)
            stack[height, 2], stack[height, 3], stack[height, 4] = size, depth + 1, length
            height += 1
    return used


@lean
def _prune(items: Floats, count: int, out: Floats, x: float, y: float, half: float, near: bool) -> tuple[int, bool]:
    """Copy to `out` the items that matter within `half` of (x, y): how many, and whether one answer holds.

    Each END row is marked SETTLED if one answer holds for its shift.
    """
    kept, start = 0, 0
    uniform, all_uniform, covered = True, True, False
    while start < count:
        kind, stop, first = items[start, KIND], start + 1, kept
        while stop < count and items[stop, KIND] == kind:
            stop += 1
        if kind == END:
            kept = _keep(items, start, out, kept)
            out[kept - 1, SETTLED], all_uniform = uniform, all_uniform and uniform
            uniform, covered = True, False
        elif kind == CIRCLE and near:
            for row in range(start, stop):
                dx, dy = abs(items[row, X] - x), abs(items[row, Y] - y)
                if (dx + half) ** 2 + (dy + half) ** 2 < items[row, VALUE] - _SLACK:
                    kept, covered = _keep(items, row, out, first), True
                    break
                if max(dx - half, 0.0) ** 2 + max(dy - half, 0.0) ** 2 <= items[row, VALUE] + _SLACK:
                    kept = _keep(items, row, out, kept)
            uniform &= covered or kept == first
        elif kind == PERIODIC and near and covered:  # the point is uncertain, whichever of them is nearest
            kept = _keep(items, start, out, kept)
        elif kind == REFERENCE or near:
            best, least, alike = start, np.inf, True
            for row in range(start, stop):
                square = (items[row, X] - x) ** 2 + (items[row, Y] - y) ** 2
                if square < least:
                    best, least = row, square
            for row in range(start, stop):
                # The lead of `best` over this item is linear in the point, so it is least at a corner.
                lead = (items[row, X] - x) ** 2 + (items[row, Y] - y) ** 2 - least
                swing = 2 * half * (abs(items[row, X] - items[best, X]) + abs(items[row, Y] - items[best, Y]))
                if lead - swing <= _SLACK * (1 + least):
                    kept = _keep(items, row, out, kept)
                    alike &= items[row, VALUE] == items[best, VALUE]
            kept = first + 1 if alike else kept
            uniform &= alike
        start = stop
    return kept, all_uniform


@lean
def _list_mixed(items: Floats, count: int, words: Ints, out: Floats, place: int) -> int:
    """Write a mixed cell's list to `out` from `place` on, and return where it ends."""
    for word in range(4):
        out[place, word] = words[word] if word < len(words) else 0
    start = place = place + 1
    for row in range(count):
        place = _keep(items, row, out, place)
        if items[row, KIND] == END:
            start = place = start if items[row, SETTLED] else place
    out[place, KIND] = STOP
    return place + 1


@lean
def _keep(items: Floats, row: int, out: Floats, place: int) -> int:
    for column in range(4):
        out[place, column] = items[row, column]
    return place + 1


@lean
def _answer(items: Floats, horizon: int, x: float, y: float, words: Ints) -> None:
    symbol, flags, row = judge(items, 0, x, y)
    words[0] = symbol << SYMBOL_SHIFT | flags << FLAGS_SHIFT
    for k in range(horizon):
        symbol, flags, row = judge(items, row, x, y)
        earlier = words[k // 4] if k % 4 or not k else 0
        words[k // 4] = earlier | (symbol | (UNSURE if flags else 0)) << 8 * (k % 4)


@lean
def _fill(cells: Array, corner: int, rows: int, columns: int, stride: int, words: Ints) -> None:
    for word in range(len(words)):
        for row in range(rows):
            for column in range(columns):
                cells[word, corner + row * stride + column] = words[word]
