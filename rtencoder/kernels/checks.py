"""Early error detection along a stream. The flags do not depend on how the stream is cut into batches."""

from collections.abc import Iterable
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bytes, Ints
from rtencoder.jit import lean
from rtencoder.kernels.flags import CONTRADICTED, FLAG_NAMES, FORBIDDEN, NO_SYMBOL, UNSURE
from rtencoder.kernels.instructions import load_word
from rtencoder.kernels.layout import Answers
from rtencoder.kernels.values import Result
from rtencoder.partition.model import MAX_HORIZON, Partition

_WINDOW = 16  # bits of recent symbols that index the table of forbidden words

# What the checks remember of a stream from one batch to the next.
CHECK_MEMORY = np.dtype(
    [
        ("recent_symbols", np.int64),  # the latest symbols, as bits
        ("unbroken", np.int64),  # how many of them follow the last point that had no symbol
        ("expected", np.int64, MAX_HORIZON),  # for each of the next points, the set of symbols confidently predicted
    ],
    align=True,
)

_NO_WORD = 255
_BLOCK = 256  # points that are screened at once; only a block with a fault is checked point by point


class Rules(NamedTuple):
    """What a stream is checked against, and the counts of its flags so far."""

    # Indexed by the latest symbols: the length of the shortest forbidden word that they end in, or _NO_WORD.
    lengths: Bytes
    bits: int  # bits per symbol
    counts: Ints  # the points with each flag, and then those with any flag


def longest_word(alphabet: int) -> int:
    """The length of the longest forbidden word that can be checked."""
    return _WINDOW // (alphabet - 1).bit_length()


def new_memory() -> Array:
    """Return the checks' memory for a new stream, as an array of one record."""
    return np.zeros(1, CHECK_MEMORY)


@lean
def forget(memory: Array) -> None:
    """Clear a stream's memory, so that no check reaches back across a break."""
    memory[0]["recent_symbols"] = memory[0]["unbroken"] = 0
    for k in range(MAX_HORIZON):
        memory[0]["expected"][k] = 0


class Checker:
    """Flags symbols that contradict a prediction or complete a forbidden word, and counts every flag."""

    def __init__(self, partition: Partition) -> None:
        self.counts = np.zeros(len(FLAG_NAMES) + 1, dtype=np.int64)
        bits = (partition.alphabet - 1).bit_length()
        lengths = np.full(1 << _WINDOW, _NO_WORD, dtype=np.uint8)
        for word in sorted(partition.forbidden, key=len, reverse=True):
            if len(word) <= longest_word(partition.alphabet):
                code = sum(symbol << bits * place for place, symbol in enumerate(reversed(word)))
                lengths[code :: 1 << bits * len(word)] = len(word)
        self.rules = Rules(lengths, bits, self.counts)

    def check(self, result: Result, memory: Array, joins: Iterable[int] = ()) -> None:
        """Add the stream's flags to `result`, the next batch of the stream with this `memory`.

        `joins` are the indices at which a new run begins. No check reaches back across a join.
        """
        for number, span in enumerate(starmap(slice, pairwise([0, *joins, None]))):
            if number:
                memory.fill(0)
            check_batch(self.rules, Answers(result.symbols[span], result.flags[span], result.ahead[span]), memory)


@lean
def _all_hold(later: Bytes, fours: Bytes, count: int) -> bool:
    """Whether all confident predictions in `count` rows of four match the `later` symbols. The loop vectorises."""
    wrong, one, two, three = np.uint32(0), later[1:], later[2:], later[3:]
    for i in range(count):
        row, came = load_word(fours, 4 * i), later[i] | one[i] << 8 | two[i] << 16 | three[i] << 24
        wrong = np.uint32(wrong | (((row ^ came) & 0x7F7F7F7F) + 0x7F7F7F7F) & ~row)
    return bool(wrong & 0x80808080 == 0)


@lean
def _check_predictions(symbols: Bytes, flags: Bytes, ahead: Bytes, expected: Ints) -> None:
    n, horizon = ahead.shape
    for k in range(horizon):
        if k < n and symbols[k] != NO_SYMBOL and expected[k] & ~(1 << symbols[k]):
            flags[k] |= CONTRADICTED
        expected[k] = expected[k + n] if k + n < horizon else 0

    def check_row(i: int) -> None:
        for k in range(horizon):
            if ahead[i, k] < UNSURE:
                later = i + k + 1
                if later >= n:
                    expected[later - n] |= 1 << ahead[i, k]
                elif symbols[later] != ahead[i, k] and symbols[later] != NO_SYMBOL:
                    flags[later] |= CONTRADICTED

    # Nearly every prediction holds, so predictions are first compared four at a time with the actual symbols.
    whole = max(0, n - horizon - 4)
    for first in range(0, whole, _BLOCK):
        stop = min(first + _BLOCK, whole)
        if horizon == 4 and _all_hold(symbols[first + 1 :], ahead[first:], stop - first):
            continue
        for k in range(0, horizon, 4):
            tops = 0x80808080 >> 8 * max(0, k + 4 - horizon)
            for i in range(first, stop):
                row = load_word(ahead, i * horizon + k)
                differs = ((row ^ load_word(symbols, i + k + 1)) & 0x7F7F7F7F) + 0x7F7F7F7F
                if differs & ~row & tops:
                    check_row(i)
    for i in range(whole, n):
        check_row(i)


@lean
def check_batch(rules: Rules, out: Answers, memory: Array) -> None:
    """Set the CONTRADICTED and FORBIDDEN flags in a stream's next batch, count all flags, and update `memory`."""
    lengths, bits, counts = rules
    symbols, flags, ahead = out
    remembered = memory[0]
    _check_predictions(symbols, flags, ahead, remembered["expected"])
    recent, start = np.uint64(remembered["recent_symbols"]), -remembered["unbroken"]
    shift = np.uint64(bits & 7)
    for first in range(0, len(symbols), _BLOCK):
        block, after, sound, seen = symbols[first : first + _BLOCK], recent, np.uint8(_NO_WORD), np.uint8(0)
        for i in range(len(block)):
            after = after << shift | np.uint64(block[i])
            sound, seen = np.uint8(sound & lengths[np.uint16(after)]), np.uint8(seen | block[i])
        for i in range(first, first + len(block) * (sound != _NO_WORD or seen == NO_SYMBOL)):
            recent = recent << shift | np.uint64(symbols[i])
            if symbols[i] == NO_SYMBOL:
                start = i + 1
            elif lengths[np.uint16(recent)] <= min(_WINDOW, i + 1 - start):
                flags[i] |= FORBIDDEN
        recent = after
    remembered["recent_symbols"], remembered["unbroken"] = np.uint16(recent), min(len(symbols) - start, _WINDOW)
    for first in range(0, len(flags), 128):
        block, seen = flags[first : first + 128], np.uint8(0)
        for i in range(len(block)):
            seen |= block[i]
        for bit in range(len(counts) if seen else 0):
            mask, count = np.uint8(1 << bit if bit < len(counts) - 1 else 255), np.uint8(0)
            for i in range(len(block) if seen & mask else 0):
                count = np.uint8(count + (block[i] & mask != 0))
            counts[bit] += count
