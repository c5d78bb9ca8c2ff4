"""An oscillator's equations as the chip has them.

Time is in samples, each variable is in its standard deviations, and the input is a share of its limit. So single
precision serves whatever the user's units are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.equations.expression import call, record
from rtencoder.equations.formula import Formula, evaluate
from rtencoder.equations.functions import select
from rtencoder.equations.slopes import with_changes
from rtencoder.firmware.functions import c_function
from rtencoder.frontend.observation.equations import fewest_steps, states_at
from rtencoder.frontend.observation.kalman import Model, run_free, states_of
from rtencoder.partition.fit import Fit
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow
from rtencoder.systems.signals import signal_of
from rtencoder.systems.stepper import true_periods, values_of

# The attractor is represented by the states of this many free runs, of this many cycles each.
_FREE_RUNS = 48
_FREE_RUN_CYCLES = 6
# The largest product of a step and the Jacobian's largest eigenvalue. Beyond 2, the filter's truncated series grows
# where the flow contracts. A smaller bound takes more steps.
_MAX_STEP_STIFFNESS = 1.6
# Single precision may change the field by this share of its usual size. With more, rounding would disturb the filter;
# with less, usable equations would be refused.
_MAX_ROUNDING_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class ScaledSystem:
    """The equations in scaled units. The `model` advances by one sample at a step.

    With a `control`, an input of 1 moves that parameter by `limit`.
    """

    partition: Partition
    flow: Flow
    fit: Fit
    model: Model
    control: str | None = None
    limit: float = 0.0

    def __post_init__(self) -> None:
        if len(self.fit.channels) > 1:
            raise RtencoderError(
                "firmware takes one signal, and this partition reads several; build it from one column"
            )
        if not all(formula.is_traced for formula in (self.field, self.signal, self.chart)):
            raise RtencoderError(f"{self.flow.name} could not be traced into formulas, so it cannot be written as C")
        exact, single = (self.field_at(self.attractor_states.astype(kind)) for kind in (np.float64, np.float32))
        if not (np.abs(single - exact).max(axis=0) <= _MAX_ROUNDING_ERROR * np.abs(exact).mean(axis=0)).all():
            raise RtencoderError(f"single precision is too coarse for {self.flow.name}; scale its units nearer 1")

    @property
    def size(self) -> int:
        """The dimension of the state."""
        return len(self.model.wraps)

    @property
    def driven(self) -> bool:
        """Whether the last coordinate is a drive's time, in periods."""
        return isinstance(self.flow, DrivenFlow)

    @cached_property
    def free_rows(self) -> Floats:
        """The stepper's rows along free runs, (n, rows): the state and then its signals, unscaled."""
        points = self.partition.orbits.states
        starts = states_at(self.flow, points[np.arange(_FREE_RUNS) * len(points) // _FREE_RUNS])
        every = max(1, round(self.fit.cycle / 16))
        model = self.model._replace(lapse=every * self.model.lapse, steps=every * self.model.steps)
        rows = run_free(model, starts, round(_FREE_RUN_CYCLES * self.fit.cycle / every)).reshape(-1, model.stepper.rows)
        return np.asarray(rows[np.isfinite(rows).all(axis=1)])

    @cached_property
    def units(self) -> Floats:
        """Each variable's unit, which is its standard deviation.

        A drive's time stays in periods, and a variable that hardly moves still gets a positive unit.
        """
        states = states_of(self.model, self.free_rows)
        units = np.maximum(states.std(axis=0), 1e-4 * np.abs(states).max(axis=0))
        units[-1] = 1 if self.driven else units[-1]
        return np.asarray(np.where(units > 0, units, 1))

    @cached_property
    def attractor_states(self) -> Floats:
        """Scaled states on the attractor, (n, size)."""
        return self.to_scaled(states_of(self.model, self.free_rows))

    @cached_property
    def periods(self) -> Floats:
        """The period of each scaled coordinate that is an angle, or 0."""
        return true_periods(self.flow) / self.units

    def to_scaled(self, states: Floats) -> Floats:
        """Convert the filter's states to scaled ones."""
        return self.wrapped(states / self.units)

    def wrapped(self, states: Floats) -> Floats:
        """Return scaled states with each angle brought within half a turn of 0."""
        return np.asarray(states - self.periods * np.rint(states / np.where(self.periods, self.periods, np.inf)))

    @cached_property
    def field(self) -> Formula:
        """The scaled vector field, as a formula of the state and the input."""
        flow = self.flow
        unit = float(values_of(self.flow)[-1])
        units = self.units.tolist()

        def slopes(inputs: list[Any]) -> list[Any]:
            state = [x * one for x, one in zip(inputs, units, strict=False)]
            values = dict(flow.parameters)
            if self.control:
                values[self.control] = self.limit * inputs[-1] + values[self.control]
            rates = call(flow.field, *([unit * state[-1], *state[:-1]] if self.driven else state), *values.values())
            rates = [self.model.lapse * unit / one * slope for slope, one in zip(rates, units, strict=False)]
            return [*rates, *[self.model.lapse] * self.driven]

        return record("field", self.size + 1, slopes)

    @cached_property
    def signal_scale(self) -> tuple[float, float]:
        """The middle of the samples, and their standard deviation."""
        samples = self.free_rows[:, self.model.rows[0]] * self.model.gains[0] + self.model.offsets[0]
        return float(samples.mean()), float(samples.std())

    @cached_property
    def signal(self) -> Formula:
        """The measured signal as a formula of the scaled state, in standard deviations from its mean."""
        channel = self.fit.channels[0]
        middle, deviation = self.signal_scale
        formula = signal_of(self.flow, channel.signal).formula
        gain = channel.gain / deviation
        offset = (channel.offset - middle) / deviation
        return record("signal", self.size, lambda state: [gain * call(formula, *self._variables(state))[0] + offset])

    @cached_property
    def chart(self) -> Formula:
        """The formula that takes a scaled state on the section to its section point, in attractor widths."""
        flow = self.flow
        frame = self.partition.frame
        system = self.flow.system

        def point(state: list[Any]) -> list[Any]:
            variables = self._variables(state)
            if isinstance(flow, AutonomousFlow):
                coordinates = list(flow.plane.chart[:2] @ np.array(variables))
            else:
                assert isinstance(flow, DrivenFlow) and isinstance(system, Driven)
                chart: Any = system.to_section
                coordinates = list(np.array(flow.axes[:2]) @ np.array(call(chart, *variables) if chart else variables))
                if system.half_turn:
                    coordinates = [select(abs(state[-1]) > 0.5, -one, one) for one in coordinates]
                ranges = zip(coordinates, (system.wrap_x, system.wrap_y), strict=True)
                coordinates = [ends[0] + (one - ends[0]) % (ends[1] - ends[0]) if ends else one for one, ends in ranges]
            return [
                (one - low) * (1 / width) for one, low, width in zip(coordinates, frame.low, frame.width, strict=True)
            ]

        return record("chart", self.size, point)

    def _variables(self, state: list[Any]) -> list[Any]:
        """Return the equations' own variables at a scaled state, without a drive's time."""
        return [x * unit for x, unit in zip(state, self.units.tolist(), strict=True)][: self.size - self.driven]

    @cached_property
    def section(self) -> tuple[Floats, float]:
        """The section's unit normal and level. At a crossing, normal · state rises through the level."""
        if isinstance(self.flow, AutonomousFlow):
            normal = self.flow.plane.chart[-1] * self.units
            return normal / np.linalg.norm(normal), float(self.flow.plane.height / np.linalg.norm(normal))
        return np.eye(self.size)[-1], 0.0

    @cached_property
    def linearised_field(self) -> Formula:
        """The formula of the field, followed by its derivatives with respect to each variable and to the input."""
        return with_slopes(self.field, self.size + 1)

    def field_at(self, states: Floats) -> Floats:
        """Evaluate the field at scaled states (n, size), with no input, in the precision of the states."""
        return _evaluate_outputs(self.field, states)

    @cached_property
    def stiffness(self) -> float:
        """The 99th percentile, over the attractor, of the magnitude of the Jacobian's largest eigenvalue."""
        outputs = _evaluate_outputs(self.linearised_field, self.attractor_states)
        jacobians = np.nan_to_num(outputs[:, self.size : -self.size]).reshape(-1, self.size, self.size)
        return float(np.quantile(np.abs(np.linalg.eigvals(jacobians)).max(axis=1), 0.99))

    def stable_steps(self, samples: float) -> int:
        """Return the fewest steps over `samples` samples with which errors shrink where the flow contracts."""
        return max(1, int(np.ceil(samples * self.stiffness / _MAX_STEP_STIFFNESS)))

    def accurate_steps(self, samples: float, error: float) -> int:
        """Return the fewest stable steps whose error in a cycle is at most `error` of the attractor's spread."""
        model = self.model._replace(lapse=samples * self.model.lapse)
        some = self.attractor_states[:: 1 + len(self.attractor_states) // 600]
        return max(fewest_steps(model, some * self.units, error * samples / self.fit.cycle), self.stable_steps(samples))

    def functions(self) -> str:
        """Return the C functions of the field, the signal and the chart."""
        size = self.size
        state = [f"state[{i}]" for i in range(size)]
        inputs = [*state, "input"]
        head = "void {}(const float *state, float input, float *slope"
        slope = [f"slope[{i}] = {{}};" for i in range(size)]
        jacobian = [f"jacobian->of_state[{i}][{j}] = {{}};" for j in range(size) for i in range(size)]
        jacobian += [f"jacobian->of_input[{i}] = {{}};" for i in range(size)]
        signal = with_slopes(self.signal, size)
        chart = [f"point[{axis}] = {{}};" for axis in (0, 1)]
        chart += [f"slopes[{axis}][{j}] = {{}};" for j in range(size) for axis in (0, 1)]
        return "\n".join(
            [
                c_function("own_field", head + ")", self.field, inputs, slope),
                c_function(
                    "own_field_with_jacobian",
                    head + ", own_jacobian *jacobian)",
                    self.linearised_field,
                    inputs,
                    slope + jacobian,
                ),
                c_function(
                    "own_signal",
                    "float {}(const float *state, float *slopes)",
                    _reordered(signal, [*range(1, size + 1), 0]),
                    state,
                    [*(f"slopes[{j}] = {{}};" for j in range(size)), "return {};"],
                ),
                c_function(
                    "own_chart",
                    "void {}(const float *state, float *point, float slopes[2][OWN_SIZE])",
                    with_slopes(self.chart, size),
                    state,
                    chart,
                ),
            ]
        )


def with_slopes(formula: Formula, count: int) -> Formula:
    """Return a formula of the same outputs, followed by their derivatives by each of the first `count` inputs."""

    def outputs(inputs: list[Any]) -> list[Any]:
        found = [with_changes(formula, inputs, np.eye(len(inputs))[j].tolist()) for j in range(count)]
        return [*found[0][0], *(slope for _, slopes in found for slope in slopes)]

    return record(formula.name, len(formula.inputs), outputs)


def _reordered(formula: Formula, order: Sequence[int]) -> Formula:
    return Formula(formula.name, formula.inputs, (), formula.nodes, tuple(formula.outputs[k] for k in order))


def _evaluate_outputs(formula: Formula, states: Floats) -> Floats:
    """Evaluate a formula with no input, (n, outputs), rounding each operation to the precision of the `states`."""

    def rounded(*node: Any, detail: Any) -> Any:
        return np.asarray(evaluate(*node, detail=detail), states.dtype)

    with np.errstate(all="ignore"):
        outputs = formula.replay([*states.T, states.dtype.type(0)], rounded)
    return np.column_stack([np.broadcast_to(output, len(states)) for output in outputs])
