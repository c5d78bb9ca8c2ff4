"""A recorder's filter acts on nothing, so the partition is built without it, and its variables are added afterwards.

Were they there from the start, a slow filter's long memory would make the attractor look thick.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from offline.fitting.bench import formula_with
from rtencoder.common.arrays import Floats
from rtencoder.equations.definition import Autonomous, Driven
from rtencoder.equations.expression import call
from rtencoder.partition.model import Frame, Orbits, Partition
from rtencoder.partition.plane import Plane, Vector, unit_vectors
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow

_SETTLED, _ROUNDS = 1e-10, 20_000  # numerical: the change at which a filter has forgotten its start; and cycles at most


def without_filters(flow: Flow, given: Flow) -> Flow:
    """The oscillator of `flow` alone, with the variables, the section and the signals that were `given`."""
    field, count, system = flow.field, len(given.field.variables), cast(Autonomous | Driven, flow.system)
    if not (more := len(field.variables) - count):
        return flow

    def slopes(inputs: list[Any]) -> list[Any]:
        return call(field, *inputs[:count], *[0.0] * more, *inputs[count:])[:-more]

    own = formula_with(field, slopes, given.field.variables, {})
    alone = replace(cast(Autonomous | Driven, given.system), field=own, start=tuple(system.start)[:-more])
    return type(flow)(flow.name, alone, flow.parameters, flow.refinement)


def lifted(partition: Partition, built: Flow, whole: Flow) -> tuple[Partition, Flow]:
    """The partition and the flow that were `built`, with the `whole` one's filters as hidden coordinates."""
    if not (more := whole.size - built.size):
        return partition, built
    flow, origin = type(whole)(whole.name, whole.system, whole.parameters, built.refinement), partition.origin
    if isinstance(built, AutonomousFlow):
        plane = built.plane
        plane = Plane((*plane.normal, *[0.0] * more), plane.level, plane.rising, _widened(plane.axes, more))
        flow, origin = cast(AutonomousFlow, flow).on(plane, built.system.dt), replace(origin, plane=plane)
    elif isinstance(built, DrivenFlow) and built.system.axes:
        flow, origin = flow.changed(axes=(axes := _widened(built.axes, more))), replace(origin, axes=axes)
    states = _periodic(flow, partition.orbits, more)
    frame = replace(partition.frame, hidden=(*partition.frame.hidden, *Frame.around(states).hidden[-more:]))
    orbits = Orbits(states, partition.orbits.periods)
    return replace(partition, origin=origin, frame=frame, orbits=orbits, equations=flow.system), flow


def _widened(axes: tuple[Vector, ...], more: int) -> tuple[Vector, ...]:
    return (*((*axis, *[0.0] * more) for axis in axes), *unit_vectors(len(axes[0]) + more)[-more:])


def _periodic(flow: Flow, orbits: Orbits, more: int) -> Floats:
    """The orbits' states, with the filters' values along them. A cycle maps those linearly, so it is run once."""
    values = np.zeros((len(orbits.states), more))
    offsets, *moved = (
        flow.step(np.column_stack([orbits.states, values + start]))[:, -more:] for start in (0, *np.eye(more))
    )
    slopes = np.stack(moved, axis=-1) - offsets[..., None]
    for _ in range(_ROUNDS):
        images = offsets + np.einsum("nij,nj->ni", slopes, values)
        change = np.abs(images - values[orbits.successor]).max()
        values[orbits.successor] = images
        if change <= _SETTLED * np.abs(images).max():
            break
    return np.column_stack([orbits.states, values])
