"""A system with its parameters set: the return map that every other stage works with.

The map acts on section states. The first two coordinates of a section state are its point, which is what is encoded and
sent. A flow of more than three dimensions has hidden coordinates after those two.
"""

import inspect
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, Self, cast

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.cores import on_all_cores
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Autonomous, Driven, Map, System, letters
from rtencoder.equations.expression import call, record
from rtencoder.equations.formula import Formula
from rtencoder.equations.machine_code import LANES
from rtencoder.equations.traced_system import formula_of
from rtencoder.partition.plane import Plane, Vector, axis_labels, completed, default_axes, is_basis, unit_vectors
from rtencoder.systems import integrators
from rtencoder.systems.integrators import Crossing, Stages, evaluated, iterate, plain_program

PHASES = 64  # a driven cycle's steps are a multiple of this, so that traces fall on whole steps
OVERHEAD = 100  # what a cycle costs the offline stage beside its integration, in the units of `Flow.cost`
_PATIENCE = 200_000  # steps after which an autonomous flow is taken never to return to its section
_TRACED = 2048  # samples of a cycle: enough for straight lines between them to be good to about 1e-6
_COUNTING = threading.Lock()  # guards `cycles_run`: work budgets depend on it, and builds must repeat exactly

Ranges = tuple[tuple[float, float] | None, ...]  # the range of each coordinate that is an angle, or None


class Flow(ABC):
    """The return map of a traced system on a Poincaré section. A state that diverges comes back as NaN or infinity."""

    labels: tuple[str, str]  # the names of a point's two coordinates
    size: int  # the number of coordinates in a section state

    def __init__(self, name: str, system: System, parameters: Mapping[str, float], refinement: int) -> None:
        self.name = name
        self.system = system
        self.field = formula_of(system)
        self.parameters = dict(parameters)
        self.refinement = refinement  # integration steps for each one that the system asks for
        self.cycles_run = 0
        self._values = tuple(self.parameters.values())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the flow's definition, since the addresses of its machine code are invalid in another process."""
        return type(self), (self.name, self.system, self.parameters, self.refinement)

    def refined(self) -> "Flow":
        """The same flow, integrated with twice as many steps."""
        return type(self)(self.name, self.system, self.parameters, 2 * self.refinement)

    def with_parameters(self, parameters: Mapping[str, float]) -> Self:
        """Return the flow of the same system with other parameter values."""
        return type(self)(self.name, self.system, parameters, self.refinement)

    def changed(self, **attributes: Any) -> Self:
        """Return the flow of a copy of the system in which these attributes are replaced."""
        return type(self)(self.name, replace(self.system, **attributes), self.parameters, self.refinement)

    def run(self, starts: Floats, cycles: int) -> Floats:
        """The next `cycles` returns of each of `starts` (n, size), as (cycles, n, size)."""
        starts = np.array(starts, dtype=float, order="C")
        if starts.shape[1:] != (self.size,):
            raise RtencoderError(f"{self.name} has section states of {self.size} numbers, not the shape {starts.shape}")
        with _COUNTING:
            self.cycles_run += cycles * len(starts)
        if len(starts) <= LANES or not cycles:
            return self._run(starts, cycles)
        size = LANES * max(1, min(64 // cycles, len(starts) // (4 * LANES)))
        shares = [starts[i : i + size] for i in range(0, len(starts), size)]
        return np.concatenate(on_all_cores(lambda share: self._run(share, cycles), shares), axis=1)

    def step(self, states: Floats) -> Floats:
        """The images of `states` (..., size)."""
        return self.run(states.reshape(-1, states.shape[-1]), 1).reshape(states.shape)

    def wrapped(self, points: Floats) -> Floats:
        """`points`, changed in place so that any angle lies in its range."""
        for axis, ends in enumerate(_ranges(self.system)):
            points[..., axis] = _within(points[..., axis], ends)
        return points

    def linearise(self, states: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """The images of `states` (..., size), and the Jacobians (..., size, size) there in units of `scale`."""
        images = self.step(states)
        return images, self.jacobians(states, images, scale)

    def jacobians(self, states: Floats, images: Floats, scale: Floats) -> Floats:
        """Return the Jacobians of `linearise` by forward differences, given the `images` of the states."""
        nudge = 1e-8
        nudged = self.step(np.stack([states + nudge * scale * e for e in np.eye(self.size)]))
        with np.errstate(all="ignore"):
            return np.stack([(moved - images) / (nudge * scale) for moved in nudged], axis=-1)

    @property
    def step_cost(self) -> int:
        """The rough cost of a Runge-Kutta step, relative to Lorenz's flow. Lanes share the drive, so it is left out."""
        return self.field.cost(range(isinstance(self.system, Driven), len(self.field.variables)))

    @property
    @abstractmethod
    def cost(self) -> float:
        """The rough cost of one cycle, in Runge-Kutta steps of Lorenz's flow."""

    @abstractmethod
    def start(self) -> Floats:
        """A section state in the attractor's basin."""

    @abstractmethod
    def trace(self, states: Floats) -> tuple[Floats, Floats]:
        """Return the path of one cycle from each section state, and each cycle's duration.

        The paths have shape (n, samples, variables), in the coordinates that `coordinates` gives. Their samples are
        equally spaced in time, and include both ends.
        """

    def coordinates(self, states: Floats) -> Floats:
        """Section states (n, size) in the system's own coordinates: a driven flow's `labels`, or else the variables."""
        return states

    def section_states(self, coordinates: Floats) -> Floats:
        """Convert the system's own coordinates to section states: the inverse of `coordinates`."""
        return coordinates

    @abstractmethod
    def _run(self, starts: Floats, cycles: int) -> Floats: ...


class DrivenFlow(Flow):
    """The stroboscopic map of a `Driven` system. Its `axes` take the system's coordinates to a section state."""

    system: Driven

    def __init__(self, name: str, system: Driven, parameters: Mapping[str, float], refinement: int) -> None:
        super().__init__(name, system, parameters, refinement)
        period = period_of(system, parameters)
        if not 0 < period < math.inf:
            raise RtencoderError(f"{name}: the drive period must be positive, not {period}")
        for ends in filter(None, (system.wrap_x, system.wrap_y)):
            if np.shape(ends) != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
                raise RtencoderError(
                    f"{name}: an angle wraps into a range (low, high), such as (-pi, pi), not {ends!r}"
                )
        self.period, self.size = float(period), len(self.field.outputs)
        self.axes = _driven_axes(name, system, self.size)
        self.labels = axis_labels(self.axes, system.labels)
        self._steps = PHASES * max(1, math.ceil(system.steps / PHASES)) * refinement

    @cached_property
    def cost(self) -> float:
        return float(self._steps * self.step_cost)

    def start(self) -> Floats:
        return self.section_states(np.array(self.system.start, dtype=float).ravel())

    def coordinates(self, states: Floats) -> Floats:
        return states if self.system.axes is None else np.asarray(states @ np.linalg.inv(self.axes).T)

    def section_states(self, coordinates: Floats) -> Floats:
        return coordinates if self.system.axes is None else np.asarray(coordinates @ np.transpose(self.axes))

    def variables(self, coordinates: Floats) -> Floats:
        """Convert the system's coordinates (n, size) to the variables of its vector field."""
        chart = self.system.from_section
        return evaluated(cast(Formula, chart), coordinates) if chart else coordinates

    def trace(self, states: Floats) -> tuple[Floats, Floats]:
        path, system = np.empty((PHASES + 1, len(states), self.size)), self.system
        path[0] = self.coordinates(np.asarray(states, dtype=float))
        stages = _driven_stages(self.field, system.from_section, system.to_section, unit_vectors(self.size), False, ())
        shared = 0.0, self.period / self._steps, *self._values
        iterate(stages, path[0], path[1:], shared, self._steps // PHASES, self.period / PHASES)
        return path.swapaxes(0, 1), np.full(len(states), self.period)

    @cached_property
    def _stages(self) -> Stages:
        system = self.system
        charts = system.from_section, system.to_section
        return _driven_stages(self.field, *charts, self.axes, bool(system.half_turn), _ranges(system))

    def _run(self, starts: Floats, cycles: int) -> Floats:
        out = np.empty((cycles, *starts.shape))
        iterate(self._stages, starts, out, (0.0, self.period / self._steps, *self._values), self._steps)
        return out


def period_of(system: Driven, parameters: Mapping[str, float]) -> float:
    """The time between sections."""
    if callable(period := system.period):
        names = period.inputs if isinstance(period, Formula) else inspect.signature(period).parameters
        return float(period(**{key: parameters[key] for key in names}))
    return period


def _ranges(system: System) -> Ranges:
    wraps = (system.wrap_x, system.wrap_y) if isinstance(system, Driven) else ()
    return tuple((float(ends[0]), float(ends[1])) if ends else None for ends in wraps)


def _within(angle: Any, ends: tuple[float, float] | None) -> Any:
    return ends[0] + (angle - ends[0]) % (ends[1] - ends[0]) if ends else angle


def _driven_axes(name: str, system: Driven, size: int) -> tuple[Vector, ...]:
    if system.axes is None:
        return unit_vectors(size)
    if size == 2 or system.wrap_x or system.wrap_y:
        raise RtencoderError(f"{name}: axes are for over two variables and no angle; its point is its first two")
    axes = completed(_given_axes(name, system.axes, size, size), (), size)
    if not is_basis(axes):
        raise RtencoderError(f"{name}: the axes must be finite and independent: {system.axes!r}")
    return axes


@cache
def _driven_stages(
    field: Formula,
    enter: Formula | None,
    leave: Formula | None,
    axes: tuple[Vector, ...],
    negates: bool,
    ranges: Ranges,
) -> Stages:
    def entering(state: list[Any]) -> list[Any]:
        coordinates = list(np.linalg.inv(axes) @ np.array(state))
        return call(enter, *coordinates) if enter else coordinates

    def leaving(variables: list[Any]) -> list[Any]:
        state = list(
            (-1 if negates else 1) * np.array(axes) @ np.array(call(leave, *variables) if leave else variables)
        )
        return [*map(_within, state, ranges), *state[len(ranges) :]]

    first, last = (record("chart", len(axes), function) for function in (entering, leaving))
    return Stages(_unless_identity(first), integrators.driven_program(field), _unless_identity(last))


def _unless_identity(chart: Formula) -> int:
    return 0 if chart.outputs == tuple(range(len(chart.inputs))) else plain_program(chart)


class MapFlow(Flow):
    """A `Map`, which is its own return map."""

    system: Map

    def __init__(self, name: str, system: Map, parameters: Mapping[str, float], refinement: int) -> None:
        super().__init__(name, system, parameters, refinement)
        self.labels, self.size = (system.labels[0], system.labels[1]), 2

    @cached_property
    def cost(self) -> float:
        return float(self.step_cost)

    def start(self) -> Floats:
        return np.array(self.system.start, dtype=float).reshape(2)

    def trace(self, states: Floats) -> tuple[Floats, Floats]:
        raise RtencoderError(f"{self.name} is a map: it jumps from point to point, and has no waveform")

    def _run(self, starts: Floats, cycles: int) -> Floats:
        out = np.empty((cycles, len(starts), 2))
        iterate(Stages(0, plain_program(self.field), 0), starts, out, self._values, 1)
        return out


class AutonomousFlow(Flow):
    """The first-return map of an `Autonomous` system. Until an automatic section is chosen, "x" stands in."""

    system: Autonomous

    def __init__(self, name: str, system: Autonomous, parameters: Mapping[str, float], refinement: int) -> None:
        super().__init__(name, system, parameters, refinement)
        if not 0 < system.dt < math.inf:
            raise RtencoderError(f"{name}: dt must be positive, not {system.dt}")
        self.size = len(self.field.outputs) - 1
        names = letters(3) if self.size == 2 else self.field.variables
        self.plane = _plane(name, system, names)
        self.labels = axis_labels(self.plane.axes, names)
        self.dt = system.dt / refinement

    def on(self, plane: Plane, dt: float) -> "AutonomousFlow":
        """Return a copy of the flow with another section plane and integration step."""
        return self.changed(section=plane.normal, level=plane.level, rising=plane.rising, axes=plane.axes, dt=dt)

    @cached_property
    def cost(self) -> float:
        cycles = 200
        seconds = self._cross(self._charted(self.start()[None]), cycles)[1][0]  # 0 if it never returns
        return max(1.0, float(seconds) / cycles / self.dt) * self.step_cost

    def start(self) -> Floats:
        state = np.array(self.system.start, dtype=float).reshape(1, -1)
        return np.array(self._cross(state @ self.plane.chart.T, 1)[0][0, 0])

    def coordinates(self, states: Floats) -> Floats:
        return self.plane.states(states)

    def section_states(self, coordinates: Floats) -> Floats:
        return np.asarray(coordinates @ self.plane.chart[:-1].T)

    def paths(self, states: Floats, dt: Floats | float, samples: int, steps: int = 1) -> Floats:
        """Integrate from each of `states` (n, variables), and return paths of shape (n, 1 + samples, variables).

        A path begins with its initial state. Its samples are `steps` steps of `dt` apart; each state may have its own
        `dt`.
        """
        out = np.empty((len(states), 1 + samples, self.size + 1))
        out[:, 0] = states
        starts = np.column_stack([out[:, 0], np.full(len(states), dt, dtype=float)])
        iterate(
            Stages(0, integrators.path_program(self.field), 0), starts, out[:, 1:].swapaxes(0, 1), self._values, steps
        )
        return out

    def trace(self, states: Floats, samples: int = _TRACED) -> tuple[Floats, Floats]:
        durations = self._cross(self._charted(states), 1)[1]
        steps = max(1, math.ceil(durations.max(initial=0) / samples / self.dt))
        return self.paths(self.plane.states(states), durations / (samples * steps), samples, steps), durations

    def _run(self, starts: Floats, cycles: int) -> Floats:
        return self._cross(self._charted(starts), cycles)[0]

    def _charted(self, states: Floats) -> Floats:
        return np.column_stack([np.reshape(states, (len(states), self.size)), np.full(len(states), self.plane.height)])

    @cached_property
    def _crossing(self) -> tuple[tuple[int, int], Floats, Crossing]:
        plane = self.plane
        shared = np.array([*plane.chart[-1], plane.height, *self._values])
        crossing = Crossing(plane.chart, plane.unchart, plane.height, self.dt, float(_PATIENCE * self.system.dt))
        return integrators.crossing_programs(self.field), shared, crossing

    def _cross(self, starts: Floats, cycles: int) -> tuple[Floats, Floats]:
        """Return the next `cycles` crossings from `starts`, given in the plane's chart, and each run's total time."""
        out, times = np.empty((cycles, len(starts), self.size)), np.zeros(len(starts))
        if cycles:
            programs, shared, crossing = self._crossing
            integrators.cross(programs, np.ascontiguousarray(starts), out, times, shared, crossing)
        return out, times


def _plane(name: str, system: Autonomous, names: tuple[str, ...]) -> Plane:
    section, size = system.section, len(names)
    units = unit_vectors(size)
    named = {"auto": units[0], **dict(zip(letters(size), units, strict=True)), **dict(zip(names, units, strict=True))}
    try:
        normal = tuple(
            np.array(named[section] if isinstance(section, str) else section, dtype=float).reshape(size).tolist()
        )
    except (KeyError, TypeError, ValueError):
        choices = ", ".join(f'"{one}"' for one in ("auto", *names))
        raise RtencoderError(f"{name}: the section must be {choices} or {size} numbers, not {section!r}") from None
    axes = default_axes(normal) if system.axes is None else _given_axes(name, system.axes, size, size - 1)
    plane = Plane(normal, float(system.level), bool(system.rising), completed(axes, (normal,), size))
    if not plane.is_sound:
        raise RtencoderError(f"{name}: the section and its axes must be finite and independent: {plane}")
    return plane


def _given_axes(name: str, axes: Any, columns: int, most: int) -> tuple[Vector, ...]:
    """Validate the given axes: either the two rows that give a point, or all `most` rows, as a build gives them."""
    try:
        rows = np.array(axes, dtype=float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.shape not in ((2, columns), (most, columns)):
        raise RtencoderError(f"{name}: axes must be two rows of {columns} numbers, not {axes!r}")
    return tuple(map(tuple, rows.tolist()))
