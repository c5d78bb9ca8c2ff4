"""The observer's kernel: it runs the Kalman filter along a stream, and gives a point at each crossing of the section.

At a crossing, the section state is appended to the filter's state, so that later samples go on improving it. This is
the fixed-point smoother of B. D. O. Anderson and J. B. Moore, Optimal Filtering (1979).

The *section state* is the flow's state at a crossing, without the coordinate across the section, which is called the
height. The *point* (X, Y) is the section state's first two coordinates. The *recorder* is the device that sampled the
signal. In a `learning` period the filter also estimates the errors of the recorder's clock, gains and offsets, and any
mains hum. So the filter's `mean` is the flow's state, then the section state, and then the recorder's errors.

`propagate` integrates the flow into scratch space: `estimate.predicted` gets the new state followed by quantities that
are derived from it, such as the measured signals, and `estimate.slopes` gets their Jacobians. `predict` then commits
that as the time update. `watch` holds running statistics of the innovations, and `limits` the thresholds on them.
Among those statistics are the `count` of samples seen, and each channel's estimated measurement noise, its `variance`.
The last argument of `propagate` is the time to integrate for, in samples.
"""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.observation.kalman import (
    Estimate,
    Model,
    add_process_noise,
    is_sound,
    measurement_update,
    predict,
    predict_measurement,
    propagate,
)
from rtencoder.frontend.observation.recorder import (
    CLOCK,
    HUM_SEARCH_CYCLES,
    RecorderState,
    add_recorder_terms,
    compensated_sample,
    covariance_inflation,
    is_plausible,
    predict_recorder,
    recorder_start,
    update_learning_schedule,
)
from rtencoder.frontend.observation.watch import Limits, is_saturated, lock_holds, noise_inflation, record_innovation
from rtencoder.jit import fused, lean

# The columns of the output, which has a row for each point. XX, XY and YY are the point's covariance, and TIME is in
# samples. MISFIT is the recent mean square of the low-pass filtered innovations, scaled to be 1 in a good fit.
# SUSPECT is 1 if a crossing may have been missed next to it, if the filter had not settled, or if the misfit was high.
# The section state fills the columns from STATE on.
XX, XY, YY, TIME, MISFIT, SUSPECT, STATE = range(7)
ENDED, LOST, LOOK_FOR_HUM = range(3)  # the reasons for which `follow` returns

# A trajectory that turns back within this many standard deviations of the section may have crossed it. With fewer, a
# missed crossing could go unflagged; with more, sound points would be flagged.
_GRAZE_DEVIATIONS = 3.0

_DIFFERENCE_STEP = 1e-3  # in samples, for the finite difference that gives the velocity


class SectionChart(NamedTuple):
    """The Poincaré section, as a linear map `chart` from `estimate.predicted` to a section state and then a height.

    The chart has a row for each of the flow's `len(model.wraps)` variables. Its last, the height, uses only the state.

    The trajectory crosses the section where the height rises through `level`. The height of a `driven` flow is its
    time, and each whole number is a level. A flow with `half_turn` is symmetric under a change of sign together with
    half a period of its drive. It is sampled every half period, and its section state is negated at the odd levels.
    """

    chart: Floats
    level: float
    driven: bool
    half_turn: bool


class FilterLock(NamedTuple):
    """All the state that changes while one signal is followed. `watch` and `crossing` are arrays of one record."""

    estimate: Estimate
    recorder: RecorderState
    watch: Array
    crossing: Array


def new_crossing_state(clock: float, unsettled: float) -> Array:
    """Return the crossing detector's record, for a filter that starts just before the sample `clock`.

    Points in the first `unsettled` samples are marked as suspect.
    """
    names = (
        "clock",  # the number of the next sample
        "trusted_from",  # the sample from which points are trusted
        "point_time",  # the time of the point that is being smoothed, or NaN if there is none
        "suspect",  # whether that point is suspect
        "last_crossing",  # the sample of the last crossing
        "grazed",  # whether a crossing may have been missed since then
        "armed",  # whether the flow has gone back below the level, so that a crossing counts
        "rising",  # whether the height rose in the last step
    )
    crossing = np.zeros(1, np.dtype([(name, float) for name in names], align=True))
    crossing["clock"] = clock
    crossing["trusted_from"] = clock + unsettled
    crossing["point_time"] = np.nan
    crossing["last_crossing"] = clock
    return crossing


@lean
def follow(
    model: Model, section: SectionChart, limits: Limits, lock: FilterLock, samples: Floats, out: Floats
) -> tuple[int, int]:
    """Filter `samples` (n, channels), and write a row of `out` for each finished point.

    `out` needs a row for each sample, and one more.

    Returns the number of rows written, and the reason for stopping: ENDED, LOST or LOOK_FOR_HUM. The caller
    answers LOOK_FOR_HUM by searching the innovations in `recorder.recent`, and resumes at `crossing["clock"]`.

    The lock is lost after `limits.patience` samples with no crossing. A point is smoothed for `limits.lag` samples.
    """
    estimate, recorder = lock.estimate, lock.recorder
    watch, crossing = lock.watch[0], lock.crossing[0]
    mean, size = estimate.mean, len(model.wraps)
    schedule = recorder.state[0]  # It counts the samples of the learning period that have passed, and that are left.
    written = 0
    for k in range(len(samples)):
        learning = schedule["samples_left"] > 0
        interval = 1 + mean[recorder_start(model) + CLOCK]  # CLOCK is the fractional error of the recorder's rate.
        # A high misfit inflates the process noise, so that the filter trusts the samples more.
        add_process_noise(model, estimate, model.process_noise * noise_inflation(limits, watch))
        propagate(model, mean, estimate, interval)
        height_before = height_after = 0.0
        for i in range(size):
            height_before += section.chart[size - 1, i] * mean[i]
            height_after += section.chart[size - 1, i] * estimate.predicted[i]
        level = _level_crossed(section, estimate, crossing, watch["count"] > 0, height_before, height_after)
        if not np.isnan(level):
            written += emit_point(model, lock, out[written])
            fraction = _append_section_state(model, section, estimate, level, height_before, height_after)
            crossing["point_time"] = crossing["clock"] - 1 + fraction
            crossing["suspect"] = crossing["grazed"] or crossing["clock"] < crossing["trusted_from"]
            crossing["last_crossing"], crossing["grazed"] = crossing["clock"], 0
            propagate(model, mean, estimate, interval)  # The search for the crossing overwrote the prediction.
        sample = samples[k]
        if learning:
            sound = _update_with_recorder(model, limits, lock, sample)
        else:
            sound = _update(model, limits, lock, sample, False)
        crossing["clock"] += 1
        update_learning_schedule(model, limits, estimate, recorder, watch)
        if not (
            lock_holds(limits, watch) and sound and crossing["clock"] - crossing["last_crossing"] < limits.patience
        ):
            return written, LOST
        if watch["misfit_for"] > 0:  # This counts the samples for which the misfit has been too high to trust.
            crossing["grazed"] = crossing["suspect"] = 1  # So both this point and the next are suspect.
        if crossing["clock"] - crossing["point_time"] > limits.lag:
            written += emit_point(model, lock, out[written])
        if learning and schedule["samples_learned"] % int(HUM_SEARCH_CYCLES * limits.cycle) == 0:
            return written, LOOK_FOR_HUM
    return written, ENDED


@fused
def _update(model: Model, limits: Limits, lock: FilterLock, sample: Floats, learning: bool) -> bool:
    """Do the time update and each channel's measurement update. Returns whether the state is still near the attractor.

    Each sample is first corrected for the recorder's errors. Those are estimated too only if `learning`.
    """
    estimate, recorder, watch = lock.estimate, lock.recorder, lock.watch[0]
    active_states = len(estimate.mean) if learning else recorder_start(model)
    predict(model, estimate, active_states)
    for c in range(len(sample)):
        value, variance = predict_measurement(model, estimate, c, active_states)
        innovation = compensated_sample(model, estimate, recorder, c, sample[c]) - value
        innovation_variance = variance + watch["variance"][c]
        if learning:  # The recorder's errors add to the measurement's Jacobian, and so to its variance.
            innovation_variance += add_recorder_terms(model, estimate, recorder, c, value)
        if is_saturated(watch, c, sample[c], innovation, innovation_variance):
            innovation = 0.0  # The converter has clipped the sample, so its true value is unknown.
        else:
            measurement_update(model, estimate, active_states, innovation, innovation_variance)
            record_innovation(model, limits, watch, c, innovation, innovation_variance)
        if learning:
            recorder.recent[recorder.state[0]["samples_learned"] % len(recorder.recent), c] = innovation
    return is_sound(model, estimate.mean)


@lean
def _update_with_recorder(model: Model, limits: Limits, lock: FilterLock, sample: Floats) -> bool:
    """Do `_update` with the recorder's coordinates too. Returns whether both state and recorder are plausible."""
    predict_recorder(model, limits, lock.estimate, lock.recorder, lock.watch[0])
    return _update(model, limits, lock, sample, True) and is_plausible(model, lock.estimate, lock.recorder)


@lean
def emit_point(model: Model, lock: FilterLock, row: Floats) -> int:
    """Write the point that is being smoothed to `row`. Returns 1, or 0 if there is no such point."""
    crossing, misfit, size = lock.crossing[0], lock.watch[0]["misfit"], len(model.wraps)
    if np.isnan(crossing["point_time"]):
        return 0
    mean, covariance = lock.estimate.mean, lock.estimate.covariance
    # The errors of the equations and of the recorder do not average out, so the filter's covariance understates them.
    scale = max(1.0, misfit) * covariance_inflation(lock.recorder)
    for i in range(size - 1):
        row[STATE + i] = mean[size + i]
    row[TIME], row[MISFIT] = crossing["point_time"], misfit
    row[XX] = scale * covariance[size, size]
    row[XY] = scale * covariance[size, size + 1]
    row[YY] = scale * covariance[size + 1, size + 1]
    row[SUSPECT] = crossing["suspect"]
    crossing["point_time"] = np.nan
    return 1


@fused
def _chart_coordinate(section: SectionChart, estimate: Estimate, axis: int) -> float:
    """Return one coordinate, in the section's chart, of the state that `propagate` last predicted."""
    total = 0.0
    for row in range(len(estimate.predicted)):
        total += section.chart[axis, row] * estimate.predicted[row] if section.chart[axis, row] else 0.0
    return total


@fused
def _chart_derivative(section: SectionChart, estimate: Estimate, axis: int, column: int) -> float:
    """Return the derivative of `_chart_coordinate` with respect to coordinate `column` of the state before the step.

    It is the chain rule. The first `size` rows of `slopes` are the Jacobian of the new state against the old one, and
    the others are that of the derived quantities against the new state.
    """
    total, size = 0.0, len(section.chart)
    for i in range(size):
        weight = section.chart[axis, i]
        for row in range(size, len(estimate.predicted)):
            weight += section.chart[axis, row] * estimate.slopes[row, i] if section.chart[axis, row] else 0.0
        total += weight * estimate.slopes[i, column]
    return total


@fused
def _level_crossed(
    section: SectionChart, estimate: Estimate, crossing: Any, begun: bool, before: float, after: float
) -> float:
    """Return the level that the height crosses in going from `before` to `after`, or NaN if it crosses none.

    A measurement update may carry the state across the level. Only the flow can rearm the detector, so that one
    crossing is not counted twice: without a drive, it is rearmed while the height is below the level and falling.
    `begun` is false for the first sample, when it is not known whether the height was rising. A turn near the level
    sets `grazed` and `suspect`, since the true trajectory may have crossed.
    """
    if section.driven:
        level = np.floor(after)
        if 0.25 < after - level < 0.75:  # The detector is rearmed midway between two levels.
            crossing["armed"] = 1
        # Just past a level counts too, since a measurement update may have carried the state across.
        crosses = after - level < 0.25 or level > before
    else:
        level, rising = section.level, after > before
        if rising != crossing["rising"] and begun:
            variance = 0.0
            for i in range(len(section.chart)):
                for j in range(len(section.chart)):
                    variance += section.chart[-1, i] * estimate.covariance[i, j] * section.chart[-1, j]
            if (before - level) ** 2 < _GRAZE_DEVIATIONS**2 * variance:
                crossing["grazed"] = crossing["suspect"] = 1
        crossing["rising"] = rising
        if after < level and not (rising and begun):
            crossing["armed"] = 1
        crosses = rising and after >= level
    if not (crosses and crossing["armed"]):
        return np.nan
    crossing["armed"] = 0
    return float(level)


@lean
def _append_section_state(
    model: Model, section: SectionChart, estimate: Estimate, level: float, before: float, after: float
) -> float:
    """Append to the estimate the section state at which this step reaches the level, with its covariance.

    The crossing is found by Newton's method. Returns its time from the start of the step, in samples. That may be a
    little negative, if the last measurement update carried the state across the level.
    """
    mean, covariance, size = estimate.mean, estimate.covariance, len(model.wraps)
    velocity, jacobian, height_axis = estimate.work[0], estimate.work[1:], size - 1
    # The `jacobian` is that of the section state against the flow's state at the start of the step.
    fraction, newton_step = (level - before) / (after - before), 0.0
    for _ in range(2):
        fraction = min(max(fraction, -0.5), 1.0)
        propagate(model, mean, estimate, fraction + _DIFFERENCE_STEP)
        for axis in range(size):
            velocity[axis] = _chart_coordinate(section, estimate, axis)
        propagate(model, mean, estimate, fraction)
        for axis in range(size):
            velocity[axis] = (velocity[axis] - _chart_coordinate(section, estimate, axis)) / _DIFFERENCE_STEP
        newton_step = (level - _chart_coordinate(section, estimate, height_axis)) / velocity[height_axis]
        fraction += newton_step
    sign = -1.0 if section.half_turn and level % 2 else 1.0
    for axis in range(height_axis):
        mean[size + axis] = sign * (_chart_coordinate(section, estimate, axis) + newton_step * velocity[axis])
        for j in range(size):  # a change of the state slides along the flow, back to the level
            slide = _chart_derivative(section, estimate, height_axis, j) * velocity[axis] / velocity[height_axis]
            jacobian[axis, j] = sign * (_chart_derivative(section, estimate, axis, j) - slide)
        for i in range(len(mean)):
            covariance[size + axis, i] = covariance[i, size + axis] = _dot(jacobian[axis], covariance[i], size)
    for axis in range(height_axis):
        for other in range(height_axis):
            covariance[size + axis, size + other] = _dot(jacobian[axis], covariance[size + other], size)
    return min(max(fraction, -0.5), 1.0)


@fused
def _dot(one: Floats, other: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += one[i] * other[i]
    return total
