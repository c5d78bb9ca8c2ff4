"""The look-up table of a partition, in the layout that `layout.py` describes.

A thin attractor puts most of its points in the few cells that σⁿ borders cross. The table therefore adapts to the
partition: among the cells that need a list, it repeatedly splits those in which most points are likely to fall.
"""

import numpy as np

from rtencoder.common.arrays import Array, Ints
from rtencoder.kernels.layout import (
    BAND,
    FAN_BITS,
    INDEX,
    LATER_FAN_BITS,
    LISTED,
    PAGE_ROW,
    SIDE,
    SPLIT,
    STRICT,
    LookupTable,
    shifts_of,
)
from rtencoder.kernels.probes import likely_places
from rtencoder.kernels.squares import ROOT, Squares, items_of
from rtencoder.partition.model import Partition

# These affect the table's speed and size, and never an answer.
_COARSE_BITS = 12, 11, 10  # 128 to 512 cells per width. Fewer, larger cells stay in a faster cache
_MAX_LISTED_SHARE = 0.03  # if more of the likely places fall in cells that need a list, the cell size is halved
_PROBES = 1 << 19
_TABLE_BYTES = 15_500_000
_SHARE_PER_ROUND = 0.7  # the fraction of the remaining words that one round of splitting may use
_LIST_WORDS = 0.75  # the most words of lists that are budgeted for each new cell


def make_grid(partition: Partition, horizon: int) -> LookupTable:
    """Build a partition's look-up table, with predictions up to `horizon` cycles ahead."""
    (items, entries), places = items_of(partition, horizon), likely_places(partition, _PROBES)
    pages, count = list[Array](), max(1, (horizon + 3) // 4)
    for page in range(count):
        squares = Squares(items, np.concatenate([entries[n] for n in shifts_of(page, horizon)]), partition.support)
        start = sum(map(len, pages))
        words, bits = _page(squares, places, ((_TABLE_BYTES - items.nbytes) // 4 - start) // (count - page))
        items[PAGE_ROW + page, :2] = bits, start
        pages.append(words)
    return LookupTable(np.concatenate(pages), items, horizon)


def _page(squares: Squares, places: Ints, room: int) -> tuple[Array, int]:
    """Build one page, aiming at no more than `room` words. Return its words, and log₂ of its coarse cells' side."""
    for bits in _COARSE_BITS:
        square = squares.split(np.zeros((1, 2), np.int64), np.array([squares.whole]), ROOT, 1 << bits)[0]
        square[[0, -1]] = square[:, [0, -1]] = LISTED + squares.afar
        i, j = places[:, ::16] >> bits
        if np.mean(square[i, j] & LISTED > 0) < _MAX_LISTED_SHARE:
            break
    levels, fan = [square.reshape(-1, BAND, len(square)).swapaxes(1, 2).ravel()], FAN_BITS
    i, j = places >> bits
    found, size = (i & -BAND) * (SIDE >> bits) + j * BAND + (i & BAND - 1), bits
    while size >= fan:  # `found` is the cell of each of `places` at the latest level
        words, count = levels[-1], sum(map(len, levels))
        hits = np.bincount(found, minlength=len(words)) * ((words & LISTED > 0) & (words != LISTED + squares.afar))
        spare = room - count - squares.lists[_lists_in(np.concatenate(levels))].sum(dtype=np.int64)
        cells, example = np.flatnonzero(hits), np.zeros(len(words), np.int32)
        most = max(0, int(_SHARE_PER_ROUND * spare / (1 + _LIST_WORDS))) >> 2 * fan
        cells, example[found] = np.sort(cells[np.argsort(-hits[cells], kind="stable")[:most]]), np.arange(len(found))
        corners = places[:, example[cells]].T >> size << size
        levels.append(squares.split(corners, words[cells] & INDEX, 1 << size, 1 << size - fan).ravel())
        words[cells] = SPLIT + count + (np.arange(len(cells)) << 2 * fan)
        inside = np.flatnonzero(words[found] & SPLIT)
        places, size = places.take(inside, axis=1), size - fan
        i, j = places >> size & (1 << fan) - 1
        found, fan = words[found[inside]] - (SPLIT + count) + (i << fan) + j, LATER_FAN_BITS
    words = np.concatenate(levels)
    if not squares.trusted:
        words[words & SPLIT == 0] |= STRICT
    return _with_lists(words, squares.lists), bits


def _lists_in(words: Array) -> Ints:
    """The start of each list that these words refer to."""
    starts = words[words & LISTED > 0] & INDEX
    named = np.zeros(starts.max() + 1, np.bool_)
    named[starts] = True
    return np.flatnonzero(named)


def _with_lists(words: Array, lists: Array) -> Array:
    """Append to `words` only those lists that they refer to, and update the references."""
    starts, listed = _lists_in(words), np.flatnonzero(words & LISTED)
    lengths, moved = lists[starts].astype(np.int64), np.zeros(starts[-1] + 1, np.uint32)
    moved[starts] = np.cumsum(lengths) - lengths
    old = words[listed] & INDEX
    words[listed] ^= old ^ (len(words) + moved[old])
    return np.concatenate([words, lists[np.repeat(starts - moved[starts], lengths) + np.arange(lengths.sum())]])
