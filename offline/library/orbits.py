"""The multiplier, duration, path and linking numbers of a periodic orbit, computed from the equations."""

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

_SAMPLES = 256  # samples along each cycle of an autonomous flow
# Opening a partition's flow checks every orbit. Without the cache, a loop over the orbits would do that each time.
_own_flow = lru_cache(4)(flow_of)


def _flow(orbit: Orbit, system: SystemLike | None = None) -> Flow:
    partition, system = cast(Partition, orbit.partition), orbit.system or system
    return flow_of(partition, system) if system else _own_flow(partition)


def multiplier(orbit: Orbit) -> float:
    """Return the orbit's unstable multiplier: the eigenvalue of largest modulus of the product of its Jacobians."""
    jacobians = _flow(orbit).linearise(orbit.states, cast(Partition, orbit.partition).frame.scale)[1]
    return float(max(np.linalg.eigvals(reduce(np.matmul, jacobians[::-1])), key=abs).real)


def duration(orbit: Orbit) -> float:
    """Return the time that the orbit takes to close, which is the sum of its cycles' durations."""
    return float(_flow(orbit).trace(orbit.states)[1].sum())


def path(orbit: Orbit) -> Floats:
    """Return the states (samples, variables) along the whole orbit, at equal times.

    Each cycle is integrated from its own periodic point, since one long run would leave the unstable orbit. Where
    `half_turn` has negated a cycle, its sign is restored.
    """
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
    """Return the linking number of two orbits, from their crossings in a projection or in a driven flow's braid."""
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
