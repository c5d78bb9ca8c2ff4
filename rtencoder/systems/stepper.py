"""A flow as a Kalman filter's model: the step over one sample, its exact Jacobian, and the signals after the step.

The state consists of the field's variables. A driven flow has its time, in periods, as one more variable.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.equations.definition import Driven
from rtencoder.equations.expression import call, record
from rtencoder.equations.formula import Formula
from rtencoder.equations.functions import floor
from rtencoder.equations.machine_code import slope_columns, tangent_loop
from rtencoder.equations.slopes import with_changes
from rtencoder.equations.traced_system import FaultySignal
from rtencoder.systems.flow import DrivenFlow, Flow
from rtencoder.systems.integrators import program
from rtencoder.systems.runge_kutta import runge_kutta
from rtencoder.systems.signals import coordinate, signal_names, signal_of

_DRIVE_WRAP = 2.0  # periods after which a drive's time starts again, since a period may be a half turn


class Stepper(NamedTuple):
    """Addresses of a flow's compiled routines. Their rows are the state, then the signals that are not variables."""

    linearise: int  # a `tangent_loop`
    step: int  # a `lane_loop` whose lanes share the step size, followed by `values_of(flow)`
    read: int  # a `lane_loop` that wraps angles to within half a turn of 0, and appends the signals
    rows: int
    columns: int  # the padded length of a row of the Jacobian


def state_size(flow: Flow) -> int:
    """Return the dimension of the filter's state, which includes a driven flow's time."""
    return len(flow.field.variables)


def wraps_of(flow: Flow) -> tuple[float, ...]:
    """Return the period at which each coordinate of the state wraps, or 0 if it does not wrap."""
    wraps = [0.0] * state_size(flow)
    if isinstance(system := flow.system, Driven):
        angles = () if system.to_section else (system.wrap_x, system.wrap_y)
        wraps[: len(angles)] = [float(ends[1] - ends[0]) if ends else 0.0 for ends in angles]
        wraps[-1] = _DRIVE_WRAP
    return tuple(wraps)


def true_periods(flow: Flow) -> Floats:
    """Return `wraps_of(flow)`, but with the drive's true period for the time: 2 with `half_turn`, and otherwise 1."""
    periods = np.array(wraps_of(flow))
    if isinstance(flow.system, Driven) and not flow.system.half_turn:
        periods[-1] = 1
    return periods


def values_of(flow: Flow) -> Floats:
    """Return the values that the stepper takes: the parameters, then the unit of time (the drive's period, or 1)."""
    return np.array([*flow.parameters.values(), flow.period if isinstance(flow, DrivenFlow) else 1.0], dtype=float)


def signal_rows(flow: Flow) -> dict[str, int]:
    """Return the stepper's row for each measurable signal. An angle that wraps is left out, since it jumps."""
    signals = [signal_of(flow, name) for name in _sound_names(flow)]
    return {signal.name: _row_of(flow, signal.formula) for signal in signals if not signal.range}


def row_names(flow: Flow) -> dict[int, str]:
    """Return the signal's name for each row, inverting `signal_rows`. A coordinate gets the field's name for it."""
    return {row: name for name, row in signal_rows(flow).items()}


def coordinate_rows(flow: DrivenFlow) -> list[int]:
    """Return the stepper's row for each of a driven system's labelled coordinates."""
    return [_row_of(flow, coordinate(flow.size, axis, flow.system.to_section)) for axis in range(flow.size)]


def stepper_of(flow: Flow, against: Sequence[str] = ()) -> Stepper:
    """Compile a flow's stepper. Its derivatives are with respect to the state, and then the parameters `against`."""
    numbers = tuple(map(list(flow.parameters).index, against))
    return _stepper(flow.field, isinstance(flow, DrivenFlow), _further_signals(flow), wraps_of(flow), numbers)


def _sound_names(flow: Flow) -> list[str]:
    names, own = signal_names(flow), getattr(flow.system, "signals", None) or {}
    return [name for name in names if not isinstance(own.get(name), FaultySignal)]


def _further_signals(flow: Flow) -> tuple[Formula, ...]:
    formulas = [signal_of(flow, name).formula for name in _sound_names(flow)]
    if isinstance(flow, DrivenFlow):
        formulas += [coordinate(flow.size, axis, flow.system.to_section) for axis in range(flow.size)]
    return tuple(dict.fromkeys(formula for formula in formulas if formula.nodes))


def _row_of(flow: Flow, formula: Formula) -> int:
    return state_size(flow) + _further_signals(flow).index(formula) if formula.nodes else formula.outputs[0]


@cache
def _stepper(
    field: Formula, driven: bool, signals: tuple[Formula, ...], wraps: tuple[float, ...], against: tuple[int, ...]
) -> Stepper:
    size, shared = len(wraps), 2 + len(field.defaults)

    def stepped(state: Sequence[Any], h: Any, *values: Any) -> list[Any]:
        *parameters, unit = values

        def slopes(_: Any, x: Sequence[Any]) -> list[Any]:
            if not driven:
                return call(field, *x, *parameters)
            return [*(unit * slope for slope in call(field, unit * x[-1], *x[:-1], *parameters)), 1.0]

        return runge_kutta(slopes, 0.0, state, h)

    def signals_at(state: Sequence[Any]) -> list[Any]:
        return [call(signal, *state[: size - driven])[0] for signal in signals]

    def read(state: list[Any], *_: Any) -> list[Any]:
        state = [x - wrap * floor(x / wrap + 0.5) if wrap else x for x, wrap in zip(state, wraps, strict=True)]
        return [*state, *signals_at(state)]

    step = record("step", size + shared, lambda given: stepped(given[:size], *given[size:]))
    readout = record("signals", size, signals_at)

    def step_with_changes(given: list[Any]) -> list[Any]:
        changes = dict(zip(against, given[2 * size :], strict=False))
        moved = [*given[size : 2 * size], 0.0, *(changes.get(number, 0.0) for number in range(shared - 1))]
        values, slopes = with_changes(step, [*given[:size], *given[-shared:]], moved)
        return [*values, *slopes]

    def signals_with_changes(given: list[Any]) -> list[Any]:
        values, slopes = with_changes(readout, given[:size], given[size:])
        return [*values, *slopes]

    linearise = tangent_loop(
        record("step", 2 * size + len(against) + shared, step_with_changes),
        record("signals", 2 * size, signals_with_changes),
        size,
        len(against),
    )
    plain = program(size, shared, lambda state, _, values: call(step, *state, *values))
    return Stepper(linearise, plain, program(size, 0, read), size + len(signals), slope_columns(size + len(against)))
