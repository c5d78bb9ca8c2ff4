"""The symbols of a long run, as a guide to the periodic orbits: which words may name one, and where its points lie."""

import math

import numpy as np

from rtencoder.common.arrays import Bools, Bytes, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.words import codes

# A word that the run lacks is ruled out if the counts of its subwords predict at least this many occurrences. With a
# lower limit, a word that is only rare would be ruled out with its orbits. With a higher one, Newton's method is tried
# on more words that have no orbit.
EXPECTED = 100
_MOST_PREFIXES = 4_000_000  # With more, the search would need gigabytes.
_PAST_WEIGHT = 3.0  # At least one symbol in four of a match is from the past, however thin the attractor is.


class Itineraries:
    """An index of long runs by their symbols.

    The runs have the `states` (cycle, run, size) and the `symbols` (cycle, run). `stretch` is λ₁ and `squeeze` is |λ₂|,
    in nats a cycle.
    """

    def __init__(self, states: Floats, symbols: Bytes, alphabet: int, stretch: float, squeeze: float) -> None:
        self.alphabet, self.cycles = alphabet, symbols.size
        length = min(int(62 / math.log2(alphabet)), math.ceil(1.3 * math.log(symbols.size) / stretch))
        self.absent = _absent_words(symbols, alphabet, length)
        # A later symbol narrows a cylinder along the unstable direction, and an earlier one across it. A match takes
        # them in the order that keeps the cylinder about square.
        past_weight = min(_PAST_WEIGHT, squeeze / stretch)
        offsets = sorted(range(-length, length), key=lambda k: k if k >= 0 else (-1 - k) * past_weight + 1.5)
        self._offsets = np.array(offsets[:length])
        first, stop = -self._offsets.min(), len(symbols) - self._offsets.max()
        keys = np.zeros((stop - first, symbols.shape[1]), dtype=np.int64)
        for offset in self._offsets:
            keys *= alphabet
            keys += symbols[first + offset : stop + offset]
        self._order = np.argsort(keys, axis=None)
        self._keys, self._states = keys.ravel()[self._order], states[first:stop].reshape(keys.size, -1)

    def prime_words(self, period: int) -> list[Bytes]:
        """Return, for each period from 1 to `period`, the prime words whose repetition holds no absent word.

        Each word is given as its least rotation. The words are grown a symbol at a time, as in H. Fredricksen and
        J. Maiorana, Discrete Math. 23, 207 (1978).
        """
        prefixes, repeats = np.arange(self.alphabet, dtype=np.uint8)[:, None], np.ones(self.alphabet, dtype=np.int64)
        longest, found = max(self.absent, default=1), []
        for length in range(1, period + 1):
            kept = ~self._ends_absent(prefixes)
            prefixes, repeats = prefixes[kept], repeats[kept]
            words = prefixes[repeats == length]
            for stop in range(length + 1, length + longest):
                words = words[~self._ends_absent(words[:, np.arange(max(0, stop - longest), stop) % length])]
            found.append(words)
            if length == period:
                break
            if len(prefixes) * self.alphabet > _MOST_PREFIXES:
                raise RtencoderError(f"there are too many words of period {period}; {length} is the most for this one")
            least = prefixes[np.arange(len(prefixes)), length - repeats]
            parent, symbol = np.nonzero(np.arange(self.alphabet) >= least[:, None])
            repeats = np.where(symbol == least[parent], repeats[parent], length + 1)
            prefixes = np.column_stack([prefixes[parent], symbol.astype(np.uint8)])
        return found

    def seeds(self, words: Bytes, scatter: int, rng: np.random.Generator) -> Floats:
        """Return seeds (n, period, size) for the orbits that the `words` (n, period) would name.

        Each place in a word gets the run's state whose past and future symbols match best. With `scatter`, it gets a
        state up to that many places away in the sorted index, provided that one matches at least half as far.
        """
        keys = np.zeros(words.shape, dtype=np.int64)
        for offset in self._offsets:
            keys = keys * self.alphabet + np.roll(words, -offset, axis=1)
        after = np.searchsorted(self._keys, keys)
        choices = [after - 1, after, after + rng.integers(-scatter, scatter + 1, (len(words), 1))]
        before, after, scattered = np.clip(choices, 0, len(self._keys) - 1)
        best = np.where(self._matched(before, keys) > self._matched(after, keys), before, after)
        is_alike = self._matched(scattered, keys) >= self._matched(best, keys) // 2
        return np.asarray(self._states[self._order[np.where(is_alike & bool(scatter), scattered, best)]])

    def _matched(self, places: Ints, keys: Ints) -> Ints:
        """How many leading symbols the run's keys at these places share with `keys`."""
        powers, own = self.alphabet ** np.arange(len(self._offsets)), self._keys[places]
        return np.asarray(sum(own // power == keys // power for power in powers))

    def _ends_absent(self, words: Bytes) -> Bools:
        """Return a mask of the `words` (n, length) that end in an absent word."""
        ends, code = np.zeros(len(words), dtype=bool), np.zeros(len(words), dtype=np.int64)
        for length in range(1, min(words.shape[1], max(self.absent, default=0)) + 1):
            code += words[:, -length].astype(np.int64) * self.alphabet ** (length - 1)
            ends |= np.isin(code, self.absent.get(length, []))
        return ends


def _absent_words(symbols: Bytes, alphabet: int, length: int) -> dict[int, Ints]:
    """Return the codes, by length, of the words that never occur but should occur `EXPECTED` times or more."""
    seen = np.sort(codes(symbols, alphabet, length), axis=None)

    def count(words: Ints, size: int) -> Ints:
        span = alphabet ** (length - size)
        return np.asarray(np.searchsorted(seen, (words + 1) * span) - np.searchsorted(seen, words * span))

    absent, common = {}, np.arange(alphabet)
    for size in range(2, length + 1):
        words = (common[:, None] * alphabet + np.arange(alphabet)).ravel()
        heads, tails, counts = words // alphabet, words % alphabet ** (size - 1), count(words, size)
        expected = count(heads, size - 1) * count(tails, size - 1) / count(tails // alphabet, size - 2).clip(1)
        if (lacking := (counts == 0) & (expected >= EXPECTED)).any():
            absent[size] = words[lacking]
        common = words[counts >= EXPECTED]
    return absent
