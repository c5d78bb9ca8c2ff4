"""The driver's kernel, which takes one sample and returns one input.

Each step updates the Kalman filter, locates the estimate on the planned trajectory, and applies the regulator. Anything
slower is reported to the caller as an event. The filter is "locked" while it tracks the samples, and the oscillator is
"caught" once the regulator acts on it.

The plan is a trajectory whose crossings of the Poincaré section spell a message. It is a table of `rows` at equal time
steps, and `section_rows` are the fractional row numbers of the crossings. Each row holds the planned state and its
regulator. Over one row, the deviation δ from the plan becomes A δ + B u + d, where d is the plan's own mismatch. The
input is u0 − K δ, and the cost to go is δᵀ P δ. The regulator's coordinates are the filter's, except that one which
must stay positive is replaced by its logarithm.

A *driven* oscillator has a periodic forcing, which has nothing to do with the control input. Its last coordinate is the
forcing's phase, and the section lies at each whole value of that.

`watch` holds the filter's running statistics: the measurement noise's `variance`, the latest normalised innovation
`error`, and the `count` of samples since the lock. `limits` holds the thresholds for loss of lock, and `limits.cycle`
is the number of samples in a cycle. The decorators `lean`, `folded` and `fused` all compile a function with Numba.
"""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.drive.regulator import regulator_coordinate, wrapped_difference
from rtencoder.frontend.observation.following import SectionChart
from rtencoder.frontend.observation.kalman import (
    Estimate,
    Model,
    add_process_noise,
    correct,
    is_sound,
    measurement_update,
    predict,
    predict_measurement,
    propagate,
)
from rtencoder.frontend.observation.watch import Limits, is_saturated, lock_holds, noise_inflation, record_innovation
from rtencoder.jit import compiled, folded, fused, lean

# The events. Their order matters: those from STRAYED on release the oscillator.
TIMER = 1  # the sample `timer_due` has been reached
CAUGHT = 2  # the oscillator has passed near enough to the plan for the regulator to take over
PLAN_ENDED = 3
STRAYED = 4  # the state is too far from the plan
UNLOCKED = 5  # the filter has lost track of the samples
NOT_FINITE = 6  # a sample is NaN or infinite

# Distances from the plan are in standard deviations of the attractor.
_CANDIDATE_DISTANCE = 0.6  # within which a section point of the plan is examined for a catch
# A catch from further away may be beyond the linear regulator. A smaller distance makes the wait for a catch longer.
_CATCH_DISTANCE = 0.15
# Beyond this the oscillator is released. With more, the regulator goes on pushing where its linearisation is wrong;
# with less, it gives up on disturbances that it could have corrected.
_RELEASE_DISTANCE = 0.4
# The rms input over one cycle that a catch may be expected to need, as a share of the limit. With more, catches
# saturate the input; with less, more of them are declined.
_CATCH_EFFORT = 0.25
_MAX_PHASE_CORRECTION = 0.5  # samples by which the position on the plan may be corrected in one step
# The factor on the regulator's gain K. With K itself, the loop would be only marginally stable if the actuator were
# half as strong as its model. A larger factor widens that margin, but amplifies more noise.
_FEEDBACK_FACTOR = 1.25
# An innovation is a jump if it is this many times the recent peak. A jump suggests that samples were lost, so the
# caller sends the message's frame again. With less, white noise would cause that too; with more, a loss of whole
# cycles of samples would more often go unnoticed.
_JUMP_RATIO = 1.7
_PEAK_MEMORY = 300  # cycles over which that peak decays
_JUMP_WARM_UP = 30.0  # cycles after a lock in which the peak is still being learned, and nothing counts as a jump
_EFFORT_MEMORY = 64  # cycles over which the input's mean square is averaged


def new_loop(size: int) -> Array:
    """Allocate the loop's state, as an array of one record, for an oscillator of dimension `size`."""
    fields: list[Any] = [
        ("clock", np.int64),  # the number of the next sample
        ("timer_due", float),  # the number of the sample at which the next TIMER event is due
        ("event", np.int64),
        ("locked", np.int64),  # whether the filter tracks the samples
        ("input", float),
        ("row", float),  # the fractional row of the plan nearest the estimate; NaN until it is caught
        ("mean_square", float),  # of the input
        ("peak_demand", float),  # the largest input that the regulator has asked for
        ("last_saturated", np.int64),  # the last sample at which the regulator asked for more than the limit
        ("declined", np.int64),  # the number of catches that would have needed too much input
        ("miss", float),  # the norm of the deviation
        ("peak_innovation", float),  # the largest recent innovation, in standard deviations
        ("jumped", np.int64),  # whether an innovation has been far above that peak
        ("coordinates", float, (size,)),  # the estimate, in the regulator's coordinates
        ("deviation", float, (size,)),  # from the planned trajectory
        ("next_deviation", float, (size,)),
    ]
    return np.zeros(1, np.dtype(fields, align=True))


def new_log(count: int, size: int, channels: int) -> Array:
    """Allocate the log, a ring buffer with one record for each of `count` samples.

    `returned` is the input that was returned for the sample, less its value at rest. `tracked` is 1 if the filter was
    locked and the sample was no jump.
    """
    fields: list[Any] = [
        ("returned", float),
        ("tracked", float),
        ("estimate", float, (size,)),
        ("sample", float, (channels,)),
    ]
    return np.zeros(count, np.dtype(fields, align=True))


class LoopSettings(NamedTuple):
    """The constants of the loop during one plan.

    The caller is given `rest` + u, where u is the logged input. The filter takes the controlled parameter to be
    `value` + `gain` × u.
    """

    control: int  # the index of the controlled parameter
    value: float  # of that parameter at u = 0, as it is now estimated. It may drift away from `rest`.
    gain: float  # the input's real effect, as a multiple of what the equations say
    rest: float  # the actuator's setting at u = 0
    limit: float  # the largest magnitude of u
    delay: int  # in samples
    stride: int  # samples in each of the means that `_step` keeps
    rows_per_sample: float
    input_weight: float  # of the squared input in the regulator's cost, for one cycle
    catch_points: int  # how many of the plan's first section points the oscillator may be caught at
    metric: Floats  # the weight of each coordinate's squared deviation
    wraps: Floats  # each coordinate's period, or 0


def _step(
    model: Model,
    section: SectionChart,
    limits: Limits,
    estimate: Estimate,
    watch: Array,
    setting: LoopSettings,
    rows: Array,
    section_rows: Floats,
    state: Array,
    log: Array,
    means: Floats,
    sample: float,
) -> float:
    """Process one sample, and return the input; or NaN if there is an event, which is left in the loop's state.

    `sample` is the first channel's, and any others must be in the log already. `means` is a ring buffer of the
    samples' means over each stride. Another thread decodes those, to check that the oscillator really sent the message.
    """
    loop = state[0]
    event = 0
    demand = 0.0
    jumped = False
    clock = loop["clock"]
    record = log[clock % len(log)]
    record["sample"][0] = sample
    mean = means[clock // setting.stride % len(means)]
    for c in range(len(record["sample"])):
        mean[c] = record["sample"][c] / setting.stride + (mean[c] if clock % setting.stride else 0.0)
        event = event if np.isfinite(record["sample"][c]) else NOT_FINITE
    if loop["locked"] and not event:
        previous_height = _height_above_section(section, estimate.mean)
        past_input = log[(clock - 1 - setting.delay) % len(log)]["returned"]
        model.values[setting.control] = setting.value + setting.gain * past_input
        add_process_noise(model, estimate, model.process_noise * noise_inflation(limits, watch[0]))
        if not _update_filter(model, limits, estimate, watch[0], record["sample"]):
            event = UNLOCKED
        else:
            jumped = _detect_jump(limits, watch[0], loop)
            for i in range(len(model.wraps)):
                record["estimate"][i] = estimate.mean[i]
                loop["coordinates"][i] = regulator_coordinate(model, estimate.mean[i], i)
            if not np.isnan(loop["row"]):
                loop["row"] = _nearest_row(setting, rows, loop, loop["row"] + setting.rows_per_sample)
                loop["miss"] = _deviation_norm(setting, loop)
                strayed = not loop["miss"] < _RELEASE_DISTANCE
                event = STRAYED if strayed else PLAN_ENDED * (loop["row"] >= section_rows[-1])
            elif previous_height < 0 <= _height_above_section(section, estimate.mean):
                loop["row"] = _best_catch_row(setting, rows, section_rows, loop)
                event = 0 if np.isnan(loop["row"]) else CAUGHT
    if event >= STRAYED:
        loop["row"] = np.nan
        loop["locked"] = loop["locked"] * (event == STRAYED)
    if not np.isnan(loop["row"]):
        demand = _regulator_input(setting, rows, loop, log)
    record["returned"] = min(max(demand, -setting.limit), setting.limit)
    # The caller fits drifting parameters only to unbroken runs of tracked samples.
    record["tracked"] = loop["locked"] and not jumped
    loop["mean_square"] += (record["returned"] ** 2 - loop["mean_square"]) / (_EFFORT_MEMORY * limits.cycle)
    loop["peak_demand"] = max(loop["peak_demand"], abs(demand))
    loop["last_saturated"] = clock if abs(demand) > setting.limit else loop["last_saturated"]
    loop["clock"] = clock + 1
    loop["input"] = setting.rest + record["returned"]
    loop["event"] = event if event or clock < loop["timer_due"] else TIMER
    return float(np.nan if loop["event"] else loop["input"])


# The kernel keeps the GIL. Otherwise the planning thread would take it, and hold it for far longer than a step takes.
step = compiled(_step, nogil=False, _nrt=False)


@fused
def _update_filter(model: Model, limits: Limits, estimate: Estimate, watch: Any, sample: Floats) -> bool:
    """Advance the Kalman filter by one sample, and return whether it is still locked."""
    size = len(model.wraps)
    propagate(model, estimate.mean, estimate, 1.0)
    predict(model, estimate, size)
    for c in range(len(sample)):
        predicted, variance = predict_measurement(model, estimate, c, size)
        innovation = sample[c] - predicted
        innovation_variance = variance + watch["variance"][c]
        if not is_saturated(watch, c, sample[c], innovation, innovation_variance):
            measurement_update(model, estimate, size, innovation, innovation_variance)
            record_innovation(model, limits, watch, c, innovation, innovation_variance)
    return lock_holds(limits, watch) and is_sound(model, estimate.mean)


@folded
def _detect_jump(limits: Limits, watch: Any, loop: Any) -> bool:
    """Return whether the latest innovation is a jump, and update the recent peak.

    The reference is the peak and not the variance, since the errors of a real circuit's equations have long tails.
    """
    largest = 0.0
    for error in watch["error"]:
        largest = max(largest, abs(error))
    jumped = largest > _JUMP_RATIO * loop["peak_innovation"] and watch["count"] > _JUMP_WARM_UP * limits.cycle
    if jumped:
        loop["jumped"] = 1
        # During a jump the peak grows by at most `_JUMP_RATIO` in a cycle, so that one jump does not hide the next.
        largest = loop["peak_innovation"] * _JUMP_RATIO ** (1 / limits.cycle)
    loop["peak_innovation"] = max(largest, loop["peak_innovation"] * (1 - 1 / (_PEAK_MEMORY * limits.cycle)))
    return bool(jumped)


@folded
def _height_above_section(section: SectionChart, state: Floats) -> float:
    """Return the signed distance of a state from the Poincaré section, which rises through 0 at a crossing."""
    if section.driven:
        return float(state[-1] - np.rint(state[-1]))
    height = -section.level
    for i in range(len(state)):
        height += section.chart[-1, i] * state[i]
    return float(height)


@folded
def _update_deviation(setting: LoopSettings, rows: Array, loop: Any, row: float) -> None:
    """Set the loop's deviation from the trajectory at a fractional row, by cubic Lagrange interpolation."""
    k = int(row)
    u = row - k
    weights = -u * (u - 1) * (u - 2) / 6, (u * u - 1) * (u - 2) / 2, -u * (u + 1) * (u - 2) / 2, u * (u * u - 1) / 6
    for i in range(len(setting.wraps)):
        total = 0.0
        for j in range(4):
            total += weights[j] * wrapped_difference(
                loop["coordinates"][i], rows[k - 1 + j]["coordinates"][i], setting.wraps[i]
            )
        loop["deviation"][i] = total


@lean
def _nearest_row(setting: LoopSettings, rows: Array, loop: Any, row: float) -> float:
    """Return the fractional row near `row` that is closest to the estimate, and set the deviation from that row.

    `flow_covector` projects the deviation on the direction of the flow, which says by how many rows the estimate is
    ahead. One Newton step removes that.
    """
    _update_deviation(setting, rows, loop, row)
    shift = 0.0
    max_shift = _MAX_PHASE_CORRECTION * max(setting.rows_per_sample, 1.0)
    for i in range(len(setting.wraps)):
        shift += rows[int(row + 0.5)]["flow_covector"][i] * loop["deviation"][i]
    row = min(max(row + min(max(shift, -max_shift), max_shift), 2.0), len(rows) - 4.0)
    _update_deviation(setting, rows, loop, row)
    return row


@folded
def _deviation_norm(setting: LoopSettings, loop: Any) -> float:
    """Return the weighted norm of the deviation. A drive's phase is left out, since it deviates only by rounding."""
    total = 0.0
    for i in range(len(setting.wraps) - (setting.wraps[-1] != 0)):
        total += setting.metric[i] * loop["deviation"][i] ** 2
    return float(np.sqrt(total))


@lean
def _best_catch_row(setting: LoopSettings, rows: Array, section_rows: Floats, loop: Any) -> float:
    """Return the row at which a catch has the least cost to go, or NaN if none is near and cheap enough."""
    best_row = np.nan
    least_cost = setting.input_weight * (_CATCH_EFFORT * setting.limit) ** 2
    deviation = loop["deviation"]
    for point in range(setting.catch_points):
        row = section_rows[point] + setting.rows_per_sample / 2
        cost = 0.0
        _update_deviation(setting, rows, loop, row)
        if _deviation_norm(setting, loop) < _CANDIDATE_DISTANCE:
            row = _nearest_row(setting, rows, loop, _nearest_row(setting, rows, loop, row))
            for i in range(len(deviation)):
                for j in range(len(deviation)):
                    cost += deviation[i] * rows[int(row + 0.5)]["P"][i, j] * deviation[j]
            if _deviation_norm(setting, loop) < _CATCH_DISTANCE:
                loop["declined"] += cost >= least_cost and np.isnan(best_row)
                best_row, least_cost = (row, cost) if cost < least_cost else (best_row, least_cost)
    if not np.isnan(best_row):
        _update_deviation(setting, rows, loop, best_row)
    return best_row


@folded
def _regulator_input(setting: LoopSettings, rows: Array, loop: Any, log: Array) -> float:
    """Return the regulator's input, before it is limited.

    To compensate for the delay, the deviation is first predicted to the middle of the sample in which this input will
    act, under the inputs that have been returned and are still on their way.
    """
    first = int(loop["row"] + 0.5)
    deviation = loop["deviation"]
    next_deviation = loop["next_deviation"]
    last = min(int(loop["row"] + (setting.delay + 0.5) * setting.rows_per_sample + 0.5), len(rows) - 2)
    for k in range(first, last):
        age = max(1, setting.delay - int((k + 0.5 - loop["row"]) / setting.rows_per_sample))
        row = rows[k]
        past_input = log[(loop["clock"] - age) % len(log)]["returned"]
        for i in range(len(deviation)):
            next_deviation[i] = row["d"][i] + row["B"][i] * past_input
            for j in range(len(deviation)):
                next_deviation[i] += row["A"][i, j] * deviation[j]
        for i in range(len(deviation)):
            deviation[i] = next_deviation[i]
    demand = rows[last]["u0"]
    for i in range(len(deviation)):
        demand -= _FEEDBACK_FACTOR * rows[last]["K"][i] * deviation[i]
    return float(demand)


@lean
def replay(
    model: Model, control: int, estimate: Estimate, values: Floats, samples: Floats, innovations: Floats
) -> None:
    """Run the filter over logged `samples`, and write its `innovations`. Both are (n, channels).

    `values[k]` is the value that the controlled parameter had during the step before sample k.
    """
    for k in range(len(samples)):
        model.values[control] = values[k]
        add_process_noise(model, estimate, model.process_noise)
        propagate(model, estimate.mean, estimate, 1.0)
        predict(model, estimate, len(model.wraps))
        for c in range(samples.shape[1]):
            innovations[k, c] = correct(model, estimate, c, samples[k, c])[0]
        is_sound(model, estimate.mean)  # It is called only because it also wraps angles.
