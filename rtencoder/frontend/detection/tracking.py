"""The locked detector: it decides cycles, and follows the clock, gain, offset and noise by how they fit.

A word is a few symbols round a cycle's own. It has a mean waveform: as `sent`, and as `heard` through the line. Its
spread is the mean squared distance of its noiseless cycles from that. `trellis.py` picks the words. The detector takes
`rate` samples a cycle, `spacing` of the input's apart; a step is a whole cycle with a drive, and else one sample.

The loops are directed by decisions. With e a cycle's samples less its word's waveform w, the cycle was sampled late by
e · w′ / |w′|², and the gain is off by e · w / |w|². A running sum of the log-likelihood ratio against a constant level
shows whether there is a signal at all. In noise of variance σ², a nat is worth a squared distance of 2σ².

A cycle that is `uncertain`, `slipped`, `unproved` or a `poor_fit` is flagged. A `misfit` loses its symbol, and many of
them the lock. `tracked.py` describes each field.
"""

import math
from typing import Any

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.detection.clicks import WIDEST, mend
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.decisions import best_node, mark_uncertain, new_path, trace_back
from rtencoder.frontend.detection.readout import COMPONENTS, MAIN
from rtencoder.frontend.detection.stepping import Heard, follow_jump, take_step
from rtencoder.frontend.detection.tracked import CYCLE, FLOOR, STATE, Memory, Reference, one_nat
from rtencoder.frontend.detection.trellis import (
    Scores,
    Trellis,
    at,
    lower,
    make_trellis,
    new_scores,
    own_shapes,
    singles,
)
from rtencoder.jit import compiled, lean

# Tuned on the laser's and Lorenz's links, for the least Eb/N0 at which messages arrive, with no wrong symbol unflagged.
LAG, HOP = 16, 16  # cycles that must follow one before it is decided, and that are decided together
WINDOW = 8  # cycles whose fit is judged together
KEPT = 1000  # cycles of the signal that stay in hand, to measure the channel by

# The loops' gains, for each cycle. Tuned on the same.
_TIMING = 1 / 96  # with a drive. The loop acts up to 32 cycles late, and would ring with more
_FREE_CLOCK = 1 / 1024  # without one, where each cycle's length only hints at the clock
_LEVELS = 1 / 256  # for the gain, the offset and the noise
_RECENT_LEVEL = 1 / 16  # for the constant level against which the signal is proved
_READOUT = 1 / 32  # for the noise that `readout.py` allows for in placing a point within its cylinder

# Limits. Tuned on the same.
_OUTLYING = 30.0  # times the readout's noise, that one cycle counts for at most
_LEAST_READOUT_NOISE = 0.4 * FLOOR  # with less, the readout would trust the filter and the timing too far
_WANDER = 0.1  # the clock's furthest excursion from where it was found, as a share
_LOST = 24  # `bad_cycles` at which the lock is given up
_MISFIT, _UNPROVED, _GOOD = 1, 0.25, -0.5  # what each kind of cycle adds to those
_PROVED, _MOST_EVIDENCE = 16.0, 30.0  # nats that show a signal; and the most that is kept, so that its end shows soon
_CHOICE = 1.0  # nats a cycle that noise gains by being free to choose its path
_MARGIN = 4.0  # times a word's spread, by which the path must beat a rival even without noise
_OWN_MISFIT = 20.0  # times a word's spread, by which a cycle may miss its waveform without noise
_WORST = 1 / 14  # of a cycle's power: a sample's noise at an Ec/N0 of 8.5 dB, where the laser's messages end
_WINDOW_GAIN, _WINDOW_SIGMAS = 0.4, 4  # a window's gain may be off by this share, or by so many standard errors

# Derived. White noise on n samples exceeds (3 n + 30) σ² with a chance under 10⁻⁸, for any n from 8 up.
_NOISE_A_SAMPLE, _NOISE_A_CYCLE = 3, 30
_ALONG = 25  # times the noise along the word's own contrast with the others: 5 standard deviations


class Tracker:
    """One lock on one stream."""

    def __init__(self, cylinders: Cylinders, shapes: Floats, clocked: bool, taps: Floats, **state: float) -> None:
        self.cylinders, self.taps, self._clocked = cylinders, taps, clocked
        self.hear(shapes)
        rate, longest = cylinders.rate, shapes.shape[1]
        steps = ((LAG + HOP) * rate + 4 * longest) // self.trellis.stride + 4
        self.scores = new_scores(self.trellis, (KEPT + 24) * rate, steps)
        self.memory = Memory(
            np.zeros(1, STATE),
            new_path(steps),
            np.zeros(len(self.scores.bases)),
            np.zeros_like(self.scores.signal),
            np.zeros_like(self.scores.signal),
            np.zeros(len(self.scores.signal), bool),
            np.zeros((WINDOW, 5)),
        )
        self.state: Any = self.memory.state[0]
        for name, value in {
            **state,
            "first_spacing": state["spacing"],
            "readout_noise": max(state["noise"], _LEAST_READOUT_NOISE),
            "word": -1,
        }.items():
            self.state[name] = value
        self.memory.places[0] = state["place"] - state["spacing"] / 2

    @property
    def lost(self) -> bool:
        """Whether the signal has stopped fitting."""
        return bool(self.state["bad_cycles"] > _LOST)

    def hear(self, shapes: Floats) -> None:
        """From now on, expect these waveforms."""
        self.shapes = shapes
        self.trellis, self.model = make_trellis(self.cylinders, shapes, self._clocked), _model(self.cylinders, shapes)

    def run(self, samples: Floats, origin: int, until: int, last: bool = False) -> Array:
        """The CYCLEs that `samples`, from `origin` on, decide; it stops soon after the count reaches `until`."""
        room = min(until - int(self.state["cycles"]), len(samples) + 8 * LAG) + 2 * len(self.memory.path.steps)
        out = np.empty(room, CYCLE)
        heard = Heard(samples, origin, self.taps)
        return out[: _track(heard, self.trellis, self.model, self.scores, self.memory, out, until, last)]


def _model(cylinders: Cylinders, shapes: Floats) -> Reference:
    inside = np.arange(shapes.shape[1]) < np.maximum(1, np.round(cylinders.durations))[:, None]
    shares, slopes = cylinders.shares, -np.gradient(shapes, axis=1)
    contrasts = (shapes - shares @ (shapes * inside) / np.maximum(shares @ inside, 1e-9)) * inside
    sizes = (contrasts**2).sum(axis=1)
    return Reference(
        cylinders.symbols,
        cylinders.durations,
        cylinders.spreads,
        np.full(len(shares), _MARGIN * float(shares @ cylinders.spreads)) + _MARGIN * cylinders.spreads,
        singles(own_shapes(cylinders)),
        singles(slopes),
        singles(contrasts / np.sqrt(sizes + 1e-12)[:, None]),
        singles(cylinders.readout.axes),
        cylinders.readout.leftovers,
        float(shares @ cylinders.spreads),
        float(shares @ (shapes**2 * inside).sum(axis=1)),
        float(shares @ (slopes**2 * inside).sum(axis=1)),
        float(np.abs(shapes).max()),
        cylinders.rate,
    )


@lean
def _track(
    heard: Heard, trellis: Trellis, model: Reference, scores: Scores, memory: Memory, out: Array, until: int, last: bool
) -> int:
    (samples, origin, taps), state, stride, count = heard, memory.state[0], trellis.stride, 0
    hop, reach = HOP * model.rate // stride, taps.shape[1] // 2 + 1
    while state.cycles < until and state.bad_cycles <= _LOST:
        # Half a cycle more must be in hand, in case the clock has jumped.
        end, cycle = state.place + (stride - 1) * state.spacing, model.rate * state.spacing
        needed = int(end + cycle / 2) + reach + 1
        if (end - 1 if last else needed + WIDEST) >= origin + len(samples):
            return _decide(trellis, model, scores, memory, out, count, 0) if last else count
        clicked = False
        if state.usual_step:  # the steepest between two samples, by which a click is known
            first = max(state.cleared, int(state.place) - reach) - origin
            state.usual_step, clicked = mend(samples, first, needed - origin, state.usual_step, cycle)
            state.cleared = max(state.cleared, needed)
        for k in range(stride):
            memory.mended[at(state.step * stride + k, len(memory.mended))] = clicked
        take_step(heard, trellis, model, scores, memory)
        if state.step % hop == 0:
            if stride > 1 and state.adapt:
                follow_jump(heard, trellis, model, scores, memory)
            count = _decide(trellis, model, scores, memory, out, count, LAG * model.rate // stride)
    return count


@lean
def _decide(
    trellis: Trellis, model: Reference, scores: Scores, memory: Memory, out: Array, count: int, lag: int
) -> int:
    """Add to `out` the cycles that end `lag` steps ago or earlier, and return its new count."""
    state, path = memory.state[0], memory.path
    nat = one_nat(state)
    path.steps[0], path.words[0] = best_node(trellis, scores, state.step, state.noise)
    least = scores.ends[at(path.steps[0], len(scores.ends)), path.words[0]]
    lower(scores, least)
    state.base += least
    length = trace_back(trellis, scores, path, state.decided, nat)
    mark_uncertain(trellis, scores, path, length, model.symbols, model.margins, nat)
    for i in range(length - 1, -1, -1):
        start, end = path.steps[i + 1], path.steps[i]
        if end > state.step - lag:
            break
        if start + end < 2 * state.decided or start < 0:  # an earlier path, a little apart in time, has given it
            continue
        cycle = out[count]
        cycle.start, cycle.end = (
            memory.places[at(start, len(memory.places))],
            memory.places[at(end, len(memory.places))],
        )
        cycle.word, cycle.samples = path.words[i], (end - start) * trellis.stride
        follows = state.word < 0 or model.symbols[path.words[i + 1]] == model.symbols[state.word]
        follows &= 4 * abs(start - state.decided) * trellis.stride < model.rate or state.word < 0
        cycle.slipped = path.slipped[i] or not follows or i < LAG // 2 - lag
        cycle.uncertain = path.uncertain[i] or cycle.slipped
        _read_out(trellis, model, memory, cycle, end * trellis.stride)
        _measure(trellis, model, memory, cycle, end * trellis.stride)
        state.decided, state.word = end, path.words[i]
        state.cycles += 1
        count += 1
    return count


def _read_out_cycle(trellis: Trellis, model: Reference, memory: Memory, cycle: Any, end: int) -> None:
    """Project the residue of the cycle that ends at sample `end` on its word's principal components.

    Those place its point. What lies beyond the main ones measures the noise.
    """
    state, word, raw = memory.state[0], cycle.word, memory.raw
    size, beyond_main = max(1, round(model.durations[word])), 0.0
    cycle.parts[:] = 0
    for k in range(size):
        error = raw[at(end - 1 - k, len(raw))] - trellis.heard[word, k]
        beyond_main += error**2
        for axis in range(COMPONENTS):
            cycle.parts[axis] += error * model.axes[word, axis, k]
    cycle.unexplained = beyond_main
    for axis in range(COMPONENTS):
        cycle.unexplained -= cycle.parts[axis] ** 2
        beyond_main -= cycle.parts[axis] ** 2 * (axis < MAIN)
    seen = (beyond_main - model.leftovers[word]) / max(1, size - MAIN)
    if abs(seen) < np.inf:  # one strange cycle must not blind it for long
        state.readout_noise += _READOUT * (min(seen, _OUTLYING * state.readout_noise) - state.readout_noise)
        state.readout_noise = max(state.readout_noise, _LEAST_READOUT_NOISE)
    cycle.noise = state.readout_noise


_read_out = compiled(_read_out_cycle, fastmath={"reassoc", "contract"}, _nrt=False)


def _measure_cycle(trellis: Trellis, model: Reference, memory: Memory, cycle: Any, end: int) -> None:
    """Judge the cycle that ends at sample `end`, and learn from it if it fits."""
    state, word, size, raw = memory.state[0], cycle.word, cycle.samples, memory.raw
    total = expected = match = energy = residue = along = slope = np.float32(0)
    for k in range(size):
        value, wanted = raw[at(end - 1 - k, len(raw))], trellis.heard[word, k]
        error = value - wanted
        total, expected, match, energy = total + value, expected + wanted, match + value * wanted, energy + wanted**2
        residue, along = residue + error**2, along + error * model.contrasts[word, k]
        slope += error * model.slopes[word, k]
    cycle.residue, cycle.along, cycle.match, cycle.energy = residue, along**2, match, energy
    cycle.total, cycle.expected = total, expected
    cycle.late = slope / model.slope_power
    row = memory.recent[state.cycles % WINDOW]
    row[0], row[1], row[2], row[3], row[4] = size, total, expected, match, energy
    # `poor_fit` is judged by this line's own noise, and `misfit` by the worst usable line's. So a small fault that only
    # a quiet line shows earns a flag and no more, and less noise never does worse.
    own, clicked = _ALONG * state.noise_along + _OWN_MISFIT * model.spreads[word], False
    for k in range(size):
        clicked |= memory.mended[at(end - 1 - k, len(raw))]
    fits, worst = _window_fits(memory.recent, one_nat(state) / 2), max(one_nat(state) / 2, _WORST * model.power)
    allowed = _NOISE_A_SAMPLE * size + _NOISE_A_CYCLE
    cycle.poor_fit = clicked or not (fits and residue < allowed * max(state.noise, FLOOR) + own)
    cycle.misfit = not (fits and residue < allowed * worst + own)
    gained = (2 * match - energy - state.level * (2 * total - size * state.level)) / one_nat(state) - _CHOICE
    state.evidence = 0.0 if cycle.misfit else min(max(state.evidence + gained, 0.0), _MOST_EVIDENCE)
    state.level += (total / size - state.level) * _RECENT_LEVEL if abs(total) < 4 * size * model.peak else 0.0
    cycle.unproved = state.evidence < _PROVED
    for k in range(size):
        memory.sent[at(end - 1 - k, len(raw))] = 0.0 if cycle.unproved else model.sent[word, k]
    if cycle.end > state.kept_until:  # a new lock is spared until then
        state.bad_cycles = max(
            0.0, state.bad_cycles + (_MISFIT if cycle.misfit else _UNPROVED if cycle.unproved else _GOOD)
        )
    if cycle.unproved or not state.adapt:
        return
    state.offset += _LEVELS * state.gain * (total - expected) / model.rate
    state.gain *= 1 + _LEVELS * (match - energy) / model.power
    state.noise += _LEVELS * (residue - size * state.noise) / model.rate
    state.noise_along += _LEVELS * (cycle.along - state.noise_along)
    if trellis.stride > 1:  # with a drive: a phase-locked loop of the second order, critically damped
        state.place -= _TIMING * cycle.late * state.spacing
        state.spacing *= 1 - _TIMING**2 / 4 * cycle.late / model.rate
    else:
        state.spacing *= 1 + _FREE_CLOCK * (size - model.durations[word]) / model.rate
    if abs(state.spacing / state.first_spacing - 1) > _WANDER:
        state.bad_cycles = 2 * _LOST


_measure = compiled(_measure_cycle, fastmath={"reassoc", "contract"}, _nrt=False)


@lean
def _window_fits(recent: Floats, noise: float) -> bool:
    """Whether the decided waveform is really there, at about its size. Silence is close to a small waveform too."""
    size = total = expected = match = energy = 0.0
    for i in range(WINDOW):
        size, total, expected = size + recent[i, 0], total + recent[i, 1], expected + recent[i, 2]
        match, energy = match + recent[i, 3], energy + recent[i, 4]
    match, energy = match - total * expected / size, energy - expected**2 / size
    return abs(match - energy) < max(_WINDOW_GAIN * energy, _WINDOW_SIGMAS * math.sqrt(abs(energy) * noise))
