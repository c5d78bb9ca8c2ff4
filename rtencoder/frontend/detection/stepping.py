"""Feeding samples to the trellis, and feeding them again where the clock turns out to have jumped.

Recorders drop and insert samples. The timing loop would take a hundred cycles to follow such a jump, and would misread
them all.
"""

import math
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.detection.resampling import filtered_at
from rtencoder.frontend.detection.tracked import TrackerMemory, WordModels, distance_per_nat
from rtencoder.frontend.detection.trellis import Scores, Trellis, advance, ring_index
from rtencoder.jit import folded, lean

_JUMP_WINDOW = 8  # a jump is sought on this many of the latest cycles
_MIN_NOISE = 1 / 200  # the least noise variance that is assumed, as a share of a cycle's energy
# A shift must leave at most this share of the excess distance. More is left if the jump lies inside the window, and the
# next search will then do better.
_MAX_EXCESS_LEFT = 0.3
# A jump must gain this many nats. With fewer, noise could pass for a jump; with more, small jumps would be left to the
# timing loop.
_JUMP_EVIDENCE = 20.0
_TRIAL_SHIFTS = 48  # spread evenly across one cycle


class InputSamples(NamedTuple):
    """A stream's samples from number `origin` on, and the taps of the filter through which they are resampled."""

    samples: Floats
    origin: int
    taps: Floats


@lean
def take_step(source: InputSamples, trellis: Trellis, model: WordModels, scores: Scores, memory: TrackerMemory) -> None:
    """Resample the input for the next step of the trellis, remove its offset and gain, and score the step."""
    state, stride, signal = memory.state[0], trellis.stride, scores.signal
    scale, limit = 1 / state.gain, 2 * model.peak + 6 * math.sqrt(state.noise)
    for k in range(stride):
        position = state.position + k * state.spacing - source.origin
        value = (filtered_at(source.samples, source.taps, position) - state.offset) * scale
        slot = state.step * stride + k
        memory.raw[ring_index(slot, len(signal))] = value
        signal[ring_index(slot, len(signal))] = 0.0 if math.isnan(value) else min(max(value, -limit), limit)
    state.position += stride * state.spacing
    state.step += 1
    row = ring_index(state.step, len(scores.bases))
    scores.bases[row], memory.positions[row] = state.base, state.position - state.spacing / 2
    advance(trellis, scores, state.step, np.float32(distance_per_nat(state)))


@lean
def follow_clock_jump(
    source: InputSamples, trellis: Trellis, model: WordModels, scores: Scores, memory: TrackerMemory
) -> None:
    """Retake the undecided cycles with a jump of the clock among them, if they fit far better with one.

    It is for driven oscillators only. It finds the size of the jump first, and then the step at which it occurred.
    """
    state, rate = memory.state[0], model.rate
    now, position = state.step, state.position
    first = state.step - _JUMP_WINDOW
    before = _best_distance(scores, rate, first, first)
    noise = max(distance_per_nat(state) / 2, _MIN_NOISE * model.power)
    expected = _JUMP_WINDOW * (rate * state.noise + model.spread)
    excess = _best_distance(scores, rate, first, now) - before - expected
    if not excess > 2 * noise * _JUMP_EVIDENCE:
        return
    best, jump = before + expected + min(excess - 2 * noise * _JUMP_EVIDENCE, _MAX_EXCESS_LEFT * excess), 0.0
    for k in range(_TRIAL_SHIFTS):
        shift = ((k + 0.5) / _TRIAL_SHIFTS - 0.5) * rate * state.spacing
        _retake_steps(source, trellis, model, scores, memory, first, now, position + shift)
        if _best_distance(scores, rate, first, now) < best:
            best, jump = _best_distance(scores, rate, first, now), shift
    _retake_steps(source, trellis, model, scores, memory, first, now, position)
    if not jump:
        return
    best, first, jump_step = np.inf, min(first, state.decided), now
    for step in range(now - 1, first - 1, -1):  # backwards, since each trial overwrites the scores after it
        _retake_steps(source, trellis, model, scores, memory, step, now, position + jump)
        if _best_distance(scores, rate, first, now) < best:
            best, jump_step = _best_distance(scores, rate, first, now), step
    _retake_steps(
        source, trellis, model, scores, memory, first, jump_step, position - (now - jump_step) * rate * state.spacing
    )
    _retake_steps(source, trellis, model, scores, memory, jump_step, now, position + jump)
    memory.mended[ring_index(jump_step * rate, len(memory.mended))] = True


@lean
def _retake_steps(
    source: InputSamples,
    trellis: Trellis,
    model: WordModels,
    scores: Scores,
    memory: TrackerMemory,
    first: int,
    stop: int,
    end: float,
) -> None:
    """Take the steps from `first` to `stop` again, timed so that the next sample will lie at the position `end`."""
    state = memory.state[0]
    state.step, state.position = first, end - (stop - first) * model.rate * state.spacing
    while state.step < stop:
        take_step(source, trellis, model, scores, memory)


@folded
def _best_distance(scores: Scores, rate: int, first: int, step: int) -> float:
    """Return the squared distance between the signal and the best path up to `step`.

    Scores leave out the signal's own energy, so that is added here, from the step `first` on.
    """
    row, least = ring_index(step, len(scores.ends)), np.inf
    for word in range(scores.ends.shape[1]):
        least = min(least, scores.ends[row, word])
    for slot in range(first * rate, step * rate):
        least += scores.signal[ring_index(slot, len(scores.signal))] ** 2
    return float(least + scores.bases[row])
