"""The locked detector: it decides cycles, and follows the clock, gain, offset and noise by how they fit."""

import math
from typing import Any, NamedTuple

import numpy as np

from rtencoder.arrays import Array, Bytes, Floats
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.decisions import Path, best_node, mark_doubts, new_path, trace_back
from rtencoder.frontend.detection.resampling import filtered_at
from rtencoder.frontend.detection.trellis import (
    Scores,
    Singles,
    Trellis,
    advance,
    at,
    lower,
    make_trellis,
    new_scores,
    own_shapes,
    singles,
)
from rtencoder.jit import compiled, lean

LAG, HOP = 16, 16  # cycles that must follow one before it is decided, and that are decided together
WINDOW = 8  # cycles whose fit is judged together
KEPT = 1000  # cycles of the signal that stay in hand, to measure the channel by

_TIMING = 1 / 96  # the loops' gains, for each cycle. They act up to 32 cycles late, which bounds this one
_LEVELS = 1 / 256
_FREE_CLOCK = 1 / 1024
_WANDER = 0.1  # the clock's furthest excursion from where it was found
_LOST = 24  # about the cycles that fit badly, less half of those that fit, at which the lock is given up
_PROVED, _SATED = 16.0, 30.0  # nats of evidence that show a signal, and the most that is kept
_CHOICE = 1.0  # nats a cycle that noise gains by being free to choose its path
_MARGIN = 4.0  # times a word's spread, by which the path must beat a rival even without noise
_OWN_MISFIT = 20.0  # times a word's spread
_FLOOR = 1e-4  # of the noise: waveforms are not known any better

# Times are in samples of the input, and levels in the signal's standard deviations.
STATE = np.dtype(
    [
        (name, "f8")
        for name in (
            "place",  # of the next sample
            "spacing",
            "gain",  # the input is offset + gain × signal
            "offset",
            "noise",  # the residue's variance
            "harm",  # its variance along the waveforms, which is more if it is not white
            "base",  # what has been taken off the scores
            "trouble",
            "level",  # the recent mean
            "evidence",  # nats that the waveforms lately explain better than that level alone
            "adapt",  # 1 if the loops run, else 0
            "first_spacing",
            "patient_until",  # before this place, the lock is not given up
        )
    ]
    + [(name, "i8") for name in ("step", "decided", "word", "cycles")]
)
CYCLE = np.dtype(
    [
        ("start", "f8"),
        ("end", "f8"),
        ("word", "i8"),
        ("samples", "i8"),  # of the detector's
        ("late", "f8"),  # by how many of those the cycle was sampled too late
        ("residue", "f8"),  # its squared distance from the word's waveform
        ("along", "f8"),  # the part of that which lies along the waveform
        ("match", "f8"),  # the product of the signal and the waveform
        ("energy", "f8"),  # the waveform's
        ("total", "f8"),  # the sum of the signal
        ("expected", "f8"),  # and of the waveform
        ("doubtful", "?"),
        ("unproved", "?"),  # noise alone might have looked like the cycles up to it
        ("misfit", "?"),  # it, or the window that it ends, is not this oscillator's signal
    ],
    align=True,
)


class Model(NamedTuple):
    """What a decided cycle is measured against. Waveforms are [word, sample], as in `Trellis`."""

    symbols: Bytes
    durations: Floats
    spreads: Floats
    margins: Floats
    sent: Singles
    slopes: Singles
    telling: Singles  # what sets a word's waveform apart from the others', of length 1
    power: float  # of the waveforms in a cycle
    slope_power: float
    peak: float
    rate: int


class Memory(NamedTuple):
    """A stream's arrays, beside its scores."""

    state: Array  # one STATE
    path: Path
    places: Floats  # [step]: where it ends in the input
    raw: Singles  # as `Scores.signal`, but neither clipped nor made finite
    sent: Singles  # the decided waveform beside it; 0 where it is unproved
    recent: Floats  # [cycle of the window]: samples, and sums of signal, waveform, their product, its square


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
            np.zeros((WINDOW, 5)),
        )
        self.state: Any = self.memory.state[0]
        for name, value in {**state, "first_spacing": state["spacing"], "word": -1}.items():
            self.state[name] = value
        self.memory.places[0] = state["place"] - state["spacing"] / 2

    @property
    def lost(self) -> bool:
        """Whether the signal has stopped fitting."""
        return bool(self.state["trouble"] > _LOST)

    def hear(self, shapes: Floats) -> None:
        """From now on, expect these waveforms."""
        self.shapes = shapes
        self.trellis, self.model = make_trellis(self.cylinders, shapes, self._clocked), _model(self.cylinders, shapes)

    def run(self, samples: Floats, origin: int, until: int, last: bool = False) -> Array:
        """The CYCLEs that `samples`, from `origin` on, decide; it stops soon after the count reaches `until`."""
        room = min(until - int(self.state["cycles"]), len(samples) + 8 * LAG) + 2 * len(self.memory.path.steps)
        out = np.empty(room, CYCLE)
        tables = self.trellis, self.model, self.taps
        return out[: _track(samples, origin, *tables, self.scores, self.memory, out, until, last)]


def _model(cylinders: Cylinders, shapes: Floats) -> Model:
    inside = np.arange(shapes.shape[1]) < np.maximum(1, np.round(cylinders.durations))[:, None]
    shares, slopes = cylinders.shares, -np.gradient(shapes, axis=1)
    telling = (shapes - shares @ (shapes * inside) / np.maximum(shares @ inside, 1e-9)) * inside
    sizes = (telling**2).sum(axis=1)
    return Model(
        cylinders.symbols,
        cylinders.durations,
        cylinders.spreads,
        np.full(len(shares), _MARGIN * float(shares @ cylinders.spreads)) + _MARGIN * cylinders.spreads,
        singles(own_shapes(cylinders)),
        singles(slopes),
        singles(telling / np.sqrt(sizes + 1e-12)[:, None]),
        float(shares @ (shapes**2 * inside).sum(axis=1)),
        float(shares @ (slopes**2 * inside).sum(axis=1)),
        float(np.abs(shapes).max()),
        cylinders.rate,
    )


@lean
def _track(
    samples: Floats,
    origin: int,
    trellis: Trellis,
    model: Model,
    taps: Floats,
    scores: Scores,
    memory: Memory,
    out: Array,
    until: int,
    last: bool,
) -> int:
    state, stride, count = memory.state[0], trellis.stride, 0
    signal, raw, hop = scores.signal, memory.raw, HOP * model.rate // stride
    stop = origin + len(samples) - (-1 if last else taps.shape[1] // 2 + 1)
    while state.cycles < until and state.trouble <= _LOST:
        if state.place + (stride - 1) * state.spacing >= stop:
            return _decide(trellis, model, scores, memory, out, count, 0) if last else count
        scale, limit = 1 / state.gain, 2 * model.peak + 6 * math.sqrt(state.noise)
        for k in range(stride):
            value = (filtered_at(samples, taps, state.place + k * state.spacing - origin) - state.offset) * scale
            slot = at(state.step * stride + k, len(signal))
            raw[slot], signal[slot] = value, 0.0 if math.isnan(value) else min(max(value, -limit), limit)
        state.place += stride * state.spacing
        state.step += 1
        row = at(state.step, len(scores.bases))
        scores.bases[row], memory.places[row] = state.base, state.place - state.spacing / 2
        advance(trellis, scores, state.step, np.float32(_nat(state)))
        if state.step % hop == 0:
            count = _decide(trellis, model, scores, memory, out, count, LAG * model.rate // stride)
    return count


@lean
def _nat(state: Any) -> float:
    """The squared distance that is worth one nat."""
    return float(2 * max(state.noise, state.harm, _FLOOR))


@lean
def _decide(trellis: Trellis, model: Model, scores: Scores, memory: Memory, out: Array, count: int, lag: int) -> int:
    """Add to `out` the cycles that end `lag` steps ago or earlier, and return its new count."""
    state, path = memory.state[0], memory.path
    nat = _nat(state)
    path.steps[0], path.words[0] = best_node(trellis, scores, state.step, state.noise)
    least = scores.ends[at(path.steps[0], len(scores.ends)), path.words[0]]
    lower(scores, least)
    state.base += least
    length = trace_back(trellis, scores, path, state.decided, nat)
    mark_doubts(trellis, scores, path, length, model.symbols, model.margins, nat)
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
        cycle.doubtful = path.doubtful[i] or not follows or i < LAG // 2 - lag
        _measure(trellis, model, memory, cycle, end * trellis.stride)
        state.decided, state.word = end, path.words[i]
        state.cycles += 1
        count += 1
    return count


def _measure_cycle(trellis: Trellis, model: Model, memory: Memory, cycle: Any, end: int) -> None:
    """Judge the cycle that ends at sample `end`, and learn from it if it fits."""
    state, word, size, raw = memory.state[0], cycle.word, cycle.samples, memory.raw
    total = expected = match = energy = residue = along = slope = np.float32(0)
    for k in range(size):
        value, wanted = raw[at(end - 1 - k, len(raw))], trellis.heard[word, k]
        error = value - wanted
        total, expected, match, energy = total + value, expected + wanted, match + value * wanted, energy + wanted**2
        residue, along = residue + error**2, along + error * model.telling[word, k]
        slope += error * model.slopes[word, k]
    cycle.residue, cycle.along, cycle.match, cycle.energy = residue, along**2, match, energy
    cycle.total, cycle.expected = total, expected
    cycle.late = slope / model.slope_power
    row = memory.recent[state.cycles % WINDOW]
    row[0], row[1], row[2], row[3], row[4] = size, total, expected, match, energy
    allowed = (3 * size + 30) * max(state.noise, _FLOOR) + 25 * state.harm + _OWN_MISFIT * model.spreads[word]
    cycle.misfit = not (residue < allowed and _window_fits(memory.recent, _nat(state) / 2))
    gained = (2 * match - energy - state.level * (2 * total - size * state.level)) / _nat(state) - _CHOICE
    state.evidence = 0.0 if cycle.misfit else min(max(state.evidence + gained, 0.0), _SATED)
    state.level += (total / size - state.level) / 16 if abs(total) < 4 * size * model.peak else 0.0
    cycle.unproved = state.evidence < _PROVED
    for k in range(size):
        memory.sent[at(end - 1 - k, len(raw))] = 0.0 if cycle.unproved else model.sent[word, k]
    if cycle.end > state.patient_until:
        state.trouble = max(0.0, state.trouble + (1 if cycle.misfit else 0.25 if cycle.unproved else -0.5))
    if cycle.unproved or not state.adapt:
        return
    state.offset += _LEVELS * state.gain * (total - expected) / model.rate
    state.gain *= 1 + _LEVELS * (match - energy) / model.power
    state.noise += _LEVELS * (residue - size * state.noise) / model.rate
    state.harm += _LEVELS * (cycle.along - state.harm)
    if trellis.stride > 1:  # a phase-locked loop of the second order, critically damped
        state.place -= _TIMING * cycle.late * state.spacing
        state.spacing *= 1 - _TIMING**2 / 4 * cycle.late / model.rate
    else:
        state.spacing *= 1 + _FREE_CLOCK * (size - model.durations[word]) / model.rate
    if abs(state.spacing / state.first_spacing - 1) > _WANDER:
        state.trouble = 2 * _LOST


_measure = compiled(_measure_cycle, fastmath={"reassoc", "contract"}, _nrt=False)


@lean
def _window_fits(recent: Floats, noise: float) -> bool:
    """Whether the decided waveform is really there, at about its size. Silence is close to a small waveform too."""
    size = total = expected = match = energy = 0.0
    for i in range(WINDOW):
        size, total, expected = size + recent[i, 0], total + recent[i, 1], expected + recent[i, 2]
        match, energy = match + recent[i, 3], energy + recent[i, 4]
    match, energy = match - total * expected / size, energy - expected**2 / size
    return abs(match - energy) < max(0.4 * energy, 4 * math.sqrt(abs(energy) * noise))
