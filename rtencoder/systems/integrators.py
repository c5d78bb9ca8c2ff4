"""Runge-Kutta kernels, compiled round a system's field.

Trajectories advance side by side, step loop outside and trajectory loop inside, so that they fill vector
registers and share one evaluation of the forcing.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import register_jitable

from rtencoder.arrays import Floats
from rtencoder.jit import compiled
from rtencoder.systems import presets
from rtencoder.systems.definition import Chart

LANES = 256
Kernel = Callable[..., None]
Parameters = tuple[float, ...]
_FUSED = {"contract"}  # full fastmath would hide the NaNs by which divergence is seen


def _same(x: float, y: float) -> tuple[float, float]:
    return x, y


def _jitable(function: Callable[..., Any]) -> Any:
    function = getattr(function, "py_func", function)  # the user may have compiled it already
    for helper in _helpers(function) - {function}:
        _registered(helper)
    return _registered(function)


def _helpers(function: Callable[..., Any]) -> set[Callable[..., Any]]:
    """A function, and the plain functions of its own file that it calls, at any remove."""
    found, waiting = set(), [function]
    while waiting:
        found.add(caller := waiting.pop())
        names = inspect.getclosurevars(caller)
        for value in (*names.globals.values(), *names.nonlocals.values()):
            if inspect.isfunction(value) and value.__globals__ is caller.__globals__ and value not in found:
                waiting.append(value)
    return found


@cache
def _registered(function: Callable[..., Any]) -> Any:
    return register_jitable(fastmath=_FUSED, error_model="numpy", forceinline=True)(function)


def _edition(field: Callable[..., Any]) -> str:
    """A preset's source, which keys the disk cache. Empty for a user's field, whose globals may change."""
    try:
        return inspect.getsource(presets) if field.__module__ == presets.__name__ else ""
    except OSError:
        return ""


@cache
def driven_kernel(field: Callable[..., Any], to_section: Chart | None, from_section: Chart | None) -> Kernel:
    """The integrator of a driven flow."""
    edition = _edition(field)
    f, leave, enter = _jitable(field), _jitable(to_section or _same), _jitable(from_section or _same)

    def advance(starts: Floats, out: Floats, p: Parameters, h: float, steps: int, lapse: float, sign: float) -> None:
        """Fill out[row, lane], `steps` steps a row. Each row starts `lapse` later in the drive."""
        len(edition)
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
                    out[row, first + j, 0], out[row, first + j, 1] = sign * x, sign * y

    return compiled(advance, cache=bool(edition), fastmath=_FUSED)


@cache
def autonomous_kernel(field: Callable[..., Any], axis: int) -> Kernel:
    """The integrator of an autonomous flow whose section is normal to `axis`."""
    edition = _edition(field)
    f = _jitable(field)

    def advance(
        states: Floats, dt: Floats, times: Floats, p: Parameters, steps: int, level: float, sense: float
    ) -> None:
        """Move each of `states` (n, 3) in place by its own `dt`, adding to `times`.

        With `sense` 0 it takes `steps` steps. With ±1 it stops on the section, or gives NaN if it never does.
        """
        len(edition)

        def rk4(x: float, y: float, z: float, h: float) -> tuple[float, float, float]:
            x1, y1, z1 = f(x, y, z, *p)
            x2, y2, z2 = f(x + h / 2 * x1, y + h / 2 * y1, z + h / 2 * z1, *p)
            x3, y3, z3 = f(x + h / 2 * x2, y + h / 2 * y2, z + h / 2 * z2, *p)
            x4, y4, z4 = f(x + h * x3, y + h * y3, z + h * z3, *p)
            return (
                x + h / 6 * (x1 + x4 + 2 * (x2 + x3)),
                y + h / 6 * (y1 + y4 + 2 * (y2 + y3)),
                z + h / 6 * (z1 + z4 + 2 * (z2 + z3)),
            )

        xs, ys, zs = np.empty(LANES), np.empty(LANES), np.empty(LANES)
        hs, ts = np.empty(LANES), np.empty(LANES)
        for first in range(0, len(states), LANES):
            lanes = min(LANES, len(states) - first)
            for j in range(lanes):
                xs[j], ys[j], zs[j] = states[first + j, 0], states[first + j, 1], states[first + j, 2]
                hs[j], ts[j] = dt[first + j], 0.0
            for _ in range(steps):
                running = 0
                for j in range(lanes):
                    old = xs[j], ys[j], zs[j]
                    new = rk4(old[0], old[1], old[2], hs[j])
                    crossed = (sense * (old[axis] - level) < 0) & (sense * (new[axis] - level) >= 0)
                    # A lane that has arrived idles with a step of zero, so the loop stays free of branches.
                    hs[j] = 0.0 if crossed else hs[j]
                    xs[j] = old[0] if crossed else new[0]
                    ys[j] = old[1] if crossed else new[1]
                    zs[j] = old[2] if crossed else new[2]
                    ts[j] += hs[j]
                    running += (hs[j] != 0) & (new[axis] == new[axis])
                if running == 0:
                    break
            for j in range(lanes):
                state, h = (xs[j], ys[j], zs[j]), 0.0
                if sense != 0:
                    for _ in range(4):  # Newton's method on the length of the last step
                        h -= (state[axis] - level) / f(state[0], state[1], state[2], *p)[axis]
                        state = rk4(xs[j], ys[j], zs[j], h)
                    if hs[j] != 0:
                        state = (np.nan, np.nan, np.nan)
                states[first + j, 0], states[first + j, 1], states[first + j, 2] = state
                times[first + j] += ts[j] + h

    return compiled(advance, cache=bool(edition), fastmath=_FUSED)
