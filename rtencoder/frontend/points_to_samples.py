"""Simulating the waveform that an oscilloscope would record along a run of a flow."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.jit import compiled, inlined
from rtencoder.systems.signals import Signal

_BLOCK_CYCLES = 1024  # cycles that are integrated at a time


def waveform(
    signal: Signal, chunks: Iterable[Floats], samples_a_cycle: float, cycle: float | None = None
) -> Iterator[tuple[Floats, Floats]]:
    """Yield a signal's samples at a steady rate along a run, and each cycle's length in samples.

    The run is given as chunks of section points. Every cycle is integrated from its own point, and the first sample is
    on the section. A mean cycle lasts for the time `cycle`, which is by default the mean of the first cycles.
    """
    clock, done = 0.0, 0  # `clock` is the next cycle's start, relative to the next sample
    for points in chunks:
        for first in range(0, len(points), _BLOCK_CYCLES):
            values, durations = signal.trace(points[first : first + _BLOCK_CYCLES], done)
            cycle = cycle or float(durations.mean())
            lengths = durations / cycle * samples_a_cycle
            samples, clock = _sampled(np.ascontiguousarray(values), lengths, clock)
            done += len(values)
            yield samples, lengths


@inlined
def cubic(values: Floats, place: float) -> float:
    """Interpolate `values` at the fractional index `place`, by Lagrange's formula through the four nearest."""
    i = min(max(int(place), 1), len(values) - 3)
    u = place - i
    outer = u * (u - 1) * ((u + 1) * values[i + 2] - (u - 2) * values[i - 1]) / 6
    return float(outer + (u + 1) * (u - 2) * ((u - 1) * values[i] - u * values[i + 1]) / 2)


@compiled
def _sampled(values: Floats, lengths: Floats, clock: float) -> tuple[Floats, float]:
    """Resample cycles `values` [cycle, phase] to `lengths` samples each. Returns the samples and the next `clock`."""
    out, taken = np.empty(math.ceil(lengths.sum()) + 2), 0
    for row in range(len(values)):
        while taken < clock + lengths[row] - 1e-9:
            out[taken] = cubic(values[row], (taken - clock) / lengths[row] * (values.shape[1] - 1))
            taken += 1
        clock += lengths[row]
    return out[:taken], clock - taken
