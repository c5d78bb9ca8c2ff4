"""Irreducible forbidden words, told apart from words that are merely rare.

An irreducible forbidden word never occurs, though it does occur without its first symbol, and without its last
(Plumecoq and Lefranc II, section VII). No run is long enough to show that a word never occurs, so each suspected word
is sought with runs that are aimed at it.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offline.attractor.survey import LEAST_EFFORT, Attractor, effort
from rtencoder.common.arrays import Bytes, Floats, Ints
from rtencoder.partition.model import Partition, Word
from rtencoder.partition.words import codes, digits
from rtencoder.systems.flow import OVERHEAD, Flow

Reader = Callable[[Floats], Bytes]  # section states (..., size) to symbols (...)

# The cycles between a nudge and the word that it is meant to change. With fewer, a clone is still off the attractor and
# may spell a forbidden word; with more, it forgets the word that it was aimed at.
_MAX_LAG = 20
_MAX_LAG_NATS = 11  # the lag is shorter, if it would stretch a nudge by more than this
# A word is forbidden once this many rounds, with this many clones each, have failed to produce it. With fewer, rare
# words would be called forbidden; with more, fewer words could be tested in the time.
_QUIET_ROUNDS = 3
_CLONES_PER_WORD = 1024

_MAX_ROUNDS = 10
_WORDS_PER_ROUND = 16, 200  # the fewest and the most
_WORK_PER_ROUND = 1.5e8  # in the units of `Flow.cost`: about half a second
# A round may take this many times that work if a template's whole grammar can then be tested, as the paper's can.
_WHOLE_GRAMMAR_FACTOR = 8
_TOTAL_WORK_FACTOR = 24  # after this many times that work, no further round begins. The spiral laser's grammar takes 20

# A word that a short run lacks is forbidden if it was expected this many times, so that chance hides it with odds of
# e⁻¹⁰. A lower count would forbid rare words; a higher one would find hardly any.
_MIN_EXPECTED_COUNT = 10


@dataclass(frozen=True)
class Grammar:
    """The `forbidden` words, and the `rare` ones that free runs missed but aimed runs produced."""

    forbidden: tuple[Word, ...]
    rare: tuple[Word, ...]


def irreducible(seen: Ints, alphabet: int, length: int) -> list[Word]:
    """Return the words that never occur in the codes `seen`, though their longest prefix and suffix both do.

    The words have up to `length` symbols, and the shortest come first.
    """
    words: list[Word] = []
    allowed = np.unique(seen)
    for size in range(length, 0, -1):
        shorter = np.union1d(allowed // alphabet, allowed % alphabet ** (size - 1))
        longer = (shorter[:, None] * alphabet + np.arange(alphabet)).ravel()
        missing = longer[~np.isin(longer, allowed) & np.isin(longer % alphabet ** (size - 1), shorter)]
        words[:0] = map(tuple, digits(missing, alphabet, size).tolist())
        allowed = shorter
    return words


def find_grammar(
    flow: Flow, attractor: Attractor, read: Reader, partition: Partition, length: int, share: float = 1.0
) -> Grammar:
    """Find the irreducible forbidden words of up to `length` symbols. `share` scales the work that is spent.

    A word that no free run shows is put to the test: runs that show all but its last symbol are cloned with
    nudges of every size, which spread them along their leaves, until round after round finds nothing new.
    A word on a periodic orbit is allowed in any case. Of a large grammar only the shortest words can be tested,
    and no other is called forbidden.
    """
    rng, alphabet = np.random.default_rng(0), partition.alphabet
    lag = min(_MAX_LAG, round(_MAX_LAG_NATS / max(attractor.exponent, 1e-9)) + 1)
    cycles = lag + length + 3
    each = round(_CLONES_PER_WORD * max(effort(flow) * share, LEAST_EFFORT))
    affordable = share * _WORK_PER_ROUND / (each * cycles * (flow.cost + OVERHEAD))

    def words_in(runs: Floats) -> tuple[Ints, Floats]:
        """Return the code of each word in the runs, and the state `lag` cycles before that word begins."""
        found = codes(read(runs[lag:]), alphabet, length)
        return found.ravel(), runs[: len(found)].reshape(-1, flow.size)

    seen, starts = words_in(attractor.runs)
    suspected, quiet = irreducible(seen, alphabet, length), 0
    unseen = suspected
    is_whole = partition.template and len(suspected) <= _WHOLE_GRAMMAR_FACTOR * affordable
    most = int(np.clip(affordable * (_WHOLE_GRAMMAR_FACTOR if is_whole else 1), *_WORDS_PER_ROUND))
    tests: Counter[Word] = Counter()
    for done in range(_MAX_ROUNDS):
        work_spent = done > _QUIET_ROUNDS and tests.total() > _TOTAL_WORK_FACTOR * affordable
        if not suspected or quiet == _QUIET_ROUNDS or work_spent:
            break
        tested = suspected[:most]
        tests.update(tested)
        order = np.argsort(seen, kind="stable")
        seen, starts = seen[order], starts[order]
        plenty = np.concatenate([np.zeros(256, dtype=bool), seen[256:] == seen[:-256]])[: len(seen)]
        seen, starts = seen[~plenty], starts[~plenty]
        parents = np.concatenate([_beginning_with(word[:-1], seen, alphabet, length, each, rng) for word in tested])
        nudges = 10 ** rng.uniform(-10, -5, (len(parents), 1)) * rng.standard_normal((len(parents), flow.size))
        clones = starts[parents] + nudges * attractor.frame.scale
        runs = np.concatenate([clones[None], flow.run(clones, cycles)])
        more, their_starts = words_in(runs[:, np.isfinite(runs[-1]).all(axis=1)])
        seen, starts = np.concatenate([more, seen]), np.concatenate([their_starts, starts])
        suspected = irreducible(seen, alphabet, length)
        quiet = quiet + 1 if suspected[:most] == tested else 0
    periodic = codes(partition.itineraries(0, length).T, alphabet, length)[0]
    unrefuted = set(irreducible(np.concatenate([seen, periodic]), alphabet, length))
    unrefuted &= set(suspected)
    forbidden = (word for word in suspected if word in unrefuted and tests[word] >= _QUIET_ROUNDS)
    return Grammar(tuple(forbidden), tuple(word for word in unseen if word not in unrefuted))


def _beginning_with(word: Word, seen: Ints, alphabet: int, length: int, count: int, rng: np.random.Generator) -> Ints:
    """`count` random indices of the sorted codes `seen` that begin with `word`; none if no code does."""
    code = sum(symbol * alphabet ** (length - 1 - place) for place, symbol in enumerate(word))
    first, stop = np.searchsorted(seen, [code, code + alphabet ** (length - len(word))])
    return rng.integers(first, stop, count) if stop > first else np.zeros(0, dtype=np.int64)


def evident_words(symbols: Bytes, alphabet: int, length: int = 8) -> tuple[Word, ...]:
    """Return the words that one short run lacks, although the counts of their subwords predict many occurrences."""

    def count(word: Word) -> int:
        return int((sliding_window_view(symbols, len(word)) == word).all(axis=1).sum()) if word else len(symbols)

    absent = irreducible(codes(symbols, alphabet, length), alphabet, length)
    return tuple(
        word for word in absent if count(word[:-1]) * count(word[1:]) >= _MIN_EXPECTED_COUNT * count(word[1:-1])
    )
