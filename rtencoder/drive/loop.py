"""The driver's kernel: one sample in, one input out. All that takes longer is left to its caller, as an event."""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.drive.regulator import apart, placed
from rtencoder.frontend.observation.following import SectionChart
from rtencoder.frontend.observation.kalman import (
    Estimate,
    Model,
    add_process_noise,
    condition,
    correct,
    expect,
    is_sound,
    predict,
    propagate,
)
from rtencoder.frontend.observation.watch import Limits, at_a_rail, holds, noise_inflation, note
from rtencoder.jit import compiled, folded, fused, lean

# The events, in a layout in which those from STRAYED on end the hold.
TIME, CAUGHT, ENDED, STRAYED, UNLOCKED, NOT_FINITE = range(1, 7)

# Tuned on the oscillators of docs/driving.md. Deviations are in standard deviations of the attractor.
_NEAR, _CATCH, _ASTRAY = 0.6, 0.15, 0.4  # worth a closer look; near enough for the linear regulator; and beyond it
_EASY = 0.25  # of the limit: the rms input over one cycle that a catch may be expected to take
_SLIDE = 0.5  # of a sample: the most by which the place on the run moves beyond its pace
_FIRM = 1.25  # times the least-effort feedback, which would fail with an input of half its gain
# An innovation is a jolt if it is so many times the largest of about so many cycles. With less, white noise would
# cause resends; with more, a drop of whole cycles would more often pass.
_JOLT, _PEAK_MEMORY = 1.7, 300
_MEMORY = 64  # cycles over which the input's mean square is taken


def new_loop(size: int) -> Array:
    """The loop's state, as an array of one record."""
    fields: list[Any] = [
        ("clock", np.int64),  # the number of the next sample
        ("due", float),  # that of the next TIME event
        ("event", np.int64),
        ("locked", np.int64),  # whether the filter follows the samples
        ("input", float),
        ("row", float),  # of the plan, abreast of the estimate; NaN until the oscillator is caught
        ("mean_square", float),  # of the input
        ("demand", float),  # the largest input that the regulator has asked for
        ("saturated", np.int64),  # the last sample at which it asked for more than the limit
        ("declined", np.int64),  # catches that would have taken too much
        ("miss", float),  # the size of the deviation
        ("peak", float),  # the largest recent innovation, in standard deviations
        ("jolted", np.int64),  # whether one has stood far out
        ("place", float, (size,)),  # the estimate, as the regulator takes it
        ("deviation", float, (size,)),  # from the run
        ("next_deviation", float, (size,)),
    ]
    return np.zeros(1, np.dtype(fields, align=True))


def new_log(count: int, size: int, channels: int) -> Array:
    """A record for each sample: the input that was `returned`, less its rest, and whether the filter `held`."""
    fields: list[Any] = [
        ("returned", float),
        ("held", float),
        ("estimate", float, (size,)),
        ("sample", float, (channels,)),
    ]
    return np.zeros(count, np.dtype(fields, align=True))


class Setting(NamedTuple):
    """What stays the same along one plan. The input is `rest` plus what is logged, and acts as `gain` times that."""

    control: int
    value: float  # of the parameter, in the equations as they now stand
    gain: float
    rest: float
    limit: float
    delay: int
    stride: int  # samples in each of the readback's means
    pace: float
    price: float
    entrances: int  # the plan's first entries, at which the oscillator may be caught
    metric: Floats
    wraps: Floats


def _step(
    model: Model,
    section: SectionChart,
    limits: Limits,
    estimate: Estimate,
    watch: Array,
    setting: Setting,
    rows: Array,
    entries: Floats,
    state: Array,
    log: Array,
    means: Floats,
    sample: float,
) -> float:
    """Take the first channel's sample; any others are in the log already. Returns the input, or NaN for an event."""
    loop, event, wanted, jolted = state[0], 0, 0.0, False
    clock = loop["clock"]
    line = log[clock % len(log)]
    line["sample"][0] = sample
    mean = means[clock // setting.stride % len(means)]
    for c in range(len(line["sample"])):
        mean[c] = line["sample"][c] / setting.stride + (mean[c] if clock % setting.stride else 0.0)
        event = event if np.isfinite(line["sample"][c]) else NOT_FINITE
    if loop["locked"] and not event:
        before, pushed = _height(section, estimate.mean), log[(clock - 1 - setting.delay) % len(log)]["returned"]
        model.values[setting.control] = setting.value + setting.gain * pushed
        add_process_noise(model, estimate, model.process_noise * noise_inflation(limits, watch[0]))
        if not _followed(model, limits, estimate, watch[0], line["sample"]):
            event = UNLOCKED
        else:
            jolted = _jolted(limits, watch[0], loop)
            for i in range(len(model.wraps)):
                line["estimate"][i], loop["place"][i] = estimate.mean[i], placed(model, estimate.mean[i], i)
            if not np.isnan(loop["row"]):
                loop["row"] = _located(setting, rows, loop, loop["row"] + setting.pace)
                loop["miss"] = _size(setting, loop)
                event = STRAYED if not loop["miss"] < _ASTRAY else ENDED * (loop["row"] >= entries[-1])
            elif before < 0 <= _height(section, estimate.mean):
                loop["row"] = _entrance(setting, rows, entries, loop)
                event = 0 if np.isnan(loop["row"]) else CAUGHT
    if event >= STRAYED:
        loop["row"], loop["locked"] = np.nan, loop["locked"] * (event == STRAYED)
    if not np.isnan(loop["row"]):
        wanted = _regulated(setting, rows, loop, log)
    line["returned"] = min(max(wanted, -setting.limit), setting.limit)
    line["held"] = loop["locked"] and not jolted  # nothing is learned across a jolt
    loop["mean_square"] += (line["returned"] ** 2 - loop["mean_square"]) / (_MEMORY * limits.cycle)
    loop["demand"] = max(loop["demand"], abs(wanted))
    loop["saturated"] = clock if abs(wanted) > setting.limit else loop["saturated"]
    loop["clock"], loop["input"] = clock + 1, setting.rest + line["returned"]
    loop["event"] = event if event or clock < loop["due"] else TIME
    return float(np.nan if loop["event"] else loop["input"])


# It keeps the GIL. The planner's thread would take that, and hold it for far longer than a step takes.
step = compiled(_step, nogil=False, _nrt=False)


@fused
def _followed(model: Model, limits: Limits, estimate: Estimate, watch: Any, sample: Floats) -> bool:
    """Take the filter through a sample, and say whether it still holds."""
    size = len(model.wraps)
    propagate(model, estimate.mean, estimate, 1.0)
    predict(model, estimate, size)
    for c in range(len(sample)):
        value, variance = expect(model, estimate, c, size)
        innovation, expected = sample[c] - value, variance + watch["variance"][c]
        if not at_a_rail(watch, c, sample[c], innovation, expected):
            condition(model, estimate, size, innovation, expected)
            note(model, limits, watch, c, innovation, expected)
    return holds(limits, watch) and is_sound(model, estimate.mean)


@folded
def _jolted(limits: Limits, watch: Any, loop: Any) -> bool:
    """The measure is the recent peak, since the errors of a real circuit's equations have long tails."""
    size = 0.0
    for error in watch["error"]:
        size = max(size, abs(error))
    jolted = size > _JOLT * loop["peak"] and watch["count"] > _PEAK_MEMORY / 10 * limits.cycle
    if jolted:
        loop["jolted"], size = 1, loop["peak"] * _JOLT ** (1 / limits.cycle)
    loop["peak"] = max(size, loop["peak"] * (1 - 1 / (_PEAK_MEMORY * limits.cycle)))
    return bool(jolted)


@folded
def _height(section: SectionChart, state: Floats) -> float:
    """It rises through 0 on the section."""
    if section.driven:
        return float(state[-1] - np.rint(state[-1]))
    height = -section.level
    for i in range(len(state)):
        height += section.chart[-1, i] * state[i]
    return float(height)


@folded
def _deviate(setting: Setting, rows: Array, loop: Any, row: float) -> None:
    """Find the deviation from the run at a fractional row, by Lagrange's cubic."""
    k = int(row)
    u = row - k
    weights = -u * (u - 1) * (u - 2) / 6, (u * u - 1) * (u - 2) / 2, -u * (u + 1) * (u - 2) / 2, u * (u * u - 1) / 6
    for i in range(len(setting.wraps)):
        total = 0.0
        for j in range(4):
            total += weights[j] * apart(loop["place"][i], rows[k - 1 + j]["place"][i], setting.wraps[i])
        loop["deviation"][i] = total


@lean
def _located(setting: Setting, rows: Array, loop: Any, row: float) -> float:
    """The row near this one that is abreast of the estimate, with the deviation from there."""
    _deviate(setting, rows, loop, row)
    slide, most = 0.0, _SLIDE * max(setting.pace, 1.0)
    for i in range(len(setting.wraps)):
        slide += rows[int(row + 0.5)]["along"][i] * loop["deviation"][i]
    row = min(max(row + min(max(slide, -most), most), 2.0), len(rows) - 4.0)
    _deviate(setting, rows, loop, row)
    return row


@folded
def _size(setting: Setting, loop: Any) -> float:
    """Of the deviation. A drive's phase is left out, since what is left of that is only rounding."""
    total = 0.0
    for i in range(len(setting.wraps) - (setting.wraps[-1] != 0)):
        total += setting.metric[i] * loop["deviation"][i] ** 2
    return float(np.sqrt(total))


@lean
def _entrance(setting: Setting, rows: Array, entries: Floats, loop: Any) -> float:
    """The row at which the oscillator is easiest to catch, if it is easy enough anywhere; or NaN."""
    best, least, deviation = np.nan, setting.price * (_EASY * setting.limit) ** 2, loop["deviation"]
    for entry in range(setting.entrances):
        row, cost = entries[entry] + setting.pace / 2, 0.0
        _deviate(setting, rows, loop, row)
        if _size(setting, loop) < _NEAR:
            row = _located(setting, rows, loop, _located(setting, rows, loop, row))
            for i in range(len(deviation)):
                for j in range(len(deviation)):
                    cost += deviation[i] * rows[int(row + 0.5)]["P"][i, j] * deviation[j]
            if _size(setting, loop) < _CATCH:
                loop["declined"] += cost >= least and np.isnan(best)
                best, least = (row, cost) if cost < least else (best, least)
    if not np.isnan(best):
        _deviate(setting, rows, loop, best)
    return best


@folded
def _regulated(setting: Setting, rows: Array, loop: Any, log: Array) -> float:
    """The input for the middle of the sample in which it will act. Those that are on their way act until then."""
    first, deviation, following = int(loop["row"] + 0.5), loop["deviation"], loop["next_deviation"]
    last = min(int(loop["row"] + (setting.delay + 0.5) * setting.pace + 0.5), len(rows) - 2)
    for k in range(first, last):
        age = max(1, setting.delay - int((k + 0.5 - loop["row"]) / setting.pace))
        row, pushed = rows[k], log[(loop["clock"] - age) % len(log)]["returned"]
        for i in range(len(deviation)):
            following[i] = row["d"][i] + row["B"][i] * pushed
            for j in range(len(deviation)):
                following[i] += row["A"][i, j] * deviation[j]
        for i in range(len(deviation)):
            deviation[i] = following[i]
    wanted = rows[last]["u0"]
    for i in range(len(deviation)):
        wanted -= _FIRM * rows[last]["K"][i] * deviation[i]
    return float(wanted)


@lean
def replay(model: Model, control: int, estimate: Estimate, values: Floats, samples: Floats, errors: Floats) -> None:
    """Take the filter through logged `samples`, before each of which the control had one of `values`."""
    for k in range(len(samples)):
        model.values[control] = values[k]
        add_process_noise(model, estimate, model.process_noise)
        propagate(model, estimate.mean, estimate, 1.0)
        predict(model, estimate, len(model.wraps))
        for c in range(samples.shape[1]):
            errors[k, c] = correct(model, estimate, c, samples[k, c])[0]
        is_sound(model, estimate.mean)
