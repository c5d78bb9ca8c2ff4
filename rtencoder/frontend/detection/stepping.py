"""Taking samples into the trellis, and taking them again where the clock turns out to have jumped.

Recorders drop and insert samples. A loop would take a hundred cycles to follow that, and misread them all.
"""

import math
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.detection.resampling import filtered_at
from rtencoder.frontend.detection.tracked import Memory, Reference, one_nat
from rtencoder.frontend.detection.trellis import Scores, Trellis, advance, at
from rtencoder.jit import folded, lean

# Tuned on the laser, with jumps of up to 12 samples in 32.
_JUDGED = 8  # latest cycles, on which a jump is sought
_QUIET = 1 / 200  # of a cycle's power: the least noise of a sample that is reckoned with
_LEFT = 0.3  # of the misfit, at most. More is left if the jump lies among those cycles; the next look will do better
_PROVED = 20.0  # nats that a jump must gain
_SHIFTS = 48  # that are tried, across a cycle


class Heard(NamedTuple):
    """Samples from number `origin` on, and the filter through which they are taken."""

    samples: Floats
    origin: int
    taps: Floats


@lean
def take_step(heard: Heard, trellis: Trellis, model: Reference, scores: Scores, memory: Memory) -> None:
    """Score the next step."""
    state, stride, signal = memory.state[0], trellis.stride, scores.signal
    scale, limit = 1 / state.gain, 2 * model.peak + 6 * math.sqrt(state.noise)
    for k in range(stride):
        place = state.place + k * state.spacing - heard.origin
        value, slot = (filtered_at(heard.samples, heard.taps, place) - state.offset) * scale, state.step * stride + k
        memory.raw[at(slot, len(signal))] = value
        signal[at(slot, len(signal))] = 0.0 if math.isnan(value) else min(max(value, -limit), limit)
    state.place += stride * state.spacing
    state.step += 1
    row = at(state.step, len(scores.bases))
    scores.bases[row], memory.places[row] = state.base, state.place - state.spacing / 2
    advance(trellis, scores, state.step, np.float32(one_nat(state)))


@lean
def follow_jump(heard: Heard, trellis: Trellis, model: Reference, scores: Scores, memory: Memory) -> None:
    """With a drive: if the undecided cycles fit far better with a jump among them, take them again so."""
    state, rate = memory.state[0], model.rate
    now, place, first = state.step, state.place, state.step - _JUDGED
    before, noise = _distance(scores, rate, first, first), max(one_nat(state) / 2, _QUIET * model.power)
    usual = _JUDGED * (rate * state.noise + model.spread)
    excess = _distance(scores, rate, first, now) - before - usual
    if not excess > 2 * noise * _PROVED:
        return
    least, jump = before + usual + min(excess - 2 * noise * _PROVED, _LEFT * excess), 0.0
    for k in range(_SHIFTS):
        shift = ((k + 0.5) / _SHIFTS - 0.5) * rate * state.spacing
        _again(heard, trellis, model, scores, memory, first, now, place + shift)
        if _distance(scores, rate, first, now) < least:
            least, jump = _distance(scores, rate, first, now), shift
    _again(heard, trellis, model, scores, memory, first, now, place)
    if not jump:
        return
    least, first, when = np.inf, min(first, state.decided), now
    for step in range(now - 1, first - 1, -1):  # backwards, since each spoils the scores after it
        _again(heard, trellis, model, scores, memory, step, now, place + jump)
        if _distance(scores, rate, first, now) < least:
            least, when = _distance(scores, rate, first, now), step
    _again(heard, trellis, model, scores, memory, first, when, place - (now - when) * rate * state.spacing)
    _again(heard, trellis, model, scores, memory, when, now, place + jump)
    memory.mended[at(when * rate, len(memory.mended))] = True


@lean
def _again(
    heard: Heard, trellis: Trellis, model: Reference, scores: Scores, memory: Memory, first: int, stop: int, end: float
) -> None:
    """Take the steps from `first` to `stop` again, so that the next sample will lie at `end`."""
    state = memory.state[0]
    state.step, state.place = first, end - (stop - first) * model.rate * state.spacing
    while state.step < stop:
        take_step(heard, trellis, model, scores, memory)


@folded
def _distance(scores: Scores, rate: int, first: int, step: int) -> float:
    """Of the best path up to `step`. Scores leave out the signal's own energy, which is added from `first` on."""
    row, least = at(step, len(scores.ends)), np.inf
    for word in range(scores.ends.shape[1]):
        least = min(least, scores.ends[row, word])
    for slot in range(first * rate, step * rate):
        least += scores.signal[at(slot, len(scores.signal))] ** 2
    return float(least + scores.bases[row])
