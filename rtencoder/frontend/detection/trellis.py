"""The Viterbi algorithm over cylinders, whose cycles may differ in length.

A node is a word whose cycle ends at a given step. Its score is the least squared distance between the signal and any
path of words that leads to it. With a clock, a step is a whole cycle. Without one, a step is a sample, and a cycle may
be a sample shorter or longer than its word's mean. A word's *core* is the part of its waveform that even its shortest
cycle has. Only scores are stored, and the traceback finds the branches from them again.

See G. D. Forney, "The Viterbi algorithm", Proc. IEEE 61, 268 (1973). In white noise of variance σ², a path's
log-likelihood is −score / 2σ². So a branch's cost, which is −ln of its probability, is added to the score at 2σ² per
nat. The argument `nat` is that 2σ².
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

_IMPOSSIBLE_COST = 1e12  # the cost of an impossible branch; it is finite, so that scores can be subtracted
signed = cast(Callable[[Any], int], np.int64)  # to Numba, int() of an unsigned number stays unsigned
_ROUNDING_VARIANCE = 1 / 6  # the variance of a length between two rounded instants, 2 × 1/12


class Trellis(NamedTuple):
    """The tables of one oscillator, as received through one channel. Waveforms run backwards from a cycle's end."""

    stride: int  # samples per step
    before: Indices  # [option, word]: the word's possible predecessors
    branch_cost: Singles  # [option, word]: −ln of the probability that the word follows that predecessor
    cores: Indices  # [word]: the length of its core, in steps
    stretch: Singles  # [steps beyond the core, word]: −ln of the probability that a cycle has that length
    heard: Singles  # [word, sample]: the waveforms after the channel
    taps: Singles  # [sample, word]: the matched filter, which is −2 × `heard` within the core and 0 beyond it
    reach: Indices  # [sample]: how many words have this sample in their core
    energy: Singles  # [word]: the energy of its core
    leads: Singles  # [2, word]: the two samples of its waveform just before the core


class Scores(NamedTuple):
    """A stream's latest samples and path scores, in ring buffers whose lengths are powers of two."""

    signal: Singles  # [sample]
    ends: Singles  # [step, word]: each node's score, less the step's base
    bases: Floats  # [step]: what had been subtracted from the scores by that step
    # [step, word]: the score with which a word's core can begin. With a clock, enough are kept to retake steps.
    entries: Singles
    # [2, word]: the entry scores of cycles with one and with two leading samples, before the last of those is added.
    pending: Singles
    work: Singles  # [2, word]: scratch space


def make_trellis(cylinders: Cylinders, shapes: Floats, clocked: bool) -> Trellis:
    """Return the trellis in which the cylinders have the waveforms `shapes`, which run back from each cycle's end."""
    count = len(shapes)
    if clocked:
        stride, cores, stretch = cylinders.rate, np.ones(count, dtype=int), np.zeros((1, count))
    else:
        stride, cores = 1, np.maximum(1, np.round(cylinders.durations).astype(int) - 1)
        variances = cylinders.jitters**2 + _ROUNDING_VARIANCE
        stretch = (cores + np.arange(3)[:, None] - cylinders.durations) ** 2 / (2 * variances)
        stretch += np.log(np.exp(-stretch).sum(axis=0))
    length = -(-stride * cores.max() // 4) * 4  # `advance` takes four samples at a time
    padded = np.pad(shapes, ((0, 0), (0, 4)))
    inside = np.arange(length)[:, None] < stride * cores
    core = padded.T[:length] * inside
    leads = padded[np.arange(count), stride * cores + np.arange(2)[:, None]]
    return Trellis(
        stride,
        np.ascontiguousarray(cylinders.before, dtype=np.uint32),
        as_float32(np.minimum(cylinders.branch_cost, _IMPOSSIBLE_COST)),
        cores.astype(np.uint32),
        as_float32(stretch),
        as_float32(shapes),
        as_float32(-2 * core),
        inside.sum(axis=1).astype(np.uint32),
        as_float32((core**2).sum(axis=0)),
        as_float32(leads),
    )


def sent_waveforms(cylinders: Cylinders) -> Floats:
    """Return the waveforms as they are sent, from each cycle's end back to a sample before the longest one's start."""
    first = AHEAD * cylinders.rate
    return cylinders.shapes[:, first : first + max(2, round(cylinders.durations.max())) + 1]


def new_scores(trellis: Trellis, samples: int, steps: int) -> Scores:
    """Allocate scores for at least `samples` samples and `steps` steps. At first, every word is equally likely."""
    count, rows = len(trellis.cores), ring_length(steps)
    return Scores(
        np.zeros(ring_length(samples), dtype=np.float32),
        np.zeros((rows, count), dtype=np.float32),
        np.zeros(rows),
        np.zeros((rows if trellis.stride > 1 else ring_length(int(trellis.cores.max()) + 1), count), dtype=np.float32),
        np.zeros((2, count), dtype=np.float32),
        np.zeros((2, count), dtype=np.float32),
    )


def ring_length(least: int) -> int:
    """Return the least power of two that is at least `least`."""
    return 1 << (least - 1).bit_length()


def as_float32(values: Floats) -> Singles:
    """Return the values as a contiguous array in single precision, as the kernels take them."""
    return np.ascontiguousarray(values, dtype=np.float32)


@inlined
def ring_index(index: int, length: int) -> np.uint64:
    """Return `index` modulo a ring's `length`. It is unsigned, so Numba adds no check for a negative index."""
    return np.uint64(index & (length - 1))


def _advance(trellis: Trellis, scores: Scores, step: int, nat: np.float32) -> None:
    """Score the nodes of `step`, whose samples have just been stored: one add-compare-select of Viterbi's algorithm."""
    widest_vectors()
    signal, entries, taps, cores = scores.signal, scores.entries, trellis.taps, trellis.cores
    ends, entry = scores.ends[ring_index(step, len(scores.ends))], entries[ring_index(step, len(entries))]
    branch_metric, best_start = scores.work[0], scores.work[1]
    count = len(cores)
    last = step * trellis.stride - 1
    # Each core's branch metric is its energy, less twice its correlation with the signal.
    for word in range(count):
        branch_metric[word] = trellis.energy[word]
    for k in range(0, len(taps), 4):
        a, b = signal[ring_index(last - k, len(signal))], signal[ring_index(last - k - 1, len(signal))]
        c, d = signal[ring_index(last - k - 2, len(signal))], signal[ring_index(last - k - 3, len(signal))]
        row = np.uint64(k)
        for word in range(trellis.reach[k]):
            branch_metric[word] += (a * taps[row, word] + b * taps[row + np.uint64(1), word]) + (
                c * taps[row + np.uint64(2), word] + d * taps[row + np.uint64(3), word]
            )
    first = 0
    while first < count:  # the words are sorted by length, and each length reads one row
        core = signed(cores[first])
        stop, earlier = signed(trellis.reach[core * trellis.stride - 1]), entries[ring_index(step - core, len(entries))]
        for word in range(first, stop):
            ends[np.uint64(word)] = branch_metric[np.uint64(word)] + earlier[np.uint64(word)]
        first = stop
    # Select each word's best predecessor, for a cycle that starts here.
    for word in range(count):
        best_start[word] = ends[trellis.before[0, word]] + nat * trellis.branch_cost[0, word]
    for option in range(1, len(trellis.before)):
        before, branch_cost = trellis.before[option], trellis.branch_cost[option]
        for word in range(count):
            best_start[word] = min(best_start[word], ends[before[word]] + nat * branch_cost[word])
    if len(trellis.stretch) == 1:
        for word in range(count):
            entry[word] = best_start[word]
        return
    # Without a clock, the core may begin now, or after one or two leading samples.
    twice_sample = np.float32(2) * signal[ring_index(last, len(signal))]
    stretch, leads = trellis.stretch, trellis.leads
    waited_one, waited_two = scores.pending[0], scores.pending[1]
    for word in range(count):
        longer = min(waited_one[word] + nat * stretch[1, word], waited_two[word] + nat * stretch[2, word])
        entry[word] = min(
            best_start[word] + nat * stretch[0, word], longer + leads[0, word] * (leads[0, word] - twice_sample)
        )
    for word in range(count):
        waited_two[word] = waited_one[word] + leads[1, word] * (leads[1, word] - twice_sample)
    for word in range(count):
        waited_one[word] = best_start[word]


advance = compiled(_advance, fastmath=True, _nrt=False)


@lean
def subtract_from_scores(scores: Scores, amount: np.float32) -> None:
    """Subtract `amount` from all that later scores are made from, so that single precision stays enough."""
    for rows in (scores.entries, scores.pending):
        for row in range(len(rows)):
            for word in range(rows.shape[1]):
                rows[row, word] -= amount


@folded
def incoming_branch(
    trellis: Trellis, scores: Scores, step: int, word: int, branch: int, nat: float
) -> tuple[float, int, int]:
    """Return the score of one branch into a node, and the step and word from which the branch comes.

    The score leaves out the metric of the node's core, which all its branches share. `branch` numbers the combinations
    of a cycle's length and a predecessor.
    """
    extra, option = divmod(branch, len(trellis.before))
    start = step - signed(trellis.cores[word])
    score = nat * (trellis.stretch[extra, word] + trellis.branch_cost[option, word])
    for k in range(extra):
        lead = trellis.leads[k, word]
        score += lead * (lead - 2 * scores.signal[ring_index(start - 1 - k, len(scores.signal))])
    earlier, row = signed(trellis.before[option, word]), ring_index(start - extra, len(scores.ends))
    return score + scores.ends[row, earlier] + scores.bases[row], start - extra, earlier


@folded
def best_incoming_branch(trellis: Trellis, scores: Scores, step: int, word: int, nat: float) -> tuple[float, int, int]:
    """Return `incoming_branch` for the survivor: the branch into a node that has the least score."""
    best = incoming_branch(trellis, scores, step, word, 0, nat)
    for branch in range(1, len(trellis.before) * len(trellis.stretch)):
        other = incoming_branch(trellis, scores, step, word, branch, nat)
        if other[0] < best[0]:
            best = other
    return best
