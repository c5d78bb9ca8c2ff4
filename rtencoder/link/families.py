"""All the words of an attractor, at lengths that its periodic points support. Part of the format of messages."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from rtencoder.common.arrays import Ints
from rtencoder.kernels.checks import longest_word
from rtencoder.link.graph import Graph
from rtencoder.partition.model import Partition, spell
from rtencoder.partition.words import codes

# All these numbers are part of the format.
# The first symbols of a word are its points' past. They tell the leaves apart, and the rest place a point along one.
_PAST = 2
_PASTS = 2, 3  # without a braid, a symbol may have many pieces, and both are tried
_MAX_CYLINDER_WIDTH = 0.05  # in widths, without a braid
_MAX_WORD_LENGTH = 14
# Words are no longer than leaves this many periodic points for each, on average.
_POINTS_PER_OBSERVED_WORD = 2  # if the words are those that the points show
_POINTS_PER_WORD = 8  # if they come from the grammar; fewer would not show a cylinder's extent


def words_from_grammar(partition: Partition) -> Graph:
    """Return the graph of all words that contain no forbidden word."""
    words, length = _admissible_words(partition)
    return _graph_of(partition, words, _PAST, length)


def words_from_orbits(partition: Partition) -> Iterator[Graph]:
    """Yield graphs of the words that periodic points show, for a few lengths of word and of past.

    A word is kept only if its cylinder is narrow even without its last symbol. Beside a tear or a focus, a word leaves
    too wide a choice to steer by; and a large grammar is known only in part.
    """
    points = partition.frame.to_unit(partition.orbits.points)
    longest = max(_PASTS) + 4
    while longest < _MAX_WORD_LENGTH and _POINTS_PER_OBSERVED_WORD * len(
        np.unique(periodic_point_words(partition, 0, longest + 1))
    ) <= len(points):
        longest += 1
    for length, past in product(range(longest - 2, longest + 1), _PASTS):
        point_words = periodic_point_words(partition, past, length)
        prefix = np.unique(point_words // partition.alphabet, return_inverse=True)[1]
        low = np.full(points.shape, np.inf)
        high = np.full(points.shape, -np.inf)
        np.minimum.at(low, prefix, points)
        np.maximum.at(high, prefix, points)
        yield _graph_of(
            partition, np.unique(point_words[(high - low)[prefix].max(axis=1) <= _MAX_CYLINDER_WIDTH]), past, length
        )


def periodic_point_words(partition: Partition, past: int, length: int) -> Ints:
    """Return the code of each periodic point's word of `length` symbols, the first `past` of which precede it."""
    return np.asarray(codes(partition.itineraries(-past, length - past).T, partition.alphabet, length)[0])


def _graph_of(partition: Partition, words: Ints, past: int, length: int) -> Graph:
    """Return the graph of `words`, with the periodic points in each word's cylinder."""
    point_words = periodic_point_words(partition, past, length)
    order = np.argsort(point_words, kind="stable")
    point_words = point_words[order]
    members: list[Ints] = [
        order[slice(*_cylinder_range(point_words, word, partition.alphabet))] for word in words.tolist()
    ]
    return Graph(partition.alphabet, length, past, words, members)


def _admissible_words(partition: Partition) -> tuple[Ints, int]:
    """Return the longest admissible words that the periodic points can support, and their length."""
    alphabet = partition.alphabet
    words = np.zeros(1, dtype=np.int64)
    length = 0
    while length < min(_MAX_WORD_LENGTH, longest_word(alphabet)):
        longer = (words[:, None] * alphabet + np.arange(alphabet)).ravel()
        for word in (word for word in partition.forbidden if len(word) <= length + 1):
            longer = longer[longer % alphabet ** len(word) != int(spell(word), alphabet)]
        if length > _PAST and len(longer) * _POINTS_PER_WORD > len(partition.symbols):
            break
        words = longer
        length = length + 1
    return words, length


def _cylinder_range(point_words: Ints, word: int, alphabet: int) -> Ints:
    """Return the range of the sorted `point_words` that equal `word`.

    If there are too few, return the range that shares the longest prefix of `word` for which there are enough.
    """
    unit = 1
    while True:
        span = np.searchsorted(point_words, [word - word % unit, word - word % unit + unit])
        if span[1] - span[0] >= min(2, len(point_words)):
            return span
        unit *= alphabet
