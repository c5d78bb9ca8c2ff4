"""A learned field is right only where the record has been. Elsewhere points are flagged, and messages keep away."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from offline.border.uncertain_region import support
from offline.fitting.calibration import Returns
from rtencoder.common.arrays import Bools
from rtencoder.common.errors import RtencoderError
from rtencoder.link.clearance import clearance, make_graph
from rtencoder.partition.model import Partition

# Widths from the record's nearest point, beyond which a point is flagged. With less, the chance gaps between a hundred
# cycles would be flagged too. With more, so would nothing of a tip that the field has only guessed.
_UNSEEN = 0.08
_NEIGHBOURS, _THIN = 3, 0.03  # A message avoids the places that have fewer recorded points within so many widths.

# The gap that a message keeps from the border, in typical misses of the next section state. With less, a driver loses
# the oscillator near a saddle. It is narrowed until the message keeps this share of the capacity.
_GAP, _KEPT = 4.0, 0.7
# A message also avoids the places from which the next state is missed by so many times the typical miss, as it is after
# a slow pass of a saddle, unless that is under so many widths. So many of the record's points vote on each place.
_TOUCHY, _HARMLESS, _VOTERS = 2.5, 0.01, 12


def with_unseen_places_flagged(partition: Partition, returns: Returns) -> Partition:
    """They count as off the attractor."""
    seen = partition.frame.to_unit(returns.states[np.isfinite(returns.states).all(axis=1)])
    return replace(partition, support=partition.support & support(seen, _UNSEEN))


def with_wider_gap(partition: Partition, returns: Returns) -> Partition:
    """With the periodic points that a message must avoid, since the field foretells too little about them."""
    assert partition.fit
    frame, points = partition.frame, partition.frame.to_unit(partition.orbits.points)
    seen = frame.to_unit(returns.states)
    misses = np.linalg.norm(frame.to_unit(returns.images[:-1]) - seen[1:], axis=1)
    if (sound := np.isfinite(misses)).sum() < _VOTERS:
        return partition
    distances, nearest = cKDTree(seen[:-1][sound]).query(points, _VOTERS)
    usual, local = np.median(misses[sound]), np.median(misses[sound][nearest], axis=1)
    room, distances = clearance(partition), distances[:, _NEIGHBOURS - 1]
    for share in 2 ** -np.arange(0, 3, 0.5):
        touchy = share * local > max(_TOUCHY * usual, _HARMLESS)
        avoided = (room < share * _GAP * usual) | touchy | (distances > min(_THIN / share, _UNSEEN))
        if wary := _avoiding(partition, avoided):
            return wary
    return _avoiding(partition, distances > _UNSEEN) or partition


def _avoiding(partition: Partition, avoided: Bools) -> Partition | None:
    """The partition whose messages avoid these periodic points, if enough are left."""
    assert partition.fit
    wary = replace(partition, fit=replace(partition.fit, grazing=tuple(np.flatnonzero(avoided).tolist())))
    with suppress(RtencoderError):
        if make_graph(wary).capacity >= _KEPT * make_graph(partition).capacity:
            return wary
    return None
