"""The transmitter's oscillator, integrated from its real equations."""

from collections.abc import Iterator

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Partition, points_of
from rtencoder.systems.catalogue import SystemLike, flow_of, has_equations
from rtencoder.systems.flow import Flow

_CHUNK = 2048


def settled(flow: Flow, partition: Partition, rng: np.random.Generator) -> Floats:
    """Return a typical section state on the attractor, reached by a free run from near a periodic point."""
    start = rng.choice(partition.orbits.states) + 1e-7 * partition.frame.scale * rng.standard_normal(flow.size)
    return np.array(flow.run(start[None], 300)[-1, 0])


def run_free(flow: Flow, partition: Partition, seed: int, count: int | None) -> Iterator[Floats]:
    """Yield `count` section states of a free run, in chunks. If `count` is None, the run is endless."""
    state = settled(flow, partition, np.random.default_rng(seed))
    while count is None or count > 0:
        points = flow.run(state[None], min(_CHUNK, count or _CHUNK))[:, 0]
        state, count = points[-1], None if count is None else count - len(points)
        if not np.isfinite(state).all():
            raise RtencoderError(f"{flow.name} diverged")
        yield points


def attractor_points(partition: Partition, count: int, system: SystemLike | None = None) -> Floats:
    """Return up to `count` points of the attractor, for a picture or a benchmark.

    They come from a free run or, if there are no equations, from the recorded or periodic points.
    """
    if partition.recorded and not partition.fit:
        return np.concatenate([partition.recorded.fitted, partition.recorded.held_out])[:count]
    if not has_equations(partition, system):
        return partition.orbits.points[:count]
    return points_of(np.concatenate(list(run_free(flow_of(partition, system), partition, 0, count))))
