"""Small quadtrees: one for σ⁰, and one for every four predictions. A leaf is certain only where the encoder is.

The trees are refined where most points are likely to be left uncertain, until their budget of bytes is spent.
"""

import heapq
from dataclasses import dataclass, field
from functools import partial
from itertools import count

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import UNSURE
from rtencoder.kernels.layout import (
    END,
    FIELD,
    FLAGS_SHIFT,
    HEAD,
    INDEX,
    KIND_SHIFT,
    LISTED,
    PAD,
    PREDICTIONS,
    REFERENCE,
    ROW,
    SCALE,
    SYMBOL_SHIFT,
    VALUE_SHIFT,
)
from rtencoder.kernels.probes import likely_places
from rtencoder.kernels.squares import ROOT, Squares, items_of
from rtencoder.partition.model import Partition

# A leaf has a byte for each shift of its tree: a symbol or SEARCH, with the UNSURE bit if it is uncertain.
SEARCH = 8

_PROBES = 1 << 18  # likely places, by which the gain of a split is estimated
# These weigh a flag, and the time of a search, against one marked prediction. Larger weights spend the bytes on σ⁰ and
# on avoiding searches, and leave more predictions marked; smaller ones do the reverse.
_FLAG_WEIGHT = 14
_SEARCH_WEIGHT = 3
_MIN_SPLIT_GAIN = 20  # in uncertain predictions among the probes

_BYTES_PER_SPLIT = 8 + 4 * 4  # at most, with four new leaves
_MIN_SPLITS_PER_ROUND = 16


@dataclass(eq=False)
class _Square:
    leaf: int
    quarters: list["_Square"] = field(default_factory=list)


@dataclass
class Forest:
    """The quadtrees as flat tables.

    A root or entry below len(leaves) is the index of a leaf. Any other, less len(leaves), is the offset in `entries` of
    a square's four quarters.
    """

    roots: list[int]
    entries: list[int]
    leaves: list[int]

    @property
    def size(self) -> int:
        """The size of the forest's tables, in bytes."""
        return 2 * (len(self.roots) + len(self.entries)) + 4 * len(self.leaves)


def grow_forest(partition: Partition, horizon: int, room: int, searched: bool = True) -> Forest:
    """Grow the quadtrees, in at most `room` bytes. Their answers for a place off the attractor are meaningless.

    If `searched` is false, a leaf that a border crosses gets the symbol at its centre, marked UNSURE.
    """
    (items, entries), everywhere = items_of(partition, horizon), np.ones_like(partition.support)
    groups = [entries[:1], *(entries[first : first + 4] for first in range(1, horizon + 1, 4))]
    trees = [Squares(items, np.concatenate(group), everywhere) for group in groups]
    roots, turns = [_Square((SEARCH | UNSURE) * 0x01010101) for _ in trees], count()
    places = likely_places(partition, _PROBES)
    guess = None if searched else partial(_with_guesses, Encoder(partition, horizon))
    waiting = [(-np.inf, next(turns), k, roots[k], (0, 0), ROOT, tree.whole, places) for k, tree in enumerate(trees)]
    splits = 0
    while True:
        if not (waiting and splits):  # equal subtrees are shared, so only flattening shows the room left
            forest = _flattened(roots)
            if not waiting or (splits := (room - forest.size) // _BYTES_PER_SPLIT) < _MIN_SPLITS_PER_ROUND:
                return forest
        splits -= 1
        _, _, k, square, (i, j), size, start, places = heapq.heappop(waiting)
        words = trees[k].split(np.array([[i, j]]), np.array([start]), size, size := size // 2).ravel().tolist()
        quarters = 2 * (places[0] & size > 0) + (places[1] & size > 0)
        for quarter, word in enumerate(words):
            leaf, unsettled = _leaf(trees[k].lists, word, first=not k)
            inside, corner = places[:, quarters == quarter], (i + size * (quarter // 2), j + size * (quarter % 2))
            square.quarters.append(_Square(guess(leaf, k, np.add(corner, size / 2)) if guess else leaf))
            if (gain := inside.shape[1] * unsettled * (1 if k else _FLAG_WEIGHT)) >= _MIN_SPLIT_GAIN and size > 1:
                heapq.heappush(
                    waiting, (-gain, next(turns), k, square.quarters[-1], corner, size, word & INDEX, inside)
                )


def _leaf(lists: Ints, word: int, first: bool) -> tuple[int, int]:
    """Return the leaf for a cell's word, and a weighted count of the shifts that a border in it leaves uncertain."""
    entries = []
    if word & LISTED:
        start = word & INDEX
        word, entries = int(lists[start + 1]), lists[start + HEAD : start + lists[start]].tolist()
    leaf = word >> SYMBOL_SHIFT & FIELD | UNSURE * bool(word >> FLAGS_SHIFT & FIELD) if first else word & PREDICTIONS
    symbols, unsettled = set[int](), 0
    for entry in entries:
        if entry >> KIND_SHIFT == REFERENCE:
            symbols.add(entry >> VALUE_SHIFT & FIELD)
        elif entry >> KIND_SHIFT == END:
            leaf |= (UNSURE | (SEARCH if len(symbols) > 1 else min(symbols))) << 8 * (max(0, (entry & ROW) - 1) % 4)
            symbols, unsettled = set(), unsettled + (_SEARCH_WEIGHT if len(symbols) > 1 else 1)
    return leaf, unsettled


def _with_guesses(encoder: Encoder, leaf: int, tree: int, middle: Floats) -> int:
    """Return the leaf with each SEARCH byte replaced by the encoder's symbol at the place `middle`."""
    if leaf & SEARCH * 0x01010101:
        found = encoder.encode(encoder.partition.frame.from_unit((middle[None] - PAD) / SCALE))
        for byte, symbol in enumerate((found.ahead[0, 4 * tree - 4 :][:4] if tree else found.symbols).tolist()):
            leaf ^= (leaf >> 8 * byte & SEARCH > 0) * (SEARCH | symbol & FIELD) << 8 * byte
    return leaf


def _leaves(squares: list[_Square]) -> set[int]:
    return set().union(*(_leaves(square.quarters) if square.quarters else {square.leaf} for square in squares))


def _flattened(roots: list[_Square]) -> Forest:
    """The trees as flat tables, in which equal subtrees are stored once."""
    leaves = sorted(_leaves(roots))
    numbers, places = {leaf: number for number, leaf in enumerate(leaves)}, dict[tuple[int, ...], int]()

    def entry(square: _Square) -> int:
        if not square.quarters:
            return numbers[square.leaf]
        four = tuple(map(entry, square.quarters))
        if len(set(four)) == 1 and four[0] < len(leaves):
            return four[0]
        return places.setdefault(four, len(leaves) + 4 * len(places))

    return Forest(list(map(entry, roots)), [one for four in places for one in four] or [0], leaves)
