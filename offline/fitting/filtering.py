"""The extended Kalman filter, run along the segments of a recording."""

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

# The innovation that is reported when the estimate has diverged, in standard deviations of the noise: large, but
# finite.
_DIVERGED_INNOVATION = 1e3


class FilterOutput(NamedTuple):
    """The filter's results at each sample. Each array is [segment, sample, channel or coordinate]."""

    innovations: Floats
    variances: Floats  # the variances that the filter predicted for the innovations
    states: Floats


def filtered(model: Model, segments: Floats, starts: Floats) -> FilterOutput:
    """Filter each segment [segment, sample, column], from `starts`, a rough state before its first sample.

    A column beyond the channels holds the input: the value of the model's first parameter on the way to each sample.
    """
    model = model._replace(values=model.values.copy())
    return FilterOutput(
        *_filter_segments(model, new_estimate(model, 0), np.ascontiguousarray(segments), np.ascontiguousarray(starts))
    )


def forecast_with_inputs(model: Model, segments: Floats, starts: Floats) -> FilterOutput:
    """Integrate from `starts` with the segments' inputs and no corrections. The innovations are forecast errors."""
    return filtered(model._replace(variances=np.full(len(model.rows), 1e100), process_noise=0.0), segments, starts)


@compiled
def _filter_segments(
    model: Model, estimate: Estimate, segments: Floats, starts: Floats
) -> tuple[Floats, Floats, Floats]:
    count, length, columns = segments.shape
    channels = len(model.rows)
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
            valid = True
            for c in range(channels):
                innovation, variance = correct(model, estimate, c, segments[s, k, c])
                innovations[s, k, c], variances[s, k, c] = innovation, variance
                valid &= np.isfinite(innovation) and 0 < variance < np.inf
            if not (is_sound(model, estimate.mean) and valid):
                restart(model, estimate, starts[s])
                for c in range(channels):
                    innovations[s, k, c] = _DIVERGED_INNOVATION * np.sqrt(model.variances[c])
                    variances[s, k, c] = model.variances[c]
            for i in range(len(model.wraps)):
                states[s, k, i] = estimate.mean[i]
    return innovations, variances, states
