"""A system with its parameters set: the return map that every other stage works with."""

import inspect
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.cores import on_all_cores
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.plane import UNIT_VECTORS, Plane, default_axes
from rtencoder.systems.definition import Autonomous, Driven, Map, System
from rtencoder.systems.integrators import (
    LANES,
    Crossing,
    Strobe,
    driven_kernel,
    map_kernel,
    path_kernel,
    return_kernel,
    step_cost,
)

PHASES = 64  # a driven cycle's steps are a multiple of this, so that traces fall on whole steps
OVERHEAD = 100  # what a cycle costs the offline stage beside its integration, in the units of `Flow.cost`
_PATIENCE = 200_000  # steps after which an autonomous flow is taken never to return to its section
_TRACED = 2048  # samples of a cycle: enough for straight lines between them to be good to about 1e-6
_NO_ANGLE = (0.0, 0.0)
_COUNTING = threading.Lock()  # budgets rest on the count, and builds must repeat exactly


class Flow(ABC):
    """A return map on a Poincaré section. A point that diverges comes back as NaN or infinity."""

    labels: tuple[str, str]

    def __init__(self, name: str, system: System, parameters: Mapping[str, float], refinement: int) -> None:
        self.name = name
        self.system = system
        self.parameters = dict(parameters)
        self.refinement = refinement  # integration steps for each one that the system asks for
        self.cycles_run = 0
        self._values = tuple(self.parameters.values())

    def refined(self) -> "Flow":
        """The same flow, integrated with twice as many steps."""
        return type(self)(self.name, self.system, self.parameters, 2 * self.refinement)

    def with_parameters(self, parameters: Mapping[str, float]) -> Self:
        """The same system with other values."""
        return type(self)(self.name, self.system, parameters, self.refinement)

    def run(self, starts: Floats, cycles: int) -> Floats:
        """The next `cycles` returns of each of `starts` (n, 2), as (cycles, n, 2)."""
        starts = np.array(starts, dtype=float, order="C")
        with _COUNTING:
            self.cycles_run += cycles * len(starts)
        if len(starts) <= LANES or not cycles:
            return self._run(starts, cycles)
        size = LANES * max(1, min(64 // cycles, len(starts) // (4 * LANES)))
        shares = [starts[i : i + size] for i in range(0, len(starts), size)]
        return np.concatenate(on_all_cores(lambda share: self._run(share, cycles), shares), axis=1)

    def step(self, points: Floats) -> Floats:
        """The images of `points` (..., 2)."""
        return self.run(points.reshape(-1, 2), 1).reshape(points.shape)

    def wrapped(self, points: Floats) -> Floats:
        """`points` (..., 2), changed in place so that any angle lies in its range."""
        for axis, ends in enumerate(
            (self.system.wrap_x, self.system.wrap_y) if isinstance(self.system, Driven) else ()
        ):
            if ends:
                points[..., axis] = ends[0] + (points[..., axis] - ends[0]) % (ends[1] - ends[0])
        return points

    def linearise(self, points: Floats, width: Floats) -> tuple[Floats, Floats]:
        """The images of `points` (..., 2), and the Jacobians (..., 2, 2) there in units of `width`."""
        images = self.step(points)
        return images, self.jacobians(points, images, width)

    def jacobians(self, points: Floats, images: Floats, width: Floats) -> Floats:
        """Those of `linearise`, where the images are known."""
        nudge = 1e-8
        nudged = self.step(np.stack([points + nudge * width * e for e in np.eye(2)]))
        with np.errstate(all="ignore"):
            return np.stack([(moved - images) / (nudge * width) for moved in nudged], axis=-1)

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly how much work a cycle is, in Runge-Kutta steps of a polynomial field."""

    @abstractmethod
    def start(self) -> Floats:
        """A section point in the attractor's basin."""

    @abstractmethod
    def trace(self, points: Floats) -> tuple[Floats, Floats]:
        """One cycle from each point, at equal times and with both ends, and how long each lasts.

        The paths have the shape (n, samples, 2) for a driven flow and (n, samples, 3) otherwise.
        """

    @abstractmethod
    def _run(self, starts: Floats, cycles: int) -> Floats: ...


class DrivenFlow(Flow):
    """The stroboscopic map of a `Driven` system."""

    system: Driven

    def __init__(self, name: str, system: Driven, parameters: Mapping[str, float], refinement: int) -> None:
        super().__init__(name, system, parameters, refinement)
        if (system.to_section is None) != (system.from_section is None):
            raise RtencoderError(f"{name}: give both to_section and from_section, or neither")
        period = period_of(system, parameters)
        if not 0 < period < math.inf:
            raise RtencoderError(f"{name}: the drive period must be positive, not {period}")
        self.labels = system.labels
        self._wraps = _angle(name, system.wrap_x), _angle(name, system.wrap_y)
        self._period = float(period)
        self._steps = PHASES * max(1, math.ceil(system.steps / PHASES)) * refinement
        self._advance = driven_kernel(system.field, system.to_section, system.from_section)

    @cached_property
    def cost(self) -> float:
        return float(self._steps * step_cost(self.system.field, driven=True))

    def start(self) -> Floats:
        return np.array(self.system.start, dtype=float).reshape(2)

    def trace(self, points: Floats) -> tuple[Floats, Floats]:
        points = np.array(points, dtype=float, order="C")
        path = np.empty((PHASES + 1, len(points), 2))
        path[0] = points
        h, lapse = self._period / self._steps, self._period / PHASES
        self._advance(
            points, path[1:], self._values, Strobe(h, self._steps // PHASES, lapse, 1.0, _NO_ANGLE, _NO_ANGLE)
        )
        return path.swapaxes(0, 1), np.full(len(points), self._period)

    def _run(self, starts: Floats, cycles: int) -> Floats:
        out = np.empty((cycles, len(starts), 2))
        sign = -1.0 if self.system.half_turn else 1.0
        self._advance(
            starts, out, self._values, Strobe(self._period / self._steps, self._steps, 0.0, sign, *self._wraps)
        )
        return out


def period_of(system: Driven, parameters: Mapping[str, float]) -> float:
    """The time between sections."""
    if callable(system.period):
        return system.period(**{key: parameters[key] for key in inspect.signature(system.period).parameters})
    return system.period


def _angle(name: str, ends: tuple[float, float] | None) -> tuple[float, float]:
    if ends is None:
        return _NO_ANGLE
    if np.shape(ends) != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
        raise RtencoderError(f"{name}: an angle wraps into a range (low, high), such as (-pi, pi), not {ends!r}")
    return float(ends[0]), float(ends[1] - ends[0])


class MapFlow(Flow):
    """A `Map`, which is its own return map."""

    system: Map

    def __init__(self, name: str, system: Map, parameters: Mapping[str, float], refinement: int) -> None:
        super().__init__(name, system, parameters, refinement)
        self.labels = system.labels
        self._advance = map_kernel(system.step)

    @cached_property
    def cost(self) -> float:
        return float(step_cost(self.system.step))

    def start(self) -> Floats:
        return np.array(self.system.start, dtype=float).reshape(2)

    def trace(self, points: Floats) -> tuple[Floats, Floats]:
        raise RtencoderError(f"{self.name} is a map: it jumps from point to point, and has no waveform")

    def _run(self, starts: Floats, cycles: int) -> Floats:
        out = np.empty((cycles, len(starts), 2))
        self._advance(starts, out, self._values)
        return out


class AutonomousFlow(Flow):
    """The first-return map of an `Autonomous` system. Until an automatic section is chosen, "x" stands in."""

    system: Autonomous

    def __init__(self, name: str, system: Autonomous, parameters: Mapping[str, float], refinement: int) -> None:
        super().__init__(name, system, parameters, refinement)
        if not 0 < system.dt < math.inf:
            raise RtencoderError(f"{name}: dt must be positive, not {system.dt}")
        self.plane = plane = _plane(name, system)
        self.labels = plane.labels
        self.dt = system.dt / refinement
        self._crossing = Crossing(plane.chart, plane.unchart, plane.height, self.dt, float(_PATIENCE * system.dt))
        self._returns, self._paths = return_kernel(system.field), path_kernel(system.field)

    def on(self, plane: Plane, dt: float) -> "AutonomousFlow":
        """The same flow with another section and step."""
        system = replace(
            self.system, section=plane.normal, level=plane.level, rising=plane.rising, axes=plane.axes, dt=dt
        )
        return AutonomousFlow(self.name, system, self.parameters, self.refinement)

    @cached_property
    def cost(self) -> float:
        cycles = 200
        seconds = self._cross(self._charted(self.start()[None]), cycles)[1][0]  # 0 if it never returns
        return max(1.0, float(seconds) / cycles / self.dt) * step_cost(self.system.field)

    def start(self) -> Floats:
        state = np.array(self.system.start, dtype=float).reshape(1, 3)
        return np.array(self._cross(state @ self.plane.chart.T, 1)[0][0, 0])

    def paths(self, states: Floats, dt: Floats | float, samples: int, steps: int = 1) -> Floats:
        """From each of `states` (n, 3), itself and `samples` more, `steps` steps of its `dt` apart."""
        out = np.empty((len(states), 1 + samples, 3))
        out[:, 0] = states
        self._paths(out, np.full(len(states), dt, dtype=float), self._values, steps)
        return out

    def trace(self, points: Floats, samples: int = _TRACED) -> tuple[Floats, Floats]:
        durations = self._cross(self._charted(points), 1)[1]
        steps = max(1, math.ceil(durations.max(initial=0) / samples / self.dt))
        return self.paths(self.plane.states(points), durations / (samples * steps), samples, steps), durations

    def _run(self, starts: Floats, cycles: int) -> Floats:
        return self._cross(self._charted(starts), cycles)[0]

    def _charted(self, points: Floats) -> Floats:
        return np.column_stack([points, np.full(len(points), self.plane.height)])

    def _cross(self, starts: Floats, cycles: int) -> tuple[Floats, Floats]:
        """The next crossings from `starts` (n, 3) in the plane's chart, and the time that each run took."""
        out, times = np.empty((cycles, len(starts), 2)), np.zeros(len(starts))
        if cycles:
            self._returns(starts, out, times, self._values, self._crossing)
        return out, times


def _plane(name: str, system: Autonomous) -> Plane:
    section = system.section
    try:
        a, b, c = map(
            float, (UNIT_VECTORS | {"auto": UNIT_VECTORS["x"]})[section] if isinstance(section, str) else section
        )
    except (KeyError, TypeError, ValueError):
        raise RtencoderError(
            f'{name}: the section must be "auto", "x", "y", "z" or three numbers, not {section!r}'
        ) from None
    if system.axes is not None and np.shape(system.axes) != (2, 3):
        raise RtencoderError(f"{name}: axes must be two rows of three numbers, not {system.axes!r}")
    axes = default_axes((a, b, c)) if system.axes is None else system.axes
    first, second = (tuple(row) for row in np.array(axes, dtype=float).tolist())
    plane = Plane((a, b, c), float(system.level), bool(system.rising), (first, second))
    if not plane.is_sound:
        raise RtencoderError(f"{name}: the section and its axes must be finite and independent: {plane}")
    return plane
