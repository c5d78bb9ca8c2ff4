"""Kernels that integrate many trajectories at once, one in each lane. They call a system's `lane_loop` by address."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.equations.expression import call, record
from rtencoder.equations.formula import Formula
from rtencoder.equations.functions import maximum, minimum, select
from rtencoder.equations.machine_code import LANES, ROW, lane_loop
from rtencoder.jit import call_address, compiled
from rtencoder.systems.runge_kutta import runge_kutta

_BURST = 16  # steps between checks of which lanes have reached the plane
_NEWTON_STEPS = 5  # Newton iterations for the length of the step that lands on the plane
_RETRY = 8  # a cycle that blows up is taken again, up to twice, with its step divided by this
_LOST = 1e100  # a state beyond this has diverged
# A coordinate below this is set to 0. One that dies away would otherwise end as a subnormal number, which some
# processors handle many times more slowly. A higher limit could end a deep dip from which the flow would recover.
_EXTINCT = 1e-250
_STEP, _HEIGHT, _TIME, _EXTRA_ROWS = range(4)  # a lane's rows in `cross`, after those of its state


def program(rows: int, shared: int, function: Callable[[list[Any], Any, list[Any]], Sequence[Any]]) -> int:
    """Compile a loop in which `function(lane, repeat, shared)` gives a lane's new rows, and return its address."""
    formula = record("program", rows + 1 + shared, lambda given: function(given[:rows], given[rows], given[rows + 1 :]))
    return lane_loop(formula, rows)


class Stages(NamedTuple):
    """The addresses of the programs that take a run from one row to the next, or 0 for none. Only `step` repeats."""

    enter: int
    step: int
    leave: int


def iterate(
    stages: Stages, starts: Floats, out: Floats, shared: Sequence[float], steps: int, lapse: float = 0.0
) -> None:
    """Advance each start by `steps` steps for each row of `out`, and store its state in out[row, start].

    The first of the `shared` values, which is a driven flow's time, grows by `lapse` with each row.
    """
    _iterate(*stages, np.require(starts, float, ["C", "W"]), out, np.array([*shared, 0.0]), int(steps), float(lapse))


@compiled
def _iterate(
    enter: int, step: int, leave: int, starts: Floats, out: Floats, shared: Floats, steps: int, lapse: float
) -> None:
    lanes, origin = np.empty((max(starts.shape[1], out.shape[2]), ROW)), shared[0]
    for first in range(0, len(starts), LANES):
        count = min(LANES, len(starts) - first)
        for j in range(count):
            for i in range(starts.shape[1]):
                lanes[i, j] = starts[first + j, i]
        for row in range(len(out)):
            shared[0] = origin + row * lapse
            if enter:
                call_address(enter, (lanes, shared, count, 1))
            call_address(step, (lanes, shared, count, steps))
            if leave:
                call_address(leave, (lanes, shared, count, 1))
            for j in range(count):
                for i in range(out.shape[2]):
                    out[row, first + j, i] = lanes[i, j]


def evaluated(formula: Formula, rows: Floats) -> Floats:
    """Return the formula's outputs for each row of inputs, using machine code. Calling the formula is far slower."""
    out = np.empty((1, len(rows), len(formula.outputs)))
    iterate(Stages(0, plain_program(formula), 0), rows, out, (), 1)
    return np.asarray(out[0])


@cache
def plain_program(formula: Formula) -> int:
    """Compile a program that applies `formula` to each lane's variables. The lanes share the parameters."""
    return program(len(formula.variables), len(formula.defaults), lambda lane, _, shared: call(formula, *lane, *shared))


@cache
def driven_program(field: Formula) -> int:
    """Compile a Runge-Kutta step of a driven flow. The lanes share the initial time, step size and parameters."""

    def step(state: list[Any], repeat: Any, shared: list[Any]) -> list[Any]:
        start, h, *parameters = shared
        return runge_kutta(lambda t, x: call(field, t, *x, *parameters), start + repeat * h, state, h)

    return program(len(field.outputs), 2 + len(field.defaults), step)


def _stepped(field: Formula, parameters: list[Any], state: list[Any], h: Any) -> list[Any]:
    return runge_kutta(lambda _, x: call(field, *x, *parameters), 0.0, state, h)


@cache
def path_program(field: Formula) -> int:
    """Compile a Runge-Kutta step of an autonomous flow. Each lane holds its state, and then its own step size."""
    size = len(field.outputs)
    return program(
        size + 1, len(field.defaults), lambda lane, _, shared: _stepped(field, shared, lane[:size], lane[size])
    )


@cache
def crossing_programs(field: Formula) -> tuple[int, int]:
    """Compile the two programs that find a crossing of the section plane.

    The first takes a Runge-Kutta step, unless that would cross the plane. The second is one Newton iteration for the
    length of the step that lands on the plane.

    The lanes share the plane's normal and height, and then the parameters.
    """
    size = len(field.outputs)

    def along_normal(shared: list[Any], vector: Sequence[Any]) -> Any:
        return sum(weight * x for weight, x in zip(shared[:size], vector, strict=True))

    def above(shared: list[Any], state: Sequence[Any]) -> Any:
        return along_normal(shared, state) - shared[size]

    def approach(lane: list[Any], _: Any, shared: list[Any]) -> list[Any]:
        *state, h, height, time = lane
        ahead = _stepped(field, shared[size + 1 :], state, h)
        # A lane that has arrived idles with a step of zero, so the loop stays free of branches.
        h = select(height < 0, select(above(shared, ahead) >= 0, 0.0, h), h)
        kept = [select(h == 0, x, later) for x, later in zip(state, ahead, strict=True)]
        return [*kept, h, above(shared, ahead), time + h]

    def land(lane: list[Any], _: Any, shared: list[Any]) -> list[Any]:
        h, longest, *state = lane[size:]
        end = _stepped(field, shared[size + 1 :], state, h)
        speed = along_normal(shared, call(field, *end, *shared[size + 1 :]))
        return [*end, minimum(maximum(h - above(shared, end) / speed, 0.0), longest)]

    shared = size + 1 + len(field.defaults)
    return program(size + _EXTRA_ROWS, shared, approach), program(2 * size + 2, shared, land)


class Crossing(NamedTuple):
    """The section plane and the step size with which an autonomous flow is sampled; see `Plane`."""

    chart: Floats
    unchart: Floats
    height: float
    dt: float
    patience: float  # the time after which a trajectory is assumed never to return


@compiled
def cross(
    programs: tuple[int, int], starts: Floats, out: Floats, times: Floats, shared: Floats, crossing: Crossing
) -> None:
    """Store successive section crossings in out[cycle, start], and add each run's duration to `times`.

    The `starts` are states in the plane's chart. The remaining crossings of a run that diverges are infinity, and those
    of a run that stops returning are NaN. Return times vary widely, so each lane takes up its next cycle, or the next
    start, as soon as it is free.
    """
    (chart, unchart, height, dt, patience), size = crossing, starts.shape[1]
    lanes, landing = np.zeros((size + _EXTRA_ROWS, ROW)), np.zeros((2 * size + 2, ROW))
    hs, heights, ts = lanes[size + _STEP], lanes[size + _HEIGHT], lanes[size + _TIME]
    # Each lane's step size, kept here because `hs` is zeroed on arrival; and the 1-norm of its state.
    steps, sizes = np.zeros(LANES), np.zeros(LANES)
    start, cycle, charted = np.full(LANES, -1), np.zeros(LANES, dtype=np.int64), np.zeros(size)
    count, taken = min(LANES, len(starts)), 0
    while count:
        landed = 0
        for j in range(count):
            sizes[j] = 0.0
        for i in range(size):
            for j in range(count):
                magnitude = abs(lanes[i, j])
                sizes[j] += magnitude
                lanes[i, j] = 0.0 if 0 < magnitude < _EXTINCT else lanes[i, j]
        for j in range(count):
            if hs[j] == 0 and start[j] >= 0 and sizes[j] < _LOST:
                landing[size, landed], landing[size + 1, landed] = steps[j] / 2, steps[j]
                for i in range(size):
                    landing[size + 2 + i, landed] = lanes[i, j]
                landed += 1
        if landed:
            call_address(programs[1], (landing, shared, landed, _NEWTON_STEPS))
        for j in range(count - 1, -1, -1):
            bounded = sizes[j] < _LOST
            if hs[j] != 0 and bounded and ts[j] < patience:
                continue
            if not bounded and steps[j] > dt / _RETRY**2:  # a rare, far excursion may need smaller steps
                steps[j] /= _RETRY
            elif start[j] >= 0:
                arrived = bounded and hs[j] == 0
                if arrived:
                    landed -= 1
                    times[start[j]] += ts[j] + landing[size, landed]
                for axis in range(size - 1):
                    charted[axis] = 0.0 if arrived else np.nan if bounded else np.inf
                    for i in range(size * arrived):
                        charted[axis] += chart[axis, i] * landing[i, landed]
                stop = cycle[j] + 1 if np.isfinite(charted[0]) else len(out)
                for row in range(cycle[j], stop):
                    for axis in range(size - 1):
                        out[row, start[j], axis] = charted[axis]
                cycle[j], steps[j] = stop, dt
            if start[j] < 0 or cycle[j] == len(out):
                if taken == len(starts):  # the last lane moves into this one's place
                    count -= 1
                    for i in range(len(lanes)):
                        lanes[i, j] = lanes[i, count]
                    steps[j], start[j], cycle[j] = steps[count], start[count], cycle[count]
                    continue
                start[j], cycle[j], steps[j] = taken, 0, dt
                taken += 1
            for axis in range(size - 1):
                charted[axis] = out[cycle[j] - 1, start[j], axis] if cycle[j] else starts[start[j], axis]
            charted[-1] = height if cycle[j] else starts[start[j], size - 1]
            for i in range(size):
                lanes[i, j] = 0.0
                for axis in range(size):
                    lanes[i, j] += unchart[i, axis] * charted[axis]
            heights[j] = charted[-1] - height  # exactly 0 on the plane, or it would cross again at once
            hs[j], ts[j] = steps[j], 0.0
        call_address(programs[0], (lanes, shared, count, _BURST))
