"""Early error recovery: the most likely allowed sequence, given symbols, flags and predictions.

A point's predictions are further readings of the symbols after it, each through noise of its own. A hidden
Markov model on the graph's words weighs them all, and Viterbi's algorithm picks the path.
"""

import numpy as np

from rtencoder.common.arrays import Bytes, Floats, Ints
from rtencoder.jit import compiled
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import NO_SYMBOL, OFF_ATTRACTOR, UNCERTAIN
from rtencoder.kernels.values import Result
from rtencoder.link.graph import Graph
from rtencoder.partition.model import Partition
from rtencoder.partition.words import codes, digits

# Tuned on the laser's link. Noises are in widths.
_NOISES = (0.003, 0.01, 0.02, 0.03, 0.045, 0.07)  # the model that best explains what arrives is used
_TRIALS = 600  # for each word and noise
_HORIZON = 4  # further predictions are too noisy to help
# The chance that a point's predictions say nothing about its word; and that its symbol does not either. Were the two
# alike, a few noisy predictions would outvote a symbol that lies far from every border.
_MISLEADING, _OUTLIERS = 0.05, 1e-4
_DELAY = 96  # points that must follow before a symbol is final
_STRIDE, _EAGER_STRIDE = 512, 32  # points that are made final at once, as a rule and on a live link
_FORGETTING = 0.9998  # for each point, so that the noise is judged from the last few thousand
_TRUSTED = 6  # what it costs to change a detector's unflagged symbol, in flagged ones
_MISSING = -1


class _Repairer:
    """Takes a stream's results, and gives its symbols a little later, as two rows: repaired, and plain.

    A lost point comes out as 255.
    """

    def __init__(self, graph: Graph) -> None:
        self.changed = 0  # symbols that differ from the plain reading
        before = graph.words[:, None] // graph.alphabet + graph.alphabet ** (graph.length - 1) * np.arange(
            graph.alphabet
        )
        self._before = graph.find(before) % (len(graph.words) + 1)
        self._symbol = digits(graph.words, graph.alphabet, graph.length)[:, graph.past]
        self._seen, self._plain = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.uint8)
        self._given = 0  # how many of those are only kept as context

    def feed(self, result: Result, lost: int = 0, eager: bool = False) -> Bytes:
        """Take in `result`, after `lost` missing points, and return the symbols that are now final."""
        self._seen = np.concatenate([self._seen, np.full(lost, _MISSING), self._observe(result)])
        self._plain = np.concatenate([self._plain, np.full(lost, NO_SYMBOL, dtype=np.uint8), result.symbols])
        parts = [np.zeros((2, 0), np.uint8)]
        while len(self._seen) - self._given >= (_EAGER_STRIDE if eager else _STRIDE) + _DELAY:
            parts.append(self._decide(min(len(self._seen) - _DELAY, 16 * _STRIDE)))
        return np.hstack(parts)

    def flush(self) -> Bytes:
        """The remaining symbols, at the end of a stream."""
        symbols = self._decide(len(self._seen))
        self._seen, self._plain, self._given = self._seen[:0], self._plain[:0], 0
        return symbols

    def _observe(self, result: Result) -> Ints:
        """For each point, its row in the table of costs."""
        raise NotImplementedError

    def _likeliest(self, stop: int) -> Bytes:
        """The symbols of the best path through the points before `stop`."""
        raise NotImplementedError

    def _decide(self, stop: int) -> Bytes:
        best, new = self._likeliest(stop + _DELAY), slice(self._given, stop)
        symbols: Bytes = np.where(self._seen[new] == _MISSING, NO_SYMBOL, best[new]).astype(np.uint8)
        symbols = np.stack([symbols, self._plain[new]])
        self.changed += int(np.count_nonzero(symbols[0] != symbols[1]))
        self._given = min(stop, _DELAY)
        self._seen, self._plain = self._seen[stop - self._given :], self._plain[stop - self._given :]
        return symbols


class Repairer(_Repairer):
    """For points that were each measured alone."""

    def __init__(self, partition: Partition, graph: Graph, horizon: int) -> None:
        super().__init__(graph)
        self._horizon = min(horizon, _HORIZON, partition.horizon)
        self._kinds, chances = _simulate(partition, graph, self._horizon)
        overall = chances.mean(axis=2, keepdims=True) + 1e-6
        self._overall = np.log(overall[..., 0])
        # A point's class is its symbol and flags, without its predictions.
        self._classes, of_kind = np.unique(self._kinds >> 8 * self._horizon, return_inverse=True)
        by_class = np.stack([chances[:, of_kind == one].sum(axis=1) for one in range(len(self._classes))], axis=1)
        by_class = _odds(by_class)
        odds = (1 - _MISLEADING) * _odds(chances) + _MISLEADING * by_class[:, of_kind]
        # After those of the kinds come the rows of the classes, and one for a point that favours no word.
        costs = -np.log(np.concatenate([odds, by_class], axis=1) + _OUTLIERS)
        self._costs = np.pad(costs, ((0, 0), (0, 1), (0, 0))).astype(np.float32)
        self._evidence = np.zeros(len(_NOISES))

    def _observe(self, result: Result) -> Ints:
        kinds = _kind(result, self._horizon)
        index, of_class = _places(self._kinds, kinds), _places(self._classes, kinds >> 8 * self._horizon)
        self._evidence = self._evidence * _FORGETTING ** len(kinds) + self._overall[:, index[index >= 0]].sum(axis=1)
        unknown = np.where(of_class >= 0, len(self._kinds) + of_class, self._costs.shape[1] - 1)
        return np.where(index >= 0, index, unknown)

    def _likeliest(self, stop: int) -> Bytes:
        return np.asarray(self._symbol[viterbi(self._costs[self._evidence.argmax()], self._before, self._seen[:stop])])


class SequenceRepairer(_Repairer):
    """For a detector's points, whose predictions hold nothing new. It changes as few unflagged symbols as it can."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self._graph = graph
        differs = np.arange(graph.alphabet)[:, None] != self._symbol
        self._costs = np.vstack([_TRUSTED * differs, differs, 0 * differs[:1]]).astype(np.float32)

    def _observe(self, result: Result) -> Ints:
        rows = result.symbols + self._graph.alphabet * (result.flags & UNCERTAIN).astype(np.int64)
        return np.where(result.symbols == NO_SYMBOL, _MISSING, rows)

    def _likeliest(self, stop: int) -> Bytes:
        graph, plain = self._graph, self._plain[:stop]
        whole = len(plain) > graph.length and plain.max() < graph.alphabet
        if whole and graph.find(codes(plain, graph.alphabet, graph.length)).min() >= 0:
            return plain
        return np.asarray(self._symbol[viterbi(self._costs, self._before, self._seen[:stop])])


def warm_up() -> None:
    """Load the kernel now, or a live link would stall at its first repair."""
    viterbi(np.zeros((1, 1), np.float32), np.zeros((1, 1), np.int64), np.zeros(1, np.int64))


def _odds(chances: Floats) -> Floats:
    """By which each row of [noise, row, word] favours each word. One that was never seen favours none."""
    return np.asarray((chances + 1e-9) / (chances.mean(axis=2, keepdims=True) + 1e-9))


def _places(known: Ints, values: Ints) -> Ints:
    """Of each value among the sorted `known` ones, or -1."""
    index = np.minimum(np.searchsorted(known, values), len(known) - 1)
    return np.where(known[index] == values, index, -1)


def _kind(result: Result, horizon: int) -> Ints:
    """All that the server says of a point, as one number."""
    kinds = result.symbols.astype(np.int64) << 2 | result.flags & (UNCERTAIN | OFF_ATTRACTOR)
    for column in result.ahead.T[:horizon]:
        kinds = kinds << 8 | column
    return kinds


def _simulate(partition: Partition, graph: Graph, horizon: int) -> tuple[Ints, Floats]:
    """The kinds of result, and their chances [noise, kind, word], from noisy copies of periodic points."""
    rng, encoder = np.random.default_rng(0), Encoder(partition, horizon)
    words = np.repeat(np.arange(len(graph.words)), _TRIALS)
    points = partition.orbits.points[np.concatenate([rng.choice(members, _TRIALS) for members in graph.members])]
    blur = rng.standard_normal(points.shape)
    seen = [
        np.unique(_kind(encoder.encode(points + noise * partition.frame.width * blur), horizon), return_inverse=True)
        for noise in _NOISES
    ]
    kinds = np.unique(np.concatenate([own for own, _ in seen]))
    chances = np.zeros((len(_NOISES), len(kinds), len(graph.words)), dtype=np.float32)
    for table, (own, index) in zip(chances, seen, strict=True):
        np.add.at(table, (np.searchsorted(kinds, own)[index], words), 1 / _TRIALS)
    return kinds, chances


@compiled
def viterbi(costs: Floats, before: Ints, seen: Ints) -> Ints:
    """The path of least total costs[seen[k], word]. `before[word]` lists its predecessors, padded with len(before)."""
    words = len(before)
    total, best = np.zeros(words + 1, dtype=np.float32), np.zeros(words + 1, dtype=np.float32)
    total[words] = best[words] = np.inf
    choice = np.empty((len(seen), words), dtype=np.uint8)
    for k in range(len(seen)):
        cost = costs[seen[k]]
        for word in range(words):
            least, pick = total[np.uint32(before[word, 0])], 0
            for option in range(1, before.shape[1]):
                other = total[np.uint32(before[word, option])]
                pick = option if other < least else pick
                least = other if other < least else least
            best[word], choice[k, word] = least + cost[word], pick
        total, best = best, total
    path, word = np.empty(len(seen), dtype=np.int64), int(total.argmin())
    for k in range(len(seen) - 1, -1, -1):
        path[k], word = word, before[word, choice[k, word]]
    return path
