"""The kernels that advance a system, compiled round its own function.

Trajectories advance side by side, step loop outside and trajectory loop inside, so that they fill vector
registers and share one evaluation of the forcing.
"""

import dis
import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np
from numba.extending import register_jitable

from rtencoder.common.arrays import Floats
from rtencoder.jit import F, compiled, inlined, widest_vectors
from rtencoder.jit.editions import edition_of
from rtencoder.systems.definition import Chart

LANES = 256
Kernel = Callable[..., None]
Parameters = tuple[float, ...]
# A division by a parameter may become a product. Full fastmath would hide the NaNs by which divergence is seen.
FUSED = {"contract", "arcp"}
_BURST = 16  # steps between looks at which lanes have arrived
_RETRY = 8  # a cycle that blows up is taken again, up to twice, with its step divided by this
_LOST = 1e100  # a state beyond this has diverged
_SLOW_CALLS = {*dir(math), "power"} - {"sqrt", "fabs", "floor", "ceil", "trunc", "copysign"}
_SIMPLE = 18  # arithmetic operations in a field that add as much as a simple step costs
_DIVISION = 7  # operations that one is worth
_SLOW_CALL = 11  # simple steps that each such call adds. In the catalogue's fields, one takes from 8 to 35


class Strobe(NamedTuple):
    """How a driven flow is sampled."""

    h: float  # the step
    steps: int  # between rows of the output
    lapse: float  # by which each row starts later in the drive
    sign: float  # -1 to negate each row
    wrap_x: tuple[float, float]  # the low end and the span; a span of 0 for no angle
    wrap_y: tuple[float, float]


class Crossing(NamedTuple):
    """How an autonomous flow is sampled; see `Plane`."""

    chart: Floats
    unchart: Floats
    height: float
    dt: float
    patience: float  # the time after which it is taken never to return


def same(x: float, y: float) -> tuple[float, float]:
    """The chart of a system that has none."""
    return x, y


def jitable(function: Callable[..., Any]) -> Any:
    """A user's function, made callable from kernels along with its helpers."""
    function = getattr(function, "py_func", function)  # the user may have compiled it already
    for helper in _helpers(function) - {function}:
        registered(helper)
    return registered(function)


def _helpers(function: Callable[..., Any]) -> set[Callable[..., Any]]:
    """A function, and the plain functions of its own file that it calls at any remove."""
    found, waiting = set(), [function]
    while waiting:
        found.add(caller := waiting.pop())
        names = inspect.getclosurevars(caller)
        for value in (*names.globals.values(), *names.nonlocals.values()):
            if inspect.isfunction(value) and value not in found and value.__globals__ is caller.__globals__:
                waiting.append(value)
    return found


def step_cost(function: Callable[..., Any], driven: bool = False) -> int:
    """Roughly how long a step takes, beside one of Lorenz's, from a count of the function's operations.

    A timing would be truer, but budgets rest on this, and builds must repeat exactly. Of a `driven` field,
    one slow call is taken to be the forcing, which is worked out once for all lanes with the arithmetic round it.
    """
    operations, slow_calls = _operations(getattr(function, "py_func", function), ())
    if driven:
        return 1 + _SLOW_CALL * max(0, slow_calls - 1)
    return max(1, round(operations / _SIMPLE) + _SLOW_CALL * slow_calls)


def _operations(function: Callable[..., Any], callers: tuple[Callable[..., Any], ...]) -> tuple[int, int]:
    """Its arithmetic operations and slow calls, with those of a helper for each time that it is named."""
    closure = inspect.getclosurevars(function)
    known, operations, slow_calls = {**closure.globals, **closure.nonlocals}, 0, 0
    value: Any = None  # what the latest instruction loaded, if that is known
    for line in dis.get_instructions(function):
        if line.opname == "BINARY_OP":
            operations += _DIVISION if line.argrepr in ("/", "/=") else 1
            slow_calls += line.argrepr in ("**", "**=") and not isinstance(value, int)  # a whole power is a product
        if line.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            value = known.get(line.argval, function.__globals__.get(line.argval))
        elif line.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            value = getattr(value, line.argval, None) if inspect.ismodule(value) else None
        else:
            value = line.argval if line.opname in ("LOAD_CONST", "LOAD_SMALL_INT") else None
        value = getattr(value, "py_func", value)
        if inspect.isfunction(value) and value not in (function, *callers):
            more = _operations(value, (function, *callers))
            operations, slow_calls = operations + more[0], slow_calls + more[1]
        elif inspect.isbuiltin(value) or isinstance(value, np.ufunc):
            slow_calls += value.__name__.replace("arc", "a") in _SLOW_CALLS
    return operations, slow_calls


@cache
def registered(function: F) -> F:
    """A function that goes whole into each kernel that calls it."""
    return cast(F, register_jitable(fastmath=FUSED, error_model="numpy", forceinline=True)(function))


@inlined
def _wrapped(value: float, wrap: tuple[float, float]) -> float:
    low, span = wrap
    return low + (value - low) % span if span else value


@cache
def map_kernel(step: Callable[..., Any]) -> Kernel:
    """The iterator of a map."""
    edition, f = edition_of(step), jitable(step)

    def advance(starts: Floats, out: Floats, p: Parameters) -> None:
        """Fill out[row, lane]."""
        for row in range(len(out)):
            before = starts if row == 0 else out[row - 1]
            for j in range(len(starts)):
                out[row, j, 0], out[row, j, 1] = f(before[j, 0], before[j, 1], *p)

    return compiled(advance, edition=edition, fastmath=FUSED)


@cache
def driven_kernel(field: Callable[..., Any], to_section: Chart | None, from_section: Chart | None) -> Kernel:
    """The integrator of a driven flow."""
    edition = edition_of(field, to_section, from_section)
    f, leave, enter = jitable(field), jitable(to_section or same), jitable(from_section or same)

    def advance(starts: Floats, out: Floats, p: Parameters, strobe: Strobe) -> None:
        """Fill out[row, lane]."""
        widest_vectors()
        h, steps, lapse, sign, wrap_x, wrap_y = strobe
        xs, ys = np.empty(LANES), np.empty(LANES)
        for first in range(0, len(starts), LANES):
            lanes = min(LANES, len(starts) - first)
            for row in range(len(out)):
                before = starts if row == 0 else out[row - 1]
                for j in range(lanes):
                    xs[j], ys[j] = enter(before[first + j, 0], before[first + j, 1])
                for step in range(steps):
                    t = row * lapse + step * h
                    for j in range(lanes):
                        x, y = xs[j], ys[j]
                        x1, y1 = f(t, x, y, *p)
                        x2, y2 = f(t + h / 2, x + h / 2 * x1, y + h / 2 * y1, *p)
                        x3, y3 = f(t + h / 2, x + h / 2 * x2, y + h / 2 * y2, *p)
                        x4, y4 = f(t + h, x + h * x3, y + h * y3, *p)
                        xs[j] = x + h / 6 * (x1 + x4 + 2 * (x2 + x3))
                        ys[j] = y + h / 6 * (y1 + y4 + 2 * (y2 + y3))
                for j in range(lanes):
                    x, y = leave(xs[j], ys[j])
                    out[row, first + j, 0] = _wrapped(sign * x, wrap_x)
                    out[row, first + j, 1] = _wrapped(sign * y, wrap_y)

    return compiled(advance, edition=edition, fastmath=FUSED)


@cache
def signal_kernel(signal: Callable[..., float], from_section: Chart | None, size: int) -> Kernel:
    """A signal's values along a path of states with `size` coordinates."""
    edition, f, enter = edition_of(signal, from_section), jitable(signal), jitable(from_section or same)

    def of_two(states: Floats, out: Floats) -> None:
        for i in range(len(out)):
            out[i] = f(*enter(states[i, 0], states[i, 1]))

    def of_three(states: Floats, out: Floats) -> None:
        for i in range(len(out)):
            out[i] = f(states[i, 0], states[i, 1], states[i, 2])

    return compiled(of_two if size == 2 else of_three, edition=edition)


@registered
def rk4(f: Any, p: Parameters, x: float, y: float, z: float, h: float) -> tuple[float, float, float]:
    """One classical Runge-Kutta step of the field `f` with the parameters `p`."""
    x1, y1, z1 = f(x, y, z, *p)
    x2, y2, z2 = f(x + h / 2 * x1, y + h / 2 * y1, z + h / 2 * z1, *p)
    x3, y3, z3 = f(x + h / 2 * x2, y + h / 2 * y2, z + h / 2 * z2, *p)
    x4, y4, z4 = f(x + h * x3, y + h * y3, z + h * z3, *p)
    return (
        x + h / 6 * (x1 + x4 + 2 * (x2 + x3)),
        y + h / 6 * (y1 + y4 + 2 * (y2 + y3)),
        z + h / 6 * (z1 + z4 + 2 * (z2 + z3)),
    )


@inlined
def _times(matrix: Floats, row: int, x: float, y: float, z: float) -> float:
    return float(matrix[row, 0] * x + matrix[row, 1] * y + matrix[row, 2] * z)


@cache
def path_kernel(field: Callable[..., Any]) -> Kernel:
    """The integrator of an autonomous flow, for paths at equal times."""
    edition, f = edition_of(field), jitable(field)

    def advance(out: Floats, dt: Floats, p: Parameters, steps: int) -> None:
        """Fill out[lane, sample] on from sample 0, with `steps` steps of the lane's own `dt` between samples."""
        widest_vectors()
        xs, ys, zs = out[:, 0, 0].copy(), out[:, 0, 1].copy(), out[:, 0, 2].copy()
        for sample in range(1, out.shape[1]):
            for _ in range(steps):
                for j in range(len(xs)):
                    xs[j], ys[j], zs[j] = rk4(f, p, xs[j], ys[j], zs[j], dt[j])
            for j in range(len(xs)):
                out[j, sample, 0], out[j, sample, 1], out[j, sample, 2] = xs[j], ys[j], zs[j]

    return compiled(advance, edition=edition, fastmath=FUSED)


@cache
def return_kernel(field: Callable[..., Any]) -> Kernel:
    """The integrator of an autonomous flow, from one crossing of a plane to the next."""
    edition, f = edition_of(field), jitable(field)

    def advance(starts: Floats, out: Floats, times: Floats, p: Parameters, crossing: Crossing) -> None:
        """Fill out[cycle, start], and add up each start's `times`. `starts` (n, 3) are in the plane's chart.

        A run that diverges goes on as infinity, and one that stops returning as NaN. Returns take very
        different times, so each lane takes up its next cycle, or the next start, as soon as it is free.
        """
        widest_vectors()
        chart, unchart, height, dt, patience = crossing
        a, b, c = chart[2, 0], chart[2, 1], chart[2, 2]
        xs, ys, zs = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
        above, hs, ts = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
        steps = np.zeros(LANES)  # a lane's step, which `hs` forgets on arrival
        start, cycle = np.full(LANES, -1), np.zeros(LANES, dtype=np.int64)
        lanes, taken = min(LANES, len(starts)), 0
        while lanes:
            for j in range(lanes - 1, -1, -1):
                bounded = abs(xs[j]) + abs(ys[j]) + abs(zs[j]) < _LOST
                if hs[j] != 0 and bounded and ts[j] < patience:
                    continue
                if not bounded and steps[j] > dt / _RETRY**2:  # a rare, far excursion may need smaller steps
                    steps[j] /= _RETRY
                elif start[j] >= 0:
                    u = v = np.nan if bounded else np.inf
                    if bounded and hs[j] == 0:
                        x, y, z, h = xs[j], ys[j], zs[j], steps[j] / 2
                        for _ in range(5):  # Newton's method on the length of the last step
                            x, y, z = rk4(f, p, xs[j], ys[j], zs[j], h)
                            dx, dy, dz = f(x, y, z, *p)
                            h -= (a * x + b * y + c * z - height) / (a * dx + b * dy + c * dz)
                            h = min(max(h, 0.0), steps[j])
                        u, v = _times(chart, 0, x, y, z), _times(chart, 1, x, y, z)
                        times[start[j]] += ts[j] + h
                    stop = cycle[j] + 1 if np.isfinite(u) else len(out)
                    for row in range(cycle[j], stop):
                        out[row, start[j], 0], out[row, start[j], 1] = u, v
                    cycle[j], steps[j] = stop, dt
                if start[j] < 0 or cycle[j] == len(out):
                    if taken == len(starts):  # the last lane moves into this one's place
                        lanes -= 1
                        xs[j], ys[j], zs[j], above[j] = xs[lanes], ys[lanes], zs[lanes], above[lanes]
                        hs[j], ts[j], steps[j] = hs[lanes], ts[lanes], steps[lanes]
                        start[j], cycle[j] = start[lanes], cycle[lanes]
                        continue
                    start[j], cycle[j], steps[j] = taken, 0, dt
                    taken += 1
                u, v, w = starts[start[j], 0], starts[start[j], 1], starts[start[j], 2]
                if cycle[j]:
                    u, v, w = out[cycle[j] - 1, start[j], 0], out[cycle[j] - 1, start[j], 1], height
                xs[j], ys[j] = _times(unchart, 0, u, v, w), _times(unchart, 1, u, v, w)
                zs[j] = _times(unchart, 2, u, v, w)
                above[j] = w - height  # exactly 0 on the plane, or it would cross again at once
                hs[j], ts[j] = steps[j], 0.0
            for _ in range(_BURST):
                for j in range(lanes):
                    x, y, z = rk4(f, p, xs[j], ys[j], zs[j], hs[j])
                    now = a * x + b * y + c * z - height
                    # A lane that has arrived idles with a step of zero, so the loop stays free of branches.
                    # Products choose, since a conditional would become a masked store, which AVX2 does slowly.
                    go = np.float64((hs[j] != 0) & ~((above[j] < 0) & (now >= 0)))
                    hs[j] *= go
                    xs[j] = go * x + (1 - go) * xs[j]
                    ys[j] = go * y + (1 - go) * ys[j]
                    zs[j] = go * z + (1 - go) * zs[j]
                    above[j] = now
                    ts[j] += hs[j]

    return compiled(advance, edition=edition, fastmath=FUSED)
