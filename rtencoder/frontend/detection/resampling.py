"""The low-pass filter through which a signal comes to the detector's own rate, at any instant."""

import math

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.jit import compiled

# Chosen for speed: the detector learns its waveforms through the same filter.
_LOBES = 4  # on each side
_PHASES = 64  # instants between two samples


def make_filter(spacing: float) -> Floats:
    """[phase, tap]: a windowed sinc that passes what samples `spacing` apart can hold."""
    half = math.ceil(_LOBES * spacing)
    x = (np.arange(1 - half, half + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]) / spacing
    taps = np.sinc(x) * np.cos(np.pi / 2 * np.clip(x / _LOBES, -1, 1))
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))


def _filtered_at(samples: Floats, taps: Floats, place: float) -> float:
    """The filtered signal at a fractional index. Beyond the samples it is not a number."""
    whole, length = math.floor(place), taps.shape[1]
    first, phase = whole + 1 - length // 2, int((place - whole) * _PHASES + 0.5)
    if first < 0 or first + length > len(samples):
        return math.nan
    total = 0.0
    for k in range(length):
        total += taps[np.uint64(phase), np.uint64(k)] * samples[np.uint64(first + k)]
    return total


filtered_at = compiled(_filtered_at, fastmath={"reassoc", "contract"}, _nrt=False)
