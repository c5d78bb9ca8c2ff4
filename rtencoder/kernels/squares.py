"""A quadtree that finds the items which decide the answers in each square, as the lists of `layout.py`.

A square keeps only those of its parent's items that could decide the answer for some point in it. A square with nothing
left to decide has a single answer. A table made from these squares is therefore exact.
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bools, Floats, Ints
from rtencoder.jit import folded, lean
from rtencoder.kernels.layout import (
    CIRCLE,
    END,
    FIELD,
    HEAD,
    KIND_SHIFT,
    LISTED,
    LOW_ROW,
    MOST_PAGES,
    PAD,
    PAGE_ROW,
    PERIODIC,
    REFERENCE,
    ROW,
    SCALE,
    SCALE_ROW,
    SIDE,
    SQUARED_RADIUS,
    STRICT,
    VALUE_SHIFT,
    X,
    Y,
)
from rtencoder.kernels.search import in_word
from rtencoder.partition.model import SUPPORT_SCALE, SUPPORT_SIDE, Partition

ROOT = 2 * SCALE  # the side of the first square: the power of two that holds every place
SUPPORT_CELL = SCALE // SUPPORT_SCALE

_DEPTH = ROOT.bit_length() + 1
_ROOM = 1 << 21  # the initial capacity in entries; unwritten pages use no memory
_RECALLED = 1 << 17  # the size of the hash table through which most squares with equal lists share one
_WIDEST_OVERLAP = 1e-6  # widths
_SLACK = 1e-12  # far above the rounding of a squared distance, so a borderline item is always kept


class _Store(NamedTuple):
    """The quadtree's working storage.

    `covered` is the support's summed-area table. An answer holds for `overlap` widths beyond its square's edges.
    """

    items: Floats
    covered: Ints
    overlap: float
    lists: Array
    recalled: Array  # where a list starts, by its hash
    held: Array  # [depth]: the lists of the current square and of its ancestors
    stack: Ints  # squares still to visit: their corners, sizes and depths


def items_of(partition: Partition, horizon: int) -> tuple[Floats, list[Ints]]:
    """Return a table's `items` (a header, then rows of x, y and squared radius), and each shift's list entries."""
    frame, orbits = partition.frame, partition.orbits
    items = [np.zeros((PAGE_ROW + MOST_PAGES, 3))]
    items[0][:PAGE_ROW, :2] = frame.low, 1 / frame.width

    def rows(points: Floats, radii: Floats | float = 0.0) -> Ints:
        items.append(np.column_stack([points, np.broadcast_to(radii, len(points)) ** 2]))
        return np.arange(len(points)) + sum(map(len, items[:-1]))

    periodic, entries = rows(frame.to_unit(orbits.points)), []
    for n, shift in enumerate(partition.shifts[: horizon + 1]):
        parts = (
            (CIRCLE, 0, rows(shift.circles[:, :2], shift.circles[:, 2])),
            (REFERENCE, shift.symbols, rows(frame.to_unit(shift.points))),
            (PERIODIC, partition.symbols[orbits.shift(n)], periodic),
            (END, 0, np.array([n])),
        )
        entries.append(
            np.hstack([kind << KIND_SHIFT | np.int64(value) << VALUE_SHIFT | at for kind, value, at in parts])
        )
    return np.concatenate(items, dtype=np.float64), entries


class Squares:
    """Splits squares into cells, for the `entries` of one page's shifts. `support` says what is near the attractor.

    Attributes:
        whole: Where the list of the root square starts.
        afar: Where the list for a point outside that square starts.
        trusted: Whether the vector code can place a point at all. It cannot if the frame is too far from 0.
    """

    def __init__(self, items: Floats, entries: Ints, support: Bools) -> None:
        afar, whole = (
            np.concatenate([[HEAD + len(kept), 0], kept]).astype(np.uint32)
            for kept in (entries[np.isin(entries >> KIND_SHIFT, (REFERENCE, END))], entries)
        )
        self.lists = np.concatenate([afar, whole])
        self.afar, self.whole, self._used = 0, len(afar), len(self.lists)
        overlap = 2.0**-48 * (
            float(np.abs(items[LOW_ROW] * items[SCALE_ROW]).max()) + 4
        )  # the vector code's largest error in placing a point, in widths
        self.trusted = overlap < _WIDEST_OVERLAP
        self._store = _Store(
            items,
            np.pad(support, 1).cumsum(axis=0).cumsum(axis=1),
            overlap * self.trusted,
            self.lists,
            np.zeros(_RECALLED, np.uint32),
            np.empty((_DEPTH, len(whole)), np.uint32),
            np.empty((4 * _DEPTH, 4), np.int64),
        )

    def split(self, corners: Ints, lists: Ints, size: int, smaller: int) -> Array:
        """Split squares of side `size` into cells of side `smaller`, and return the cells' words, [square, i, j].

        `corners` holds each square's lower corner, and `lists` the start of its list.
        """
        side = -(-min(size, SIDE) // smaller)
        cells = np.zeros((len(lists), side, side), np.uint32)
        squares = np.ascontiguousarray(np.column_stack([corners, lists]), np.int64)
        while not (used := _descend(self._store, self._used, squares, size, smaller, cells)):
            room = np.empty(max(_ROOM, 4 * len(self.lists)), np.uint32)
            room[: self._used] = self.lists[: self._used]
            self.lists, self._store = room, self._store._replace(lists=room, recalled=np.zeros(_RECALLED, np.uint32))
        self._used = used
        return cells


@lean
def _descend(store: _Store, used: int, squares: Ints, whole: int, smallest: int, cells: Array) -> int:
    """Fill `cells` by descending a quadtree. Return the new used length of `store.lists`, or 0 if it is full."""
    held, stack, side = store.held, store.stack, cells.shape[1]
    for square in range(len(squares)):
        first_i, first_j, start = squares[square, 0], squares[square, 1], squares[square, 2]
        for k in range(store.lists[start]):
            held[0, k] = store.lists[start + k]
        height = _push(stack, 0, first_i, first_j, whole // 2, 1)
        while height:
            height -= 1
            i, j, size, depth = stack[height, 0], stack[height, 1], stack[height, 2], stack[height, 3]
            row, column, here = (i - first_i) // smallest, (j - first_j) // smallest, held[depth]
            if row >= side or column >= side:
                continue
            _prune(store, held[depth - 1], here, i, j, size)
            at_edge = _support(store.covered, i - 1, j - 1, size + 2) == 1
            if size > smallest and (here[0] > HEAD or at_edge):
                height = _push(stack, height, i, j, size // 2, depth + 1)
            elif here[0] == HEAD:
                for a in range(row, min(row + size // smallest, side)):
                    for b in range(column, min(column + size // smallest, side)):
                        cells[square, a, b] = here[1] | STRICT * at_edge
            elif used + here[0] > len(store.lists):
                return 0
            else:
                start = _kept(store, used, here)
                cells[square, row, column] = LISTED + STRICT * at_edge + start
                used += here[0] * (start == used)
    return used


@lean
def _push(stack: Ints, height: int, i: int, j: int, size: int, depth: int) -> int:
    for corner in range(4):
        stack[height + corner, 0], stack[height + corner, 1] = i + size * (corner // 2), j + size * (corner % 2)
        stack[height + corner, 2], stack[height + corner, 3] = size, depth
    return height + 4


@folded
def _support(covered: Ints, i: int, j: int, size: int) -> int:
    """Return 0, 1 or 2 according to whether none, some or all of a square is near the attractor."""
    a, b = min(max(i, 0) // SUPPORT_CELL, SUPPORT_SIDE - 1), min(max(j, 0) // SUPPORT_CELL, SUPPORT_SIDE - 1)
    c, d = min((i + size - 1) // SUPPORT_CELL + 1, SUPPORT_SIDE), min((j + size - 1) // SUPPORT_CELL + 1, SUPPORT_SIDE)
    inside = covered[c, d] - covered[a, d] - covered[c, b] + covered[a, b]
    return int(inside > 0) + int(inside == (c - a) * (d - b))


@folded
def _kept(store: _Store, used: int, entries: Array) -> int:
    """Return the start of an equal list if the hash table knows one, or else store this list at `used`."""
    mixed = 0
    for k in range(entries[0]):
        store.lists[used + k], mixed = entries[k], (mixed ^ entries[k]) * 0x100000001B3  # FNV-1a
    slot = (mixed ^ mixed >> 32) & (_RECALLED - 1)
    start, same = np.int64(store.recalled[slot]), True
    for k in range(entries[0]):
        same &= store.lists[start + k] == entries[k]
    store.recalled[slot] = start if same else used
    return int(store.recalled[slot])


@folded
def _prune(store: _Store, parent: Array, out: Array, i: int, j: int, size: int) -> None:
    """Write a square's list, pruned from its parent's. A shift with one answer all over the square goes in its word."""
    items, near = store.items, _support(store.covered, i, j, size)
    x, y = (i + size / 2 - PAD) / SCALE, (j + size / 2 - PAD) / SCALE
    half = size / (2 * SCALE) + store.overlap
    kept = start = shift_start = HEAD
    out[1] = parent[1]
    uniform, covered, symbol, full = True, False, 0, -1
    while start < parent[0]:
        kind, stop, first = parent[start] >> KIND_SHIFT, start + 1, kept
        while stop < parent[0] and parent[stop] >> KIND_SHIFT == kind:
            stop += 1
        if kind == END:
            out[kept], kept = parent[start], kept + 1
            if uniform and near != 1:
                kept = shift_start
                out[1] |= in_word(parent[start] & ROW, symbol, full, covered)
            shift_start, uniform, covered, full = kept, True, False, -1
        elif kind == CIRCLE and near:
            for k in range(start, stop):
                row = parent[k] & ROW
                dx, dy, reach = abs(items[row, X] - x), abs(items[row, Y] - y), items[row, SQUARED_RADIUS]
                if (dx + half) ** 2 + (dy + half) ** 2 < reach - _SLACK:
                    out[first], kept, covered = parent[k], first + 1, True
                    break
                out[kept] = parent[k]
                kept += max(dx - half, 0.0) ** 2 + max(dy - half, 0.0) ** 2 <= reach + _SLACK
            uniform &= covered or kept == first
        elif kind == REFERENCE or near:
            # Within a circle the point is uncertain, whichever periodic point is nearest.
            last = start + 1 if kind == PERIODIC and covered else stop
            kept = _nearest(items, parent, start, last, out, kept, x, y, half)
            uniform &= kept == first + 1
            value = int(np.int64(out[first] >> VALUE_SHIFT & FIELD))
            symbol, full = (value, full) if kind == REFERENCE else (symbol, value)
        start = stop
    out[0] = kept


@folded
def _nearest(
    items: Floats, entries: Array, start: int, stop: int, out: Array, kept: int, x: float, y: float, half: float
) -> int:
    """Copy to `out` the points that can be nearest somewhere in the square of half-side `half` about (x, y).

    If they all have the same symbol, only one is copied. Returns the new length of `out`.
    """
    out[kept], first = entries[start], kept
    if stop == start + 1:
        return kept + 1
    best, least, alike = entries[start], np.inf, True
    for k in range(start, stop):
        square = (items[entries[k] & ROW, X] - x) ** 2 + (items[entries[k] & ROW, Y] - y) ** 2
        best, least = entries[k] if square < least else best, min(square, least)
    best_x, best_y = items[best & ROW, X], items[best & ROW, Y]
    for k in range(start, stop):
        # The margin of `best` over this item is linear in position, so it is smallest at a corner.
        other_x, other_y = items[entries[k] & ROW, X], items[entries[k] & ROW, Y]
        lead = (other_x - x) ** 2 + (other_y - y) ** 2 - least
        matters = lead - 2 * half * (abs(other_x - best_x) + abs(other_y - best_y)) <= _SLACK * (1 + least)
        out[kept], kept = entries[k], kept + matters
        alike &= (entries[k] >> VALUE_SHIFT == best >> VALUE_SHIFT) | (not matters)
    out[first] = best if alike else out[first]
    return first + 1 if alike else kept
