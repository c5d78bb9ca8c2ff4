"""The driver's kernel: one sample in, one input out. All that takes longer is left to its caller, as an event."""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.drive import regulator as at
from rtencoder.drive.regulator import apart, placed
from rtencoder.frontend.observation.following import Limits, SectionChart, leeway, listen
from rtencoder.frontend.observation.kalman import Estimate, Model, correct, disturb, is_sound, launch, predict
from rtencoder.jit import compiled, folded, lean
from rtencoder.systems.stepper import STATE

# The layout of the loop's state, with the estimate's place and its deviation from the run at the end.
CLOCK, DUE, EVENT, INPUT, LOCKED, ROW, SQUARES, DEMAND, _PLACE, _DEVIATION, _NEXT, SIZE = *range(9), 11, 14, 17
# Events.
TIME, CAUGHT, ENDED, STRAYED, UNLOCKED, NOT_FINITE = range(1, 7)
# A row of the log: the input that was returned, 1 if the filter held, its state, and then the sample's channels.
RETURNED, HELD, ESTIMATE, SAMPLE = 0, 1, 2, 5

# Tuned on the oscillators of docs/driving.md. Deviations are in standard deviations of the attractor.
_NEAR, _CATCH, _ASTRAY = 0.6, 0.15, 0.4  # worth a closer look; near enough for the linear regulator; and beyond it
_EASY = 0.25  # of the limit: the rms input over one cycle that a catch may be expected to take
_SLIDE = 0.5  # of a sample: the most by which the place on the run moves beyond its pace
_FIRM = 1.25  # times the least-effort feedback, which would fail with an input of half its gain
_MEMORY = 64  # cycles over which the input's mean square is taken


class Setting(NamedTuple):
    """What stays the same along one plan. The input is `rest` plus what is logged, and acts as `gain` times that."""

    control: int
    value: float  # of the parameter, in the equations as they now stand
    gain: float
    rest: float
    limit: float
    delay: int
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
    memory: Floats,
    setting: Setting,
    rows: Floats,
    entries: Floats,
    loop: Floats,
    log: Floats,
    sample: float,
) -> float:
    """Take the first channel's sample; any others are in the log already. Returns the input, or NaN for an event."""
    clock, event, wanted = int(loop[CLOCK]), 0, 0.0
    line = log[clock % len(log)]
    line[SAMPLE] = sample
    for c in range(SAMPLE, len(line)):
        event = event if np.isfinite(line[c]) else NOT_FINITE
    if loop[LOCKED] and not event:
        before = _height(section, estimate.mean)
        model.values[setting.control] = (
            setting.value + setting.gain * log[(clock - 1 - setting.delay) % len(log), RETURNED]
        )
        disturb(model, estimate, model.process_noise * leeway(limits, memory))
        launch(model, estimate.mean, estimate.lanes, 1.0)
        predict(model, estimate)
        if not (listen(model, limits, estimate, memory, line[SAMPLE:]) and is_sound(model, estimate.mean)):
            event = UNLOCKED
        else:
            for i in range(STATE):
                line[ESTIMATE + i], loop[_PLACE + i] = estimate.mean[i], placed(model, estimate.mean[i], i)
            if not np.isnan(loop[ROW]):
                loop[ROW] = _located(setting, rows, loop, loop[ROW] + setting.pace)
                event = STRAYED if not _size(setting, loop) < _ASTRAY else ENDED * (loop[ROW] >= entries[-1])
            elif before < 0 <= _height(section, estimate.mean):
                loop[ROW] = _entrance(setting, rows, entries, loop)
                event = 0 if np.isnan(loop[ROW]) else CAUGHT
    if event >= STRAYED:
        loop[ROW], loop[LOCKED] = np.nan, loop[LOCKED] * (event == STRAYED)
    if not np.isnan(loop[ROW]):
        wanted = _regulated(setting, rows, loop, log)
    line[RETURNED], line[HELD] = min(max(wanted, -setting.limit), setting.limit), loop[LOCKED]
    loop[SQUARES] += (line[RETURNED] ** 2 - loop[SQUARES]) / (_MEMORY * limits.cycle)
    loop[DEMAND] = max(loop[DEMAND], abs(wanted))
    loop[CLOCK], loop[INPUT] = clock + 1, setting.rest + line[RETURNED]
    loop[EVENT] = event if event or clock < loop[DUE] else TIME
    return float(np.nan if loop[EVENT] else loop[INPUT])


# It keeps the GIL. The planner's thread would take that, and hold it for far longer than a step takes.
step = compiled(_step, nogil=False, _nrt=False)


@folded
def _height(section: SectionChart, state: Floats) -> float:
    """It rises through 0 on the section."""
    if section.driven:
        return float(state[2] - np.rint(state[2]))
    return float(
        section.chart[2, 0] * state[0] + section.chart[2, 1] * state[1] + section.chart[2, 2] * state[2] - section.level
    )


@folded
def _deviate(setting: Setting, rows: Floats, loop: Floats, row: float) -> None:
    """Find the deviation from the run at a fractional row, by Lagrange's cubic."""
    k = int(row)
    u = row - k
    weights = -u * (u - 1) * (u - 2) / 6, (u * u - 1) * (u - 2) / 2, -u * (u + 1) * (u - 2) / 2, u * (u * u - 1) / 6
    for i in range(STATE):
        total = 0.0
        for j in range(4):
            total += weights[j] * apart(loop[_PLACE + i], rows[k - 1 + j, at.PLACE + i], setting.wraps[i])
        loop[_DEVIATION + i] = total


@lean
def _located(setting: Setting, rows: Floats, loop: Floats, row: float) -> float:
    """The row near this one that is abreast of the estimate, with the deviation from there."""
    _deviate(setting, rows, loop, row)
    slide, most = 0.0, _SLIDE * max(setting.pace, 1.0)
    for i in range(STATE):
        slide += rows[int(row + 0.5), at.ALONG + i] * loop[_DEVIATION + i]
    row = min(max(row + min(max(slide, -most), most), 2.0), len(rows) - 4.0)
    _deviate(setting, rows, loop, row)
    return row


@folded
def _size(setting: Setting, loop: Floats) -> float:
    """Of the deviation. A drive's phase is left out, since what is left of that is only rounding."""
    total = 0.0
    for i in range(STATE):
        total += 0.0 if i == 2 and setting.wraps[i] else setting.metric[i] * loop[_DEVIATION + i] ** 2
    return float(np.sqrt(total))


@lean
def _entrance(setting: Setting, rows: Floats, entries: Floats, loop: Floats) -> float:
    """The row at which the oscillator is easiest to catch, if it is easy enough anywhere; or NaN."""
    best, least = np.nan, setting.price * (_EASY * setting.limit) ** 2
    for entry in range(setting.entrances):
        row, cost = entries[entry] + setting.pace / 2, 0.0
        _deviate(setting, rows, loop, row)
        if _size(setting, loop) < _NEAR:
            row = _located(setting, rows, loop, _located(setting, rows, loop, row))
            for i in range(STATE):
                for j in range(STATE):
                    cost += loop[_DEVIATION + i] * rows[int(row + 0.5), at.P + STATE * i + j] * loop[_DEVIATION + j]
            if cost < least and _size(setting, loop) < _CATCH:
                best, least = row, cost
    if not np.isnan(best):
        _deviate(setting, rows, loop, best)
    return best


@folded
def _regulated(setting: Setting, rows: Floats, loop: Floats, log: Floats) -> float:
    """The input for the middle of the sample in which it will act. Those that are on their way act until then."""
    first, clock = int(loop[ROW] + 0.5), int(loop[CLOCK])
    last = min(int(loop[ROW] + (setting.delay + 0.5) * setting.pace + 0.5), len(rows) - 2)
    for k in range(first, last):
        age = max(1, setting.delay - int((k + 0.5 - loop[ROW]) / setting.pace))
        pushed = log[(clock - age) % len(log), RETURNED]
        for i in range(STATE):
            loop[_NEXT + i] = rows[k, at.D + i] + rows[k, at.B + i] * pushed
            for j in range(STATE):
                loop[_NEXT + i] += rows[k, at.A + STATE * i + j] * loop[_DEVIATION + j]
        for i in range(STATE):
            loop[_DEVIATION + i] = loop[_NEXT + i]
    wanted = rows[last, at.U0]
    for i in range(STATE):
        wanted -= _FIRM * rows[last, at.K + i] * loop[_DEVIATION + i]
    return float(wanted)


@lean
def replay(model: Model, control: int, estimate: Estimate, values: Floats, samples: Floats, errors: Floats) -> None:
    """Take the filter through logged `samples`, before each of which the control had one of `values`."""
    for k in range(len(samples)):
        model.values[control] = values[k]
        disturb(model, estimate, model.process_noise)
        launch(model, estimate.mean, estimate.lanes, 1.0)
        predict(model, estimate)
        for c in range(samples.shape[1]):
            errors[k, c] = correct(model, estimate, c, samples[k, c], model.variances[c])[0]
        is_sound(model, estimate.mean)
