"""The periodic points that a message should avoid, since their cycle only just meets the section, or misses it.

A real oscillator is never quite its equations. Where it grazes the plane, a small error adds a point or takes one
away, and the rest of the frame slips.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.link.clearance import make_graph
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import AutonomousFlow, Flow

# Tuned on the oscillators of docs/driving.md.
_MARGINS = 0.3, 0.15, 0.05  # standard deviations of the height above the plane. Few periodic points lie near a graze
_KEPT = 0.85  # of the capacity, which a margin must leave
_TRACED = 128  # samples of a cycle


def with_grazing(partition: Partition, flow: Flow) -> Partition:
    """The fitted partition, with the widest margin that it can afford."""
    assert partition.fit
    if isinstance(flow, AutonomousFlow):
        margins = _margins(flow, partition.orbits.states)
        for wanted in _MARGINS if margins.min() < _MARGINS[0] else ():
            grazing = tuple(sorted({*partition.fit.grazing, *np.flatnonzero(margins < wanted).tolist()}))
            wary = replace(partition, fit=replace(partition.fit, grazing=grazing))
            with suppress(RtencoderError):  # too few words are left
                if make_graph(wary).capacity >= _KEPT * make_graph(partition).capacity:
                    return wary
    return partition


def _margins(flow: AutonomousFlow, points: Floats) -> Floats:
    """For each point, how near the plane its cycle comes where it turns."""
    heights = flow.trace(points, _TRACED)[0] @ flow.plane.chart[-1] - flow.plane.height
    turns = np.diff(np.diff(heights, axis=1) > 0, axis=1)
    nearest = np.abs(heights[:, 1:-1]).min(axis=1, where=turns, initial=np.inf)
    return np.asarray(np.where(turns.sum(axis=1) < 2, 0, nearest) / heights.std())
