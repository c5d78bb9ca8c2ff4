"""The test for loss of lock: whether the filter's innovations show that the samples still follow the model.

The differences between successive innovations estimate the white measurement noise, which sets the filter's gain. The
*misfit* measures everything else. It is the mean square of the low-pass filtered, normalised innovations, scaled to be
1 if they are white. A *watch* is the record that holds these running statistics.
"""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.observation.kalman import Model
from rtencoder.jit import fused

# The time constants of the running means, in cycles.
_NOISE_CYCLES = 4.0
_BIAS_CYCLES = 0.15
_MISFIT_CYCLES = 1.0
# Q is inflated no further once the misfit is within this factor of the threshold for loss of lock. With a smaller
# factor the filter would follow any signal; with a larger one it could not catch up after a disturbance.
_INFLATION_MARGIN = 3.0
# For this long, a misfit above the threshold only flags the points. Dropping the lock sooner would lose the count of
# cycles, and a message with it; dropping it later delays the search for a new lock.
_GRACE_CYCLES = 6.0
_GROSS_MISFIT = 10.0  # at this multiple of the threshold, the lock is lost at once
_PROBATION_CYCLES = 8.0  # a lock that is younger than this gets no grace
_MAX_VARIANCE_RATIO = 25.0  # one sample counts for at most this multiple of the noise's variance, to resist clicks
# A sample counts as clipped if its prediction lies this many standard deviations beyond the rail. A peak that is only
# coarsely quantised has fewer.
_CLIPPED_DEVIATIONS = 4.0


class Limits(NamedTuple):
    """The time scale of a signal, and the thresholds for loss of lock."""

    cycle: float  # samples in a mean cycle
    patience: float  # samples without a crossing of the section, after which the lock is lost
    usual: float  # the misfit of the fitted recording
    misfit: float  # the misfit at which the lock is lost
    variances: Floats  # [channel]: the noise variance at which the lock is lost
    lag: float = 0.0  # samples for which an observer smooths a point, unless the next crossing comes sooner


def new_watch(model: Model) -> Array:
    """Return the statistics of a filter that has just been started, as an array of one record."""
    per_channel = (len(model.rows),)
    fields: list[Any] = [
        ("count", float),  # samples seen
        ("weight", float),  # the weight of the first guess at the noise, in samples
        ("squares", float),  # the sum of squared innovations over the fitted noise's variance, after the first cycle
        ("misfit", float),
        ("misfit_for", float),  # samples for which the misfit has been above its threshold
        ("clipped", float),  # samples that were clipped
        ("variance", float, per_channel),  # the estimated variance of the measurement noise
        ("error", float, per_channel),  # the latest innovation, in standard deviations
        ("bias", float, per_channel),  # the running mean of `error`
        ("lowest", float, per_channel),  # the extreme samples so far, which may be rails
        ("highest", float, per_channel),
    ]
    watch = np.zeros(1, np.dtype(fields, align=True))
    watch["misfit"] = 1
    watch["variance"] = model.variances
    watch["lowest"] = np.inf
    watch["highest"] = -np.inf
    watch["weight"] = 3
    return watch


@fused
def noise_inflation(limits: Limits, watch: Any) -> float:
    """Return the factor on the process noise Q. It grows with the misfit, so the filter trusts the samples more."""
    ceiling = (limits.misfit / limits.usual / _INFLATION_MARGIN) ** 2
    return float(min(max(1.0, watch["misfit"] / limits.usual) ** 2, ceiling))


@fused
def is_saturated(watch: Any, channel: int, sample: float, innovation: float, innovation_variance: float) -> bool:
    """Return whether a sample is saturated, and so carries no information; and keep the channel's extremes.

    A sample is saturated if it exactly equals the most extreme earlier one, while its prediction lies beyond that.
    """
    if watch["lowest"][channel] < sample < watch["highest"][channel]:
        return False
    # A constant signal must not count as saturated, or it would never raise the misfit.
    moved = watch["lowest"][channel] < watch["highest"][channel]
    if moved and sample == (watch["highest"][channel] if innovation < 0 else watch["lowest"][channel]):
        watch["clipped"] += innovation**2 > _CLIPPED_DEVIATIONS**2 * innovation_variance
        return True
    watch["lowest"][channel] = min(watch["lowest"][channel], sample)
    watch["highest"][channel] = max(watch["highest"][channel], sample)
    return False


@fused
def record_innovation(
    model: Model, limits: Limits, watch: Any, channel: int, innovation: float, innovation_variance: float
) -> None:
    """Update the noise estimate, the bias and the misfit with one channel's innovation."""
    error, smoothing = innovation / np.sqrt(innovation_variance), 1 / (1 + _BIAS_CYCLES * limits.cycle)
    watch["squares"] += innovation**2 / model.variances[channel] * (watch["count"] > limits.cycle)
    variance_ratio = min((error - watch["error"][channel]) ** 2 / 2, _MAX_VARIANCE_RATIO)
    growth = 1 + (variance_ratio - 1) / min(watch["count"] + watch["weight"], _NOISE_CYCLES * limits.cycle)
    watch["variance"][channel] = max(watch["variance"][channel] * growth, model.variances[channel])
    watch["error"][channel] = error
    watch["bias"][channel] += smoothing * (error - watch["bias"][channel])
    squared_bias = watch["bias"][channel] ** 2 * (2 - smoothing) / smoothing
    watch["misfit"] += (squared_bias - watch["misfit"]) / (_MISFIT_CYCLES * limits.cycle * len(model.rows))


@fused
def lock_holds(limits: Limits, watch: Any) -> bool:
    """Count a sample, once `record_innovation` has seen all its channels, and return whether the lock still holds.

    The misfit may exceed its threshold for a time of grace, unless the lock is new or the misfit is gross.
    """
    watch["count"] += 1
    watch["misfit_for"] = (watch["misfit_for"] + 1) * (not watch["misfit"] < limits.misfit)
    grace = _GRACE_CYCLES * limits.cycle * (watch["count"] > _PROBATION_CYCLES * limits.cycle)
    held = watch["misfit_for"] <= grace and watch["misfit"] < _GROSS_MISFIT * limits.misfit
    for channel in range(len(limits.variances)):
        held &= watch["variance"][channel] < limits.variances[channel]
    return bool(held)
