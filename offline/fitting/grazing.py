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
from rtencoder.link.shadowing import places_of, shadow
from rtencoder.link.walks import LOOSE_END, covering_path
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import AutonomousFlow, Flow

# Tuned on the oscillators of docs/driving.md.
_MARGINS = 0.3, 0.15, 0.05  # standard deviations of the height above the plane. Few periodic points lie near a graze
_KEPT = 0.85  # of the capacity, which a margin must leave
_TRACED = 128  # samples of a cycle
_ROUNDS, _WALKED = 3, 2500  # walks through the graph; and words on each, for each edge that a word has
_CLOSED = 0.005  # widths: a run's gap that a driver can make up for. With less, Newton's own errors would cost words.


def with_grazing(partition: Partition, flow: Flow) -> Partition:
    """The fitted partition, with the periodic points that its messages avoid."""
    return _with_true_sequences(_with_margin(partition, flow), flow)


def _with_true_sequences(partition: Partition, flow: Flow) -> Partition:
    """A few sequences of allowed words are forbidden, or all but so. A frame that had one could never be sent.

    They show where no run can be found that shadows a walk through the graph. The rarest word there is avoided.
    """
    with suppress(RtencoderError):  # The link has too few words, or a run has diverged.
        graph = first = make_graph(partition)
        for _ in range(_ROUNDS):
            assert partition.fit
            path, scale = covering_path(graph, max(1, _WALKED // len(graph.words))), partition.frame.scale
            run = shadow(flow, scale, places_of(partition, graph)[path])[0]
            gaps = np.abs((flow.step(run[:-1]) - run[1:]) / scale).max(axis=1)
            faults = LOOSE_END + np.flatnonzero(gaps[LOOSE_END:-LOOSE_END] > _CLOSED)
            if not len(faults):
                break
            sizes, around = np.array(list(map(len, graph.members))), path[faults[:, None] + np.arange(-2, 2)]
            words = np.unique(around[np.arange(len(around)), sizes[around].argmin(axis=1)])
            avoided = {*partition.fit.grazing, *np.concatenate([graph.members[word] for word in words]).tolist()}
            wary = replace(partition, fit=replace(partition.fit, grazing=tuple(sorted(avoided))))
            if (graph := make_graph(wary)).capacity < _KEPT * first.capacity:
                break
            partition = wary
    return partition


def _with_margin(partition: Partition, flow: Flow) -> Partition:
    """With the widest margin from a graze that it can afford."""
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
