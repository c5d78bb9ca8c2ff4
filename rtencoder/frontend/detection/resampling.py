"""The polyphase low-pass filter that resamples a signal to the detector's own rate, at any instant."""

import math

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.jit import compiled

# A short filter is fast. Its imperfections do no harm, since the detector learns its waveforms through it too.
_LOBES = 4  # lobes of the sinc on each side
_PHASES = 64  # fractional delays between two samples


def make_filter(spacing: float) -> Floats:
    """Return the taps [phase, tap] of a windowed sinc that passes the band which samples `spacing` apart can hold."""
    half = math.ceil(_LOBES * spacing)
    x = (np.arange(1 - half, half + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]) / spacing
    taps = np.sinc(x) * np.cos(np.pi / 2 * np.clip(x / _LOBES, -1, 1))
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))


def _filtered_at(samples: Floats, taps: Floats, position: float) -> float:
    """Return the filtered signal at the fractional index `position`, or NaN if the filter reaches past the samples."""
    whole, length = math.floor(position), taps.shape[1]
    first, phase = whole + 1 - length // 2, int((position - whole) * _PHASES + 0.5)
    if first < 0 or first + length > len(samples):
        return math.nan
    total = 0.0
    for k in range(length):
        total += taps[np.uint64(phase), np.uint64(k)] * samples[np.uint64(first + k)]
    return total


filtered_at = compiled(_filtered_at, fastmath={"reassoc", "contract"}, _nrt=False)
