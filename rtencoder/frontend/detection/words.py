"""The detector's states: words of varying length, which are longer where a cycle's waveform varies more.

The words are the leaves of a tree. If a word is split, then so is that word without its first symbol. A leaf and the
symbol before it then determine the previous leaf, so each leaf has at most one predecessor for each symbol.
"""

import heapq
from itertools import pairwise

import numpy as np

from rtencoder.common.arrays import Bytes, Floats, Ints

_MAX_LENGTH = 28  # symbols
# A word is split only if it occurs this often. With fewer occurrences, a likely ending might never have been seen; with
# more, rare cylinders would stay large.
_MIN_OCCURRENCES = 48
_PSEUDOCOUNT = 0.01  # added to the count of each transition that the words allow, so that an unseen one stays possible

Span = tuple[int, int]  # a range of the run's positions, once they are sorted by the symbols that follow them


def choose_words(symbols: Bytes, features: Floats, shortest: int, count: int) -> tuple[list[bytes], Ints]:
    """Choose about `count` words, of at least `shortest` symbols, that cover a run of `symbols`.

    The word whose `features` scatter most is split first. Returns the words, and the number of the word that starts at
    each position of the run. The last positions, which a longest word would overrun, are left out.
    """
    positions = len(symbols) - _MAX_LENGTH
    order = np.lexsort([symbols[depth : depth + positions] for depth in range(_MAX_LENGTH - 1, -1, -1)])
    rows = features[order]
    sums, squares = np.cumsum(rows, axis=0), np.cumsum((rows**2).sum(axis=1))
    leaves: dict[bytes, Span] = {b"": (0, positions)}
    queue: list[tuple[float, bytes]] = [(-np.inf, b"")]
    inner: set[bytes] = set()

    def scatter(first: int, stop: int) -> float:
        """Return the sum of the squared distances of a span's features from their mean."""
        total = sums[stop - 1] - sums[first] + rows[first]
        return float(squares[stop - 1] - squares[first] + rows[first] @ rows[first] - total @ total / (stop - first))

    def split(word: bytes) -> None:
        """Replace a leaf by its extensions by one symbol, after splitting its prefix and its suffix."""
        if word in inner:
            return
        if word:
            split(word[:-1])
            split(word[1:])
        inner.add(word)
        if word not in leaves:  # it was seen only at the run's very end
            return
        first, stop = leaves.pop(word)
        following = symbols[order[first:stop] + len(word)]
        for low, high in pairwise([0, *(1 + np.flatnonzero(np.diff(following))).tolist(), stop - first]):
            child = word + bytes([following[low]])
            leaves[child] = first + low, first + high
            if len(child) < shortest:
                heapq.heappush(queue, (-np.inf, child))
            elif high - low >= _MIN_OCCURRENCES and len(child) < _MAX_LENGTH:
                heapq.heappush(queue, (-scatter(*leaves[child]), child))

    while queue and (len(leaves) < count or queue[0][0] == -np.inf):
        split(heapq.heappop(queue)[1])
    chosen = np.empty(positions, dtype=np.int64)
    for number, (first, stop) in enumerate(leaves.values()):
        chosen[order[first:stop]] = number
    return list(leaves), chosen


def transitions(words: list[bytes], run: Ints) -> tuple[Ints, Floats]:
    """Return each word's predecessors, and −ln of the probability that the word follows each of them.

    Both arrays are indexed [option, word]. An option that a word does not have costs infinity. `run` is the sequence of
    the words' numbers in training.
    """
    count, numbers = len(words), {word: number for number, word in enumerate(words)}
    seen = np.bincount(run[1:] * count + run[:-1], minlength=count**2).reshape(count, count).astype(float)
    letters = {word[:1] for word in words}
    for number, word in enumerate(words):
        for longer in (letter + word for letter in letters):
            for earlier in (numbers[longer[:n]] for n in range(1, len(longer) + 1) if longer[:n] in numbers):
                seen[number, earlier] += _PSEUDOCOUNT
    before = np.argsort(-seen, axis=1, kind="stable")[:, : (seen > 0).sum(axis=1).max()].T
    with np.errstate(divide="ignore"):
        return before, np.log(np.bincount(run, minlength=count)[before] / seen[np.arange(count), before])
