"""A graph of words, whose paths are the sequences that a message may use.

Its capacity, in bits a cycle, is log₂ of the factor by which the number of paths grows with each symbol.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from rtencoder.common.arrays import Ints
from rtencoder.partition.words import digits

_COUNTED_LENGTH = 120  # the length of the paths whose number measures capacity; part of the format


@dataclass(frozen=True, eq=False)
class Graph:
    """The allowed words of one length. A path is a sequence in which every such word is allowed.

    A word stands for the cylinder of points that have its first `past` symbols behind them.
    """

    alphabet: int
    length: int
    past: int
    words: Ints  # sorted codes
    members: list[Ints]  # the periodic points that show where each word's cylinder is

    def find(self, numbers: Ints) -> Ints:
        """Return the index of each of these codes among the words, or -1."""
        return find_codes(self.words, numbers)

    @cached_property
    def successors(self) -> Ints:
        """[word, symbol]: the word that the symbol leads to, or -1."""
        return _successor_table(self.words, self.alphabet, self.length)

    @cached_property
    def spelled(self) -> list[list[int]]:
        """The symbols of each word."""
        return list(digits(self.words, self.alphabet, self.length).tolist())

    @cached_property
    def long_path_counts(self) -> tuple[int, int]:
        """The number of paths of _COUNTED_LENGTH symbols, and the number of half that length."""
        paths = np.ones(len(self.words), dtype=object)
        totals = []
        for _ in range(_COUNTED_LENGTH):
            paths = np.append(paths, 0)[self.successors].sum(axis=1)
            totals.append(int(paths.sum()))
        return totals[-1], totals[_COUNTED_LENGTH // 2 - 1]

    @property
    def capacity(self) -> float:
        """The capacity, in bits a cycle."""
        longer, shorter = self.long_path_counts
        return float(np.log2(longer / shorter)) / (_COUNTED_LENGTH // 2) if longer else 0.0


def find_codes(words: Ints, numbers: Ints) -> Ints:
    """Return the index of each of `numbers` among the sorted `words`, or -1."""
    place = np.searchsorted(words, numbers)
    return np.where(np.append(words, -1)[place] == numbers, place, -1)


def _successor_table(words: Ints, alphabet: int, length: int) -> Ints:
    return find_codes(words, words[:, None] % alphabet ** (length - 1) * alphabet + np.arange(alphabet))


def largest_strong_component(words: Ints, alphabet: int, length: int) -> Ints:
    """Return the largest strongly connected set of `words`, in which each word leads to every other."""
    if not len(words):
        return words
    successors = _successor_table(words, alphabet, length)
    source, symbol = np.nonzero(successors >= 0)
    adjacency = csr_array((np.ones(len(source)), (source, successors[source, symbol])), shape=(len(words),) * 2)
    component = connected_components(adjacency, connection="strong")[1]
    return np.asarray(words[component == component[np.bincount(component)[component].argmax()]])
