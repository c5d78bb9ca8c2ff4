"""A system with its parameters set: the return map that every other stage works with."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from rtencoder.arrays import Floats
from rtencoder.errors import RtencoderError
from rtencoder.jit import on_all_cores
from rtencoder.systems.definition import Autonomous, Driven, System
from rtencoder.systems.integrators import LANES, autonomous_kernel, driven_kernel

PHASES = 64  # a driven cycle's steps are a multiple of this, so that traces fall on whole steps
_PATIENCE = 50_000  # steps after which an autonomous flow is taken never to return to its section


class Flow(ABC):
    """A return map on a Poincaré section. A point that diverges comes back as NaN or infinity."""

    labels: tuple[str, str]

    def __init__(self, name: str, system: System, parameters: Mapping[str, float], refinement: int) -> None:
        self.name = name
        self.system = system
        self.parameters = dict(parameters)
        self.refinement = refinement  # integration steps for each one that the system asks for
        self._values = tuple(self.parameters.values())

    def refined(self) -> "Flow":
        """The same flow, integrated with twice as many steps."""
        return type(self)(self.name, self.system, self.parameters, 2 * self.refinement)

    def run(self, starts: Floats, cycles: int) -> Floats:
        """The next `cycles` returns of each of `starts` (n, 2), as (cycles, n, 2)."""
        starts = np.array(starts, dtype=float, order="C")
        if len(starts) <= LANES:
            return self._run(starts, cycles)
        size = LANES * max(1, min(64 // cycles, len(starts) // (4 * LANES)))
        shares = [starts[i : i + size] for i in range(0, len(starts), size)]
        return np.concatenate(on_all_cores(lambda share: self._run(share, cycles), shares), axis=1)

    def step(self, points: Floats) -> Floats:
        """The images of `points` (..., 2)."""
        return self.run(points.reshape(-1, 2), 1).reshape(points.shape)

    def linearise(self, points: Floats, width: Floats) -> tuple[Floats, Floats]:
        """The images of `points` (..., 2), and the Jacobians (..., 2, 2) there in units of `width`."""
        nudge = 1e-8
        image, *nudged = self.step(np.stack([points, *(points + nudge * width * e for e in np.eye(2))]))
        with np.errstate(all="ignore"):
            return image, np.stack([(moved - image) / (nudge * width) for moved in nudged], axis=-1)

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
        period = system.period
        if callable(period):
            period = period(**{key: parameters[key] for key in inspect.signature(period).parameters})
        if not 0 < period < math.inf:
            raise RtencoderError(f"{name}: the drive period must be positive, not {period}")
        self.labels = system.labels
        self._period = float(period)
        self._steps = PHASES * max(1, math.ceil(system.steps / PHASES)) * refinement
        self._advance = driven_kernel(system.field, system.to_section, system.from_section)

    def start(self) -> Floats:
        return np.array(self.system.start, dtype=float).reshape(2)

    def trace(self, points: Floats) -> tuple[Floats, Floats]:
        points = np.array(points, dtype=float, order="C")
        path = np.empty((PHASES + 1, len(points), 2))
        path[0] = points
        h, lapse = self._period / self._steps, self._period / PHASES
        self._advance(points, path[1:], self._values, h, self._steps // PHASES, lapse, 1.0)
        return path.swapaxes(0, 1), np.full(len(points), self._period)

    def _run(self, starts: Floats, cycles: int) -> Floats:
        out = np.empty((cycles, len(starts), 2))
        sign = -1.0 if self.system.half_turn else 1.0
        self._advance(starts, out, self._values, self._period / self._steps, self._steps, 0.0, sign)
        return out


class AutonomousFlow(Flow):
    """The first-return map of an `Autonomous` system."""

    system: Autonomous

    def __init__(self, name: str, system: Autonomous, parameters: Mapping[str, float], refinement: int) -> None:
        super().__init__(name, system, parameters, refinement)
        if system.section not in ("x", "y", "z"):
            raise RtencoderError(f'{name}: the section must be "x", "y" or "z", not {system.section!r}')
        if not 0 < system.dt < math.inf:
            raise RtencoderError(f"{name}: dt must be positive, not {system.dt}")
        self.axis = "xyz".index(system.section)
        self._plane = [i for i in range(3) if i != self.axis]
        self.labels = ("xyz"[self._plane[0]], "xyz"[self._plane[1]])
        self._advance = autonomous_kernel(system.field, self.axis)

    def start(self) -> Floats:
        states = np.array(self.system.start, dtype=float).reshape(1, 3)
        self._cross(states)
        return states[0, self._plane]

    def trace(self, points: Floats) -> tuple[Floats, Floats]:
        samples = 2048  # enough for straight lines between them to be good to about 1e-6
        durations = self._cross(self._states(points))
        steps = max(1, math.ceil(np.nanmean(durations) / samples / self.system.dt)) * self.refinement
        states = self._states(points)
        path, dt, unused = [states.copy()], durations / (samples * steps), np.zeros(len(points))
        for _ in range(samples):
            self._advance(states, dt, unused, self._values, steps, 0.0, 0.0)
            path.append(states.copy())
        return np.stack(path, axis=1), durations

    def _run(self, starts: Floats, cycles: int) -> Floats:
        states, out = self._states(starts), np.empty((cycles, len(starts), 2))
        for row in out:
            self._cross(states)
            row[:] = states[:, self._plane]
        return out

    def _states(self, points: Floats) -> Floats:
        states = np.full((len(points), 3), float(self.system.level))
        states[:, self._plane] = points
        return states

    def _cross(self, states: Floats) -> Floats:
        """Move `states` to their next crossing, and return the time that each took."""
        level, sense = float(self.system.level), 1.0 if self.system.rising else -1.0
        dt, times = np.full(len(states), self.system.dt / self.refinement), np.zeros(len(states))
        self._advance(states, dt, times, self._values, _PATIENCE * self.refinement, level, sense)
        states[:, self.axis] = level  # exactly, or the same crossing would be met again
        return times
