"""The extended Kalman filter (A. H. Jazwinski, Stochastic Processes and Filtering Theory, 1970).

    state[k + 1] = step(state[k] + process noise),    sample[k] = gain × signal(state[k]) + offset + noise

It keeps one Gaussian over the state, the samples that it expects, and whatever a caller appends. `predict` carries
that through a step, linearised by differences, and `correct` conditions it on a sample.
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.jit import compiled, folded
from rtencoder.systems.stepper import LANES, STATE, advance

# Tuned on the records of docs/fitting.md.
_NUDGE = 1e-4  # of a coordinate's spread: large enough to smooth the kinks of a diode's law
_LEAST = 0.2  # of its predicted value, to which one sample may pull a coordinate that must stay positive
_UNKNOWN = 0.15  # of the attractor's spread: about the error of a start that was matched by its waveform
_FAR = 30  # spreads from the attractor's middle, beyond which an estimate has diverged


class Model(NamedTuple):
    """Equations with all that is needed to follow their samples."""

    address: int  # of the stepper
    height: int  # of its lanes
    values: Floats
    lapse: float  # the time of a sample
    steps: int
    rows: Ints  # each channel's signal
    gains: Floats
    offsets: Floats
    variances: Floats  # of each channel's noise
    process_noise: float  # the process noise's variance for a sample, as a share of `spread`
    centre: Floats  # of the attractor
    spread: Floats  # its covariance; of the logarithm, where a coordinate is `positive`
    positive: Floats  # 1 or 0
    wraps: Floats  # each coordinate's period, or 0


class Estimate(NamedTuple):
    """The Gaussian, and room to work in."""

    mean: Floats
    covariance: Floats
    lanes: Floats
    slopes: Floats  # of the next state and samples, against this state
    work: Floats


@compiled
def new_estimate(model: Model, appended: int) -> Estimate:
    """One that `restart` must fill."""
    size = STATE + len(model.rows) + appended
    lanes = np.zeros((model.height, LANES))
    return Estimate(np.zeros(size), np.zeros((size, size)), lanes, np.zeros((size, STATE)), np.zeros((size, size)))


@folded
def _unit(model: Model, state: Floats, i: int) -> float:
    return float(state[i] if model.positive[i] else 1.0)


@folded
def nudge(model: Model, state: Floats, i: int) -> float:
    """How far lane i + 1 starts from the state."""
    return float(_NUDGE * np.sqrt(model.spread[i, i]) * _unit(model, state, i))


@folded
def restart(model: Model, estimate: Estimate, state: Floats) -> None:
    """Start from a rough guess."""
    for i in range(len(estimate.mean)):
        estimate.mean[i] = state[i] if i < STATE else 0.0
        for j in range(len(estimate.mean)):
            estimate.covariance[i, j] = 0.0
    disturb(model, estimate, _UNKNOWN**2)


@folded
def disturb(model: Model, estimate: Estimate, share: float) -> None:
    """Add this share of the attractor's spread to the state's covariance."""
    for i in range(STATE):
        for j in range(STATE):
            units = _unit(model, estimate.mean, i) * _unit(model, estimate.mean, j)
            estimate.covariance[i, j] += share * model.spread[i, j] * units


@folded
def launch(model: Model, state: Floats, lanes: Floats, share: float) -> None:
    """Fill `lanes` with where the state and its nudges are, so much of a sample later."""
    for i in range(STATE):
        for j in range(LANES):
            lanes[i, j] = state[i]
        lanes[i, i + 1] += nudge(model, state, i)
    advance(model.address, lanes, model.values, share * model.lapse, model.steps)


@folded
def predict(model: Model, estimate: Estimate) -> None:
    """Move on to the next sample, by lanes that have been launched."""
    mean, covariance, lanes, slopes, work = estimate
    moving, size = STATE + len(model.rows), len(mean)
    a, b, c = 1 / nudge(model, mean, 0), 1 / nudge(model, mean, 1), 1 / nudge(model, mean, 2)
    for i in range(moving):
        row, gain, offset = i, 1.0, 0.0
        if i >= STATE:
            row, gain, offset = model.rows[i - STATE], model.gains[i - STATE], model.offsets[i - STATE]
        here = lanes[row, 0]
        mean[i] = gain * here + offset
        u, v, w = (
            gain * a * (lanes[row, 1] - here),
            gain * b * (lanes[row, 2] - here),
            gain * c * (lanes[row, 3] - here),
        )
        slopes[i, 0], slopes[i, 1], slopes[i, 2] = u, v, w
        for j in range(size):
            work[i, j] = u * covariance[0, j] + v * covariance[1, j] + w * covariance[2, j]
    for i in range(moving):
        for j in range(i + 1):
            total = work[i, 0] * slopes[j, 0] + work[i, 1] * slopes[j, 1] + work[i, 2] * slopes[j, 2]
            covariance[i, j] = covariance[j, i] = total
        for j in range(moving, size):
            covariance[i, j] = covariance[j, i] = work[i, j]


@folded
def correct(model: Model, estimate: Estimate, channel: int, sample: float, variance: float) -> tuple[float, float]:
    """Take in a sample with noise of this variance. Returns its innovation, and the variance expected of that."""
    mean, covariance, work, at = estimate.mean, estimate.covariance, estimate.work, STATE + channel
    innovation, expected = sample - mean[at], covariance[at, at] + variance
    for i in range(len(mean)):
        work[0, i] = covariance[i, at]
    for i in range(len(mean)):
        gain = work[0, i] / expected
        moved = mean[i] + gain * innovation
        mean[i] = max(moved, _LEAST * mean[i]) if i < STATE and model.positive[i] else moved
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = covariance[i, j] - gain * work[0, j]
    return innovation, expected


@folded
def is_sound(model: Model, state: Floats) -> bool:
    """Bring angles within half a turn of 0, and say whether the state is still anywhere near the attractor."""
    sound = True
    for i in range(STATE):
        if model.wraps[i]:
            state[i] -= model.wraps[i] * np.rint(state[i] / model.wraps[i])
            sound &= np.isfinite(state[i])
        elif model.positive[i]:
            sound &= 0 < state[i] < _FAR**2 * model.centre[i]
        else:
            sound &= (state[i] - model.centre[i]) ** 2 < _FAR**2 * model.spread[i, i]
    return sound


@compiled
def run_free(model: Model, starts: Floats, count: int) -> Floats:
    """[start, sample, row]: the state and every signal, for `count` samples after each of `starts` (n, 3)."""
    out, lanes = np.empty((len(starts), count, model.height)), np.zeros((model.height, LANES))
    for first in range(0, len(starts), LANES):
        for j in range(LANES):
            for i in range(STATE):
                lanes[i, j] = starts[min(first + j, len(starts) - 1), i]
        for k in range(count):
            advance(model.address, lanes, model.values, model.lapse, model.steps)
            for j in range(min(LANES, len(starts) - first)):
                for i in range(model.height):
                    if i < STATE and model.wraps[i]:
                        lanes[i, j] -= model.wraps[i] * np.rint(lanes[i, j] / model.wraps[i])
                    out[first + j, k, i] = lanes[i, j]
    return out


def samples_of(model: Model, run: Floats) -> Floats:
    """What the channels would show of a free run, with no noise."""
    return np.asarray(run[..., model.rows] * model.gains + model.offsets)
