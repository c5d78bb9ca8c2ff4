"""Whether the samples still follow the filter, by its innovations.

White noise shows in their differences, and sets the filter's gain. The misfit is the square of their running mean,
scaled to be 1 if they are white.
"""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.observation.kalman import Model
from rtencoder.jit import fused

# Tuned on the records of docs/fitting.md.
_NOISE_MEMORY, _BIAS_MEMORY, _MISFIT_MEMORY = 4.0, 0.15, 1.0  # cycles
_LEEWAY = 3.0  # times below a lost signal's, the misfit gets no more leeway; or the filter would follow anything
# A misfit beyond the limit flags the points at first. To let go would cost the count of cycles, and a message with it.
_GRACE, _GROSS, _PROBATION = 6.0, 10.0, 8.0  # cycles for which it may last; times the limit; and cycles of a new lock
_CLICK = 25.0  # the most that one sample counts for in the noise's variance, as a multiple
_CUT_OFF = 4.0  # standard deviations beyond a rail, from which a sample counts as clipped. A coarse peak has fewer


class Limits(NamedTuple):
    """The mean `cycle` and the `usual` misfit; and the wait for a crossing, misfit and variances that mean a loss."""

    cycle: float
    patience: float
    usual: float
    misfit: float
    variances: Floats
    lag: float = 0.0  # samples for which an observer improves a point, unless the next comes sooner


def new_watch(model: Model) -> Array:
    """That of a filter which has just been started, as an array of one record."""
    each = (len(model.rows),)
    fields: list[Any] = [
        ("count", float),  # of samples
        ("weight", float),  # that the first guess at the noise counts for, in samples
        ("squares", float),  # of the innovations, over the fitted noise's variance, after the first cycle
        ("misfit", float),
        ("misfit_for", float),  # samples for which it has been beyond the limit
        ("clipped", float),  # samples
        ("variance", float, each),  # of the noise
        ("error", float, each),  # the last one, in standard deviations
        ("bias", float, each),  # the errors' running mean
        ("lowest", float, each),
        ("highest", float, each),
    ]
    watch = np.zeros(1, np.dtype(fields, align=True))
    watch["misfit"], watch["variance"], watch["lowest"], watch["highest"] = 1, model.variances, np.inf, -np.inf
    watch["weight"] = 3
    return watch


@fused
def noise_inflation(limits: Limits, watch: Any) -> float:
    """Times its own, to which the process noise is raised while the samples misfit, so that the filter heeds them."""
    return float(min(max(1.0, watch["misfit"] / limits.usual) ** 2, (limits.misfit / limits.usual / _LEEWAY) ** 2))


@fused
def at_a_rail(watch: Any, channel: int, sample: float, innovation: float, expected: float) -> bool:
    """Whether a sample is at the very extreme of an earlier one, with the estimate beyond. It then says nothing."""
    if watch["lowest"][channel] < sample < watch["highest"][channel]:
        return False
    moved = watch["lowest"][channel] < watch["highest"][channel]  # or a dead signal would be all rail, and never misfit
    if moved and sample == (watch["highest"][channel] if innovation < 0 else watch["lowest"][channel]):
        watch["clipped"] += innovation**2 > _CUT_OFF**2 * expected
        return True
    watch["lowest"][channel] = min(watch["lowest"][channel], sample)
    watch["highest"][channel] = max(watch["highest"][channel], sample)
    return False


@fused
def note(model: Model, limits: Limits, watch: Any, channel: int, innovation: float, expected: float) -> None:
    """Take in a channel's innovation, and the variance that was expected of it."""
    error, smoothing = innovation / np.sqrt(expected), 1 / (1 + _BIAS_MEMORY * limits.cycle)
    watch["squares"] += innovation**2 / model.variances[channel] * (watch["count"] > limits.cycle)
    jump = min((error - watch["error"][channel]) ** 2 / 2, _CLICK)
    growth = 1 + (jump - 1) / min(watch["count"] + watch["weight"], _NOISE_MEMORY * limits.cycle)
    watch["variance"][channel] = max(watch["variance"][channel] * growth, model.variances[channel])
    watch["error"][channel] = error
    watch["bias"][channel] += smoothing * (error - watch["bias"][channel])
    square = watch["bias"][channel] ** 2 * (2 - smoothing) / smoothing
    watch["misfit"] += (square - watch["misfit"]) / (_MISFIT_MEMORY * limits.cycle * len(model.rows))


@fused
def holds(limits: Limits, watch: Any) -> bool:
    """Once every channel of a sample has been noted. A new lock gets no grace, and nor does a gross misfit."""
    watch["count"] += 1
    watch["misfit_for"] = (watch["misfit_for"] + 1) * (not watch["misfit"] < limits.misfit)
    grace = _GRACE * limits.cycle * (watch["count"] > _PROBATION * limits.cycle)
    held = watch["misfit_for"] <= grace and watch["misfit"] < _GROSS * limits.misfit
    for channel in range(len(limits.variances)):
        held &= watch["variance"][channel] < limits.variances[channel]
    return bool(held)
