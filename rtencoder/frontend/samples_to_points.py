"""Turning a waveform's samples into section points. It is causal, and does not depend on how the stream is cut.

There are three FIR filters. The first gives the trigger, or the drive's phase, and so says when a point is taken. The
other two give the point's coordinates.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.arrays import Array, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.jit import compiled, inlined
from rtencoder.kernels.values import as_numbers
from rtencoder.partition.model import FrontEnd

_SETTLING_CYCLES = 16  # cycles in which a drive's phase is found, and whose points are not finite
# The drive's phase is sought anew if its mean phasor strays this far from 1. With less, noise would break the lock;
# with more, a lost drive would go unnoticed for longer.
_MAX_PHASOR_ERROR = 0.65

_BLOCK_SAMPLES = 1 << 14  # samples converted at a time, so that they are filtered while still in cache

# The trigger's states, apart from 0, which is unarmed.
_LOW = 1  # it has been below the hysteresis band, and waits to rise through the level
_NOT_FINITE = 2  # it is not finite, and that has been reported
_HIGH = 3  # it has been above the band, and waits to fall through the level

# A stream's state, apart from its history, which holds the values that are carried over to the next chunk.
SAMPLER_STATE = np.dtype(
    [
        ("next_time", "f8"),  # the drive's phase-locked loop: the time of the next point
        ("period", "f8"),  # the loop's period
        ("cycles", "f8"),  # since the loop began to seek the phase
        ("cosine", "f8"),  # the running means of the drive's phasor at the points
        ("sine", "f8"),
        ("position", "i8"),  # the number of the next sample
        ("start", "i8"),  # the number of the stream's first sample
        ("trigger", "i8"),  # the trigger's state
        ("held", "i8"),  # how many values of the history are in use
    ]
)


class Timing(NamedTuple):
    """The settings that say when a point is taken; see `FrontEnd`. The phase includes the filters' delay."""

    channels: int
    keep: int  # how many samples are carried over to the next chunk
    delay: int
    period: float
    phase: float
    level: float
    hysteresis: float
    stride: int
    memory: float
    low: float  # the two limits of `FrontEnd.outside`, or NaN if it has none
    high: float


class _Window(NamedTuple):
    """The buffered samples, flattened from an array with a row for each instant and a column for each channel."""

    samples: Floats
    channels: int
    new: int  # the first row that has not been looked at
    origin: int  # the first row's number in the stream


def filters_of(front: FrontEnd) -> tuple[Floats, Timing, int]:
    """Return what `take` needs: the filters' taps, the timing, and the length of a stream's history."""
    keep = front.taps.shape[1] + front.stride + (math.ceil(front.period / 4) + 1 if front.memory else 0)
    timing = Timing(
        front.channels,
        int(keep),
        int(front.delay),
        float(front.period),
        float(front.phase + front.delay),
        float(front.level),
        float(front.hysteresis),
        int(front.stride),
        float(front.memory),
        *map(float, front.outside or (np.nan, np.nan)),
    )
    return np.array(front.taps, dtype=float).reshape(3, -1), timing, keep * front.channels


class Sampler:
    """The front end of one stream, which starts at sample `position`."""

    def __init__(self, front: FrontEnd, position: int = 0) -> None:
        self._front = front
        self._taps, self._timing, length = filters_of(front)
        self._state, self._history = np.zeros(1, SAMPLER_STATE), np.zeros(length)
        begin(self._timing, self._state, position)

    def points(self, samples: ArrayLike) -> tuple[Floats, Ints]:
        """Return the points (n, 2) that these samples complete, and the sample nearest each point's own time.

        A stretch of samples that are not finite gives a point that is not finite.
        """
        points, rows, fractions = self.take(samples)
        return points, rows - (fractions < 0.5) - self._front.delay

    def take(self, samples: ArrayLike) -> tuple[Floats, Ints, Floats]:
        """Return the points (n, 2), the latest sample that each point uses, and each point's fractional time.

        That time runs from 0 at the previous sample to 1 at the latest one.
        """
        front, array = self._front, as_numbers(samples, "samples")
        if array.ndim not in (1, 2) or math.prod(array.shape[1:]) != front.channels:
            raise RtencoderError(f"samples must have the shape (n, {front.channels}), not {array.shape}")
        array = array.reshape(-1, front.channels)
        found: list[Floats] = [np.zeros((0, 4))]
        for first in range(0, len(array), _BLOCK_SAMPLES):
            block = array[first : first + _BLOCK_SAMPLES].astype(float).ravel()
            found.append(take(self._taps, self._timing, self._state, self._history, block))
        rows = np.concatenate(found)
        return np.ascontiguousarray(rows[:, :2]), rows[:, 2].astype(np.int64), rows[:, 3]


@compiled
def begin(timing: Timing, states: Array, position: int) -> None:
    """Initialise `states`, an array of one SAMPLER_STATE, for a stream whose first sample has the number `position`."""
    state = states[0]
    state["next_time"], state["period"] = timing.keep, timing.period
    state["cycles"] = state["cosine"] = state["sine"] = 0.0
    state["position"] = state["start"] = position
    state["trigger"] = state["held"] = 0


@compiled
def take(taps: Floats, timing: Timing, states: Array, history: Floats, samples: Floats) -> Floats:
    """Return a row for each point that a stream's next samples complete, and update its state and its history.

    The channels of `samples` are interleaved. A row holds x, y, and the sample and fraction of `Sampler.take`.
    """
    state = states[0]
    held, channels = state["held"], timing.channels
    window = np.empty(held + len(samples))
    _copy(history, window[:held])
    _copy(samples, window[held:])
    buffer = _Window(window, channels, held // channels, state["position"] - held // channels)
    if timing.memory:
        rows = _follow_drive(buffer, taps, timing, states)
    elif timing.period:
        rows = _strobe(buffer, taps, timing)
    else:
        rows, state["trigger"] = _trigger(buffer, taps, timing, state["trigger"])
    held = min(len(window), len(history))
    _copy(window[len(window) - held :], history[:held])
    state["held"] = held
    state["position"] += len(samples) // channels
    return rows


@compiled
def _copy(source: Floats, target: Floats) -> None:
    """Copy element by element, because Numba takes seconds to compile an assignment of slices."""
    for k in range(len(target)):
        target[k] = source[k]


def _filter(taps: Floats, window: Floats, stop: int) -> float:
    """Return the output of an FIR filter on the values of `window` that end just before `stop`."""
    part, total = window[stop - len(taps) : stop], 0.0
    for k in range(len(taps)):
        total += taps[k] * part[k]
    return total


# Not inlined, so that every sum is taken in one order wherever in a batch it falls.
_filtered = compiled(_filter, fastmath={"reassoc", "contract"})


@inlined
def _interpolate(taps: Floats, buffer: _Window, row: int, fraction: float) -> float:
    """Return a filter's output, interpolated linearly at `fraction` of the way from row − 1 to `row`."""
    window, channels = buffer.samples, buffer.channels
    earlier = _filtered(taps, window, row * channels)
    later = _filtered(taps, window, (row + 1) * channels)
    return (1 - fraction) * earlier + fraction * later


@inlined
def _write_point(out: Floats, taps: Floats, buffer: _Window, row: int, fraction: float) -> None:
    """Write to `out` the row of `take` for the instant at `fraction` of the way from row − 1 to `row`."""
    out[0], out[1] = _interpolate(taps[1], buffer, row, fraction), _interpolate(taps[2], buffer, row, fraction)
    out[2], out[3] = buffer.origin + row, fraction


@compiled
def _strobe(buffer: _Window, taps: Floats, timing: Timing) -> Floats:
    """Return the rows of `take` for points at a fixed period."""
    window, channels, new, origin = buffer
    size, first = len(window) // channels, max(new, taps.shape[1] // channels)
    period, phase = timing.period, timing.phase
    rows, count = np.empty((int(size / timing.period) + 2, 4)), 0
    for cycle in range(int((origin + first - phase) / period) - 1, int((origin + size - phase) / period) + 2):
        time = phase + cycle * period
        if first <= math.ceil(time) - origin < size and count < len(rows):
            _write_point(rows[count], taps, buffer, math.ceil(time) - origin, 1 - (math.ceil(time) - time))
            count += 1
    return rows[:count]


@compiled
def _follow_drive(buffer: _Window, taps: Floats, timing: Timing, states: Array) -> Floats:
    """Return the rows of `take` for points that a second-order phase-locked loop ties to the drive.

    The loop's times are counted from the stream's start.
    """
    loop = states[0]
    size, origin = len(buffer.samples) // buffer.channels, buffer.origin - loop["start"]
    rows, count = np.empty((size // 2 + 2, 4)), 0
    while math.ceil(loop["next_time"]) - origin < size:
        time, earlier = loop["next_time"], loop["next_time"] - timing.period / 4
        row, fraction = math.ceil(time) - origin, 1 - (math.ceil(time) - time)
        _write_point(rows[count], taps, buffer, row, fraction)
        sine = _interpolate(taps[0], buffer, row, fraction)
        cosine = -_interpolate(taps[0], buffer, math.ceil(earlier) - origin, 1 - (math.ceil(earlier) - earlier))
        loop["cycles"] += 1
        loop["next_time"] += loop["period"]
        loop["cosine"] += (cosine - loop["cosine"]) / min(loop["cycles"], _SETTLING_CYCLES)
        loop["sine"] += (sine - loop["sine"]) / min(loop["cycles"], _SETTLING_CYCLES)
        if loop["cycles"] == _SETTLING_CYCLES and math.isfinite(loop["cosine"] + loop["sine"]):
            loop["next_time"] -= math.atan2(loop["sine"], loop["cosine"]) / (2 * np.pi) * timing.period
            loop["cosine"], loop["sine"] = math.hypot(loop["cosine"], loop["sine"]), 0.0
        if loop["cycles"] >= _SETTLING_CYCLES and not math.hypot(loop["cosine"] - 1, loop["sine"]) < _MAX_PHASOR_ERROR:
            loop["period"] = timing.period
            loop["cycles"] = loop["cosine"] = loop["sine"] = 0.0
        if loop["cycles"] <= _SETTLING_CYCLES:
            rows[count, :2] = np.nan
        else:
            late = sine / (2 * np.pi) * timing.period
            loop["next_time"] -= min(
                max(late / min(loop["cycles"], timing.memory), -timing.period / 8), timing.period / 8
            )
            loop["period"] -= late / (2 * timing.memory) ** 2
            loop["period"] = min(max(loop["period"], 0.98 * timing.period), 1.02 * timing.period)
        count += 1
    return rows[:count]


@compiled
def _trigger(buffer: _Window, taps: Floats, timing: Timing, state: int) -> tuple[Floats, int]:
    """Return the rows of `take` for the trigger's crossings of its level, and the trigger's state after them."""
    window, channels, new, origin = buffer
    size = len(window) // channels
    stride, level, trigger = timing.stride, timing.level, taps[0]
    both_directions = not math.isnan(timing.low)
    rows, count = np.empty((size // stride + 2, 4)), 0
    first = max(new, taps.shape[1] // channels - 1 + stride)
    for row in range(first + -(origin + first) % stride, size, stride):
        height = _filtered(trigger, window, (row + 1) * channels) - level
        if not np.isfinite(height):
            if state != _NOT_FINITE:
                rows[count, 0], rows[count, 1], rows[count, 2], rows[count, 3] = np.nan, np.nan, origin + row, 1.0
                count += 1
            state = _NOT_FINITE
            continue
        sign = 1.0 if state == _LOW else -1.0 if state == _HIGH else 0.0
        if sign and sign * height >= 0:
            # The trigger is tested only every `stride` rows, so search back for the row of the crossing.
            crossing_row, above = row, sign * height
            below = sign * (_filtered(trigger, window, row * channels) - level)
            while below >= 0 and crossing_row > row - stride + 1:
                crossing_row -= 1
                above, below = below, sign * (_filtered(trigger, window, crossing_row * channels) - level)
            _write_point(rows[count], taps, buffer, crossing_row, below / (below - above))
            count += not (rows[count, 1] < timing.high if sign > 0 else rows[count, 1] > timing.low)
            state = 0
        if height < -timing.hysteresis:
            state = _LOW
        elif both_directions and height > timing.hysteresis:
            state = _HIGH
    return rows[:count], state
