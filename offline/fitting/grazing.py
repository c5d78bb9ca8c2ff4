"""The periodic points that a message should avoid: those near a graze, and those that lead a driver astray.

A real oscillator never obeys its equations exactly. Where it grazes the plane, a small error adds a section point or
removes one, and the remaining symbols of the frame are shifted.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rtencoder.common.arrays import Bools, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.link.clearance import make_graph, usable_capacity
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.link.graph import Graph
from rtencoder.link.shadowing import shadow, word_states
from rtencoder.link.walks import SHADOWING_MARGIN, covering_path
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import AutonomousFlow, Flow

# In standard deviations of the height above the plane, widest first. Few periodic points lie near a graze.
_GRAZING_MARGINS = 0.3, 0.15, 0.05
# The points near a graze are avoided if this fraction of the capacity is left. With a higher fraction risky points stay
# in use; with a lower one messages are slower.
_MIN_CAPACITY_FRACTION = 0.85
_SAMPLES_PER_CYCLE = 128
_MAX_WALKS = 5
_WORDS_PER_WALK = 2500  # times the mean number of edges that leave a word
# The gap in a trajectory, in attractor widths, that a driver can make up for. With less, the errors of Newton's method
# would cost words; with more, sequences that cannot be sent would stay.
_MAX_SHADOWING_GAP = 0.005
# The factors by which one cycle may stretch an error, strictest first. An ordinary cycle stretches it up to tenfold,
# and one that passes close to a saddle by hundreds. With a first limit of 30, a learned Chua circuit is barely held,
# and with 50 it is lost; a limit under 10 would cost ordinary words.
_STRETCH_LIMITS = 15, 50, np.inf
# A frame that cannot be held never arrives, so avoiding such sequences may cost all but this fraction of the capacity.
# With a higher fraction, a circuit whose words mostly pass its saddle could not be driven; with a lower one, a flow
# that stretches greatly everywhere would lose most of its words for nothing.
_MIN_HOLDABLE_FRACTION = 0.4


def with_unsafe_points_avoided(partition: Partition, flow: Flow) -> Partition:
    """Add to `partition.fit.grazing` the periodic points near a graze, and those of sequences that cannot be sent."""
    return _without_unrealisable_sequences(_with_grazing_margin(partition, flow), flow)


def _without_unrealisable_sequences(partition: Partition, flow: Flow) -> Partition:
    """Avoid the words that occur in sequences which the flow cannot follow, or which a driver cannot hold.

    A few sequences of allowed words are forbidden, or nearly so, and a frame that held one could never be sent. They
    show up as gaps in the trajectory that shadows a walk through the graph of words. Others pass close to a saddle,
    where one cycle stretches errors greatly. Those are avoided too, if the capacity allows it.
    """
    with suppress(RtencoderError):  # The link has too few words, or a run has diverged.
        graph = make_graph(partition)
        least_capacity = _MIN_HOLDABLE_FRACTION * graph.capacity
        for _ in range(_MAX_WALKS):
            path = covering_path(graph, max(1, _WORDS_PER_WALK // len(graph.words)))
            scale = partition.frame.scale
            run = shadow(flow, scale, word_states(partition, graph)[path])[0]
            images, jacobians = flow.linearise(run[:-1], scale)
            has_gap = np.abs((images - run[1:]) / scale).max(axis=1) > _MAX_SHADOWING_GAP
            stretches = np.linalg.norm(jacobians, axis=(1, 2))
            choices = (_avoiding(partition, graph, path, has_gap | (stretches > limit)) for limit in _STRETCH_LIMITS)
            affordable = (one for one in choices if one and usable_capacity(one, GAP, GUARD) >= least_capacity)
            if not (restricted := next(affordable, None)):
                break
            partition, graph = restricted, make_graph(restricted)
    return partition


def _avoiding(partition: Partition, graph: Graph, path: Ints, unsafe: Bools) -> Partition | None:
    """Near each `unsafe` step of the path, avoid the word with the fewest periodic points. None if no step is."""
    assert partition.fit
    steps = SHADOWING_MARGIN + np.flatnonzero(unsafe[SHADOWING_MARGIN:-SHADOWING_MARGIN])
    if not len(steps):
        return None
    sizes = np.array(list(map(len, graph.members)))
    around = path[steps[:, None] + np.arange(-2, 2)]
    words = np.unique(around[np.arange(len(around)), sizes[around].argmin(axis=1)])
    avoided = {*partition.fit.grazing, *np.concatenate([graph.members[word] for word in words]).tolist()}
    return replace(partition, fit=replace(partition.fit, grazing=tuple(sorted(avoided))))


def _with_grazing_margin(partition: Partition, flow: Flow) -> Partition:
    """Avoid the points within the widest margin of a graze that leaves enough capacity."""
    assert partition.fit
    if isinstance(flow, AutonomousFlow):
        margins = _grazing_distances(flow, partition.orbits.states)
        for margin in _GRAZING_MARGINS if margins.min() < _GRAZING_MARGINS[0] else ():
            grazing = tuple(sorted({*partition.fit.grazing, *np.flatnonzero(margins < margin).tolist()}))
            restricted = replace(partition, fit=replace(partition.fit, grazing=grazing))
            with suppress(RtencoderError):  # too few words are left
                if make_graph(restricted).capacity >= _MIN_CAPACITY_FRACTION * make_graph(partition).capacity:
                    return restricted
    return partition


def _grazing_distances(flow: AutonomousFlow, points: Floats) -> Floats:
    """For each point, the least distance from the plane of an extremum of its cycle, in standard deviations."""
    heights = flow.trace(points, _SAMPLES_PER_CYCLE)[0] @ flow.plane.chart[-1] - flow.plane.height
    is_extremum = np.diff(np.diff(heights, axis=1) > 0, axis=1)
    nearest = np.abs(heights[:, 1:-1]).min(axis=1, where=is_extremum, initial=np.inf)
    return np.asarray(np.where(is_extremum.sum(axis=1) < 2, 0, nearest) / heights.std())
