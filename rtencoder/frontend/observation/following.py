"""The observer's kernel: the filter along a stream, and a point wherever its state crosses the section.

A section state joins the filter's Gaussian as more coordinates, so the samples after it go on improving it: the
fixed-point smoother of B. D. O. Anderson and J. B. Moore, Optimal Filtering (1979).
"""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.observation.kalman import (
    Estimate,
    Model,
    add_process_noise,
    condition,
    expect,
    is_sound,
    predict,
    propagate,
)
from rtencoder.frontend.observation.recorder import (
    CLOCK,
    LOOK,
    RecorderState,
    add_recorders_share,
    as_fitted,
    doubt,
    heed,
    is_plausible,
    predict_recorder,
    recorder_start,
)
from rtencoder.frontend.observation.watch import Limits, at_a_rail, holds, noise_inflation, note
from rtencoder.jit import fused, lean

# The layout of a row of the output: the point's covariance, its sample, the misfit, 1 if it may not be the next, and
# from there on the section state.
XX, XY, YY, TIME, MISFIT, SUSPECT, STATE = range(7)
ENDED, LOST, LOOK_FOR_HUM = range(3)  # why `follow` returns

# Tuned on the records of docs/fitting.md.
_GRAZE = 3.0  # standard deviations from the plane, within which a turn may hide a crossing

_INSTANT = 1e-3  # numerical: the share of a sample over which the velocity is taken


class SectionChart(NamedTuple):
    """`chart` takes the stepper's rows to a section state and then its height, which rises through `level`.

    The height of a `driven` flow is its time, and each whole number is a level.
    """

    chart: Floats
    level: float
    driven: bool
    half_turn: bool


class Hold(NamedTuple):
    """All that changes while one signal is followed. `watch` and `memory` are arrays of one record."""

    estimate: Estimate
    recorder: RecorderState
    watch: Array
    memory: Array


def new_memory(clock: float, unsettled: float) -> Array:
    """That of a stream whose filter starts before the sample `clock`, and whose first samples are `unsettled`."""
    names = (
        "clock",  # the number of the next sample
        "settled",  # that from which points are trusted
        "pending",  # the time of the point in hand, or NaN
        "suspect",  # whether that point is
        "crossed",  # the sample of the last crossing
        "grazed",  # whether one may have been missed since
        "armed",
        "rising",
    )
    memory = np.zeros(1, np.dtype([(name, float) for name in names], align=True))
    memory["clock"], memory["settled"], memory["pending"], memory["crossed"] = clock, clock + unsettled, np.nan, clock
    return memory


@lean
def follow(
    model: Model, section: SectionChart, limits: Limits, lock: Hold, samples: Floats, out: Floats
) -> tuple[int, int]:
    """Take `samples`, until they end at the latest. Returns the rows of `out` filled, and why it stopped."""
    estimate, recorder, watch, memory = lock.estimate, lock.recorder, lock.watch[0], lock.memory[0]
    mean, size, spell, given = estimate.mean, len(model.wraps), recorder.state[0], 0
    for k in range(len(samples)):
        learning, pace = spell["left"] > 0, 1 + mean[recorder_start(model) + CLOCK]
        add_process_noise(model, estimate, model.process_noise * noise_inflation(limits, watch))
        propagate(model, mean, estimate, pace)
        before = after = 0.0
        for i in range(size):
            before += section.chart[size - 1, i] * mean[i]
            after += section.chart[size - 1, i] * estimate.predicted[i]
        level = _crossed(section, estimate, memory, watch["count"] > 0, before, after)
        if not np.isnan(level):
            given += release(model, lock, out[given])
            memory["pending"] = memory["clock"] - 1 + _cross(model, section, estimate, level, before, after)
            memory["suspect"] = memory["grazed"] or memory["clock"] < memory["settled"]
            memory["crossed"], memory["grazed"] = memory["clock"], 0
            propagate(model, mean, estimate, pace)
        sample = samples[k]
        sound = _learn(model, limits, lock, sample) if learning else _update(model, limits, lock, sample, False)
        memory["clock"] += 1
        heed(model, limits, estimate, recorder, watch)
        if not (holds(limits, watch) and sound and memory["clock"] - memory["crossed"] < limits.patience):
            return given, LOST
        if watch["misfit_for"]:
            memory["grazed"] = memory["suspect"] = 1
        if memory["clock"] - memory["pending"] > limits.lag:
            given += release(model, lock, out[given])
        if learning and spell["learned"] % int(LOOK * limits.cycle) == 0:
            return given, LOOK_FOR_HUM
    return given, ENDED


@fused
def _update(model: Model, limits: Limits, lock: Hold, sample: Floats, learning: bool) -> bool:
    """Move on to a sample, and correct by each channel. Returns whether the state is still sound."""
    estimate, recorder, watch = lock.estimate, lock.recorder, lock.watch[0]
    count = len(estimate.mean) if learning else recorder_start(model)
    predict(model, estimate, count)
    for c in range(len(sample)):
        value, variance = expect(model, estimate, c, count)
        innovation, expected = (
            as_fitted(model, estimate, recorder, c, sample[c]) - value,
            variance + watch["variance"][c],
        )
        if learning:
            expected += add_recorders_share(model, estimate, recorder, c, value)
        if at_a_rail(watch, c, sample[c], innovation, expected):
            innovation = 0.0
        else:
            condition(model, estimate, count, innovation, expected)
            note(model, limits, watch, c, innovation, expected)
        if learning:
            recorder.recent[recorder.state[0]["learned"] % len(recorder.recent), c] = innovation
    return is_sound(model, estimate.mean)


@lean
def _learn(model: Model, limits: Limits, lock: Hold, sample: Floats) -> bool:
    """The same, with the recorder's coordinates too."""
    predict_recorder(model, limits, lock.estimate, lock.recorder, lock.watch[0])
    return _update(model, limits, lock, sample, True) and is_plausible(model, lock.estimate, lock.recorder)


@lean
def release(model: Model, lock: Hold, row: Floats) -> int:
    """Write the point in hand, if there is one, and count it."""
    memory, misfit, at = lock.memory[0], lock.watch[0]["misfit"], len(model.wraps)
    if np.isnan(memory["pending"]):
        return 0
    mean, covariance = lock.estimate.mean, lock.estimate.covariance
    scale = max(1.0, misfit) * doubt(lock.recorder)  # errors that do not average out are larger than the filter thinks
    for i in range(at - 1):
        row[STATE + i] = mean[at + i]
    row[TIME], row[MISFIT] = memory["pending"], misfit
    row[XX], row[XY] = scale * covariance[at, at], scale * covariance[at, at + 1]
    row[YY], row[SUSPECT], memory["pending"] = scale * covariance[at + 1, at + 1], memory["suspect"], np.nan
    return 1


@fused
def _charted(section: SectionChart, estimate: Estimate, axis: int) -> float:
    """A coordinate in the section's chart, after the latest step."""
    total = 0.0
    for row in range(len(estimate.predicted)):
        total += section.chart[axis, row] * estimate.predicted[row] if section.chart[axis, row] else 0.0
    return total


@fused
def _charted_slope(section: SectionChart, estimate: Estimate, axis: int, column: int) -> float:
    """Its slope against one coordinate of the state before that step."""
    total, size = 0.0, len(section.chart)
    for i in range(size):
        weight = section.chart[axis, i]
        for row in range(size, len(estimate.predicted)):
            weight += section.chart[axis, row] * estimate.slopes[row, i] if section.chart[axis, row] else 0.0
        total += weight * estimate.slopes[i, column]
    return total


@fused
def _crossed(section: SectionChart, estimate: Estimate, memory: Any, begun: bool, before: float, after: float) -> float:
    """The level that this step crosses, or NaN. A correction may jump the level, but only the flow can rearm it."""
    if section.driven:
        level = np.floor(after)
        if 0.25 < after - level < 0.75:
            memory["armed"] = 1
        crosses = after - level < 0.25 or level > before
    else:
        level, rising = section.level, after > before
        if rising != memory["rising"] and begun:
            variance = 0.0
            for i in range(len(section.chart)):
                for j in range(len(section.chart)):
                    variance += section.chart[-1, i] * estimate.covariance[i, j] * section.chart[-1, j]
            if (before - level) ** 2 < _GRAZE**2 * variance:
                memory["grazed"] = memory["suspect"] = 1
        memory["rising"] = rising
        if after < level and not (rising and begun):
            memory["armed"] = 1
        crosses = rising and after >= level
    if not (crosses and memory["armed"]):
        return np.nan
    memory["armed"] = 0
    return float(level)


@lean
def _cross(model: Model, section: SectionChart, estimate: Estimate, level: float, before: float, after: float) -> float:
    """Append the section state at which this step reaches the level, by Newton's method. Returns the step's share."""
    mean, covariance, size = estimate.mean, estimate.covariance, len(model.wraps)
    velocity, slopes, height = estimate.work[0], estimate.work[1:], size - 1
    share, late = (level - before) / (after - before), 0.0
    for _ in range(2):
        share = min(max(share, -0.5), 1.0)
        propagate(model, mean, estimate, share + _INSTANT)
        for axis in range(size):
            velocity[axis] = _charted(section, estimate, axis)
        propagate(model, mean, estimate, share)
        for axis in range(size):
            velocity[axis] = (velocity[axis] - _charted(section, estimate, axis)) / _INSTANT
        late = (level - _charted(section, estimate, height)) / velocity[height]
        share += late
    sign = -1.0 if section.half_turn and level % 2 else 1.0
    for axis in range(height):
        mean[size + axis] = sign * (_charted(section, estimate, axis) + late * velocity[axis])
        for j in range(size):  # a change of the state slides along the flow, back to the level
            slide = _charted_slope(section, estimate, height, j) * velocity[axis] / velocity[height]
            slopes[axis, j] = sign * (_charted_slope(section, estimate, axis, j) - slide)
        for i in range(len(mean)):
            covariance[size + axis, i] = covariance[i, size + axis] = _dot(slopes[axis], covariance[i], size)
    for axis in range(height):
        for other in range(height):
            covariance[size + axis, size + other] = _dot(slopes[axis], covariance[size + other], size)
    return min(max(share, -0.5), 1.0)


@fused
def _dot(one: Floats, other: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += one[i] * other[i]
    return total
