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

# The noise levels that are modelled, in widths. The one that best explains the received points is used.
_NOISE_LEVELS = (0.003, 0.01, 0.02, 0.03, 0.045, 0.07)
_TRIALS = 600  # simulated points for each word and noise level
_MAX_HORIZON = 4  # further predictions are too noisy to help
# The probability that a point's predictions say nothing about its word, and the probability that its symbol does not
# either. If the two were alike, a few noisy predictions would outvote a symbol that lies far from every border.
_BAD_PREDICTION_PROBABILITY = 0.05
_OUTLIER_PROBABILITY = 1e-4
# This many points must follow a symbol before it is final. With fewer, the surviving paths may not have merged; more
# add latency.
_DECISION_DELAY = 96
# The number of points that are made final at once: as a rule, and on a live link.
_BATCH = 512
_EAGER_BATCH = 32
_FORGETTING_FACTOR = 0.9998  # for each point, so that the noise is judged from the last few thousand
# The cost of changing a detector's unflagged symbol, where a flagged one costs 1. With less, sound symbols are changed
# more readily; with more, one unflagged error is repaired by changing many flagged symbols.
_UNFLAGGED_COST = 6
_MISSING = -1  # the observation of a lost point; it indexes the last row of costs, which favours no word


class _Repairer:
    """Takes a stream's results, and returns its symbols a little later, as two rows: repaired, and as received.

    A lost point comes out as 255.
    """

    def __init__(self, graph: Graph) -> None:
        self.changed = 0  # the number of symbols that the repair has changed
        first_symbols = graph.alphabet ** (graph.length - 1) * np.arange(graph.alphabet)
        predecessors = graph.words[:, None] // graph.alphabet + first_symbols
        self._predecessors = graph.find(predecessors) % (len(graph.words) + 1)
        self._word_symbols = digits(graph.words, graph.alphabet, graph.length)[:, graph.past]
        self._observations = np.zeros(0, dtype=np.int64)
        self._raw_symbols = np.zeros(0, dtype=np.uint8)
        self._context = 0  # how many of those have been returned already, and are kept only as context

    def feed(self, result: Result, lost: int = 0, eager: bool = False) -> Bytes:
        """Take in `result`, after `lost` missing points, and return the symbols that are now final."""
        self._observations = np.concatenate([self._observations, np.full(lost, _MISSING), self._observe(result)])
        self._raw_symbols = np.concatenate(
            [self._raw_symbols, np.full(lost, NO_SYMBOL, dtype=np.uint8), result.symbols]
        )
        parts = [np.zeros((2, 0), np.uint8)]
        while len(self._observations) - self._context >= (_EAGER_BATCH if eager else _BATCH) + _DECISION_DELAY:
            parts.append(self._decide(min(len(self._observations) - _DECISION_DELAY, 16 * _BATCH)))
        return np.hstack(parts)

    def flush(self) -> Bytes:
        """Return the remaining symbols, at the end of a stream."""
        symbols = self._decide(len(self._observations))
        self._observations = self._observations[:0]
        self._raw_symbols = self._raw_symbols[:0]
        self._context = 0
        return symbols

    def _observe(self, result: Result) -> Ints:
        """Return each point's observation, which is its row in the table of costs."""
        raise NotImplementedError

    def _likeliest(self, stop: int) -> Bytes:
        """Return the symbols of the most likely path through the points before `stop`."""
        raise NotImplementedError

    def _decide(self, stop: int) -> Bytes:
        """Make the symbols before `stop` final, and return those that have not been returned yet."""
        best = self._likeliest(stop + _DECISION_DELAY)
        new = slice(self._context, stop)
        symbols: Bytes = np.where(self._observations[new] == _MISSING, NO_SYMBOL, best[new]).astype(np.uint8)
        symbols = np.stack([symbols, self._raw_symbols[new]])
        self.changed += int(np.count_nonzero(symbols[0] != symbols[1]))
        self._context = min(stop, _DECISION_DELAY)
        self._observations = self._observations[stop - self._context :]
        self._raw_symbols = self._raw_symbols[stop - self._context :]
        return symbols


class Repairer(_Repairer):
    """The repairer for points that were measured independently, so that their predictions are further evidence."""

    def __init__(self, partition: Partition, graph: Graph, horizon: int) -> None:
        super().__init__(graph)
        self._horizon = min(horizon, _MAX_HORIZON, partition.horizon)
        self._signatures, probabilities = _simulate(partition, graph, self._horizon)
        marginals = probabilities.mean(axis=2, keepdims=True) + 1e-6
        self._log_marginals = np.log(marginals[..., 0])
        # A point's class is its symbol and flags, without its predictions.
        self._classes, class_of_signature = np.unique(self._signatures >> 8 * self._horizon, return_inverse=True)
        by_class = np.stack(
            [probabilities[:, class_of_signature == one].sum(axis=1) for one in range(len(self._classes))], axis=1
        )
        by_class = _likelihood_ratios(by_class)
        by_signature = _likelihood_ratios(probabilities)
        bad = _BAD_PREDICTION_PROBABILITY
        ratios = (1 - bad) * by_signature + bad * by_class[:, class_of_signature]
        # The table has a row for each signature, then one for each class, and one that favours no word.
        costs = -np.log(np.concatenate([ratios, by_class], axis=1) + _OUTLIER_PROBABILITY)
        self._costs = np.pad(costs, ((0, 0), (0, 1), (0, 0))).astype(np.float32)
        self._log_evidence = np.zeros(len(_NOISE_LEVELS))

    def _observe(self, result: Result) -> Ints:
        signatures = _signature(result, self._horizon)
        index = _indices_in(self._signatures, signatures)
        of_class = _indices_in(self._classes, signatures >> 8 * self._horizon)
        new_evidence = self._log_marginals[:, index[index >= 0]].sum(axis=1)
        self._log_evidence = self._log_evidence * _FORGETTING_FACTOR ** len(signatures) + new_evidence
        unknown = np.where(of_class >= 0, len(self._signatures) + of_class, self._costs.shape[1] - 1)
        return np.where(index >= 0, index, unknown)

    def _likeliest(self, stop: int) -> Bytes:
        costs = self._costs[self._log_evidence.argmax()]
        return np.asarray(self._word_symbols[viterbi(costs, self._predecessors, self._observations[:stop])])


class SequenceRepairer(_Repairer):
    """The repairer for a detector's points, whose predictions hold nothing new.

    It finds the allowed sequence that changes the fewest symbols, with unflagged ones counting for more.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self._graph = graph
        differs = np.arange(graph.alphabet)[:, None] != self._word_symbols
        self._costs = np.vstack([_UNFLAGGED_COST * differs, differs, 0 * differs[:1]]).astype(np.float32)

    def _observe(self, result: Result) -> Ints:
        rows = result.symbols + self._graph.alphabet * (result.flags & UNCERTAIN).astype(np.int64)
        return np.where(result.symbols == NO_SYMBOL, _MISSING, rows)

    def _likeliest(self, stop: int) -> Bytes:
        graph = self._graph
        raw = self._raw_symbols[:stop]
        whole = len(raw) > graph.length and raw.max() < graph.alphabet
        if whole and graph.find(codes(raw, graph.alphabet, graph.length)).min() >= 0:
            return raw
        return np.asarray(self._word_symbols[viterbi(self._costs, self._predecessors, self._observations[:stop])])


def warm_up() -> None:
    """Load the kernel in advance, so that a live link does not stall at its first repair."""
    viterbi(np.zeros((1, 1), np.float32), np.zeros((1, 1), np.int64), np.zeros(1, np.int64))


def _likelihood_ratios(probabilities: Floats) -> Floats:
    """Divide probabilities [noise, row, word] by their mean over the words. A row that was never seen gives 1."""
    return np.asarray((probabilities + 1e-9) / (probabilities.mean(axis=2, keepdims=True) + 1e-9))


def _indices_in(known: Ints, values: Ints) -> Ints:
    """Return the index of each of `values` among the sorted `known` ones, or -1."""
    index = np.minimum(np.searchsorted(known, values), len(known) - 1)
    return np.where(known[index] == values, index, -1)


def _signature(result: Result, horizon: int) -> Ints:
    """Return each point's signature: its symbol, flags and `horizon` predictions, packed into one integer."""
    signatures = result.symbols.astype(np.int64) << 2 | result.flags & (UNCERTAIN | OFF_ATTRACTOR)
    for column in result.ahead.T[:horizon]:
        signatures = signatures << 8 | column
    return signatures


def _simulate(partition: Partition, graph: Graph, horizon: int) -> tuple[Ints, Floats]:
    """Return the signatures that noisy copies of periodic points give, and their probabilities.

    The probabilities are indexed [noise level, signature, word].
    """
    rng = np.random.default_rng(0)
    encoder = Encoder(partition, horizon)
    words = np.repeat(np.arange(len(graph.words)), _TRIALS)
    points = partition.orbits.points[np.concatenate([rng.choice(members, _TRIALS) for members in graph.members])]
    unit_noise = rng.standard_normal(points.shape)
    observations = [
        np.unique(
            _signature(encoder.encode(points + noise * partition.frame.width * unit_noise), horizon),
            return_inverse=True,
        )
        for noise in _NOISE_LEVELS
    ]
    signatures = np.unique(np.concatenate([own for own, _ in observations]))
    probabilities = np.zeros((len(_NOISE_LEVELS), len(signatures), len(graph.words)), dtype=np.float32)
    for table, (own, index) in zip(probabilities, observations, strict=True):
        np.add.at(table, (np.searchsorted(signatures, own)[index], words), 1 / _TRIALS)
    return signatures, probabilities


@compiled
def viterbi(costs: Floats, predecessors: Ints, observations: Ints) -> Ints:
    """Return the path of words that minimises Σ costs[observations[k], word].

    `predecessors[word]` lists the words that lead to it, padded with the number of words.
    """
    words = len(predecessors)
    total = np.zeros(words + 1, dtype=np.float32)
    best = np.zeros(words + 1, dtype=np.float32)
    total[words] = best[words] = np.inf
    choice = np.empty((len(observations), words), dtype=np.uint8)
    for k in range(len(observations)):
        cost = costs[observations[k]]
        for word in range(words):
            least = total[np.uint32(predecessors[word, 0])]
            pick = 0
            for option in range(1, predecessors.shape[1]):
                other = total[np.uint32(predecessors[word, option])]
                pick = option if other < least else pick
                least = other if other < least else least
            best[word] = least + cost[word]
            choice[k, word] = pick
        total, best = best, total
    path = np.empty(len(observations), dtype=np.int64)
    word = int(total.argmin())
    for k in range(len(observations) - 1, -1, -1):
        path[k] = word
        word = predecessors[word, choice[k, word]]
    return path
