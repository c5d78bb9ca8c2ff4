"""Viterbi's algorithm over cylinders, whose cycles may differ in length.

A node is a word whose cycle ends at a given step. Its score is the least squared distance between the signal and
any path of words that leads to it. With a clock, a step is a whole cycle. Without one it is a sample, and a cycle
may be a sample shorter or longer than its word's mean. Only scores are stored: the way back is found from them again.

See G. D. Forney, "The Viterbi algorithm", Proc. IEEE 61, 268 (1973). In white noise of variance σ², a path's
log-likelihood is −score / 2σ². So a step's surprise, −ln of its chance, is added to the score at 2σ² a nat.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from rtencoder.common.arrays import Floats
from rtencoder.frontend.detection.cylinders import AHEAD, Cylinders
from rtencoder.jit import compiled, folded, inlined, lean, widest_vectors

Singles = NDArray[np.float32]
Indices = NDArray[np.uint32]

NEVER = 1e12  # the surprise of what cannot happen; numerical: finite, so that scores can be subtracted
signed = cast(Callable[[Any], int], np.int64)  # to Numba, int() of an unsigned number stays unsigned
_ROUNDING = 1 / 6  # derived: the variance of a length between two rounded instants, 2 × 1/12


class Trellis(NamedTuple):
    """The tables of one oscillator, as heard through one channel. Waveforms run backwards from a cycle's end."""

    stride: int  # samples a step
    before: Indices  # [option, word]
    surprise: Singles  # [option, word]
    cores: Indices  # [word]: the fewest steps that its cycle takes
    stretch: Singles  # [steps beyond the core, word]: their surprise
    heard: Singles  # [word, sample]
    taps: Singles  # [sample, word]: -2 heard, within the core
    reach: Indices  # [sample]: how many words have it in their core
    energy: Singles  # [word]: of the core
    leads: Singles  # [2, word]: the samples just before the core


class Scores(NamedTuple):
    """A stream's latest steps, in rings whose lengths are powers of two."""

    signal: Singles  # [sample]
    ends: Singles  # [step, word], less the step's base
    bases: Floats  # [step]
    entries: Singles  # [step, word]: the score with which a word's core can begin. With a clock, steps can be retaken
    pending: Singles  # [2, word]: the same before its last, and its last two, leading samples
    work: Singles  # [2, word]


def make_trellis(cylinders: Cylinders, shapes: Floats, clocked: bool) -> Trellis:
    """The trellis in which the cylinders have these `shapes`, from each cycle's end on."""
    count = len(shapes)
    if clocked:
        stride, cores, stretch = cylinders.rate, np.ones(count, dtype=int), np.zeros((1, count))
    else:
        stride, cores = 1, np.maximum(1, np.round(cylinders.durations).astype(int) - 1)
        stretch = (cores + np.arange(3)[:, None] - cylinders.durations) ** 2 / (2 * (cylinders.jitters**2 + _ROUNDING))
        stretch += np.log(np.exp(-stretch).sum(axis=0))
    length = -(-stride * cores.max() // 4) * 4  # `advance` takes four samples at a time
    padded = np.pad(shapes, ((0, 0), (0, 4)))
    inside = np.arange(length)[:, None] < stride * cores
    core = padded.T[:length] * inside
    leads = padded[np.arange(count), stride * cores + np.arange(2)[:, None]]
    return Trellis(
        stride,
        np.ascontiguousarray(cylinders.before, dtype=np.uint32),
        singles(np.minimum(cylinders.surprise, NEVER)),
        cores.astype(np.uint32),
        singles(stretch),
        singles(shapes),
        singles(-2 * core),
        inside.sum(axis=1).astype(np.uint32),
        singles((core**2).sum(axis=0)),
        singles(leads),
    )


def own_shapes(cylinders: Cylinders) -> Floats:
    """The shapes as they are sent, from each cycle's end back to a sample before the longest one's start."""
    first = AHEAD * cylinders.rate
    return cylinders.shapes[:, first : first + max(2, round(cylinders.durations.max())) + 1]


def new_scores(trellis: Trellis, samples: int, steps: int) -> Scores:
    """Room for at least so many samples and steps, in which any word may just have begun."""
    count, rows = len(trellis.cores), ring(steps)
    return Scores(
        np.zeros(ring(samples), dtype=np.float32),
        np.zeros((rows, count), dtype=np.float32),
        np.zeros(rows),
        np.zeros((rows if trellis.stride > 1 else ring(int(trellis.cores.max()) + 1), count), dtype=np.float32),
        np.zeros((2, count), dtype=np.float32),
        np.zeros((2, count), dtype=np.float32),
    )


def ring(least: int) -> int:
    """The length of a ring that holds so many."""
    return 1 << (least - 1).bit_length()


def singles(values: Floats) -> Singles:
    """As the kernels take them."""
    return np.ascontiguousarray(values, dtype=np.float32)


@inlined
def at(index: int, length: int) -> np.uint64:
    """A place in a ring. Unsigned, it needs no check for wrapping round."""
    return np.uint64(index & (length - 1))


def _advance(trellis: Trellis, scores: Scores, step: int, nat: np.float32) -> None:
    """Score the nodes of `step`, whose samples have just been stored. `nat` is the distance that one is worth."""
    widest_vectors()
    signal, entries, taps, cores = scores.signal, scores.entries, trellis.taps, trellis.cores
    ends, entry = scores.ends[at(step, len(scores.ends))], entries[at(step, len(entries))]
    total, fresh, count, last = scores.work[0], scores.work[1], len(cores), step * trellis.stride - 1
    for word in range(count):
        total[word] = trellis.energy[word]
    for k in range(0, len(taps), 4):
        a, b = signal[at(last - k, len(signal))], signal[at(last - k - 1, len(signal))]
        c, d = signal[at(last - k - 2, len(signal))], signal[at(last - k - 3, len(signal))]
        row = np.uint64(k)
        for word in range(trellis.reach[k]):
            total[word] += (a * taps[row, word] + b * taps[row + np.uint64(1), word]) + (
                c * taps[row + np.uint64(2), word] + d * taps[row + np.uint64(3), word]
            )
    first = 0
    while first < count:  # the words are sorted by length, and each length reads one row
        core = signed(cores[first])
        stop, earlier = signed(trellis.reach[core * trellis.stride - 1]), entries[at(step - core, len(entries))]
        for word in range(first, stop):
            ends[np.uint64(word)] = total[np.uint64(word)] + earlier[np.uint64(word)]
        first = stop
    for word in range(count):
        fresh[word] = ends[trellis.before[0, word]] + nat * trellis.surprise[0, word]
    for option in range(1, len(trellis.before)):
        before, surprise = trellis.before[option], trellis.surprise[option]
        for word in range(count):
            fresh[word] = min(fresh[word], ends[before[word]] + nat * surprise[word])
    if len(trellis.stretch) == 1:
        for word in range(count):
            entry[word] = fresh[word]
        return
    twice, stretch, leads = np.float32(2) * signal[at(last, len(signal))], trellis.stretch, trellis.leads
    one, two = scores.pending[0], scores.pending[1]
    for word in range(count):
        longer = min(one[word] + nat * stretch[1, word], two[word] + nat * stretch[2, word])
        entry[word] = min(fresh[word] + nat * stretch[0, word], longer + leads[0, word] * (leads[0, word] - twice))
    for word in range(count):
        two[word] = one[word] + leads[1, word] * (leads[1, word] - twice)
    for word in range(count):
        one[word] = fresh[word]


advance = compiled(_advance, fastmath=True, _nrt=False)


@lean
def lower(scores: Scores, amount: np.float32) -> None:
    """Take `amount` off all that later scores are made from, so that single precision stays enough."""
    for rows in (scores.entries, scores.pending):
        for row in range(len(rows)):
            for word in range(rows.shape[1]):
                rows[row, word] -= amount


@folded
def way_in(trellis: Trellis, scores: Scores, step: int, word: int, way: int, nat: float) -> tuple[float, int, int]:
    """One of the ways to a node: its score, short of what they all share; and the step and word that it comes from."""
    extra, option = divmod(way, len(trellis.before))
    start = step - signed(trellis.cores[word])
    score = nat * (trellis.stretch[extra, word] + trellis.surprise[option, word])
    for k in range(extra):
        score += trellis.leads[k, word] * (
            trellis.leads[k, word] - 2 * scores.signal[at(start - 1 - k, len(scores.signal))]
        )
    earlier, row = signed(trellis.before[option, word]), at(start - extra, len(scores.ends))
    return score + scores.ends[row, earlier] + scores.bases[row], start - extra, earlier


@folded
def best_way_in(trellis: Trellis, scores: Scores, step: int, word: int, nat: float) -> tuple[float, int, int]:
    """The way to a node that its score came by."""
    best = way_in(trellis, scores, step, word, 0, nat)
    for way in range(1, len(trellis.before) * len(trellis.stretch)):
        other = way_in(trellis, scores, step, word, way, nat)
        if other[0] < best[0]:
            best = other
    return best
