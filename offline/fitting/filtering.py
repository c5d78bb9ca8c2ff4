"""The Kalman filter along the segments of a record."""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import (
    Estimate,
    Model,
    add_process_noise,
    correct,
    is_sound,
    new_estimate,
    predict,
    propagate,
    restart,
)
from rtencoder.jit import compiled

_DIVERGED = 1e3  # times the noise: the innovation of an estimate that has run away. Numerical: large, but finite


class Filtered(NamedTuple):
    """Each is [segment, sample, channel or coordinate]."""

    innovations: Floats
    variances: Floats  # that the filter expected of them
    states: Floats


def filtered(model: Model, segments: Floats, starts: Floats) -> Filtered:
    """Follow each segment from a rough guess at the state before it.

    A column beyond the channels holds the input: the value of the model's first parameter on the way to each sample.
    """
    model = model._replace(values=model.values.copy())
    return Filtered(
        *_follow(model, new_estimate(model, 0), np.ascontiguousarray(segments), np.ascontiguousarray(starts))
    )


def forced(model: Model, segments: Floats, starts: Floats) -> Filtered:
    """Free runs with the segments' inputs. Their innovations are the errors of a forecast from the start."""
    return filtered(model._replace(variances=np.full(len(model.rows), 1e100), process_noise=0.0), segments, starts)


@compiled
def _follow(model: Model, estimate: Estimate, segments: Floats, starts: Floats) -> tuple[Floats, Floats, Floats]:
    (count, length, columns), channels = segments.shape, len(model.rows)
    innovations, variances = np.empty((count, length, channels)), np.empty((count, length, channels))
    states = np.empty((count, length, len(model.wraps)))
    for s in range(count):
        restart(model, estimate, starts[s])
        for k in range(length):
            if columns > channels:
                model.values[0] = segments[s, k, channels]
            add_process_noise(model, estimate, model.process_noise)
            propagate(model, estimate.mean, estimate, 1.0)
            predict(model, estimate, len(model.wraps))
            sound = True
            for c in range(channels):
                miss, expected = correct(model, estimate, c, segments[s, k, c])
                innovations[s, k, c], variances[s, k, c] = miss, expected
                sound &= np.isfinite(miss) and 0 < expected < np.inf
            if not (is_sound(model, estimate.mean) and sound):
                restart(model, estimate, starts[s])
                for c in range(channels):
                    innovations[s, k, c] = _DIVERGED * np.sqrt(model.variances[c])
                    variances[s, k, c] = model.variances[c]
            for i in range(len(model.wraps)):
                states[s, k, i] = estimate.mean[i]
    return innovations, variances, states
