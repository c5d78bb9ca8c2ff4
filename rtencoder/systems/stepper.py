"""A flow's equations as one C function, which takes a few states on by a sample and reads every signal there.

The Kalman filter calls it by its address. So the filter is compiled once, and only this little for each system.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic
from numba.np.unsafe.ndarray import to_fixed_tuple

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.jit import callback
from rtencoder.jit.editions import edition_of
from rtencoder.systems.catalogue import cause_of
from rtencoder.systems.definition import Autonomous, Chart, Driven
from rtencoder.systems.flow import Flow, period_of
from rtencoder.systems.integrators import FUSED, jitable, registered, rk4, same

LANES = 4  # a state, and its nudge along each coordinate
# The rows of the lanes. A driven flow's state is x, y and the time in periods, and its section's coordinates follow.
STATE, NAMED = 3, 5

_POINTER = types.CPointer(types.float64)
_Function = Callable[..., Any]


def signal_rows(flow: Flow) -> dict[str, int]:
    """The row of each signal that can be measured. An angle that wraps cannot, since it jumps."""
    system = flow.system
    if isinstance(system, Driven):
        wraps = system.wrap_x, system.wrap_y
        rows = {label: STATE + axis for axis, label in enumerate(system.labels) if not wraps[axis]}
    elif isinstance(system, Autonomous):
        own = list(inspect.signature(system.field).parameters)[:3]
        rows = {name: k % 3 for k, name in enumerate([*"xyz", *own])}
    else:
        raise RtencoderError(f"{flow.name} is a map: it jumps from point to point, and has no waveform")
    return rows | {name: NAMED + k for k, name in enumerate(system.signals or {})}


def signal_names(flow: Flow) -> dict[int, str]:
    """The other way round, with a coordinate under the field's own name for it."""
    return {row: name for name, row in signal_rows(flow).items()}


def values_of(flow: Flow) -> Floats:
    """What the stepper takes: the parameters, and then its unit of time."""
    unit = period_of(flow.system, flow.parameters) if isinstance(flow.system, Driven) else 1.0
    return np.array([*flow.parameters.values(), unit], dtype=float)


def stepper_of(flow: Flow) -> tuple[int, int]:
    """The address for `advance`, and how many rows its lanes need."""
    system = flow.system
    assert isinstance(system, Driven | Autonomous)
    signals = tuple((system.signals or {}).values())
    chart = system.to_section or same if isinstance(system, Driven) else None
    try:
        return _stepper(system.field, len(flow.parameters), chart, signals).address, NAMED + len(signals)
    except Exception as error:
        raise RtencoderError(
            f"{flow.name}: each signal must take the field's variables and return a number: "
            f"{cause_of(error, flow.name)}"
        ) from error


@cache
def _stepper(field: _Function, count: int, chart: Chart | None, signals: tuple[_Function, ...]) -> Any:
    slope, size = _with_time(jitable(field)) if chart else _without_unit(jitable(field)), count + 1
    read = _of_chart(jitable(chart or same))
    for signal in signals:
        read = _and_signal(read, jitable(signal), chart is not None)

    def step(lanes: Any, values: Any, lapse: float, steps: int) -> None:
        p, h = (to_fixed_tuple(carray(values, size), size),), lapse / steps
        for _ in range(steps):
            for j in range(LANES):
                x, y, z = rk4(slope, p, lanes[j], lanes[LANES + j], lanes[2 * LANES + j], h)
                lanes[j], lanes[LANES + j], lanes[2 * LANES + j] = x, y, z
        for j in range(LANES):
            found = read(lanes[j], lanes[LANES + j], lanes[2 * LANES + j])
            for k in range(len(found)):
                lanes[(STATE + k) * LANES + j] = found[k]

    arguments = _POINTER, _POINTER, types.float64, types.int64
    return callback(step, arguments, edition_of(field, chart, *signals), fastmath=FUSED)


def _without_unit(f: _Function) -> Any:
    def slope(x: float, y: float, z: float, p: tuple[float, ...]) -> Any:
        return f(x, y, z, *p[:-1])

    return registered(slope)


def _with_time(f: _Function) -> Any:
    def slope(x: float, y: float, phase: float, p: tuple[float, ...]) -> Any:
        dx, dy = f(phase * p[-1], x, y, *p[:-1])
        return dx * p[-1], dy * p[-1], 1.0

    return registered(slope)


def _of_chart(chart: _Function) -> Any:
    def read(x: float, y: float, z: float) -> Any:
        u, v = chart(x, y)
        return float(u), float(v)

    return registered(read)


def _and_signal(earlier: _Function, signal: _Function, driven: bool) -> Any:
    def of_two(x: float, y: float, z: float) -> Any:
        return earlier(x, y, z) + (float(signal(x, y)),)  # noqa: RUF005, since Numba cannot unpack here

    def of_three(x: float, y: float, z: float) -> Any:
        return earlier(x, y, z) + (float(signal(x, y, z)),)  # noqa: RUF005

    return registered(of_two if driven else of_three)


def _advance(_: Any, address: Any, lanes: Any, values: Any, lapse: Any, steps: Any) -> Any:
    """In a kernel: take `lanes` (rows, LANES) on by the time `lapse`, in so many steps."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointers = [context.make_array(signature.args[k])(context, builder, given[k]).data for k in (1, 2)]
        arguments = [*pointers, *given[3:]]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.void(types.int64, lanes, values, types.float64, types.int64), generate


advance = intrinsic(_advance)
