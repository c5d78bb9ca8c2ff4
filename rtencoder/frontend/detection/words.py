"""The detector's states: words of varying length, the longer where a cycle's waveform varies more.

They are the leaves of a tree. If a word is split, so is that word without its first symbol. Then a leaf and the
symbol before it fix the leaf before it, so each has at most one predecessor a symbol.
"""

import heapq
from itertools import pairwise

import numpy as np

from rtencoder.common.arrays import Bytes, Floats, Ints

# Tuned on the presets' signals.
_LONGEST = 28  # symbols
_FEWEST = 48  # occurrences of a word that is split; with fewer, a likely ending might never have been seen
_UNSEEN = 0.01  # how often a step is taken to have occurred that the words allow, but the run never made

Span = tuple[int, int]  # of the sorted places


def choose_words(symbols: Bytes, features: Floats, shortest: int, count: int) -> tuple[list[bytes], Ints]:
    """About `count` words; and for each place of a run that a whole word follows, which of them starts there.

    The word whose places' `features` scatter most is split first.
    """
    places = len(symbols) - _LONGEST
    order = np.lexsort([symbols[depth : depth + places] for depth in range(_LONGEST - 1, -1, -1)])
    rows = features[order]
    sums, squares = np.cumsum(rows, axis=0), np.cumsum((rows**2).sum(axis=1))
    leaves: dict[bytes, Span] = {b"": (0, places)}
    queue: list[tuple[float, bytes]] = [(-np.inf, b"")]
    inner: set[bytes] = set()

    def scatter(first: int, stop: int) -> float:
        total = sums[stop - 1] - sums[first] + rows[first]
        return float(squares[stop - 1] - squares[first] + rows[first] @ rows[first] - total @ total / (stop - first))

    def split(word: bytes) -> None:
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
            elif high - low >= _FEWEST and len(child) < _LONGEST:
                heapq.heappush(queue, (-scatter(*leaves[child]), child))

    while queue and (len(leaves) < count or queue[0][0] == -np.inf):
        split(heapq.heappop(queue)[1])
    chosen = np.empty(places, dtype=np.int64)
    for number, (first, stop) in enumerate(leaves.values()):
        chosen[order[first:stop]] = number
    return list(leaves), chosen


def transitions(words: list[bytes], run: Ints) -> tuple[Ints, Floats]:
    """[option, word]: each word's predecessors, and -ln of the chance that it follows them, or infinity."""
    count, numbers = len(words), {word: number for number, word in enumerate(words)}
    seen = np.bincount(run[1:] * count + run[:-1], minlength=count**2).reshape(count, count).astype(float)
    letters = {word[:1] for word in words}
    for number, word in enumerate(words):
        for longer in (letter + word for letter in letters):
            for earlier in (numbers[longer[:n]] for n in range(1, len(longer) + 1) if longer[:n] in numbers):
                seen[number, earlier] += _UNSEEN
    before = np.argsort(-seen, axis=1, kind="stable")[:, : (seen > 0).sum(axis=1).max()].T
    with np.errstate(divide="ignore"):
        return before, np.log(np.bincount(run, minlength=count)[before] / seen[np.arange(count), before])
