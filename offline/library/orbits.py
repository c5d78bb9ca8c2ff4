"""What the equations say of one periodic orbit."""

from functools import lru_cache, reduce
from typing import cast

import numpy as np

from offline.topology.braid import braid_of
from offline.topology.invariants import from_strands
from offline.topology.linking import linking_numbers
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.partition.model import Orbits, Partition
from rtencoder.partition.orbit import Orbit
from rtencoder.systems.catalogue import SystemLike, flow_of
from rtencoder.systems.flow import AutonomousFlow, Flow

_SAMPLES = 256  # of an autonomous flow's cycle
_own_flow = lru_cache(4)(flow_of)  # opening one checks every orbit, and a loop over them would do so each time


def _flow(orbit: Orbit, system: SystemLike | None = None) -> Flow:
    partition, system = cast(Partition, orbit.partition), orbit.system or system
    return flow_of(partition, system) if system else _own_flow(partition)


def multiplier(orbit: Orbit) -> float:
    """The larger eigenvalue of the product of the return map's Jacobians."""
    jacobians = _flow(orbit).linearise(orbit.states, cast(Partition, orbit.partition).frame.scale)[1]
    return float(max(np.linalg.eigvals(reduce(np.matmul, jacobians[::-1])), key=abs).real)


def duration(orbit: Orbit) -> float:
    """The sum of its cycles'."""
    return float(_flow(orbit).trace(orbit.states)[1].sum())


def path(orbit: Orbit) -> Floats:
    """Each cycle starts from its own point, or the orbit would be left. One that is negated is put back."""
    flow = _flow(orbit)
    if not isinstance(flow, AutonomousFlow):
        cycles = flow.trace(orbit.states)[0]
        cycles[1::2] *= -1 if isinstance(flow.system, Driven) and flow.system.half_turn else 1
        return np.vstack([*cycles[:, :-1], cycles[-1, -1]])
    lengths = flow.trace(orbit.states, 1)[1]
    starts, times = np.cumsum(lengths) - lengths, np.linspace(0, lengths.sum(), _SAMPLES * orbit.period + 1)
    own = np.searchsorted(starts, times, "right") - 1
    steps = int(np.ceil(lengths.max() / flow.dt))
    return flow.paths(flow.plane.states(orbit.states)[own], (times - starts[own]) / steps, 1, steps)[:, 1]


def linking_number(one: Orbit, other: Orbit) -> int:
    """From their crossings in a projection, or in a driven flow's braid."""
    partition = cast(Partition, one.partition)
    if other.partition is not partition or other.name == one.name:
        raise RtencoderError("a linking number needs two different orbits of one partition")
    flow = _flow(one, other.system)
    if flow.size > 2:
        raise RtencoderError(f"{flow.name} has over three dimensions, where orbits are not linked")
    pair = Orbits(np.vstack([one.points, other.points]), np.array([one.period, other.period]))
    if isinstance(flow, AutonomousFlow):
        number = linking_numbers(flow, pair)[0, 1]
    else:
        braid = braid_of(flow, pair.points, partition.frame)
        number = from_strands(braid.strands(pair.points), pair, braid.blur, np.zeros(2)).linking[0, 1]
    if np.isnan(number):
        raise RtencoderError(f"the orbits {one.name} and {other.name} pass too close for their crossings to be counted")
    return int(number)
