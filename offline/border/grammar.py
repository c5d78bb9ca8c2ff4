"""Irreducible forbidden words, told apart from words that are merely rare."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offline.attractor.survey import Attractor, effort
from rtencoder.arrays import Bytes, Floats, Ints
from rtencoder.partition.model import Partition, Word
from rtencoder.partition.words import codes, digits
from rtencoder.systems.flow import OVERHEAD, Flow

Reader = Callable[[Floats], Bytes]  # points (..., 2) to symbols (...)

_LAG = 20  # cycles between a nudge and the word that it is meant to change
_LAG_NATS = 11  # or fewer, if they would stretch it by more than this
_CLONES = 1024  # for each doubtful word, each round
_QUIET_ROUNDS = 3
_ROUNDS = 10
_TESTED = 16, 200  # the fewest and the most words in a round
_WORK = 1.5e8  # of a round, in the units of `Flow.cost`: about half a second
_WHOLE = 8  # times as much work is spent if a template's whole grammar can then be tested, as the paper's can
_IN_ALL = 24  # times as much, after which no further round begins. The spiral laser's grammar takes 20


@dataclass(frozen=True)
class Grammar:
    """The `forbidden` words, and the `rare` ones that free runs missed but aimed runs produced."""

    forbidden: tuple[Word, ...]
    rare: tuple[Word, ...]


def irreducible(seen: Ints, alphabet: int, length: int) -> list[Word]:
    """The words that occur in none of the `seen` codes although both their longest parts do, shortest first."""
    words: list[Word] = []
    allowed = np.unique(seen)
    for size in range(length, 0, -1):
        shorter = np.union1d(allowed // alphabet, allowed % alphabet ** (size - 1))
        longer = (shorter[:, None] * alphabet + np.arange(alphabet)).ravel()
        missing = longer[~np.isin(longer, allowed) & np.isin(longer % alphabet ** (size - 1), shorter)]
        words[:0] = map(tuple, digits(missing, alphabet, size).tolist())
        allowed = shorter
    return words


def find_grammar(flow: Flow, attractor: Attractor, read: Reader, partition: Partition, length: int) -> Grammar:
    """The grammar up to `length`.

    A word that no free run shows is put to the test: runs that show all but its last symbol are cloned with
    nudges of every size, which spread them along their leaves, until round after round finds nothing new.
    A word on a periodic orbit is allowed in any case. Of a large grammar only the shortest words can be tested,
    and no other is called forbidden.
    """
    rng, alphabet = np.random.default_rng(0), partition.alphabet
    lag = min(_LAG, round(_LAG_NATS / max(attractor.exponent, 1e-9)) + 1)
    cycles = lag + length + 3
    each = round(_CLONES * effort(flow))
    affordable = _WORK / (each * cycles * (flow.cost + OVERHEAD))

    def harvest(runs: Floats) -> tuple[Ints, Floats]:
        found = codes(read(runs[lag:]), alphabet, length)
        return found.ravel(), runs[: len(found)].reshape(-1, 2)

    seen, starts = harvest(attractor.runs)
    doubtful, quiet = irreducible(seen, alphabet, length), 0
    unseen = doubtful
    is_whole = partition.template and len(doubtful) <= _WHOLE * affordable
    most = int(np.clip(affordable * (_WHOLE if is_whole else 1), *_TESTED))
    tests: Counter[Word] = Counter()
    for done in range(_ROUNDS):
        if not doubtful or quiet == _QUIET_ROUNDS or (done > _QUIET_ROUNDS and tests.total() > _IN_ALL * affordable):
            break
        tested = doubtful[:most]
        tests.update(tested)
        order = np.argsort(seen, kind="stable")
        seen, starts = seen[order], starts[order]
        plenty = np.concatenate([np.zeros(256, dtype=bool), seen[256:] == seen[:-256]])[: len(seen)]
        seen, starts = seen[~plenty], starts[~plenty]
        parents = np.concatenate([_beginning_with(word[:-1], seen, alphabet, length, each, rng) for word in tested])
        nudges = 10 ** rng.uniform(-10, -5, (len(parents), 1)) * rng.standard_normal((len(parents), 2))
        clones = starts[parents] + nudges * attractor.frame.width
        runs = np.concatenate([clones[None], flow.run(clones, cycles)])
        more, their_starts = harvest(runs[:, np.isfinite(runs[-1]).all(axis=1)])
        seen, starts = np.concatenate([more, seen]), np.concatenate([their_starts, starts])
        doubtful = irreducible(seen, alphabet, length)
        quiet = quiet + 1 if doubtful[:most] == tested else 0
    periodic = codes(partition.itineraries(0, length).T, alphabet, length)[0]
    unrefuted = set(irreducible(np.concatenate([seen, periodic]), alphabet, length))
    unrefuted &= set(doubtful)
    forbidden = (word for word in doubtful if word in unrefuted and tests[word] >= _QUIET_ROUNDS)
    return Grammar(tuple(forbidden), tuple(word for word in unseen if word not in unrefuted))


def _beginning_with(word: Word, seen: Ints, alphabet: int, length: int, count: int, rng: np.random.Generator) -> Ints:
    code = sum(symbol * alphabet ** (length - 1 - place) for place, symbol in enumerate(word))
    first, stop = np.searchsorted(seen, [code, code + alphabet ** (length - len(word))])
    return rng.integers(first, stop, count) if stop > first else np.zeros(0, dtype=np.int64)


def evident_words(symbols: Bytes, alphabet: int, length: int = 8) -> tuple[Word, ...]:
    """The words that one short run lacks although its parts would lead one to expect ten or more."""

    def count(word: Word) -> int:
        return int((sliding_window_view(symbols, len(word)) == word).all(axis=1).sum()) if word else len(symbols)

    absent = irreducible(codes(symbols, alphabet, length), alphabet, length)
    return tuple(word for word in absent if count(word[:-1]) * count(word[1:]) >= 10 * count(word[1:-1]))
