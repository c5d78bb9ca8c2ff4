"""All the words of an attractor, at lengths that its periodic points support. Part of the format of messages."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from rtencoder.common.arrays import Ints
from rtencoder.kernels.checks import longest_word
from rtencoder.link.graph import Graph
from rtencoder.partition.model import Partition, spell
from rtencoder.partition.words import codes

# Part of the format. Tuned on the presets.
_PAST = 2  # symbols of a word that lie behind its points: they tell the leaves apart, and the rest place along one
_PASTS = 2, 3  # without a braid, a symbol may have many pieces, and both are tried
_WIDEST = 0.05  # widths, for a cylinder without a braid
_SEEN = 2  # periodic points a word at least, on average, where the words are those that they show
_LONGEST = 14
_POINTS_A_WORD = 8  # fewer periodic points than this, on average, would not show a cylinder's extent


def by_grammar(partition: Partition) -> Graph:
    """All words that are not forbidden."""
    words, length = _unforbidden(partition)
    return _with_members(partition, words, _PAST, length)


def by_example(partition: Partition) -> Iterator[Graph]:
    """At a few lengths, the words that periodic points show, and that place a point even without their last symbol.

    Beside a tear or a focus a word leaves too wide a choice to steer by, and a large grammar is known only in part.
    """
    points, longest = partition.frame.to_unit(partition.orbits.points), max(_PASTS) + 4
    while longest < _LONGEST and _SEEN * len(np.unique(own_words(partition, 0, longest + 1))) <= len(points):
        longest += 1
    for length, past in product(range(longest - 2, longest + 1), _PASTS):
        own = own_words(partition, past, length)
        stem = np.unique(own // partition.alphabet, return_inverse=True)[1]
        low, high = np.full(points.shape, np.inf), np.full(points.shape, -np.inf)
        np.minimum.at(low, stem, points)
        np.maximum.at(high, stem, points)
        yield _with_members(partition, np.unique(own[(high - low)[stem].max(axis=1) <= _WIDEST]), past, length)


def own_words(partition: Partition, past: int, length: int) -> Ints:
    """The code of each periodic point's word."""
    return np.asarray(codes(partition.itineraries(-past, length - past).T, partition.alphabet, length)[0])


def _with_members(partition: Partition, words: Ints, past: int, length: int) -> Graph:
    own = own_words(partition, past, length)
    order = np.argsort(own, kind="stable")
    own = own[order]
    members: list[Ints] = [order[slice(*_cylinder(own, word, partition.alphabet))] for word in words.tolist()]
    return Graph(partition.alphabet, length, past, words, members)


def _unforbidden(partition: Partition) -> tuple[Ints, int]:
    """The words that hold no forbidden word, as long as the periodic points can support, and their length."""
    alphabet, words, length = partition.alphabet, np.zeros(1, dtype=np.int64), 0
    while length < min(_LONGEST, longest_word(alphabet)):
        longer = (words[:, None] * alphabet + np.arange(alphabet)).ravel()
        for word in (word for word in partition.forbidden if len(word) <= length + 1):
            longer = longer[longer % alphabet ** len(word) != int(spell(word), alphabet)]
        if length > _PAST and len(longer) * _POINTS_A_WORD > len(partition.symbols):
            break
        words, length = longer, length + 1
    return words, length


def _cylinder(own: Ints, word: int, alphabet: int) -> Ints:
    """Where, in the sorted codes, stand the points with this word; or, if it has too few, with its longest prefix."""
    unit = 1
    while True:
        span = np.searchsorted(own, [word - word % unit, word - word % unit + unit])
        if span[1] - span[0] >= min(2, len(own)):
            return span
        unit *= alphabet
