"""The extended Kalman filter (A. H. Jazwinski, Stochastic Processes and Filtering Theory, 1970).

    x[k + 1] = step(x[k] + process noise),    sample[k] = gain × signal(x[k]) + offset + noise

The filter keeps the mean and covariance P of the state x, augmented by any coordinates that a caller appends.
`propagate` integrates one step, with its exact Jacobian F and the signals' exact Jacobian H. `predict` is the time
update, and `correct` is the measurement update. Where a function takes `count`, it updates only the first `count`
coordinates of the augmented state.
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.jit import call_address, fused
from rtencoder.systems.integrators import Stages, iterate
from rtencoder.systems.stepper import Stepper

# One sample may pull a positive coordinate down to this fraction of its predicted value, and no further. With less, an
# outlier could pin the coordinate near 0; with more, the filter would lag behind a steep fall.
_MIN_POSITIVE_RATIO = 0.2
# The error of a state that was guessed by matching waveforms, as a fraction of the attractor's standard deviation. With
# less, the filter is slow to leave a bad guess; with more, its first corrections are too large to be linear.
_INITIAL_DEVIATION = 0.15
_DIVERGED_DEVIATIONS = 30  # an estimate this many standard deviations from the attractor's centre has diverged


class Model(NamedTuple):
    """The state-space model: the equations, the measurement channels and their noise.

    `wraps` is a tuple, so its length is part of the type. Kernels take the state's size from it, to unroll loops.
    """

    stepper: Stepper
    values: Floats  # the equations' parameters
    lapse: float  # the sampling interval, in the equations' unit of time
    steps: int  # integrator steps per sample
    rows: Ints  # [channel]: the row of the stepper's output that the channel measures
    gains: Floats  # [channel]
    offsets: Floats  # [channel]
    variances: Floats  # [channel]: the variance R of the measurement noise
    rails: Floats  # [channel, 2]: the low and high levels at which the channel is clipped
    process_noise: float  # the process noise's covariance per sample is Q = process_noise × spread
    centre: Floats  # the attractor's mean
    spread: Floats  # the attractor's covariance; a `positive` coordinate enters by its logarithm
    positive: Floats  # 1 for a coordinate that must stay positive, and 0 for any other
    wraps: tuple[float, ...]  # each coordinate's period, or 0. The last has a period only if it is a drive's time


class Estimate(NamedTuple):
    """The mean and covariance of the augmented state, the latest integration step, and scratch space."""

    mean: Floats
    covariance: Floats
    predicted: Floats  # the stepper's rows: the next state, and its signals
    slopes: Floats  # the Jacobian of those rows: F, and then H
    work: Floats


def new_estimate(model: Model, appended: int) -> Estimate:
    """Allocate an estimate of the state and `appended` more coordinates. `restart` must initialise it."""
    size, stepper = len(model.wraps) + appended, model.stepper
    step = np.zeros(stepper.rows), np.zeros((stepper.rows, stepper.columns))
    return Estimate(np.zeros(size), np.zeros((size, size)), *step, np.zeros((size, size)))


@fused
def _noise_scale(model: Model, state: Floats, i: int) -> float:
    """Return the factor on coordinate i's noise: its value if `spread` holds its logarithm, and otherwise 1."""
    return float(state[i] if model.positive[i] else 1.0)


@fused
def restart(model: Model, estimate: Estimate, state: Floats) -> None:
    """Initialise the estimate from a rough guess at the state. The appended coordinates are set to exactly 0."""
    for i in range(len(estimate.mean)):
        estimate.mean[i] = state[i] if i < len(model.wraps) else 0.0
        for j in range(len(estimate.mean)):
            estimate.covariance[i, j] = 0.0
    add_process_noise(model, estimate, _INITIAL_DEVIATION**2)


@fused
def add_process_noise(model: Model, estimate: Estimate, share: float) -> None:
    """Add `share` times the attractor's covariance to the state's covariance."""
    size = len(model.wraps)
    for i in range(size):
        scaled = share * _noise_scale(model, estimate.mean, i)
        for j in range(size):
            estimate.covariance[i, j] += scaled * model.spread[i, j] * _noise_scale(model, estimate.mean, j)


@fused
def propagate(model: Model, state: Floats, estimate: Estimate, share: float) -> None:
    """Integrate from `state` for `share` of a sampling interval, into the estimate's `predicted` and `slopes`."""
    step = share * model.lapse / model.steps
    call_address(model.stepper.linearise, (state, model.values, estimate.predicted, estimate.slopes, step, model.steps))


@fused
def predict(model: Model, estimate: Estimate, count: int) -> None:
    """Do the time update, after `propagate`: the mean becomes the predicted state, and P becomes F P Fᵀ."""
    (mean, covariance, predicted, slopes, work), size = estimate, len(model.wraps)
    for j in range(count):
        for i in range(size):
            total = slopes[i, 0] * covariance[j, 0]
            for k in range(1, size):
                total += slopes[i, k] * covariance[j, k]
            work[i, j] = total
    for i in range(size):
        mean[i] = predicted[i]
        for j in range(i + 1):
            total = work[i, 0] * slopes[j, 0]
            for k in range(1, size):
                total += work[i, k] * slopes[j, k]
            covariance[i, j] = covariance[j, i] = total
    for j in range(size, count):
        for i in range(size):
            covariance[i, j] = covariance[j, i] = work[i, j]


@fused
def predict_measurement(model: Model, estimate: Estimate, channel: int, count: int) -> tuple[float, float]:
    """Return a channel's predicted measurement, and its variance H P Hᵀ without the measurement noise.

    The cross-covariance P Hᵀ is left in the first row of `work`, for `measurement_update`.
    """
    (mean, covariance, predicted, slopes, work), size = estimate, len(model.wraps)
    row, gain, cross = model.rows[channel], model.gains[channel], work[0]
    if row < size:
        signal, variance = mean[row], gain * covariance[row, row]
        for i in range(count):
            cross[i] = gain * covariance[row, i]
    else:
        signal, variance = predicted[row], 0.0
        for i in range(count):
            total = 0.0
            for k in range(size):
                total += slopes[row, k] * covariance[i, k]
            cross[i] = gain * total
        for k in range(size):
            signal += slopes[row, k] * (mean[k] - predicted[k])  # an earlier channel may have moved the mean
            variance += slopes[row, k] * cross[k]
    return model.offsets[channel] + gain * signal, gain * variance


@fused
def measurement_update(
    model: Model, estimate: Estimate, count: int, innovation: float, innovation_variance: float
) -> None:
    """Do the measurement update, after `predict_measurement`, for an innovation whose variance is S = H P Hᵀ + R.

    With the gain K = P Hᵀ / S, the mean gains K × innovation and the covariance loses K S Kᵀ.
    """
    (mean, covariance, _, _, work), size = estimate, len(model.wraps)
    cross, precision = work[0], 1 / innovation_variance
    weighted_innovation = precision * innovation
    for i in range(size):
        updated = mean[i] + cross[i] * weighted_innovation
        mean[i] = max(updated, _MIN_POSITIVE_RATIO * mean[i]) if model.positive[i] else updated
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = covariance[i, j] - cross[i] * cross[j] * precision
    for i in range(size, count):
        mean[i] += cross[i] * weighted_innovation
        for j in range(size):
            covariance[i, j] = covariance[j, i] = covariance[i, j] - cross[i] * cross[j] * precision
        for j in range(size, count):
            covariance[i, j] -= cross[i] * cross[j] * precision


@fused
def correct(model: Model, estimate: Estimate, channel: int, sample: float) -> tuple[float, float]:
    """Update an unaugmented state with one channel's sample, and return the innovation and its variance.

    This is `predict_measurement` and then `measurement_update`, with the model's own noise. If the sample and its
    prediction are both beyond the same rail, the sample carries no information: nothing is updated, and the innovation
    is 0.
    """
    size, low, high = len(model.wraps), model.rails[channel, 0], model.rails[channel, 1]
    value, variance = predict_measurement(model, estimate, channel, size)
    innovation, innovation_variance = sample - value, variance + model.variances[channel]
    if min(sample, value) >= high or max(sample, value) <= low:
        return 0.0, innovation_variance
    measurement_update(model, estimate, size, innovation, innovation_variance)
    return innovation, innovation_variance


@fused
def is_sound(model: Model, state: Floats) -> bool:
    """Wrap angles to within half a turn of 0, in place, and return whether the state is still near the attractor."""
    sound = True
    for i in range(len(model.wraps)):
        if model.wraps[i]:
            state[i] -= model.wraps[i] * np.rint(state[i] / model.wraps[i])
            sound &= np.isfinite(state[i])
        elif model.positive[i]:
            sound &= 0 < state[i] < _DIVERGED_DEVIATIONS**2 * model.centre[i]
        else:
            sound &= (state[i] - model.centre[i]) ** 2 < _DIVERGED_DEVIATIONS**2 * model.spread[i, i]
    return sound


def run_free(model: Model, starts: Floats, count: int) -> Floats:
    """Integrate for `count` samples from each of the states `starts`, with no measurements.

    The result is indexed [start, sample, row]. Its rows are the state and then every signal.
    """
    stepper, shared = model.stepper, (model.lapse / model.steps, *model.values)
    out = np.empty((len(starts), count, stepper.rows))
    iterate(Stages(0, stepper.step, stepper.read), starts, out.swapaxes(0, 1), shared, model.steps)
    return out


def states_of(model: Model, run: Floats) -> Floats:
    """Return the states in a result of `run_free`."""
    return run[..., : len(model.wraps)]


def samples_of(model: Model, run: Floats) -> Floats:
    """Return the noiseless samples that the channels would record along a result of `run_free`."""
    return np.asarray(np.clip(run[..., model.rows] * model.gains + model.offsets, *model.rails.T))
