"""The observer's kernel: the filter along a stream, and a point wherever its state crosses the section.

A section state joins the filter's Gaussian as more coordinates, so the samples after it go on improving it: the
fixed-point smoother of B. D. O. Anderson and J. B. Moore, Optimal Filtering (1979).
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import (
    Estimate,
    Model,
    add_process_noise,
    correct,
    is_sound,
    predict,
    propagate,
)
from rtencoder.jit import fused, lean

# The layout of a row of the output: the point's covariance, its sample, the misfit, 1 if it may not be the next, and
# from there on the section state.
XX, XY, YY, TIME, MISFIT, SUSPECT, STATE = range(7)
# A stream's memory. For each channel, the noise's variance, the last error and the errors' recent mean come after it.
CLOCK, PENDING, SQUARES, _COUNT, _CROSSED, _ARMED, _RISING = range(7)
_GRAZED, _WAS_SUSPECT, _MISFIT, _MISFIT_FOR, _CHANNELS = range(7, 12)

# Tuned on the records of docs/fitting.md.
LAG = 0.5  # cycles for which a point is improved. Half a cycle sees its unstable direction; more adds little
_NOISE_MEMORY, _BIAS_MEMORY, _MISFIT_MEMORY = 4.0, 0.15, 1.0  # cycles
_LEEWAY = 3.0  # times below a lost signal's, the misfit gets no more leeway; or the filter would follow anything
# A misfit beyond the limit flags the points at first. To let go would cost the count of cycles, and a message with it.
_GRACE, _GROSS, _PROBATION = 6.0, 10.0, 8.0  # cycles for which it may last; times the limit; and cycles of a new lock
_CLICK = 25.0  # the most that one sample counts for in the noise's variance, as a multiple
_GRAZE = 3.0  # standard deviations from the plane, within which a turn may hide a crossing
_UNSETTLED = 1.0, 4.0  # cycles after a start in which the covariance understates the error; and with a phase to find

_INSTANT = 1e-3  # numerical: the share of a sample over which the velocity is taken


class SectionChart(NamedTuple):
    """`chart` takes the stepper's rows to a section state and then its height, which rises through `level`.

    The height of a `driven` flow is its time, and each whole number is a level.
    """

    chart: Floats
    level: float
    driven: bool
    half_turn: bool


class Limits(NamedTuple):
    """The mean `cycle` and the `usual` misfit; and the wait for a crossing, misfit and variances that mean a loss."""

    cycle: float
    patience: float
    usual: float
    misfit: float
    variances: Floats


def new_memory(model: Model, clock: float) -> Floats:
    """That of a stream whose filter has just been started, before the sample `clock`."""
    memory = np.zeros(_CHANNELS + 3 * len(model.rows))
    memory[[CLOCK, PENDING, _CROSSED, _MISFIT]] = clock, np.nan, clock, 1
    memory[_CHANNELS::3] = model.variances
    return memory


@lean
def follow(
    model: Model,
    section: SectionChart,
    limits: Limits,
    estimate: Estimate,
    memory: Floats,
    samples: Floats,
    out: Floats,
) -> tuple[int, bool]:
    """Take `samples` until they end or the signal is lost. Returns the rows of `out` filled, and whether it is."""
    mean, size, count = estimate.mean, len(model.wraps), 0
    for k in range(len(samples)):
        add_process_noise(model, estimate, model.process_noise * noise_inflation(limits, memory))
        propagate(model, mean, estimate, 1.0)
        before = after = 0.0
        for i in range(size):
            before += section.chart[size - 1, i] * mean[i]
            after += section.chart[size - 1, i] * estimate.predicted[i]
        level = _crossed(section, estimate, memory, before, after)
        if not np.isnan(level):
            count += release(estimate, memory, out[count])
            memory[PENDING] = memory[CLOCK] - 1 + _cross(model, section, estimate, level, before, after)
            memory[_WAS_SUSPECT] = memory[_GRAZED] or memory[_COUNT] < _UNSETTLED[int(section.driven)] * limits.cycle
            memory[_CROSSED], memory[_GRAZED] = memory[CLOCK], 0
            propagate(model, mean, estimate, 1.0)
        predict(model, estimate)
        held = update(model, limits, estimate, memory, samples[k])
        memory[CLOCK] += 1
        if not (held and is_sound(model, mean) and memory[CLOCK] - memory[_CROSSED] < limits.patience):
            return count, True
        if memory[CLOCK] - memory[PENDING] > LAG * limits.cycle:
            count += release(estimate, memory, out[count])
    return count, False


@fused
def noise_inflation(limits: Limits, memory: Floats) -> float:
    """Times its own, to which the process noise is raised while the samples misfit, so that the filter heeds them."""
    return float(min(max(1.0, memory[_MISFIT] / limits.usual) ** 2, (limits.misfit / limits.usual / _LEEWAY) ** 2))


@fused
def release(estimate: Estimate, memory: Floats, row: Floats) -> int:
    """Write the point in hand, if there is one, and count it."""
    if np.isnan(memory[PENDING]):
        return 0
    mean, covariance, at = estimate.mean, estimate.covariance, (len(estimate.mean) + 1) // 2
    scale = max(1.0, memory[_MISFIT])  # errors that do not average out are larger than the filter thinks
    for i in range(at, len(mean)):
        row[STATE + i - at] = mean[i]
    row[TIME], row[MISFIT] = memory[PENDING], memory[_MISFIT]
    row[XX], row[XY] = scale * covariance[at, at], scale * covariance[at, at + 1]
    row[YY], row[SUSPECT], memory[PENDING] = scale * covariance[at + 1, at + 1], memory[_WAS_SUSPECT], np.nan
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
def _crossed(section: SectionChart, estimate: Estimate, memory: Floats, before: float, after: float) -> float:
    """The level that this step crosses, or NaN. A correction may jump the level, but only the flow can rearm it."""
    if section.driven:
        level = np.floor(after)
        if 0.25 < after - level < 0.75:
            memory[_ARMED] = 1
        crosses = after - level < 0.25 or level > before
    else:
        level, rising = section.level, after > before
        if rising != memory[_RISING] and memory[_COUNT]:
            variance = 0.0
            for i in range(len(section.chart)):
                for j in range(len(section.chart)):
                    variance += section.chart[-1, i] * estimate.covariance[i, j] * section.chart[-1, j]
            if (before - level) ** 2 < _GRAZE**2 * variance:
                memory[_GRAZED] = memory[_WAS_SUSPECT] = 1
        memory[_RISING] = rising
        if after < level and not (rising and memory[_COUNT]):
            memory[_ARMED] = 1
        crosses = rising and after >= level
    if not (crosses and memory[_ARMED]):
        return np.nan
    memory[_ARMED] = 0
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
        for i in range(size):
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


@fused
def update(model: Model, limits: Limits, estimate: Estimate, memory: Floats, sample: Floats) -> bool:
    """Correct by each channel, and say whether they still follow the equations.

    White noise shows in the errors' differences, and sets the filter's gain. A misfit shows in their running mean.
    """
    held, smoothing = True, 1 / (1 + _BIAS_MEMORY * limits.cycle)
    memory[_COUNT] += 1
    for c in range(len(sample)):
        at = _CHANNELS + 3 * c
        innovation, expected = correct(model, estimate, c, sample[c], memory[at])
        error = innovation / np.sqrt(expected)
        memory[SQUARES] += innovation**2 / model.variances[c]
        jump = min((error - memory[at + 1]) ** 2 / 2, _CLICK)
        variance = memory[at] * (1 + (jump - 1) / min(memory[_COUNT] + 2, _NOISE_MEMORY * limits.cycle))
        memory[at], memory[at + 1] = max(variance, model.variances[c]), error
        memory[at + 2] += smoothing * (error - memory[at + 2])
        bias = memory[at + 2] ** 2 * (2 - smoothing) / smoothing  # 1 on average, for white errors
        memory[_MISFIT] += (bias - memory[_MISFIT]) / (_MISFIT_MEMORY * limits.cycle * len(sample))
        held &= variance < limits.variances[c]
    misfits = not memory[_MISFIT] < limits.misfit
    memory[_MISFIT_FOR] = (memory[_MISFIT_FOR] + 1) * misfits
    if misfits:
        memory[_GRAZED] = memory[_WAS_SUSPECT] = 1
    # A new lock gets no grace, and nor does a gross misfit.
    grace = _GRACE * limits.cycle * (memory[_COUNT] > _PROBATION * limits.cycle)
    return bool(held and memory[_MISFIT_FOR] <= grace and memory[_MISFIT] < _GROSS * limits.misfit)
