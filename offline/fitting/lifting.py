"""Removing a recorder's filter from the equations before a build, and restoring its variables afterwards.

The filter does not act back on the oscillator, so the partition does not depend on it. If its variables took part in
the build, a slow filter's long memory would make the attractor look thick.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from offline.fitting.bench import extended_formula
from rtencoder.common.arrays import Floats
from rtencoder.equations.definition import Autonomous, Driven
from rtencoder.equations.expression import call
from rtencoder.partition.model import Frame, Orbits, Partition
from rtencoder.partition.plane import Plane, Vector, unit_vectors
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow

_CONVERGED_CHANGE = 1e-10  # the relative change in a cycle at which a filter has forgotten its start
_MAX_ITERATIONS = 20_000


def without_filters(flow: Flow, given: Flow) -> Flow:
    """The oscillator of `flow` without the filters, with the variables, section and signals of the `given` flow."""
    field = flow.field
    count = len(given.field.variables)
    system = cast(Autonomous | Driven, flow.system)
    if not (filter_count := len(field.variables) - count):
        return flow

    def right_hand_side(inputs: list[Any]) -> list[Any]:
        return call(field, *inputs[:count], *[0.0] * filter_count, *inputs[count:])[:-filter_count]

    oscillator_field = extended_formula(field, right_hand_side, given.field.variables, {})
    oscillator = replace(
        cast(Autonomous | Driven, given.system), field=oscillator_field, start=tuple(system.start)[:-filter_count]
    )
    return type(flow)(flow.name, oscillator, flow.parameters, flow.refinement)


def with_filter_states(partition: Partition, built: Flow, with_filters: Flow) -> tuple[Partition, Flow]:
    """Extend a partition and the flow on which it was `built` by the filters' variables, as hidden coordinates."""
    if not (filter_count := with_filters.size - built.size):
        return partition, built
    flow = type(with_filters)(with_filters.name, with_filters.system, with_filters.parameters, built.refinement)
    origin = partition.origin
    if isinstance(built, AutonomousFlow):
        plane = built.plane
        plane = Plane(
            (*plane.normal, *[0.0] * filter_count), plane.level, plane.rising, _padded_axes(plane.axes, filter_count)
        )
        flow = cast(AutonomousFlow, flow).on(plane, built.system.dt)
        origin = replace(origin, plane=plane)
    elif isinstance(built, DrivenFlow) and built.system.axes:
        axes = _padded_axes(built.axes, filter_count)
        flow = flow.changed(axes=axes)
        origin = replace(origin, axes=axes)
    states = _periodic_filter_states(flow, partition.orbits, filter_count)
    frame = replace(partition.frame, hidden=(*partition.frame.hidden, *Frame.around(states).hidden[-filter_count:]))
    orbits = Orbits(states, partition.orbits.periods)
    return replace(partition, origin=origin, frame=frame, orbits=orbits, equations=flow.system), flow


def _padded_axes(axes: tuple[Vector, ...], filter_count: int) -> tuple[Vector, ...]:
    """Pad the axes with zeros, and append a unit vector for each filter variable."""
    return (
        *((*axis, *[0.0] * filter_count) for axis in axes),
        *unit_vectors(len(axes[0]) + filter_count)[-filter_count:],
    )


def _periodic_filter_states(flow: Flow, orbits: Orbits, filter_count: int) -> Floats:
    """The periodic orbits' states, with the periodic values of the filter variables as further columns.

    One cycle is an affine map of the filter variables. So it is integrated once to find that map, which is then
    iterated.
    """
    values = np.zeros((len(orbits.states), filter_count))
    offsets, *moved = (
        flow.step(np.column_stack([orbits.states, values + start]))[:, -filter_count:]
        for start in (0, *np.eye(filter_count))
    )
    jacobians = np.stack(moved, axis=-1) - offsets[..., None]
    for _ in range(_MAX_ITERATIONS):
        images = offsets + np.einsum("nij,nj->ni", jacobians, values)
        change = np.abs(images - values[orbits.successor]).max()
        values[orbits.successor] = images
        if change <= _CONVERGED_CHANGE * np.abs(images).max():
            break
    return np.column_stack([orbits.states, values])
