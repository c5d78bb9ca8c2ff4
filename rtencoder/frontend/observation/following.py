"""The observer's kernel: the filter along a stream, and a point wherever its state crosses the section.

A point joins the filter's Gaussian as two more coordinates, so the samples after it go on improving it: the fixed-point
smoother of B. D. O. Anderson and J. B. Moore, Optimal Filtering (1979).
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import Estimate, Model, correct, disturb, is_sound, launch, nudge, predict
from rtencoder.jit import folded, lean
from rtencoder.systems.stepper import NAMED, STATE

# The layout of a row of the output: the point, its covariance, its sample, the misfit, and 1 if it may not be the next.
X, Y, XX, XY, YY, TIME, MISFIT, SUSPECT = range(8)
COLUMNS = 8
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
    """`chart` takes a lane to a point's two coordinates and its height, which rises through `level`.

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
    mean, lanes, count = estimate.mean, estimate.lanes, 0
    for k in range(len(samples)):
        disturb(model, estimate, model.process_noise * leeway(limits, memory))
        launch(model, mean, lanes, 1.0)
        before = section.chart[2, 0] * mean[0] + section.chart[2, 1] * mean[1] + section.chart[2, 2] * mean[2]
        after = _charted(section, lanes, 2, 0)
        level = _crossed(section, estimate, memory, before, after)
        if not np.isnan(level):
            count += release(estimate, memory, out[count])
            memory[PENDING] = memory[CLOCK] - 1 + _cross(model, section, estimate, level, before, after)
            memory[_WAS_SUSPECT] = memory[_GRAZED] or memory[_COUNT] < _UNSETTLED[int(section.driven)] * limits.cycle
            memory[_CROSSED], memory[_GRAZED] = memory[CLOCK], 0
            launch(model, mean, lanes, 1.0)
        predict(model, estimate)
        held = listen(model, limits, estimate, memory, samples[k])
        memory[CLOCK] += 1
        if not (held and is_sound(model, mean) and memory[CLOCK] - memory[_CROSSED] < limits.patience):
            return count, True
        if memory[CLOCK] - memory[PENDING] > LAG * limits.cycle:
            count += release(estimate, memory, out[count])
    return count, False


@folded
def leeway(limits: Limits, memory: Floats) -> float:
    """Times its own, to which the process noise is raised while the samples misfit, so that the filter heeds them."""
    return float(min(max(1.0, memory[_MISFIT] / limits.usual) ** 2, (limits.misfit / limits.usual / _LEEWAY) ** 2))


@folded
def release(estimate: Estimate, memory: Floats, row: Floats) -> int:
    """Write the point in hand, if there is one, and count it."""
    if np.isnan(memory[PENDING]):
        return 0
    mean, covariance, at = estimate.mean, estimate.covariance, len(estimate.mean) - 2
    scale = max(1.0, memory[_MISFIT])  # errors that do not average out are larger than the filter thinks
    row[X], row[Y], row[TIME], row[MISFIT] = mean[at], mean[at + 1], memory[PENDING], memory[_MISFIT]
    row[XX], row[XY] = scale * covariance[at, at], scale * covariance[at, at + 1]
    row[YY], row[SUSPECT], memory[PENDING] = scale * covariance[at + 1, at + 1], memory[_WAS_SUSPECT], np.nan
    return 1


@folded
def _charted(section: SectionChart, lanes: Floats, axis: int, lane: int) -> float:
    total = 0.0
    for i in range(NAMED if section.driven else STATE):
        total += section.chart[axis, i] * lanes[i, lane]
    return total


@folded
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
            for i in range(STATE):
                for j in range(STATE):
                    variance += section.chart[2, i] * estimate.covariance[i, j] * section.chart[2, j]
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


@folded
def _cross(model: Model, section: SectionChart, estimate: Estimate, level: float, before: float, after: float) -> float:
    """Append the point at which this step reaches the level, by Newton's method. Returns the share of the step."""
    mean, covariance, lanes, slopes, work = estimate
    share, late, at = (level - before) / (after - before), 0.0, len(mean) - 2
    for _ in range(2):
        share = min(max(share, -0.5), 1.0)
        launch(model, mean, lanes, share + _INSTANT)
        for axis in range(3):
            work[0, axis] = _charted(section, lanes, axis, 0)
        launch(model, mean, lanes, share)
        for axis in range(3):
            work[0, axis] = (work[0, axis] - _charted(section, lanes, axis, 0)) / _INSTANT
        late = (level - _charted(section, lanes, 2, 0)) / work[0, 2]
        share += late
    sign = -1.0 if section.half_turn and level % 2 else 1.0
    for axis in range(2):
        here = _charted(section, lanes, axis, 0)
        mean[at + axis] = sign * (here + late * work[0, axis])
        for j in range(STATE):  # each nudge slides along the flow, back to the level
            rise = _charted(section, lanes, 2, j + 1) - _charted(section, lanes, 2, 0)
            moved = _charted(section, lanes, axis, j + 1) - here - rise * work[0, axis] / work[0, 2]
            slopes[axis, j] = sign * moved / nudge(model, mean, j)
        for i in range(STATE):
            covariance[at + axis, i] = covariance[i, at + axis] = _dot(slopes[axis], covariance[i])
    for axis in range(2):
        for other in range(2):
            covariance[at + axis, at + other] = _dot(slopes[axis], covariance[at + other])
    return min(max(share, -0.5), 1.0)


@folded
def _dot(one: Floats, other: Floats) -> float:
    return float(one[0] * other[0] + one[1] * other[1] + one[2] * other[2])


@folded
def listen(model: Model, limits: Limits, estimate: Estimate, memory: Floats, sample: Floats) -> bool:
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
