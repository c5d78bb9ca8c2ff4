"""The recorder's errors, as more coordinates of the filter's state: its clock, gains, offsets and mains hum.

    (sample − middle) × (1 − gain) − offset − hum = what the fit's recorder would show − middle

The hum is a phasor that turns by an angle each sample, as in B. F. La Scala and R. R. Bitmead, "Design of an extended
Kalman filter frequency tracker", IEEE Trans. Signal Process. 44, 739 (1996). These coordinates make the filter three
times as slow. So it estimates them only in learning periods, which begin when the misfit rises. At other times it holds
them fixed, and only corrects the samples by them.
"""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.observation.kalman import Estimate, Model
from rtencoder.frontend.observation.watch import Limits, noise_inflation
from rtencoder.jit import fused, lean

# Indices into the recorder's part of the state vector: two shared coordinates, and then a block of four for each
# channel. ANGLE is the hum's frequency in radians per sample. Offsets and hum are in the signal's standard deviations.
CLOCK, ANGLE, _SHARED_SIZE = range(3)
GAIN, OFFSET, HUM, QUADRATURE, _CHANNEL_SIZE = range(5)

# Each triple is for the clock, a gain and an offset.
_PRIOR_DEVIATIONS = 0.01, 0.1, 0.2  # of an unknown recorder, which is assumed if no lock is found with the fit's
_RESUMED_PRIOR_SHARE = 0.1  # a later learning period begins with this share of those deviations
_RANDOM_WALK = 1e-4, 5e-4, 1e-3  # per cycle. More follows a faster drift, but leaves the state less certain
# Beyond these errors the signal counts as another oscillator's. With more room a wrong oscillator might pass; with
# less, the right one would be refused on another recorder.
_MAX_ERRORS = 0.03, 0.2, 0.5
_HUM_WALK = 3e-4  # the random walk of the phasor, per cycle
_ANGLE_WALK = 1e-4  # the random walk of the hum's frequency, per cycle and as a share of that frequency
# Learning begins at these multiples of the usual misfit: at once, or in the mean over _LASTING_CYCLES. With lower
# thresholds the slow filter would run all the time; with higher ones a drift would go uncorrected for longer.
_SUDDEN_MISFIT = 5.0
_LASTING_MISFIT = 1.6
_LASTING_CYCLES = 12.0
_LEARNING_CYCLES = 48  # learning goes on for this long after the misfit was last high
HUM_SEARCH_CYCLES = 16  # the interval between searches for a hum
# A misfit that nears its threshold is treated as noise instead, up to this share of the signal's standard deviation.
# With less, a quiet line would be read worse than a noisy one; with more, the wrong equations would pass too.
MAX_EXCUSED_NOISE = 0.05

_STORED_CYCLES = 128  # of innovations, for the search for a hum


class RecorderState(NamedTuple):
    """What one lock knows of the recorder, apart from the coordinates in the filter's estimate."""

    middles: Floats  # [channel]: the signal's mean
    deviations: Floats  # [channel]: the signal's standard deviation
    recent: Floats  # [sample, channel]: a ring buffer of the innovations of this learning period
    state: Array  # one record; see `new_recorder`


def recorder_size(model: Model) -> int:
    """Return the number of coordinates that the recorder adds to the filter's state."""
    return _SHARED_SIZE + _CHANNEL_SIZE * len(model.rows)


def new_recorder(middles: Floats, deviations: Floats, cycle: float) -> RecorderState:
    """Return the state of a recorder that is assumed to be the fit's, until `may_learn` is set."""
    fields = [
        ("may_learn", np.int64),  # 1 if a learning period may begin
        ("samples_left", float),  # samples that remain of this learning period
        ("samples_learned", np.int64),  # samples that have passed in it
        ("humming", np.int64),  # 1 if the filter is following a hum
        ("slow_misfit", float),  # the slow running mean of the misfit, as a multiple of the usual misfit
        ("noise", float),  # the first channel's noise variance in the latest learning period
    ]
    state = np.zeros(1, np.dtype(fields, align=True))
    return RecorderState(middles, deviations, np.zeros((round(_STORED_CYCLES * cycle), len(middles))), state)


@fused
def recorder_start(model: Model) -> int:
    """Return the index of the recorder's first coordinate, which follows the state and a section state."""
    return 2 * len(model.wraps) - 1


@lean
def begin_learning(model: Model, limits: Limits, estimate: Estimate, recorder: RecorderState, share: float) -> None:
    """Begin a learning period, with `share` of the standard deviations of an unknown recorder."""
    covariance, start, state = estimate.covariance, recorder_start(model), recorder.state[0]
    for i in range(start, len(covariance)):
        for j in range(len(covariance)):
            covariance[i, j] = covariance[j, i] = 0.0
    _add_variances(model, estimate, _PRIOR_DEVIATIONS, share**2)
    for c in range(len(model.rows)):  # a true gain acts about 0, so it also shifts a mean that is not 0
        block = start + _SHARED_SIZE + _CHANNEL_SIZE * c
        _add_multiple(covariance, block + OFFSET, block + GAIN, recorder.middles[c] / recorder.deviations[c])
    state["samples_left"], state["samples_learned"] = _LEARNING_CYCLES * limits.cycle, 0


@fused
def _add_variances(model: Model, estimate: Estimate, deviations: tuple[float, float, float], factor: float) -> None:
    """Add `factor` times the squares of `deviations` to the variances of the clock, the gains and the offsets."""
    covariance, start = estimate.covariance, recorder_start(model)
    covariance[start + CLOCK, start + CLOCK] += factor * deviations[0] ** 2
    for block in range(start + _SHARED_SIZE, len(covariance), _CHANNEL_SIZE):
        covariance[block + GAIN, block + GAIN] += factor * deviations[1] ** 2
        covariance[block + OFFSET, block + OFFSET] += factor * deviations[2] ** 2


@fused
def update_learning_schedule(
    model: Model, limits: Limits, estimate: Estimate, recorder: RecorderState, watch: Any
) -> None:
    """After each sample, begin or prolong a learning period if the misfit or the noise has risen, or there is a hum."""
    state, misfit = recorder.state[0], watch["misfit"] / limits.usual
    state["slow_misfit"] += (misfit - state["slow_misfit"]) / (_LASTING_CYCLES * limits.cycle)
    noisier = watch["variance"][0] > 4 * max(state["noise"], model.variances[0])
    if state["may_learn"] and (
        misfit > _SUDDEN_MISFIT or state["slow_misfit"] > _LASTING_MISFIT or noisier or state["humming"]
    ):
        if state["samples_left"] <= 0:
            begin_learning(model, limits, estimate, recorder, _RESUMED_PRIOR_SHARE)
        state["samples_left"] = _LEARNING_CYCLES * limits.cycle
        if watch["misfit"] > limits.misfit / 2:
            _treat_misfit_as_noise(model, limits, estimate, recorder, watch)


@fused
def covariance_inflation(recorder: RecorderState) -> float:
    """Return the factor on a point's covariance while a misfit lasts.

    The part of a disturbance that the filter absorbs into its state shows in no innovation, so P understates it.
    """
    return float(max(1.0, recorder.state[0]["slow_misfit"] / _LASTING_MISFIT) ** 2)


@lean
def _treat_misfit_as_noise(
    model: Model, limits: Limits, estimate: Estimate, recorder: RecorderState, watch: Any
) -> None:
    """Lower the misfit, by raising the noise's variance and the state's covariance by the same factor."""
    factor = 1.0
    for c in range(len(model.rows)):
        max_factor = max(1.0, (MAX_EXCUSED_NOISE * recorder.deviations[c]) ** 2 / watch["variance"][c])
        channel_factor = min(max_factor, 2 * watch["misfit"] / limits.misfit)
        watch["variance"][c] *= channel_factor
        watch["bias"][c] /= np.sqrt(channel_factor)
        watch["error"][c] /= np.sqrt(channel_factor)
        factor = max(factor, channel_factor)
    watch["misfit"] /= factor
    for i in range(recorder_start(model)):
        for j in range(recorder_start(model)):
            estimate.covariance[i, j] *= factor


@lean
def predict_recorder(model: Model, limits: Limits, estimate: Estimate, recorder: RecorderState, watch: Any) -> None:
    """Do the time update of the recorder's coordinates. It is called before `predict`, in a learning period.

    The clock's error moves the state along the flow, the hum's phasor rotates, and every coordinate takes a random
    walk.
    """
    mean, covariance = estimate.mean, estimate.covariance
    start = recorder_start(model)
    state = recorder.state[0]
    for i in range(len(model.wraps)):
        _add_multiple(covariance, i, start + CLOCK, estimate.predicted[i] - mean[i])
    walk_factor = noise_inflation(limits, watch) / limits.cycle
    _add_variances(model, estimate, _RANDOM_WALK, walk_factor)
    if state["humming"]:
        cos, sin = np.cos(mean[start + ANGLE]), np.sin(mean[start + ANGLE])
        covariance[start + ANGLE, start + ANGLE] += (_ANGLE_WALK * mean[start + ANGLE]) ** 2 * walk_factor
        for real in range(start + _SHARED_SIZE + HUM, len(mean), _CHANNEL_SIZE):
            imaginary = real + QUADRATURE - HUM
            _rotate(mean, real, imaginary, cos, sin)
            for i in range(len(mean)):
                _rotate(covariance[i], real, imaginary, cos, sin)
            for i in range(len(mean)):
                _rotate(covariance[:, i], real, imaginary, cos, sin)
            _add_multiple(covariance, real, start + ANGLE, -mean[imaginary])
            _add_multiple(covariance, imaginary, start + ANGLE, mean[real])
            covariance[real, real] += _HUM_WALK**2 * walk_factor
            covariance[imaginary, imaginary] += _HUM_WALK**2 * walk_factor
    state["samples_left"] -= 1
    state["samples_learned"] += 1
    state["noise"] = watch["variance"][0]


@fused
def _rotate(values: Floats, x: int, y: int, cos: float, sin: float) -> None:
    values[x], values[y] = cos * values[x] - sin * values[y], sin * values[x] + cos * values[y]


@fused
def _add_multiple(covariance: Floats, target: int, source: int, factor: float) -> None:
    """Transform a covariance, in place, for the change of variables x[target] += factor × x[source]."""
    for i in range(len(covariance)):
        covariance[target, i] += factor * covariance[source, i]
    for i in range(len(covariance)):
        covariance[i, target] += factor * covariance[i, source]


@fused
def compensated_sample(model: Model, estimate: Estimate, recorder: RecorderState, channel: int, sample: float) -> float:
    """Return a sample with the estimated gain error, offset and hum removed, as the fit's recorder would show it."""
    mean, block = estimate.mean, recorder_start(model) + _SHARED_SIZE + _CHANNEL_SIZE * channel
    added = recorder.deviations[channel] * (mean[block + OFFSET] + mean[block + HUM])
    return float(sample - mean[block + GAIN] * (sample - recorder.middles[channel]) - added)


@lean
def add_recorder_terms(model: Model, estimate: Estimate, recorder: RecorderState, channel: int, value: float) -> float:
    """Add the recorder's terms to P Hᵀ, and return what they add to the innovation's variance.

    It is called in a learning period, after `expect` has returned the predicted measurement `value`.
    """
    covariance, cross = estimate.covariance, estimate.work[0]
    block = recorder_start(model) + _SHARED_SIZE + _CHANNEL_SIZE * channel
    gain, offset, hum = block + GAIN, block + OFFSET, block + HUM
    deviation = recorder.deviations[channel]
    gain_slope = (value - recorder.middles[channel]) / (1 - estimate.mean[gain])
    added = gain_slope * cross[gain] + deviation * (cross[offset] + cross[hum])
    for i in range(len(covariance)):
        cross[i] += gain_slope * covariance[gain, i] + deviation * (covariance[offset, i] + covariance[hum, i])
    return float(added + gain_slope * cross[gain] + deviation * (cross[offset] + cross[hum]))


@lean
def is_plausible(model: Model, estimate: Estimate, recorder: RecorderState) -> bool:
    """Return whether the recorder's errors are small enough for the signal to be the fitted oscillator's.

    Each estimate may exceed its limit by two of its own standard deviations.
    """
    mean, covariance, start = estimate.mean, estimate.covariance, recorder_start(model)
    plausible = abs(mean[start + CLOCK]) < _MAX_ERRORS[0] + 2 * np.sqrt(covariance[start + CLOCK, start + CLOCK])
    for c in range(len(model.rows)):
        gain = start + _SHARED_SIZE + _CHANNEL_SIZE * c + GAIN
        offset = start + _SHARED_SIZE + _CHANNEL_SIZE * c + OFFSET
        shift = min(abs(mean[offset]), abs(mean[offset] - mean[gain] * recorder.middles[c] / recorder.deviations[c]))
        plausible &= abs(mean[gain] / (1 - mean[gain])) < _MAX_ERRORS[1] + 2 * np.sqrt(covariance[gain, gain])
        plausible &= shift < _MAX_ERRORS[2] + 2 * np.sqrt(covariance[offset, offset])
    return bool(plausible)


def is_settled(limits: Limits, recorder: RecorderState) -> bool:
    """Return whether the misfit has been low for most of a learning period.

    Just after a glitch, the estimates of the recorder's errors are far off.
    """
    state = recorder.state[0]
    return bool(
        state["slow_misfit"] < 1 if state["humming"] else state["samples_left"] < _LEARNING_CYCLES * limits.cycle / 3
    )


def recorder_errors(model: Model, estimate: Estimate) -> tuple[float, Floats, Floats]:
    """Return the recorder's estimated errors, relative to the fit's recorder.

    They are the factor on the sampling interval; each channel's gain about its mean; and each channel's offset after
    that gain, in the signal's standard deviations.
    """
    errors = estimate.mean[-recorder_size(model) :]
    factors = 1 / (1 - errors[_SHARED_SIZE + GAIN :: _CHANNEL_SIZE])
    return 1 + float(errors[CLOCK]), factors, factors * errors[_SHARED_SIZE + OFFSET :: _CHANNEL_SIZE]


def hum_indices(model: Model, estimate: Estimate) -> list[int]:
    """Return the indices in the estimate of the hum's frequency, and then of the two parts of each channel's phasor."""
    start = len(estimate.mean) - recorder_size(model)
    blocks = range(start + _SHARED_SIZE, len(estimate.mean), _CHANNEL_SIZE)
    return [start + ANGLE, *(block + part for block in blocks for part in (HUM, QUADRATURE))]
