"""From a waveform's samples to section points: causal, and the same however the stream is cut."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.arrays import Floats, Ints
from rtencoder.errors import RtencoderError
from rtencoder.jit import compiled
from rtencoder.kernels.values import as_numbers
from rtencoder.partition.model import FrontEnd

_BLOCK = 1 << 14  # samples converted at a time, so that they are filtered while still in cache
_ARMED, _BLIND = 1, 2  # the trigger has been low; or it is not finite, and that has been reported


class _Trigger(NamedTuple):
    """When a point is taken; see `FrontEnd`. The phase includes the delay."""

    period: float
    phase: float
    level: float
    hysteresis: float
    stride: int


class _Window(NamedTuple):
    """The samples in hand, one instant a row, flattened."""

    samples: Floats
    channels: int
    new: int  # the first row that has not been looked at
    origin: int  # the first row's place in the stream


class Sampler:
    """The front end of one stream, which starts at sample `position`."""

    def __init__(self, front: FrontEnd, position: int = 0) -> None:
        self._front, self._position, self._state = front, position, 0
        self._taps = np.array(front.taps, dtype=float).reshape(3, -1)
        self._trigger = _Trigger(
            float(front.period),
            float(front.phase + front.delay),
            float(front.level),
            float(front.hysteresis),
            int(front.stride),
        )
        self._keep = front.taps.shape[1] + front.stride
        self._history = np.zeros((0, front.channels))

    def feed(self, samples: ArrayLike) -> tuple[Floats, Ints]:
        """The points (n, 2) that these samples complete, and the sample nearest each one's own time.

        A stretch of samples that are not finite gives a point that is not finite.
        """
        front, array = self._front, as_numbers(samples, "samples")
        if array.ndim not in (1, 2) or math.prod(array.shape[1:]) != front.channels:
            raise RtencoderError(f"samples must have the shape (n, {front.channels}), not {array.shape}")
        array = array.reshape(-1, front.channels)
        found: list[Floats] = [np.zeros((0, 3))]
        for first in range(0, len(array), _BLOCK):
            old = len(self._history)
            window = np.concatenate([self._history, array[first : first + _BLOCK]], dtype=float)
            in_hand = _Window(window.ravel(), front.channels, old, self._position - old)
            rows, self._state = _take_points(in_hand, self._taps, self._trigger, self._state)
            found.append(rows)
            self._position += len(window) - old
            self._history = window[-self._keep :].copy()
        rows = np.concatenate(found)
        return np.ascontiguousarray(rows[:, :2]), rows[:, 2].astype(np.int64) - front.delay


def _filter(taps: Floats, window: Floats, stop: int) -> float:
    part, total = window[stop - len(taps) : stop], 0.0
    for k in range(len(taps)):
        total += taps[k] * part[k]
    return total


# Not inlined, so that every sum is taken in one order wherever in a batch it falls.
_filtered = compiled(_filter, fastmath={"reassoc", "contract"})


@compiled
def _take_points(in_hand: _Window, taps: Floats, when: _Trigger, state: int) -> tuple[Floats, int]:
    """Rows of x, y and sample for the points that the new samples complete, and the trigger's state after them."""
    window, channels, new, origin = in_hand
    period, phase, level, hysteresis, stride = when
    size, length = len(window) // channels, taps.shape[1] // channels
    rows, count = np.empty((size // (2 if period else stride) + 2, 3)), 0
    trigger, x_taps, y_taps = taps[0], taps[1], taps[2]

    def take(slot: int, row: int, share: float) -> None:
        """The point that lies `share` of the way from row - 1 to row."""
        before, after = row * channels, (row + 1) * channels
        rows[slot, 0] = (1 - share) * _filtered(x_taps, window, before) + share * _filtered(x_taps, window, after)
        rows[slot, 1] = (1 - share) * _filtered(y_taps, window, before) + share * _filtered(y_taps, window, after)
        rows[slot, 2] = origin + row - (share < 0.5)

    if period:
        first = max(new, length)
        for cycle in range(int((origin + first - phase) / period) - 1, int((origin + size - phase) / period) + 2):
            time = phase + cycle * period
            if first <= math.ceil(time) - origin < size and count < len(rows):
                take(count, math.ceil(time) - origin, 1 - (math.ceil(time) - time))
                count += 1
        return rows[:count], state

    first = max(new, length - 1 + stride)
    for row in range(first + -(origin + first) % stride, size, stride):
        height = _filtered(trigger, window, (row + 1) * channels) - level
        if not np.isfinite(height):
            if state != _BLIND:
                rows[count, 0], rows[count, 1], rows[count, 2] = np.nan, np.nan, origin + row
                count += 1
            state = _BLIND
        elif height < -hysteresis:
            state = _ARMED
        elif height >= 0 and state == _ARMED:
            at, below = row, _filtered(trigger, window, row * channels) - level
            while below >= 0 and at > row - stride + 1:
                at -= 1
                height, below = below, _filtered(trigger, window, at * channels) - level
            take(count, at, below / (below - height))
            count, state = count + 1, 0
    return rows[:count], state
