"""What an oscilloscope would see of a flow."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.jit import compiled, inlined
from rtencoder.systems.signals import Signal

_CYCLES = 1024  # traced at a time: a budget


def waveform(
    signal: Signal, chunks: Iterable[Floats], samples_a_cycle: float, cycle: float | None = None
) -> Iterator[tuple[Floats, Floats]]:
    """A signal at a steady rate along a run, given as chunks of section points; and each cycle's length in samples.

    Every cycle is integrated from its own point, and the first sample is on the section. A mean cycle lasts `cycle`,
    or by default as long as the first ones do.
    """
    clock, done = 0.0, 0  # the clock runs from the next sample to be taken
    for points in chunks:
        for first in range(0, len(points), _CYCLES):
            values, durations = signal.trace(points[first : first + _CYCLES], done)
            cycle = cycle or float(durations.mean())
            lengths = durations / cycle * samples_a_cycle
            samples, clock = _sampled(np.ascontiguousarray(values), lengths, clock)
            done += len(values)
            yield samples, lengths


@inlined
def cubic(values: Floats, place: float) -> float:
    """The value at a fractional index, by Lagrange's formula through the four nearest."""
    i = min(max(int(place), 1), len(values) - 3)
    u = place - i
    outer = u * (u - 1) * ((u + 1) * values[i + 2] - (u - 2) * values[i - 1]) / 6
    return float(outer + (u + 1) * (u - 2) * ((u - 1) * values[i] - u * values[i + 1]) / 2)


@compiled
def _sampled(values: Floats, lengths: Floats, clock: float) -> tuple[Floats, float]:
    out, taken = np.empty(math.ceil(lengths.sum()) + 2), 0
    for row in range(len(values)):
        while taken < clock + lengths[row] - 1e-9:
            out[taken] = cubic(values[row], (taken - clock) / lengths[row] * (values.shape[1] - 1))
            taken += 1
        clock += lengths[row]
    return out[:taken], clock - taken
