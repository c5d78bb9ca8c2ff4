"""The best path through the trellis, and the symbols on it that a path almost as good would change.

The second is the soft output of J. Hagenauer and P. Hoeher, "A Viterbi algorithm with soft-decision outputs and its
applications" (GLOBECOM 1989), reduced to one bit: whether any rival within the margin has another symbol.
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Bools, Bytes, Floats, Ints
from rtencoder.frontend.detection.trellis import (
    Scores,
    Trellis,
    best_incoming_branch,
    incoming_branch,
    ring_index,
    signed,
)
from rtencoder.jit import compiled, folded

# The best path must beat a rival by this many nats, which is odds of 8000 to 1. With fewer, wrong symbols would go
# unflagged more often; with more, right ones would be flagged.
_MIN_RELIABILITY = 9.0


class Survivor(NamedTuple):
    """The best path's cycles, from the latest back. Cycle i runs from steps[i + 1] to steps[i]."""

    steps: Ints
    words: Ints
    uncertain: Bools
    slipped: Bools


def new_path(longest: int) -> Survivor:
    """Allocate a path of up to `longest` cycles."""
    return Survivor(*(np.zeros(longest + 1, kind) for kind in (np.int64, np.int64, bool, bool)))


def _best_node(trellis: Trellis, scores: Scores, now: int, noise: float) -> tuple[int, int]:
    """Return the step and word of the likeliest node within a cycle of the step `now`.

    So that nodes at different steps compare fairly, the samples after a node count as if they had the usual residual.
    """
    best, step, credit = np.inf, now, 0.0
    for candidate in range(now, max(0, now - signed(trellis.cores[0]) - len(trellis.stretch) + 1), -1):
        row = ring_index(candidate, len(scores.ends))
        least = scores.ends[row, 0]
        for word in range(scores.ends.shape[1]):
            least = min(least, scores.ends[row, word])
        if least + scores.bases[row] + credit < best:
            best, step = least + scores.bases[row] + credit, candidate
        credit += noise - scores.signal[ring_index(candidate - 1, len(scores.signal))] ** 2
    ends, best_word = scores.ends[ring_index(step, len(scores.ends))], 0
    for word in range(len(ends)):
        best_word = word if ends[word] < ends[best_word] else best_word
    return step, best_word


best_node = compiled(_best_node, fastmath=True, _nrt=False)


def _trace_back(trellis: Trellis, scores: Scores, path: Survivor, oldest: int, nat: float) -> int:
    """Trace the path back from its first node until a cycle starts at or before step `oldest`. Returns its length."""
    count = 0
    while path.steps[count] > oldest and count + 1 < len(path.steps):
        _, start, earlier = best_incoming_branch(trellis, scores, path.steps[count], path.words[count], nat)
        path.steps[count + 1] = start
        path.words[count + 1] = earlier
        path.uncertain[count] = path.slipped[count] = False
        count += 1
    return count


trace_back = compiled(_trace_back, _nrt=False)


def _mark_uncertain(
    trellis: Trellis, scores: Scores, path: Survivor, count: int, symbols: Bytes, margins: Floats, nat: float
) -> None:
    """Mark the cycles on which the best path differs from any close rival.

    A rival is close if it merges with the path at a score within the margin. A cycle is `uncertain` if the rival has
    another symbol there, and `slipped` if the rival has a cycle more or less.
    """
    for i in range(count):
        step, word = path.steps[i], path.words[i]
        limit = best_incoming_branch(trellis, scores, step, word, nat)[0] + margins[word] + _MIN_RELIABILITY * nat
        for branch in range(len(trellis.before) * len(trellis.stretch)):
            score, start, earlier = incoming_branch(trellis, scores, step, word, branch, nat)
            j = i
            while score < limit and j + 1 < count:
                nearest = _nearest_boundary(path.steps, j, count, start)
                if nearest != j + 1:  # one of the two has a cycle more
                    for k in range(j, min(nearest + 1, count)):
                        path.slipped[k] = True
                j = nearest
                if j == count or (start == path.steps[j] and earlier == path.words[j]):
                    break
                path.uncertain[j] |= symbols[earlier] != symbols[path.words[j]]
                _, start, earlier = best_incoming_branch(trellis, scores, start, earlier, nat)


mark_uncertain = compiled(_mark_uncertain, _nrt=False)


@folded
def _nearest_boundary(steps: Ints, first: int, last: int, step: int) -> int:
    """Return the index, from `first` to `last`, of the entry in the descending `steps` that is nearest to `step`."""
    while first < last and abs(steps[first + 1] - step) <= abs(steps[first] - step):
        first += 1
    return first
