"""Removing clicks before the signal is filtered. A full-scale click has more energy than a cycle of the signal."""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.jit import folded

MAX_CLICK_WIDTH = 4  # samples
_STEEP_SHARE = 0.05  # the "usual step" is the difference between samples that only this share of the cycles exceed
# A step of this multiple of the usual step may be a click's edge. The laser's and Lorenz's own steps reach 1.4, so a
# lower ratio would cut their peaks. A higher one would let small clicks through.
_CLICK_RATIO = 1.6
_ADAPTATION_RATE = 0.02  # the share by which one steeper step raises the usual step


def usual_step(samples: Floats, cycle: float) -> float:
    """Return the difference between successive samples that few cycles exceed. A cycle has `cycle` samples."""
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(samples))
    return float(np.quantile(steps[np.isfinite(steps)], 1 - _STEEP_SHARE / cycle))


@folded
def remove_clicks(samples: Floats, first: int, stop: int, usual: float, cycle: float) -> tuple[float, bool]:
    """Replace each click that starts in samples[first:stop] by a straight line, in place.

    A click is a steep step that is soon followed by a step back. Returns the updated estimate of the `usual` step, and
    whether there was a click.
    """
    found = False
    for k in range(max(first, 1), min(stop, len(samples) - MAX_CLICK_WIDTH)):
        step = samples[k] - samples[k - 1]
        for end in range(k + 1, k + 1 + MAX_CLICK_WIDTH * (abs(step) > _CLICK_RATIO * usual)):
            if (samples[end - 1] - samples[end]) * np.sign(step) > usual:
                for inside in range(k, end):
                    samples[inside] = samples[inside - 1] + (samples[end] - samples[k - 1]) / (end - k + 1)
                found = True
                break
        usual *= 1 + _ADAPTATION_RATE * ((abs(step) > usual) - _STEEP_SHARE / cycle)
    return usual, found
