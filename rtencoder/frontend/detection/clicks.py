"""Mending clicks before they are filtered. One that is full scale has more energy than a cycle of the signal."""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.jit import folded

# Tuned on the laser and Lorenz, with clicks of up to 3 samples. A signal's own steps reach 1.4 times the usual.
WIDEST = 4  # samples
_STEEP = 0.05  # the share of cycles in which a step between samples exceeds the usual steepest
_CLICK = 1.6  # times that, from which a step may be a click's edge
_LEARNING = 0.02  # the share by which one steep step raises the usual


def usual_step(samples: Floats, cycle: float) -> float:
    """The steepest that most cycles of so many samples have."""
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(samples))
    return float(np.quantile(steps[np.isfinite(steps)], 1 - _STEEP / cycle))


@folded
def mend(samples: Floats, first: int, stop: int, usual: float, cycle: float) -> tuple[float, bool]:
    """Draw a line across each click that starts from `first` to `stop`. Returns `usual`, and if there was one."""
    found = False
    for k in range(max(first, 1), min(stop, len(samples) - WIDEST)):
        step = samples[k] - samples[k - 1]
        for end in range(k + 1, k + 1 + WIDEST * (abs(step) > _CLICK * usual)):
            if (samples[end - 1] - samples[end]) * np.sign(step) > usual:
                for inside in range(k, end):
                    samples[inside] = samples[inside - 1] + (samples[end] - samples[k - 1]) / (end - k + 1)
                found = True
                break
        usual *= 1 + _LEARNING * ((abs(step) > usual) - _STEEP / cycle)
    return usual, found
