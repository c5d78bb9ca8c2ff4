"""The one signal of a flow that a detector sees."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike, cause_of, flow_of
from rtencoder.systems.definition import Autonomous, Driven
from rtencoder.systems.flow import AutonomousFlow, Flow
from rtencoder.systems.integrators import signal_kernel

Reader = Callable[[Floats], Floats]  # from states (n, 2 or 3) to the signal

_TRACED = 128  # samples of an autonomous flow's cycle, between which a cubic is laid
_MIXING = 16  # cycles: enough to forget a start, and too few for rounding to grow to anything
_STARTS = 4096


@dataclass(frozen=True)
class Signal:
    """A function of a flow's state."""

    flow: Flow
    name: str
    read: Reader

    @property
    def alternates(self) -> bool:
        """Whether the true state is the negative of every other section point."""
        return isinstance(self.flow.system, Driven) and self.flow.system.half_turn

    def trace(self, points: Floats, first: int = 0) -> tuple[Floats, Floats]:
        """Its values over the cycle from each point, as in `Flow.trace`. The first is a run's point number `first`."""
        flow = self.flow
        paths, durations = flow.trace(points, _TRACED) if isinstance(flow, AutonomousFlow) else flow.trace(points)
        if self.alternates:
            paths[1 - first % 2 :: 2] *= -1
        values = self.read(paths.reshape(-1, paths.shape[2])).reshape(paths.shape[:2])
        if not np.isfinite(values).all():
            raise RtencoderError(f"the signal {self.name} is not finite all over the attractor of {flow.name}")
        return values, durations


def signal_of(flow: Flow, name: str | None = None) -> Signal:
    """The signal of this name; by default, the first coordinate."""
    readers = _readers(flow)
    name = next(iter(readers)) if name is None else name
    if name not in readers:
        raise RtencoderError(f"{flow.name} has no signal {name!r}; it has: {', '.join(readers)}")
    return Signal(flow, name, readers[name])


def open_signal(partition: Partition, name: str | None, system: SystemLike | None = None) -> Signal:
    """A signal of the equations that a partition was built from."""
    if partition.front_end:
        raise RtencoderError(
            "--waveform is for a partition built from equations; this one reads samples like its recording's as it is"
        )
    return signal_of(flow_of(partition, system), name)


def mean_cycle(flow: Flow, partition: Partition) -> float:
    """How long a cycle of a free run lasts. It is the link's unit of time, so it must not vary between machines."""
    points = partition.orbits.points
    if not isinstance(flow, AutonomousFlow):
        return float(flow.trace(points[:1])[1][0])
    turns = np.arange(_STARTS)
    nudges = 1e-4 * partition.frame.width * np.column_stack([np.cos(turns), np.sin(turns)])
    run = flow.run(points[turns * len(points) // _STARTS] + nudges, 2 * _MIXING)[_MIXING:]
    return float(flow.trace(run[:, np.isfinite(run[-1, :, 0])].reshape(-1, 2), 1)[1].mean())


def _readers(flow: Flow) -> dict[str, Reader]:
    system = flow.system
    readers: dict[str, Reader]
    if isinstance(system, Driven):
        readers = {
            label: partial(_coordinate, axis, wrap)
            for axis, (label, wrap) in enumerate(zip(system.labels, (system.wrap_x, system.wrap_y), strict=True))
        }
    elif isinstance(system, Autonomous):
        own = list(inspect.signature(system.field).parameters)[:3]
        readers = {name: partial(_coordinate, k % 3, None) for k, name in enumerate([*"xyz", *own])}
    else:
        raise RtencoderError(f"{flow.name} is a map: it jumps from point to point, and has no waveform")
    return readers | {name: partial(_named, flow, name, function) for name, function in (system.signals or {}).items()}


def _coordinate(axis: int, wrap: tuple[float, float] | None, states: Floats) -> Floats:
    return states[:, axis] if wrap is None else wrap[0] + (states[:, axis] - wrap[0]) % (wrap[1] - wrap[0])


def _named(flow: Flow, name: str, function: Callable[..., float], states: Floats) -> Floats:
    out, size = np.empty(len(states)), states.shape[1]
    try:
        chart = flow.system.from_section if isinstance(flow.system, Driven) else None
        signal_kernel(function, chart, size)(np.ascontiguousarray(states), out)
    except Exception as error:
        raise RtencoderError(
            f"{flow.name}: the signal {name} must take {size} numbers and return one: {cause_of(error, flow.name)}"
        ) from error
    return out
