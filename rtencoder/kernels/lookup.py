"""The hot path: one table look-up answers most points, for the symbol, the flags and every horizon."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba import carray, types

from rtencoder.common.arrays import Array, Bytes, Floats
from rtencoder.jit import admit_only, compiled, folded, lean
from rtencoder.kernels.instructions import load_word, on_stack, prefetch, store_word, trailing_zeros
from rtencoder.kernels.layout import (
    COARSE_BITS,
    FAN_BITS,
    HEAD,
    INDEX,
    LATER_FAN_BITS,
    LISTED,
    LOW_ROW,
    PAGE_ROW,
    ROW,
    SCALE_ROW,
    SPLIT,
    START,
    STRICT,
    Answers,
    LookupTable,
    X,
    Y,
)
from rtencoder.kernels.search import settle
from rtencoder.kernels.vector import LANES, fetch, list_set_bits, locate, unpack

_BLOCK = 1024  # points: enough to hide the cost of starting each pass, and few enough to stay in cache
# Scratch sizes in bytes, for a block with 64, 32, 16 bits or 1 bit for each point.
_PAIRS, _WORDS, _HALVES, _BITS = 8 * _BLOCK, 4 * _BLOCK, 2 * _BLOCK + 16, _BLOCK // 8
_LEAD = 4  # points are located this many steps ahead, so that loading their cells does not stall
_FETCHED = 6  # the entries of a list whose items are prefetched


class _Scratch(NamedTuple):
    """What one pass over a block leaves for the next."""

    places: Array  # each point's i and j, as one number
    found: Array  # each point's coarse cell
    words: Array  # the word of its smallest cell so far
    masks: Array  # a bit for each point that the next pass must take
    slots: Array  # the indices of those points


@folded
def _sweep(page: Array, items: Floats, bits: int, points: Floats, scratch: _Scratch) -> None:
    """Find the words of the points' coarse cells, and mark those that are split."""
    places, found, words, masks, _ = scratch
    frame = items[LOW_ROW, X], items[LOW_ROW, Y], items[SCALE_ROW, X], items[SCALE_ROW, Y]
    steps = len(points) // LANES
    for step in range(steps + _LEAD):
        if step < steps:
            locate(frame, bits, points, step * LANES, places, found)
        if step >= _LEAD:
            masks[np.uint64(step - _LEAD)] = fetch(page, found, (step - _LEAD) * LANES, words)


@lean
def _listed(masks: Array, steps: int, dense: bool, slots: Array) -> int:
    """Write the indices of the points marked in `masks` to `slots`, and return their number."""
    count = np.uint64(0)  # unsigned indices skip Numba's test for a negative index
    if dense:
        for step in range(steps):
            count += list_set_bits(masks[step], step * LANES, slots, count)
        return int(np.int64(count))
    for step in range(steps, (steps + 3) & -4):  # they are read in fours
        masks[step] = 0
    for step in range(0, steps, 4):
        mask = np.uint64(load_word(masks, step)) | np.uint64(load_word(masks, step + 2)) << np.uint64(32)
        while mask:
            slots[count] = step * LANES + trailing_zeros(mask)
            count += np.uint64(1)
            mask &= mask - np.uint64(1)
    return int(np.int64(count))


@lean
def _refine(page: Array, bits: int, count: int, scratch: _Scratch) -> None:
    """Follow each listed point down through split cells, until its word is that of a cell that is not split."""
    places, _, words, _, slots = scratch
    fan = FAN_BITS
    while count:
        bits -= fan
        # One multiplication moves the low bits of i, from the low half of a place, next to those of j.
        shift, low, together = (
            np.uint64(bits),
            np.uint64(((1 << fan) - 1) * (1 + (1 << 32))),
            np.uint64(1 + (1 << 32 + fan)),
        )
        for k in range(count):  # first only the loads, so that they can overlap
            slot = slots[k]
            within = (places[slot] >> shift & low) * together >> np.uint64(32)
            words[slot] = page[words[slot] + within - np.uint64(SPLIT)]
        split = np.uint64(0)
        for k in range(count):
            slots[split] = slot = slots[k]
            split += np.uint64(words[slot] & SPLIT != 0)
        count, fan = int(np.int64(split)), LATER_FAN_BITS


@folded
def _search_lists(
    page: Array, items: Floats, bits: int, points: Floats, count: int, scratch: _Scratch, out: Answers
) -> None:
    """Encode the listed points by their cells' lists. The lists, then their items, are prefetched to hide latency."""
    _, _, words, _, slots = scratch
    for k in range(count):
        prefetch(page, words[slots[k]] & INDEX)
        prefetch(page, (words[slots[k]] & INDEX) + HEAD + _FETCHED)
    for k in range(count):
        start = (words[slots[k]] & INDEX) + HEAD if words[slots[k]] & LISTED else 0
        for at in range(start, start + _FETCHED):
            prefetch(items, items.shape[1] * (page[np.uint64(min(at, len(page) - 1))] & ROW))
    for k in range(count):
        slot = slots[k]
        x, y, word = np.float64(points[slot, 0]), np.float64(points[slot, 1]), int(np.int64(words[slot]))
        out.symbols[slot], out.flags[slot], four = settle(page, items, bits, x, y, word)
        store_word(out.ahead, 4 * slot, four)


@folded
def _page(items: Floats, number: int) -> tuple[int, int]:
    """Return a page's offset in the table, and log₂ of its coarse cells' side."""
    return int(items[PAGE_ROW + number, START]), int(items[PAGE_ROW + number, COARSE_BITS])


@compiled
def _in_blocks(table: LookupTable, points: Floats, count: int, out: Answers) -> None:
    """Encode the first `count` points, a multiple of LANES, in passes that each have few branches to mispredict."""
    cells, items, horizon = table
    scratch = _Scratch(
        carray(on_stack(_PAIRS), _BLOCK, np.uint64),
        carray(on_stack(_WORDS), _BLOCK, np.uint32),
        carray(on_stack(_WORDS), _BLOCK, np.uint32),
        carray(on_stack(_BITS), _BLOCK // LANES, np.uint16),
        carray(on_stack(_HALVES), _BLOCK, np.uint16),
    )
    spare = carray(on_stack(_WORDS), (_BLOCK, 4), np.uint8)
    for block in range(0, count, _BLOCK):
        mine, steps = points[block : min(block + _BLOCK, count)], min(_BLOCK, count - block) // LANES
        fours = out.ahead[block:] if horizon == 4 else spare  # rows of four predictions can go straight to their place
        answers = Answers(out.symbols[block:], out.flags[block:], fours)
        for number in range(max(horizon - 1, 0) // 4, -1, -1):  # last page first, as its words may spill
            start, bits = _page(items, number)
            page = cells[start:]
            _sweep(page, items, bits, mine, scratch)
            _refine(page, bits, _listed(scratch.masks, steps, horizon > 1, scratch.slots), scratch)
            for step in range(steps):
                scratch.masks[step] = unpack(scratch.words, step * LANES, answers.symbols, answers.flags, fours)
            _search_lists(
                page, items, bits, mine, _listed(scratch.masks, steps, False, scratch.slots), scratch, answers
            )
            for slot in range(len(mine) if horizon & 3 or horizon > 4 else 0):
                store_word(out.ahead, (block + slot) * horizon + 4 * number, load_word(spare, 4 * slot))


@folded
def _encode_one(table: LookupTable, points: Floats, p: int, out: Answers) -> None:
    x, y = np.float64(points[p, 0]), np.float64(points[p, 1])
    for number in range(max(table.horizon - 1, 0) // 4, -1, -1):
        start, bits = _page(table.items, number)
        out.symbols[p], out.flags[p], four = settle(table.cells[start:], table.items, bits, x, y, STRICT)
        for k in range(4 * number, min(4 * number + 4, table.horizon)):
            out.ahead[p, k] = four >> 8 * (k & 3)


@lean
def encode(
    cells: Array, items: Floats, horizon: int, points: Floats, symbols: Bytes, flags: Bytes, ahead: Bytes
) -> bool:
    """Encode `points` into the output arrays. Return False, and write nothing, if the shapes do not agree.

    The fields of `LookupTable` and `Answers` are passed separately, since passing a named tuple from Python costs more
    than encoding a point.
    """
    n = len(points)
    if points.shape[1] != 2 or len(symbols) != n or len(flags) != n or ahead.shape != (n, horizon):
        return False
    # Predictions are stored four at a time. A row's last word may spill into the next rows, which are written
    # later, so the blocks stop short of the end.
    whole = max(0, n - (3 if horizon % 4 else 0)) // LANES * LANES
    table, out = LookupTable(cells, items, horizon), Answers(symbols, flags, ahead)
    if whole:
        _in_blocks(table, points, whole, out)
    for p in range(whole, n):
        _encode_one(table, points, p, out)
    return True


@cache
def prepare(size: int) -> None:
    """Compile `encode` for calls from Python, with points whose floats have `size` bytes."""
    points = types.Array(types.float64 if size == 8 else types.float32, 2, "C", readonly=True)
    table, row = (types.uint32[::1], types.float64[:, ::1], types.int64), types.uint8[::1]
    admit_only(encode, (*table, points, row, row, types.uint8[:, ::1]))
