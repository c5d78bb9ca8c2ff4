"""The locked detector: it decides cycles, and tracks the clock, gain, offset and noise from their residuals.

A word is a few symbols round a cycle's own symbol. Its *cylinder* is the set of Poincaré section points whose cycles
spell it, and `Cylinders` holds what training has measured of each. Each word has a mean waveform, which is called
`sent` before the channel and `heard` after it. Waveforms are stored backwards, from the cycle's last sample. A word's
*spread* is the mean squared distance of its noiseless cycles from its waveform. Its *contrast* is the unit vector from
the mean of all waveforms to its own. Noise along the contrast is what causes errors, and coloured noise may have more
there than elsewhere, so it is measured apart. The *readout* estimates where in its cylinder a cycle's point lies.

`trellis.py` chooses the words by Viterbi's algorithm. A path's *score* is its squared distance from the samples, so
the least is the best. The detector takes `rate` samples per cycle, which lie `spacing` input samples apart.
A step of the trellis is `stride` samples: a whole cycle if the oscillator is driven, or
`clocked`, and otherwise one sample.

The tracking loops are decision-directed. Let e be a cycle's samples less its word's waveform w. Then the cycle was
sampled late by e · w′ / |w′|², and the gain is off by e · w / |w|². Both divisors are averaged over the words,
and are called `slope_power` and `power`. A running sum of the log-likelihood ratio against a constant `level` shows
whether there is a signal at all. In noise of variance σ², a nat is worth a squared distance of 2σ².

A decided cycle is flagged if any of these holds:

- `uncertain`: a path with another symbol here was nearly as good.
- `slipped`: the count of cycles may be off by one here.
- `unproved`: noise alone might have looked like the latest cycles.
- `poor_fit`: the residual is more than this channel's noise explains, or a click was removed from the cycle.
- `misfit`, which is the worst: the residual is too large even for the noisiest usable channel. The cycle loses its
  symbol, and after many misfits the lock is lost.

A cycle is also both a poor fit and a misfit if the gain over the latest few cycles is far from the tracked one.
"""

import math
from typing import Any

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.detection.clicks import MAX_CLICK_WIDTH, remove_clicks
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.decisions import best_node, mark_uncertain, new_path, trace_back
from rtencoder.frontend.detection.readout import COMPONENTS, MAIN_COMPONENTS
from rtencoder.frontend.detection.stepping import InputSamples, follow_clock_jump, take_step
from rtencoder.frontend.detection.tracked import (
    CYCLE,
    CYCLE_SUMS,
    NOISE_FLOOR,
    STATE,
    TrackerMemory,
    WordModels,
    distance_per_nat,
)
from rtencoder.frontend.detection.trellis import (
    Scores,
    Trellis,
    as_float32,
    make_trellis,
    new_scores,
    ring_index,
    sent_waveforms,
    subtract_from_scores,
)
from rtencoder.jit import compiled, lean

# A cycle is decided once this many cycles have followed it. With fewer, the surviving paths may not have merged; with
# more, the output and the tracking loops are delayed.
DECISION_LAG = 16
DECISION_BLOCK = 16  # cycles that are decided together
FIT_WINDOW = 8  # cycles whose fit is judged together
HISTORY_CYCLES = 1000  # cycles of the signal that are kept, for measuring the channel
_HISTORY_SLACK = 24  # further cycles in that ring buffer, for those that are not yet decided

# The gains of the tracking loops, per cycle.
# The timing loop of a driven oscillator acts up to 32 cycles late, so it would ring with more gain. With less, it would
# lag behind a drifting clock.
_TIMING_GAIN = 1 / 96
_FREE_CLOCK_GAIN = 1 / 1024  # without a drive, each cycle's length is only weak evidence of the clock
_ADAPTATION_GAIN = 1 / 256  # for the gain, the offset and the noise
_RECENT_LEVEL_GAIN = 1 / 16  # for the constant level against which the signal's presence is tested
_READOUT_NOISE_GAIN = 1 / 32  # for the noise that `readout.py` allows for in placing a point within its cylinder

_MAX_NOISE_RATIO = 30.0  # one cycle counts for at most this multiple of the readout's noise
_MIN_READOUT_NOISE = 0.4 * NOISE_FLOOR  # with less, the readout would trust the filter and the timing too far
_MAX_CLOCK_DRIFT = 0.1  # the lock is lost if the clock's rate moves by this share from where it was acquired
# The lock is given up when `bad_cycles` exceeds this. With less, a short fault would cost the lock and the count of
# cycles; with more, the search for a new lock would start late.
_MAX_BAD_CYCLES = 24
_MISFIT_PENALTY, _UNPROVED_PENALTY, _GOOD_PENALTY = 1, 0.25, -0.5  # what each kind of cycle adds to `bad_cycles`
# This many nats prove that there is a signal. With fewer, noise could pass for one; with more, a weak signal would stay
# flagged.
_PROOF_EVIDENCE = 16.0
_MAX_EVIDENCE = 30.0  # no more nats are kept, so that the end of the signal shows soon
_PATH_CHOICE_NATS = 1.0  # what pure noise gains in each cycle, because the detector is free to choose its path
# Even without noise, a path must beat a rival by this multiple of the words' spread. With less, an untypical cycle
# could give a wrong symbol with no flag; with more, right symbols would be flagged.
_MARGIN_SPREADS = 4.0
_RESIDUAL_SPREADS = 20.0  # a noiseless cycle may miss its waveform by this multiple of its word's spread
# The noise variance of the worst usable channel, as a share of a cycle's energy. That energy is then 8.5 dB above the
# noise density, which is the least at which messages of the `laser` preset arrive.
_WORST_NOISE = 1 / 14
# A window's gain may be off by this share, or by this many standard errors, whichever is more.
_WINDOW_GAIN_ERROR = 0.4
_WINDOW_SIGMAS = 4

# The energy of n samples of white noise exceeds (3 n + 30) σ² with a chance under 10⁻⁸, for any n from 8 up.
_ALLOWED_PER_SAMPLE, _ALLOWED_PER_CYCLE = 3, 30
_ALLOWED_ALONG = 25  # 5 standard deviations, squared, of the noise along the word's contrast with the other words


class Tracker:
    """The state of one lock on one stream. The keywords `state` set fields of `tracked.STATE`.

    They must include `position`, `spacing`, `gain` and `noise`. A field that is not given starts at 0.

    `shapes` are the words' heard waveforms, and `taps` is a bank of filters that interpolate between input samples.

    In the state, `position` is the time of the next detector sample, in input samples. The input is `offset` + `gain` ×
    the signal, whose residual has the variance `noise`. `adapt` turns the tracking loops on. `usual_step` is the usual
    change between input samples, or 0 if clicks are not to be removed. `step` counts the trellis's steps, and `decided`
    is the one at which the last decided cycle ends. `noise_along` is the noise's variance along a word's contrast.

    In the memory, `raw` is the input after resampling, with the gain and the offset removed. `scores.signal` is the
    same, but clipped. `scores.ends[step, word]` is the score of the best path on which that word ends at that step.
    `positions` holds the input time of each step's boundary. `mended` marks the samples near a removed click.
    `sent` holds the decided cycles' waveforms before the channel, from which the channel is measured.
    """

    def __init__(self, cylinders: Cylinders, shapes: Floats, clocked: bool, taps: Floats, **state: float) -> None:
        self.cylinders, self.taps, self._clocked = cylinders, taps, clocked
        self.set_waveforms(shapes)
        rate, longest = cylinders.rate, shapes.shape[1]
        # The buffers hold all that is still undecided, with some slack for the longest cycles.
        steps = ((DECISION_LAG + DECISION_BLOCK) * rate + 4 * longest) // self.trellis.stride + 4
        self.scores = new_scores(self.trellis, (HISTORY_CYCLES + _HISTORY_SLACK) * rate, steps)
        self.memory = TrackerMemory(
            state=np.zeros(1, STATE),
            path=new_path(steps),
            positions=np.zeros(len(self.scores.ends)),
            raw=np.zeros_like(self.scores.signal),
            sent=np.zeros_like(self.scores.signal),
            mended=np.zeros(len(self.scores.signal), bool),
            recent=np.zeros(FIT_WINDOW, CYCLE_SUMS),
        )
        self.state: Any = self.memory.state[0]
        initial = {
            **state,
            "first_spacing": state["spacing"],
            "readout_noise": max(state["noise"], _MIN_READOUT_NOISE),
            "word": -1,
        }
        for name, value in initial.items():
            self.state[name] = value
        # A step's boundary lies midway between two detector samples.
        self.memory.positions[0] = state["position"] - state["spacing"] / 2

    @property
    def lost(self) -> bool:
        """Whether the signal has stopped fitting."""
        return bool(self.state["bad_cycles"] > _MAX_BAD_CYCLES)

    def set_waveforms(self, shapes: Floats) -> None:
        """Rebuild the trellis and the word models for these waveforms, as they arrive through the channel."""
        self.shapes = shapes
        self.trellis = make_trellis(self.cylinders, shapes, self._clocked)
        self.model = _word_models(self.cylinders, shapes)

    def run(self, samples: Floats, origin: int, until: int, last: bool = False) -> Array:
        """Return the CYCLE records that `samples` decide. The first sample is number `origin` of the stream.

        It stops soon after the lock's count of cycles reaches `until`. With `last`, every remaining cycle is decided.
        """
        # This is a generous bound: a cycle for each sample, and more for those that the trellis still holds.
        room = min(until - int(self.state["cycles"]), len(samples) + 8 * DECISION_LAG) + 2 * len(self.memory.path.steps)
        out = np.empty(room, CYCLE)
        source = InputSamples(samples, origin, self.taps)
        return out[: _track(source, self.trellis, self.model, self.scores, self.memory, out, until, last)]


def _word_models(cylinders: Cylinders, shapes: Floats) -> WordModels:
    """Return the tables with which decided cycles are compared, for words that arrive with the waveforms `shapes`."""
    in_cycle = np.arange(shapes.shape[1]) < np.maximum(1, np.round(cylinders.durations))[:, None]
    probabilities = cylinders.shares
    slopes = -np.gradient(shapes, axis=1)  # The sign is turned, since the waveforms run backwards.
    mean_waveform = probabilities @ (shapes * in_cycle) / np.maximum(probabilities @ in_cycle, 1e-9)
    contrasts = (shapes - mean_waveform) * in_cycle
    contrast_energies = (contrasts**2).sum(axis=1)
    mean_spread = float(probabilities @ cylinders.spreads)
    return WordModels(
        symbols=cylinders.symbols,
        durations=cylinders.durations,
        spreads=cylinders.spreads,
        # The mean spread stands for that of the rival, which may be any word.
        margins=_MARGIN_SPREADS * mean_spread + _MARGIN_SPREADS * cylinders.spreads,
        sent=as_float32(sent_waveforms(cylinders)),
        slopes=as_float32(slopes),
        contrasts=as_float32(contrasts / np.sqrt(contrast_energies + 1e-12)[:, None]),
        axes=as_float32(cylinders.readout.axes),
        minor_energies=cylinders.readout.minor_energies,
        spread=mean_spread,
        power=float(probabilities @ (shapes**2 * in_cycle).sum(axis=1)),
        slope_power=float(probabilities @ (slopes**2 * in_cycle).sum(axis=1)),
        peak=float(np.abs(shapes).max()),
        rate=cylinders.rate,
    )


@lean
def _track(
    source: InputSamples,
    trellis: Trellis,
    model: WordModels,
    scores: Scores,
    memory: TrackerMemory,
    out: Array,
    until: int,
    last: bool,
) -> int:
    """Advance the trellis through the samples, write the decided cycles to `out`, and return their number."""
    samples, origin, taps = source
    state = memory.state[0]
    stride = trellis.stride
    count = 0
    block_steps, filter_reach = DECISION_BLOCK * model.rate // stride, taps.shape[1] // 2 + 1
    while state.cycles < until and state.bad_cycles <= _MAX_BAD_CYCLES:
        # Dropped samples make the clock jump. To find its new phase, `follow_clock_jump` looks half a cycle ahead.
        end = state.position + (stride - 1) * state.spacing  # the input time of this step's last detector sample
        cycle_length = model.rate * state.spacing
        needed = int(end + cycle_length / 2) + filter_reach + 1
        # At the stream's end there is nothing to wait for, so any step that ends within the input is taken.
        if (end - 1 if last else needed + MAX_CLICK_WIDTH) >= origin + len(samples):
            return _decide(trellis, model, scores, memory, out, count, 0) if last else count
        clicked = False
        # A click is an impulse of interference. It shows as a change between samples far above their usual one.
        if state.usual_step:
            first = max(state.clicks_checked_until, int(state.position) - filter_reach) - origin
            state.usual_step, clicked = remove_clicks(samples, first, needed - origin, state.usual_step, cycle_length)
            state.clicks_checked_until = max(state.clicks_checked_until, needed)
        for k in range(stride):
            memory.mended[ring_index(state.step * stride + k, len(memory.mended))] = clicked
        take_step(source, trellis, model, scores, memory)
        if state.step % block_steps == 0:
            if stride > 1 and state.adapt:
                follow_clock_jump(source, trellis, model, scores, memory)
            count = _decide(trellis, model, scores, memory, out, count, DECISION_LAG * model.rate // stride)
    return count


@lean
def _decide(
    trellis: Trellis, model: WordModels, scores: Scores, memory: TrackerMemory, out: Array, count: int, lag: int
) -> int:
    """Append to `out` the best path's cycles that end at least `lag` steps ago, and return the new `count`.

    The path is traced back from the best score, so its cycle 0 is the latest.
    """
    state, path = memory.state[0], memory.path
    nat = distance_per_nat(state)
    path.steps[0], path.words[0] = best_node(trellis, scores, state.step, state.noise)
    best_score = scores.ends[ring_index(path.steps[0], len(scores.ends)), path.words[0]]
    subtract_from_scores(scores, best_score)
    state.base += best_score  # Scores are kept small, and this is the total that has been taken from them.
    length = trace_back(trellis, scores, path, state.decided, nat)
    mark_uncertain(trellis, scores, path, length, model.symbols, model.margins, nat)
    for i in range(length - 1, -1, -1):
        start, end = path.steps[i + 1], path.steps[i]
        if end > state.step - lag:
            break
        # An earlier path, with slightly different timing, has given this cycle already if its middle is decided.
        if (start + end) / 2 < state.decided or start < 0:
            continue
        cycle = out[count]
        cycle.start = memory.positions[ring_index(start, len(memory.positions))]
        cycle.end = memory.positions[ring_index(end, len(memory.positions))]
        cycle.word, cycle.samples = path.words[i], (end - start) * trellis.stride
        # This path must follow on from the last decided cycle, in its symbol and to within a quarter of a cycle.
        continues = state.word < 0 or model.symbols[path.words[i + 1]] == model.symbols[state.word]
        continues &= 4 * abs(start - state.decided) * trellis.stride < model.rate or state.word < 0
        # At the stream's end, too little follows the last few cycles to confirm them.
        unconfirmed = lag == 0 and i < DECISION_LAG // 2
        cycle.slipped = path.slipped[i] or not continues or unconfirmed
        cycle.uncertain = path.uncertain[i] or cycle.slipped
        _read_out(trellis, model, memory, cycle, end * trellis.stride)
        _measure(trellis, model, memory, cycle, end * trellis.stride)
        state.decided, state.word = end, path.words[i]
        state.cycles += 1
        count += 1
    return count


def _read_out_cycle(trellis: Trellis, model: WordModels, memory: TrackerMemory, cycle: Any, end: int) -> None:
    """Project the residual of the cycle that ends at detector sample `end` on its word's principal components.

    The projections on all the COMPONENTS axes place the cycle's point, and the energy outside them is `unexplained`.
    The first MAIN_COMPONENTS hold most of a word's own variation. So the energy outside those measures the noise, once
    `minor_energies`, which is what a noiseless cycle has there, is taken off.
    """
    state, word, raw = memory.state[0], cycle.word, memory.raw
    size = max(1, round(model.durations[word]))  # The axes have the word's mean length, whatever this cycle's is.
    energy = 0.0
    cycle.components[:] = 0
    for k in range(size):
        error = raw[ring_index(end - 1 - k, len(raw))] - trellis.heard[word, k]
        energy += error**2
        for axis in range(COMPONENTS):
            cycle.components[axis] += error * model.axes[word, axis, k]
    cycle.unexplained = beyond_main = energy
    for axis in range(COMPONENTS):
        cycle.unexplained -= cycle.components[axis] ** 2
        beyond_main -= cycle.components[axis] ** 2 * (axis < MAIN_COMPONENTS)
    measured_noise = (beyond_main - model.minor_energies[word]) / max(1, size - MAIN_COMPONENTS)
    if abs(measured_noise) < np.inf:
        limited = min(measured_noise, _MAX_NOISE_RATIO * state.readout_noise)  # so that one outlier does not last
        state.readout_noise += _READOUT_NOISE_GAIN * (limited - state.readout_noise)
        state.readout_noise = max(state.readout_noise, _MIN_READOUT_NOISE)
    cycle.noise = state.readout_noise


_read_out = compiled(_read_out_cycle, fastmath={"reassoc", "contract"}, _nrt=False)


def _measure_cycle(trellis: Trellis, model: WordModels, memory: TrackerMemory, cycle: Any, end: int) -> None:
    """Test the fit of the cycle that ends at detector sample `end`, set its flags, and update the tracking loops.

    A cycle that is unproved does not update the clock, the gain, the offset or the noise.
    """
    state, word, size, raw = memory.state[0], cycle.word, cycle.samples, memory.raw
    signal_sum = waveform_sum = correlation = energy = residual_energy = along = slope = np.float32(0)
    for k in range(size):
        value, waveform = raw[ring_index(end - 1 - k, len(raw))], trellis.heard[word, k]
        error = value - waveform
        signal_sum += value
        waveform_sum += waveform
        correlation += value * waveform
        energy += waveform**2
        residual_energy += error**2
        along += error * model.contrasts[word, k]
        slope += error * model.slopes[word, k]
    cycle.residual_energy = residual_energy
    cycle.residual_along = along**2
    cycle.correlation = correlation
    cycle.energy = energy
    cycle.signal_sum = signal_sum
    cycle.waveform_sum = waveform_sum
    cycle.timing_error = slope / model.slope_power
    sums = memory.recent[state.cycles % FIT_WINDOW]
    sums.samples, sums.signal_sum, sums.waveform_sum = size, signal_sum, waveform_sum
    sums.correlation, sums.energy = correlation, energy
    # `poor_fit` is judged by this channel's own noise, and `misfit` by the worst usable channel's. So a small fault
    # that only a quiet channel shows earns a flag and no more. The test of the gain, `fits`, applies to both.
    word_allowance = _ALLOWED_ALONG * state.noise_along + _RESIDUAL_SPREADS * model.spreads[word]
    clicked = False
    for k in range(size):
        clicked |= memory.mended[ring_index(end - 1 - k, len(raw))]
    decision_variance = distance_per_nat(state) / 2  # The larger of `noise` and `noise_along`, with a floor.
    fits = _window_fits(memory.recent, decision_variance)
    worst_noise = max(decision_variance, _WORST_NOISE * model.power)
    allowed = _ALLOWED_PER_SAMPLE * size + _ALLOWED_PER_CYCLE
    channel_noise = max(state.noise, NOISE_FLOOR)
    cycle.poor_fit = clicked or not (fits and residual_energy < allowed * channel_noise + word_allowance)
    cycle.misfit = not (fits and residual_energy < allowed * worst_noise + word_allowance)
    # The evidence for a signal is how much closer the samples are to the waveform than to a constant level.
    improvement = 2 * correlation - energy - state.level * (2 * signal_sum - size * state.level)
    new_evidence = improvement / distance_per_nat(state) - _PATH_CHOICE_NATS
    state.evidence = 0.0 if cycle.misfit else min(max(state.evidence + new_evidence, 0.0), _MAX_EVIDENCE)
    in_range = abs(signal_sum) < 4 * size * model.peak  # A wild outlier must not move the constant level.
    state.level += (signal_sum / size - state.level) * _RECENT_LEVEL_GAIN if in_range else 0.0
    cycle.unproved = state.evidence < _PROOF_EVIDENCE
    for k in range(size):
        memory.sent[ring_index(end - 1 - k, len(raw))] = 0.0 if cycle.unproved else model.sent[word, k]
    if cycle.end > state.keep_lock_until:  # a new lock is spared until then
        penalty = _MISFIT_PENALTY if cycle.misfit else _UNPROVED_PENALTY if cycle.unproved else _GOOD_PENALTY
        state.bad_cycles = max(0.0, state.bad_cycles + penalty)
    if cycle.unproved or not state.adapt:
        return
    state.offset += _ADAPTATION_GAIN * state.gain * (signal_sum - waveform_sum) / model.rate
    state.gain *= 1 + _ADAPTATION_GAIN * (correlation - energy) / model.power
    state.noise += _ADAPTATION_GAIN * (residual_energy - size * state.noise) / model.rate
    state.noise_along += _ADAPTATION_GAIN * (cycle.residual_along - state.noise_along)
    if trellis.stride > 1:  # with a drive: a phase-locked loop of the second order, critically damped
        state.position -= _TIMING_GAIN * cycle.timing_error * state.spacing
        state.spacing *= 1 - _TIMING_GAIN**2 / 4 * cycle.timing_error / model.rate
    else:
        state.spacing *= 1 + _FREE_CLOCK_GAIN * (size - model.durations[word]) / model.rate
    if abs(state.spacing / state.first_spacing - 1) > _MAX_CLOCK_DRIFT:
        state.bad_cycles = 2 * _MAX_BAD_CYCLES


_measure = compiled(_measure_cycle, fastmath={"reassoc", "contract"}, _nrt=False)


@lean
def _window_fits(recent: Array, noise: float) -> bool:
    """Return whether the signal's gain over the latest cycles, relative to the decided waveforms, is close to 1.

    A small residual is not enough, since silence is also close to a small waveform.
    """
    size = signal_sum = waveform_sum = correlation = energy = 0.0
    for i in range(FIT_WINDOW):
        size += recent[i].samples
        signal_sum += recent[i].signal_sum
        waveform_sum += recent[i].waveform_sum
        correlation += recent[i].correlation
        energy += recent[i].energy
    # Remove the means, so that an offset does not count.
    correlation -= signal_sum * waveform_sum / size
    energy -= waveform_sum**2 / size
    return abs(correlation - energy) < max(_WINDOW_GAIN_ERROR * energy, _WINDOW_SIGMAS * math.sqrt(abs(energy) * noise))
