"""The recorder's own faults, as more coordinates of the filter's Gaussian: its clock, gains, offsets and mains hum.

    (sample − middle) × (1 − gain) − offset − hum = what the fit's recorder would show − middle

The hum is a phasor that turns by an angle each sample, as in B. F. La Scala and R. R. Bitmead, "Design of an extended
Kalman filter frequency tracker", IEEE Trans. Signal Process. 44, 739 (1996). These coordinates make the filter three
times as slow, so it learns them in spells, when the samples misfit, and otherwise only applies them.
"""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.observation.kalman import Estimate, Model
from rtencoder.frontend.observation.watch import Limits, noise_inflation
from rtencoder.jit import fused, lean

# The layout: these two, and then four for each channel. Offsets and hum are in the signal's standard deviations.
CLOCK, ANGLE, _SHARED = range(3)
GAIN, OFFSET, HUM, QUADRATURE, _EACH = range(5)

# Tuned on the oscillators of docs/fitting.md. Each triple is of the clock, a gain and an offset.
_ON_ANOTHER_DAY = 0.01, 0.1, 0.2  # the standard deviations with which a lock is sought, if a plain one fails
_SINCE_LAST_SPELL = 0.1  # the share of those with which a later spell begins
_WALK = 1e-4, 5e-4, 1e-3  # in a cycle. More follows a faster drift, and leaves the state less certain
_BEYOND = 0.03, 0.2, 0.5  # at which the signal counts as another's. With more room, a wrong oscillator might pass
_HUM_WALK, _ANGLE_WALK = 3e-4, 1e-4  # in a cycle; the angle's as a share of itself
_SUDDEN, _LASTING, _LASTS = (
    5.0,
    1.6,
    12.0,
)  # times the usual misfit that starts a spell: at once, or over so many cycles
_SPELL, LOOK = 48, 16  # cycles for which it learns after the last misfit; and between looks for a hum
# A misfit that nears the limit is taken for noise instead, up to this share of the signal. A quiet line is then read as
# well as a noisy one. With more, the wrong equations would pass too.
EXCUSED = 0.05

_RECENT = 128  # cycles of innovations that are kept: a budget


class RecorderState(NamedTuple):
    """What one lock knows of it, beside the estimate. `recent` is a ring of the innovations of a spell."""

    middles: Floats  # of each channel
    deviations: Floats
    recent: Floats
    state: Array


def recorder_size(model: Model) -> int:
    """How many coordinates it adds."""
    return _SHARED + _EACH * len(model.rows)


def new_recorder(middles: Floats, deviations: Floats, cycle: float) -> RecorderState:
    """One that is taken to be the fit's until it is made `free`."""
    fields = [
        ("free", np.int64),
        ("left", float),  # samples of this spell
        ("learned", np.int64),  # and those that it has had
        ("humming", np.int64),
        ("lasting", float),  # the misfit's slow mean, over the usual
        ("noise", float),  # the first channel's variance in the last spell
    ]
    state = np.zeros(1, np.dtype(fields, align=True))
    return RecorderState(middles, deviations, np.zeros((round(_RECENT * cycle), len(middles))), state)


@fused
def recorder_start(model: Model) -> int:
    """Its coordinates come after the state and a section state."""
    return 2 * len(model.wraps) - 1


@lean
def begin_spell(model: Model, limits: Limits, estimate: Estimate, recorder: RecorderState, share: float) -> None:
    """With this share of another day's uncertainty."""
    covariance, at, state = estimate.covariance, recorder_start(model), recorder.state[0]
    for i in range(at, len(covariance)):
        for j in range(len(covariance)):
            covariance[i, j] = covariance[j, i] = 0.0
    _add_variances(model, estimate, _ON_ANOTHER_DAY, share**2)
    for c in range(len(model.rows)):  # a gain acts about 0, and so moves a middle that is not 0
        own = at + _SHARED + _EACH * c
        _add_multiple(covariance, own + OFFSET, own + GAIN, recorder.middles[c] / recorder.deviations[c])
    state["left"], state["learned"] = _SPELL * limits.cycle, 0


@fused
def _add_variances(model: Model, estimate: Estimate, deviations: tuple[float, float, float], times: float) -> None:
    covariance, at = estimate.covariance, recorder_start(model)
    covariance[at + CLOCK, at + CLOCK] += times * deviations[0] ** 2
    for own in range(at + _SHARED, len(covariance), _EACH):
        covariance[own + GAIN, own + GAIN] += times * deviations[1] ** 2
        covariance[own + OFFSET, own + OFFSET] += times * deviations[2] ** 2


@fused
def heed(model: Model, limits: Limits, estimate: Estimate, recorder: RecorderState, watch: Any) -> None:
    """After each sample: begin or prolong a spell if the samples misfit, or have grown noisier."""
    state, misfit = recorder.state[0], watch["misfit"] / limits.usual
    state["lasting"] += (misfit - state["lasting"]) / (_LASTS * limits.cycle)
    noisier = watch["variance"][0] > 4 * max(state["noise"], model.variances[0])
    if state["free"] and (misfit > _SUDDEN or state["lasting"] > _LASTING or noisier or state["humming"]):
        if state["left"] <= 0:
            begin_spell(model, limits, estimate, recorder, _SINCE_LAST_SPELL)
        state["left"] = _SPELL * limits.cycle
        if watch["misfit"] > limits.misfit / 2:
            _excuse(model, limits, estimate, recorder, watch)


@fused
def doubt(recorder: RecorderState) -> float:
    """Times the covariance, while a misfit lasts. What the filter absorbs of a disturbance shows in no innovation."""
    return float(max(1.0, recorder.state[0]["lasting"] / _LASTING) ** 2)


@lean
def _excuse(model: Model, limits: Limits, estimate: Estimate, recorder: RecorderState, watch: Any) -> None:
    """Raise the noise, and the state's uncertainty with it, by as much as the misfit is lowered."""
    factor = 1.0
    for c in range(len(model.rows)):
        room = max(1.0, (EXCUSED * recorder.deviations[c]) ** 2 / watch["variance"][c])
        own = min(room, 2 * watch["misfit"] / limits.misfit)
        watch["variance"][c] *= own
        watch["bias"][c] /= np.sqrt(own)
        watch["error"][c] /= np.sqrt(own)
        factor = max(factor, own)
    watch["misfit"] /= factor
    for i in range(recorder_start(model)):
        for j in range(recorder_start(model)):
            estimate.covariance[i, j] *= factor


@lean
def predict_recorder(model: Model, limits: Limits, estimate: Estimate, recorder: RecorderState, watch: Any) -> None:
    """In a spell, before `predict`: the clock's error moves the state along the flow, the hum turns, and all drift."""
    mean, covariance, at, state = estimate.mean, estimate.covariance, recorder_start(model), recorder.state[0]
    for i in range(len(model.wraps)):
        _add_multiple(covariance, i, at + CLOCK, estimate.predicted[i] - mean[i])
    times = noise_inflation(limits, watch) / limits.cycle
    _add_variances(model, estimate, _WALK, times)
    if state["humming"]:
        cos, sin = np.cos(mean[at + ANGLE]), np.sin(mean[at + ANGLE])
        covariance[at + ANGLE, at + ANGLE] += (_ANGLE_WALK * mean[at + ANGLE]) ** 2 * times
        for real in range(at + _SHARED + HUM, len(mean), _EACH):
            imaginary = real + QUADRATURE - HUM
            _turn(mean, real, imaginary, cos, sin)
            for i in range(len(mean)):
                _turn(covariance[i], real, imaginary, cos, sin)
            for i in range(len(mean)):
                _turn(covariance[:, i], real, imaginary, cos, sin)
            _add_multiple(covariance, real, at + ANGLE, -mean[imaginary])
            _add_multiple(covariance, imaginary, at + ANGLE, mean[real])
            covariance[real, real] += _HUM_WALK**2 * times
            covariance[imaginary, imaginary] += _HUM_WALK**2 * times
    state["left"], state["learned"], state["noise"] = state["left"] - 1, state["learned"] + 1, watch["variance"][0]


@fused
def _turn(values: Floats, x: int, y: int, cos: float, sin: float) -> None:
    values[x], values[y] = cos * values[x] - sin * values[y], sin * values[x] + cos * values[y]


@fused
def _add_multiple(covariance: Floats, target: int, source: int, factor: float) -> None:
    """What becomes of a covariance when one coordinate gains so many times another."""
    for i in range(len(covariance)):
        covariance[target, i] += factor * covariance[source, i]
    for i in range(len(covariance)):
        covariance[i, target] += factor * covariance[i, source]


@fused
def as_fitted(model: Model, estimate: Estimate, recorder: RecorderState, channel: int, sample: float) -> float:
    """What the fit's recorder would have shown."""
    mean, own = estimate.mean, recorder_start(model) + _SHARED + _EACH * channel
    added = recorder.deviations[channel] * (mean[own + OFFSET] + mean[own + HUM])
    return float(sample - mean[own + GAIN] * (sample - recorder.middles[channel]) - added)


@lean
def add_recorders_share(model: Model, estimate: Estimate, recorder: RecorderState, channel: int, value: float) -> float:
    """In a spell, after `expect` has given this value: complete P Hᵀ, and return what that adds to its variance."""
    covariance, cross, own = estimate.covariance, estimate.work[0], recorder_start(model) + _SHARED + _EACH * channel
    gain, offset, hum, unit = own + GAIN, own + OFFSET, own + HUM, recorder.deviations[channel]
    swing = (value - recorder.middles[channel]) / (1 - estimate.mean[gain])
    added = swing * cross[gain] + unit * (cross[offset] + cross[hum])
    for i in range(len(covariance)):
        cross[i] += swing * covariance[gain, i] + unit * (covariance[offset, i] + covariance[hum, i])
    return float(added + swing * cross[gain] + unit * (cross[offset] + cross[hum]))


@lean
def is_plausible(model: Model, estimate: Estimate, recorder: RecorderState) -> bool:
    """Whether it may still be the same signal. An estimate may overshoot by its own uncertainty."""
    mean, covariance, at = estimate.mean, estimate.covariance, recorder_start(model)
    plausible = abs(mean[at + CLOCK]) < _BEYOND[0] + 2 * np.sqrt(covariance[at + CLOCK, at + CLOCK])
    for c in range(len(model.rows)):
        gain, offset = at + _SHARED + _EACH * c + GAIN, at + _SHARED + _EACH * c + OFFSET
        shift = min(abs(mean[offset]), abs(mean[offset] - mean[gain] * recorder.middles[c] / recorder.deviations[c]))
        plausible &= abs(mean[gain] / (1 - mean[gain])) < _BEYOND[1] + 2 * np.sqrt(covariance[gain, gain])
        plausible &= shift < _BEYOND[2] + 2 * np.sqrt(covariance[offset, offset])
    return bool(plausible)


def is_settled(limits: Limits, recorder: RecorderState) -> bool:
    """Whether the samples have fitted for most of a spell. Just after a glitch, what it has learned is far off."""
    state = recorder.state[0]
    return bool(state["lasting"] < 1 if state["humming"] else state["left"] < _SPELL * limits.cycle / 3)


def faults_of(model: Model, estimate: Estimate) -> tuple[float, Floats, Floats]:
    """The factor on the time of a sample; and each channel's factor about its middle, and its shift after that."""
    own = estimate.mean[-recorder_size(model) :]
    factors = 1 / (1 - own[_SHARED + GAIN :: _EACH])
    return 1 + float(own[CLOCK]), factors, factors * own[_SHARED + OFFSET :: _EACH]


def hum_places(model: Model, estimate: Estimate) -> list[int]:
    """Of the angle, and then of each phasor's two parts, among the estimate's coordinates."""
    at = len(estimate.mean) - recorder_size(model)
    owns = range(at + _SHARED, len(estimate.mean), _EACH)
    return [at + ANGLE, *(own + part for own in owns for part in (HUM, QUADRATURE))]
