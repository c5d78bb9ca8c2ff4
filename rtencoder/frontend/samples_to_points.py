"""From a waveform's samples to section points: causal, and the same however the stream is cut."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.jit import compiled, inlined
from rtencoder.kernels.values import as_numbers
from rtencoder.partition.model import FrontEnd

# Tuned on the recordings of docs/recordings.md.
SETTLING = 16  # cycles in which a drive's phase is found, and whose points are not finite
_ASTRAY = 0.65  # how far the means of its cosine and sine may be from 1 and 0, before it is sought anew

# Layout.
_BLOCK = 1 << 14  # samples converted at a time, so that they are filtered while still in cache
_LOW, _BLIND, _HIGH = 1, 2, 3  # where the trigger has been; or it is not finite, and that has been reported
# A stream's state. First a drive's loop, whose last two are recent means; the samples that are held come last.
_NEXT, _PERIOD, _COUNT, _COSINE, _SINE, _POSITION, _START, _BEEN, _HELD, _HISTORY = range(10)


class Timing(NamedTuple):
    """When a point is taken; see `FrontEnd`. The phase includes the delay."""

    channels: int
    keep: int  # the samples that are held over
    delay: int
    period: float
    phase: float
    level: float
    hysteresis: float
    stride: int
    memory: float
    low: float  # NaN without `outside`
    high: float


class _Window(NamedTuple):
    """The samples in hand, one instant a row, flattened."""

    samples: Floats
    channels: int
    new: int  # the first row that has not been looked at
    origin: int  # the first row's place in the stream


def filters_of(front: FrontEnd) -> tuple[Floats, Timing, int]:
    """What `take` needs: the taps, the timing, and the size of a stream's state."""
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
    return np.array(front.taps, dtype=float).reshape(3, -1), timing, _HISTORY + keep * front.channels


class Sampler:
    """The front end of one stream, which starts at sample `position`."""

    def __init__(self, front: FrontEnd, position: int = 0) -> None:
        self._front, (self._taps, self._timing, size) = front, filters_of(front)
        self._state = np.zeros(size)
        begin(self._timing, self._state, position)

    def points(self, samples: ArrayLike) -> tuple[Floats, Ints]:
        """The points (n, 2) that these samples complete, and the sample nearest each one's own time.

        A stretch of samples that are not finite gives a point that is not finite.
        """
        points, rows, shares = self.take(samples)
        return points, rows - (shares < 0.5) - self._front.delay

    def take(self, samples: ArrayLike) -> tuple[Floats, Ints, Floats]:
        """The points; the latest sample that each uses; and how far it lies from the sample before to that one."""
        front, array = self._front, as_numbers(samples, "samples")
        if array.ndim not in (1, 2) or math.prod(array.shape[1:]) != front.channels:
            raise RtencoderError(f"samples must have the shape (n, {front.channels}), not {array.shape}")
        array = array.reshape(-1, front.channels)
        found: list[Floats] = [np.zeros((0, 4))]
        for first in range(0, len(array), _BLOCK):
            found.append(
                take(self._taps, self._timing, self._state, array[first : first + _BLOCK].astype(float).ravel())
            )
        rows = np.concatenate(found)
        return np.ascontiguousarray(rows[:, :2]), rows[:, 2].astype(np.int64), rows[:, 3]


@compiled
def begin(when: Timing, state: Floats, position: int) -> None:
    """Make `state` that of a stream whose first sample is at `position`."""
    state[:_HISTORY] = 0
    state[_NEXT], state[_PERIOD], state[_POSITION], state[_START] = when.keep, when.period, position, position


@compiled
def take(taps: Floats, when: Timing, state: Floats, samples: Floats) -> Floats:
    """Rows of x, y, sample and share for the points that a stream's next samples, interleaved, complete."""
    held, channels = int(state[_HELD]), when.channels
    window = np.empty(held + len(samples))
    _move(state[_HISTORY:], window[:held])
    _move(samples, window[held:])
    in_hand = _Window(window, channels, held // channels, int(state[_POSITION]) - held // channels)
    if when.memory:
        rows = _follow_drive(in_hand, taps, when, state, int(state[_START]))
    elif when.period:
        rows = _strobe(in_hand, taps, when)
    else:
        rows, state[_BEEN] = _trigger(in_hand, taps, when, int(state[_BEEN]))
    held = min(len(window), when.keep * channels)
    _move(window[len(window) - held :], state[_HISTORY : _HISTORY + held])
    state[_HELD], state[_POSITION] = held, state[_POSITION] + len(samples) // channels
    return rows


@compiled
def _move(source: Floats, target: Floats) -> None:
    """Numba takes seconds to compile an assignment of slices."""
    for k in range(len(target)):
        target[k] = source[k]


def _filter(taps: Floats, window: Floats, stop: int) -> float:
    part, total = window[stop - len(taps) : stop], 0.0
    for k in range(len(taps)):
        total += taps[k] * part[k]
    return total


# Not inlined, so that every sum is taken in one order wherever in a batch it falls.
_filtered = compiled(_filter, fastmath={"reassoc", "contract"})


@inlined
def _between(taps: Floats, in_hand: _Window, row: int, share: float) -> float:
    """A filter's value `share` of the way from row - 1 to row."""
    window, channels = in_hand.samples, in_hand.channels
    return (1 - share) * _filtered(taps, window, row * channels) + share * _filtered(taps, window, (row + 1) * channels)


@inlined
def _take(out: Floats, taps: Floats, in_hand: _Window, row: int, share: float) -> None:
    out[0], out[1] = _between(taps[1], in_hand, row, share), _between(taps[2], in_hand, row, share)
    out[2], out[3] = in_hand.origin + row, share


@compiled
def _strobe(in_hand: _Window, taps: Floats, when: Timing) -> Floats:
    """The rows of `take`, at a fixed period."""
    window, channels, new, origin = in_hand
    size, first = len(window) // channels, max(new, taps.shape[1] // channels)
    rows, count, period, phase = np.empty((int(size / when.period) + 2, 4)), 0, when.period, when.phase
    for cycle in range(int((origin + first - phase) / period) - 1, int((origin + size - phase) / period) + 2):
        time = phase + cycle * period
        if first <= math.ceil(time) - origin < size and count < len(rows):
            _take(rows[count], taps, in_hand, math.ceil(time) - origin, 1 - (math.ceil(time) - time))
            count += 1
    return rows[:count]


@compiled
def _follow_drive(in_hand: _Window, taps: Floats, when: Timing, loop: Floats, start: int) -> Floats:
    """The same by a phase-locked loop of the second order, whose times count from the stream's `start`."""
    size, origin = len(in_hand.samples) // in_hand.channels, in_hand.origin - start
    rows, count = np.empty((size // 2 + 2, 4)), 0
    while math.ceil(loop[_NEXT]) - origin < size:
        time, earlier = loop[_NEXT], loop[_NEXT] - when.period / 4
        row, share = math.ceil(time) - origin, 1 - (math.ceil(time) - time)
        _take(rows[count], taps, in_hand, row, share)
        sine = _between(taps[0], in_hand, row, share)
        cosine = -_between(taps[0], in_hand, math.ceil(earlier) - origin, 1 - (math.ceil(earlier) - earlier))
        loop[_COUNT] += 1
        loop[_NEXT] += loop[_PERIOD]
        loop[_COSINE] += (cosine - loop[_COSINE]) / min(loop[_COUNT], SETTLING)
        loop[_SINE] += (sine - loop[_SINE]) / min(loop[_COUNT], SETTLING)
        if loop[_COUNT] == SETTLING and math.isfinite(loop[_COSINE] + loop[_SINE]):
            loop[_NEXT] -= math.atan2(loop[_SINE], loop[_COSINE]) / (2 * np.pi) * when.period
            loop[_COSINE], loop[_SINE] = math.hypot(loop[_COSINE], loop[_SINE]), 0.0
        if loop[_COUNT] >= SETTLING and not math.hypot(loop[_COSINE] - 1, loop[_SINE]) < _ASTRAY:
            loop[_PERIOD], loop[_COUNT:_POSITION] = when.period, 0.0
        if loop[_COUNT] <= SETTLING:
            rows[count, :2] = np.nan
        else:
            late = sine / (2 * np.pi) * when.period
            loop[_NEXT] -= min(max(late / min(loop[_COUNT], when.memory), -when.period / 8), when.period / 8)
            loop[_PERIOD] -= late / (2 * when.memory) ** 2
            loop[_PERIOD] = min(max(loop[_PERIOD], 0.98 * when.period), 1.02 * when.period)
        count += 1
    return rows[:count]


@compiled
def _trigger(in_hand: _Window, taps: Floats, when: Timing, state: int) -> tuple[Floats, int]:
    """The same by the trigger's crossings; and its state after them."""
    window, channels, new, origin = in_hand
    size, stride, level, both = len(window) // channels, when.stride, when.level, not math.isnan(when.low)
    rows, count, trigger = np.empty((size // stride + 2, 4)), 0, taps[0]
    first = max(new, taps.shape[1] // channels - 1 + stride)
    for row in range(first + -(origin + first) % stride, size, stride):
        height = _filtered(trigger, window, (row + 1) * channels) - level
        if not np.isfinite(height):
            if state != _BLIND:
                rows[count, 0], rows[count, 1], rows[count, 2], rows[count, 3] = np.nan, np.nan, origin + row, 1.0
                count += 1
            state = _BLIND
            continue
        sign = 1.0 if state == _LOW else -1.0 if state == _HIGH else 0.0
        if sign and sign * height >= 0:
            at, above, below = row, sign * height, sign * (_filtered(trigger, window, row * channels) - level)
            while below >= 0 and at > row - stride + 1:
                at -= 1
                above, below = below, sign * (_filtered(trigger, window, at * channels) - level)
            _take(rows[count], taps, in_hand, at, below / (below - above))
            count += not (rows[count, 1] < when.high if sign > 0 else rows[count, 1] > when.low)
            state = 0
        if height < -when.hysteresis:
            state = _LOW
        elif both and height > when.hysteresis:
            state = _HIGH
    return rows[:count], state
