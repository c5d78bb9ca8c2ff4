"""The sequences that keep the oscillator a chosen gap away from the border.

Both ends derive them from the partition file alone, by exact arithmetic, and so agree on any machine. They
are part of the format of messages: a change here would break the link between releases.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from rtencoder.arrays import Bools, Floats, Ints
from rtencoder.errors import RtencoderError
from rtencoder.kernels.checks import longest_word
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.partition.model import Partition, spell
from rtencoder.partition.words import codes, digits

_PAST = 2  # symbols of a word that lie behind its points: they tell the leaves apart, and the rest place along one
_PASTS = 2, 3  # without a braid, a symbol may have many pieces, and both are tried
_WIDEST = 0.05  # widths, for a cylinder without a braid
_SEEN = 2  # periodic points a word at least, on average, where the words are those that they show
_LONGEST = 14
_POINTS_A_WORD = 8  # fewer periodic points than this, on average, would not show a cylinder's extent
_SAME_PLACE = 0.02  # widths
_LEAST_CAPACITY = 0.05  # bits a cycle; with less, a block would be a thousand cycles long
_COUNTED = 120  # the length of the paths whose number measures capacity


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
        """The index of each of these codes, or -1."""
        return _find(self.words, numbers)

    @cached_property
    def following(self) -> Ints:
        """[word, symbol]: the word that the symbol leads to, or -1."""
        return _following(self.words, self.alphabet, self.length)

    @cached_property
    def spelled(self) -> list[list[int]]:
        """The symbols of each word."""
        return list(digits(self.words, self.alphabet, self.length).tolist())

    @cached_property
    def growth(self) -> tuple[int, int]:
        """The number of long paths, and of those half as long."""
        paths, totals = np.ones(len(self.words), dtype=object), []
        for _ in range(_COUNTED):
            paths = np.append(paths, 0)[self.following].sum(axis=1)
            totals.append(int(paths.sum()))
        return totals[-1], totals[_COUNTED // 2 - 1]

    @property
    def capacity(self) -> float:
        """Bits a cycle."""
        longer, shorter = self.growth
        return float(np.log2(longer / shorter)) / (_COUNTED // 2) if longer else 0.0


def make_graph(partition: Partition, gap: float = GAP, guard: float = GUARD) -> Graph:
    """The graph whose cylinders stay `gap` widths from the border, and clear of the uncertain region.

    Across a fold, twin cylinders have the same past and future, and differ in one symbol. If noise takes one for
    the other, no grammar can tell. So of twins that lie within about `guard` of the border, only one is allowed.
    """
    if not (0 <= gap < np.inf and 0 <= guard < np.inf):
        raise RtencoderError(f"the gap and the guard must be 0 or more, not {gap} and {guard}")
    room = clearance(partition)
    if partition.has_braid:
        inside, families = room <= max(gap, partition.resolution), [_by_grammar(partition)]
    else:  # the resolution is that of the rarest leaf, and would leave no room between so many borders
        inside, families = (room <= gap) | _in_circles(partition), list(_by_example(partition))
    nearness = guard / np.maximum(room, 1e-100)
    choices = (_kept_clear(partition, family, inside, nearness) for family in families)
    graphs = [max(pair, key=lambda graph: graph.growth) for pair in choices]
    # Shorter words have more points to show their extent, which is worth a tenth of the capacity.
    most = max(graph.growth[0] for graph in graphs)
    best = next(graph for graph in graphs if graph.growth[0] ** 10 >= most**9)
    if best.capacity < _LEAST_CAPACITY:
        advice = "narrow the gap" if gap > partition.resolution else "it needs a finer resolution, or stronger chaos"
        whole = max(family.capacity for family in families)
        raise RtencoderError(
            f"too few sequences stay clear of the border to carry a message: the attractor has {whole:.2f} bits "
            f"a cycle, and a gap of {max(gap, partition.resolution):.2g} leaves {best.capacity:.2f}; {advice}"
        )
    return best


def _kept_clear(partition: Partition, whole: Graph, inside: Bools, nearness: Floats) -> Iterator[Graph]:
    """What is left of a graph without the cylinders that reach `inside`, and without the lower or the upper twins."""
    alphabet, length, past, words = whole.alphabet, whole.length, whole.past, whole.words
    members = dict(zip(words.tolist(), whole.members, strict=True))
    blocked = _reaches(partition, _own_words(partition, 0, length - past), inside)
    clear = words[np.array([not blocked[points].any() for points in whole.members], dtype=bool)]
    risk = np.array([math.fsum(nearness[members[word]] ** 2) / len(members[word]) for word in clear.tolist()])
    place = alphabet ** (length - 1 - past)
    twin = _find(clear, clear + place)
    lower = np.flatnonzero((clear // place % alphabet < alphabet - 1) & (twin >= 0) & (risk + risk[twin] > 2))
    for dropped in (lower, twin[lower]):
        kept = _core(np.delete(clear, dropped), alphabet, length)
        yield Graph(alphabet, length, past, kept, [members[word] for word in kept.tolist()])


def _by_grammar(partition: Partition) -> Graph:
    """All words that are not forbidden."""
    words, length = _unforbidden(partition)
    return _with_members(partition, words, _PAST, length)


def _by_example(partition: Partition) -> Iterator[Graph]:
    """At a few lengths, the words that periodic points show, and that place a point even without their last symbol.

    Beside a tear or a focus a word leaves too wide a choice to steer by, and a large grammar is known only in part.
    """
    points, longest = partition.frame.to_unit(partition.orbits.points), max(_PASTS) + 4
    while longest < _LONGEST and _SEEN * len(np.unique(_own_words(partition, 0, longest + 1))) <= len(points):
        longest += 1
    for length, past in product(range(longest - 2, longest + 1), _PASTS):
        own = _own_words(partition, past, length)
        stem = np.unique(own // partition.alphabet, return_inverse=True)[1]
        low, high = np.full(points.shape, np.inf), np.full(points.shape, -np.inf)
        np.minimum.at(low, stem, points)
        np.maximum.at(high, stem, points)
        yield _with_members(partition, np.unique(own[(high - low)[stem].max(axis=1) <= _WIDEST]), past, length)


def _own_words(partition: Partition, past: int, length: int) -> Ints:
    return np.asarray(codes(partition.itineraries(-past, length - past).T, partition.alphabet, length)[0])


def _with_members(partition: Partition, words: Ints, past: int, length: int) -> Graph:
    own = _own_words(partition, past, length)
    order = np.argsort(own, kind="stable")
    own = own[order]
    members: list[Ints] = [order[slice(*_cylinder(own, word, partition.alphabet))] for word in words.tolist()]
    return Graph(partition.alphabet, length, past, words, members)


def _in_circles(partition: Partition) -> Bools:
    """The periodic points that lie in the uncertain region."""
    points = partition.frame.to_unit(partition.orbits.points)
    inside = np.zeros(len(points), dtype=bool)
    for circle in partition.shifts[0].circles:
        inside |= ((points - circle[:2]) ** 2).sum(axis=1) <= circle[2] ** 2
    return inside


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


def _reaches(partition: Partition, futures: Ints, inside: Bools) -> Bools:
    """The periodic points that are `inside` the gap, or close to one with the same future.

    Where leaves lie on top of each other, their cylinders coincide, though few may have a point in the gap.
    """
    points, reaches = partition.frame.to_unit(partition.orbits.points), inside.copy()
    for i in np.flatnonzero(inside):
        alike = np.flatnonzero(futures == futures[i])
        reaches[alike] |= ((points[alike] - points[i]) ** 2).sum(axis=1) < _SAME_PLACE**2
    return reaches


def _cylinder(own: Ints, word: int, alphabet: int) -> Ints:
    """Where, in the sorted codes, stand the points with this word; or, if it has too few, with its longest prefix."""
    unit = 1
    while True:
        span = np.searchsorted(own, [word - word % unit, word - word % unit + unit])
        if span[1] - span[0] >= min(2, len(own)):
            return span
        unit *= alphabet


def clearance(partition: Partition) -> Floats:
    """How far each periodic point is from the compact border, at least."""
    points, references = (partition.frame.to_unit(p) for p in (partition.orbits.points, partition.reference_points))
    symbols = partition.reference_symbols
    squares = ((points[:, None] - references) ** 2).sum(axis=2)
    own = squares.argmin(axis=1)
    apart = np.sqrt(((references[own][:, None] - references) ** 2).sum(axis=2))
    others = symbols != symbols[own][:, None]
    beyond = np.divide(
        squares - squares.min(axis=1, keepdims=True), 2 * apart, out=np.full(apart.shape, np.inf), where=others
    )
    return np.asarray(beyond.min(axis=1))


def _find(words: Ints, numbers: Ints) -> Ints:
    place = np.searchsorted(words, numbers)
    return np.where(np.append(words, -1)[place] == numbers, place, -1)


def _following(words: Ints, alphabet: int, length: int) -> Ints:
    return _find(words, words[:, None] % alphabet ** (length - 1) * alphabet + np.arange(alphabet))


def _core(words: Ints, alphabet: int, length: int) -> Ints:
    """The largest set of `words` in which each leads to every other."""
    if not len(words):
        return words
    following = _following(words, alphabet, length)
    source, symbol = np.nonzero(following >= 0)
    links = csr_array((np.ones(len(source)), (source, following[source, symbol])), shape=(len(words),) * 2)
    part = connected_components(links, connection="strong")[1]
    return np.asarray(words[part == part[np.bincount(part)[part].argmax()]])
