"""Forecasts with no model: the signal is expected to go on as it did after the most similar stretch of its past.

This is the method of analogues of E. N. Lorenz, J. Atmos. Sci. 26, 636 (1969). It works only if the recording returns
close to its earlier states, so it tells an attractor of few dimensions from one of many.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import cKDTree

from offline.learning.lessons import TrainingData
from rtencoder.common.arrays import Floats

_PAST_CYCLES = 1.5
_SAMPLES_PER_CYCLE = 10  # that are compared
_MAX_FORECASTS = 2000
# On 1000 cycles, flows of three variables have errors up to 0.12, and Mackey and Glass's equation at τ = 60 has 0.21.
# With a lower limit, a simple oscillator would be called complex; with a higher one, a complex one simple.
_PREDICTABLE_ERROR = 0.16


def why_unlearned(data: TrainingData) -> str:
    """Sentences that say why no field forecasts this recording, and what may help."""
    if (error := analogue_error(data)) < _PREDICTABLE_ERROR:
        return (
            f"Yet the signal's own past forecasts it to {error:.0%}, so the oscillator is simple, and the search "
            "missed its field. Another probe, a second channel or rough equations may help"
        )
    return (
        f"The signal's own past also misses it, by {error:.0%}. So the oscillator has too many dimensions for a "
        "recording of this length, as one with delayed feedback has; or it is stirred by noise"
    )


def analogue_error(data: TrainingData) -> float:
    """The median RMS error of one-cycle forecasts of the held-out cycles, in standard deviations of the signal."""
    known_pasts, known_futures = _pasts_and_futures(data, data.fitted)
    pasts, futures = _pasts_and_futures(data, data.held_out)
    chosen = slice(None, None, 1 + len(pasts) // _MAX_FORECASTS)
    nearest = cKDTree(known_pasts).query(pasts[chosen], eps=0.2)[1]
    return float(np.median(np.sqrt(np.mean((known_futures[nearest] - futures[chosen]) ** 2, axis=1))))


def _pasts_and_futures(data: TrainingData, segments: Floats) -> tuple[Floats, Floats]:
    """For each instant, a row of the samples before it and a row of those in the cycle after it."""
    samples, step = data.record.samples, max(1, round(data.cycle / _SAMPLES_PER_CYCLE))
    past = round(_PAST_CYCLES * data.cycle)
    signals = segments[..., : samples.shape[1]] / samples.std(axis=0)
    windows = sliding_window_view(signals, past + round(data.cycle), axis=1)
    count = windows.shape[0] * windows.shape[1]
    return windows[..., past - 1 :: -step].reshape(count, -1), windows[..., past::step].reshape(count, -1)
