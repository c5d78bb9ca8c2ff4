"""A learned field is right only where the recording has been. Elsewhere points are flagged, and messages keep away."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from offline.border.uncertain_region import support
from offline.fitting.calibration import ReturnMapSamples
from rtencoder.common.arrays import Bools
from rtencoder.common.errors import RtencoderError
from rtencoder.link.clearance import clearance, make_graph
from rtencoder.partition.model import Partition

# A point is flagged beyond this distance, in attractor widths, from the nearest recorded point. With less, the chance
# gaps between a hundred cycles would be flagged too. With more, a tip of the attractor that the field has only
# extrapolated would not be.
_UNVISITED_DISTANCE = 0.08
# A message avoids the points that have fewer recorded neighbours than this within this radius, in attractor widths.
_MIN_NEIGHBOURS = 3
_NEIGHBOUR_RADIUS = 0.03

# The distance that a message keeps from the border, in median errors of the predicted next section state. With less, a
# driver loses the oscillator near a saddle; with more, messages are slower.
_BORDER_CLEARANCE = 4.0
_MIN_CAPACITY_FRACTION = 0.7
# A message also avoids the points whose local prediction error exceeds this multiple of the median, as it does after a
# slow pass of a saddle. With a higher ratio the driver is sent through them; with a lower one, ordinary scatter costs
# capacity.
_SENSITIVE_ERROR_RATIO = 2.5
_HARMLESS_ERROR = 0.01  # in attractor widths. A smaller local error is no reason to avoid a point.
_LOCAL_ERROR_NEIGHBOURS = 12  # The local error is the median over this many recorded points.


def with_unvisited_regions_flagged(partition: Partition, returns: ReturnMapSamples) -> Partition:
    """Shrink the partition's support, so that points far from every recorded one are flagged as off the attractor."""
    recorded = partition.frame.to_unit(returns.states[np.isfinite(returns.states).all(axis=1)])
    return replace(partition, support=partition.support & support(recorded, _UNVISITED_DISTANCE))


def with_unpredictable_points_avoided(partition: Partition, returns: ReturnMapSamples) -> Partition:
    """Make messages avoid the periodic points at which the field predicts the next section state too poorly.

    These are the points near the border, those with a large local prediction error, and those with few recorded points
    nearby. All three criteria are relaxed by steps until enough capacity is left.
    """
    assert partition.fit
    frame = partition.frame
    points = frame.to_unit(partition.orbits.points)
    recorded = frame.to_unit(returns.states)
    errors = np.linalg.norm(frame.to_unit(returns.images[:-1]) - recorded[1:], axis=1)
    if (finite := np.isfinite(errors)).sum() < _LOCAL_ERROR_NEIGHBOURS:
        return partition
    distances, nearest = cKDTree(recorded[:-1][finite]).query(points, _LOCAL_ERROR_NEIGHBOURS)
    median_error = np.median(errors[finite])
    local_errors = np.median(errors[finite][nearest], axis=1)
    border_distances = clearance(partition)
    distances = distances[:, _MIN_NEIGHBOURS - 1]
    for strictness in 2 ** -np.arange(0, 3, 0.5):
        sensitive = strictness * local_errors > max(_SENSITIVE_ERROR_RATIO * median_error, _HARMLESS_ERROR)
        avoided = (
            (border_distances < strictness * _BORDER_CLEARANCE * median_error)
            | sensitive
            | (distances > min(_NEIGHBOUR_RADIUS / strictness, _UNVISITED_DISTANCE))
        )
        if restricted := _avoiding(partition, avoided):
            return restricted
    return _avoiding(partition, distances > _UNVISITED_DISTANCE) or partition


def _avoiding(partition: Partition, avoided: Bools) -> Partition | None:
    """The partition whose messages avoid these periodic points, or None if that costs too much capacity."""
    assert partition.fit
    restricted = replace(partition, fit=replace(partition.fit, grazing=tuple(np.flatnonzero(avoided).tolist())))
    with suppress(RtencoderError):
        if make_graph(restricted).capacity >= _MIN_CAPACITY_FRACTION * make_graph(partition).capacity:
            return restricted
    return None
