"""The extended Kalman filter (A. H. Jazwinski, Stochastic Processes and Filtering Theory, 1970).

    x[k + 1] = step(x[k] + process noise),    sample[k] = gain × signal(x[k]) + offset + noise

It keeps one Gaussian over the state x and whatever a caller appends to it. `predict` carries that through a step, by
the step's exact Jacobian F, and `correct` conditions it on a sample, by the signal's exact slopes H. Only the first
`count` coordinates take part.
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.jit import call_address, fused
from rtencoder.systems.integrators import Stages, iterate
from rtencoder.systems.stepper import Stepper

# Tuned on the records of docs/fitting.md.
_LEAST = 0.2  # of its predicted value, to which one sample may pull a coordinate that must stay positive
_UNKNOWN = 0.15  # of the attractor's spread: about the error of a start that was matched by its waveform
_FAR = 30  # spreads from the attractor's middle, beyond which an estimate has diverged


class Model(NamedTuple):
    """Equations with all that is needed to follow their samples.

    `wraps` is a tuple, so its length is part of the type. Kernels take the state's size from it, to unroll loops.
    """

    stepper: Stepper
    values: Floats
    lapse: float  # the time of a sample
    steps: int
    rows: Ints  # each channel's signal
    gains: Floats
    offsets: Floats
    variances: Floats  # of each channel's noise
    rails: Floats  # [channel, low and high], at which it is clipped
    process_noise: float  # the process noise's variance for a sample, as a share of `spread`
    centre: Floats  # of the attractor
    spread: Floats  # its covariance; of the logarithm, where a coordinate is `positive`
    positive: Floats  # 1 or 0
    wraps: tuple[float, ...]  # each coordinate's period, or 0. Only a drive's time, which comes last, has one there


class Estimate(NamedTuple):
    """The Gaussian, the latest step, and room to work in."""

    mean: Floats
    covariance: Floats
    predicted: Floats  # the stepper's rows: the next state, and its signals
    slopes: Floats  # of those rows: F, and then H
    work: Floats


def new_estimate(model: Model, appended: int) -> Estimate:
    """One that `restart` must fill."""
    size, stepper = len(model.wraps) + appended, model.stepper
    step = np.zeros(stepper.rows), np.zeros((stepper.rows, stepper.columns))
    return Estimate(np.zeros(size), np.zeros((size, size)), *step, np.zeros((size, size)))


@fused
def _unit(model: Model, state: Floats, i: int) -> float:
    return float(state[i] if model.positive[i] else 1.0)


@fused
def restart(model: Model, estimate: Estimate, state: Floats) -> None:
    """Start from a rough guess."""
    for i in range(len(estimate.mean)):
        estimate.mean[i] = state[i] if i < len(model.wraps) else 0.0
        for j in range(len(estimate.mean)):
            estimate.covariance[i, j] = 0.0
    add_process_noise(model, estimate, _UNKNOWN**2)


@fused
def add_process_noise(model: Model, estimate: Estimate, share: float) -> None:
    """Add this share of the attractor's spread to the state's covariance."""
    size = len(model.wraps)
    for i in range(size):
        scaled = share * _unit(model, estimate.mean, i)
        for j in range(size):
            estimate.covariance[i, j] += scaled * model.spread[i, j] * _unit(model, estimate.mean, j)


@fused
def propagate(model: Model, state: Floats, estimate: Estimate, share: float) -> None:
    """Fill the estimate's `predicted` and `slopes`, for so much of a sample after this state."""
    step = share * model.lapse / model.steps
    call_address(model.stepper.linearise, (state, model.values, estimate.predicted, estimate.slopes, step, model.steps))


@fused
def predict(model: Model, estimate: Estimate, count: int) -> None:
    """Move on to the next sample, by a step that has been propagated: P becomes F P Fᵀ."""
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
def expect(model: Model, estimate: Estimate, channel: int, count: int) -> tuple[float, float]:
    """A channel's value and its variance, with no noise. It leaves P Hᵀ in the first row of `work`."""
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
def condition(model: Model, estimate: Estimate, count: int, innovation: float, expected: float) -> None:
    """After `expect`: take in an innovation, of which this variance was expected."""
    (mean, covariance, _, _, work), size = estimate, len(model.wraps)
    cross, shrink = work[0], 1 / expected
    move = shrink * innovation
    for i in range(size):
        moved = mean[i] + cross[i] * move
        mean[i] = max(moved, _LEAST * mean[i]) if model.positive[i] else moved
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = covariance[i, j] - cross[i] * cross[j] * shrink
    for i in range(size, count):
        mean[i] += cross[i] * move
        for j in range(size):
            covariance[i, j] = covariance[j, i] = covariance[i, j] - cross[i] * cross[j] * shrink
        for j in range(size, count):
            covariance[i, j] -= cross[i] * cross[j] * shrink


@fused
def correct(model: Model, estimate: Estimate, channel: int, sample: float) -> tuple[float, float]:
    """Both, for a state alone and the model's own noise and rails. Returns the innovation, and its variance."""
    size, low, high = len(model.wraps), model.rails[channel, 0], model.rails[channel, 1]
    value, variance = expect(model, estimate, channel, size)
    innovation, expected = sample - value, variance + model.variances[channel]
    if min(sample, value) >= high or max(sample, value) <= low:
        return 0.0, expected
    condition(model, estimate, size, innovation, expected)
    return innovation, expected


@fused
def is_sound(model: Model, state: Floats) -> bool:
    """Bring angles within half a turn of 0, and say whether the state is still anywhere near the attractor."""
    sound = True
    for i in range(len(model.wraps)):
        if model.wraps[i]:
            state[i] -= model.wraps[i] * np.rint(state[i] / model.wraps[i])
            sound &= np.isfinite(state[i])
        elif model.positive[i]:
            sound &= 0 < state[i] < _FAR**2 * model.centre[i]
        else:
            sound &= (state[i] - model.centre[i]) ** 2 < _FAR**2 * model.spread[i, i]
    return sound


def run_free(model: Model, starts: Floats, count: int) -> Floats:
    """[start, sample, row]: the state and every signal, for `count` samples after each of the states `starts`."""
    stepper, shared = model.stepper, (model.lapse / model.steps, *model.values)
    out = np.empty((len(starts), count, stepper.rows))
    iterate(Stages(0, stepper.step, stepper.read), starts, out.swapaxes(0, 1), shared, model.steps)
    return out


def states_of(model: Model, run: Floats) -> Floats:
    """The states of a free run."""
    return run[..., : len(model.wraps)]


def samples_of(model: Model, run: Floats) -> Floats:
    """What the channels would show of a free run, with no noise."""
    return np.asarray(np.clip(run[..., model.rows] * model.gains + model.offsets, *model.rails.T))
