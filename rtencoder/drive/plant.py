"""The driver's model of the oscillator: its equations, its measured signal and its input."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.frontend.observation.equations import (
    bare_model,
    fitted_model,
    positive_coordinates,
    states_at,
    with_spread,
)
from rtencoder.frontend.observation.kalman import Model, run_free, states_of
from rtencoder.partition.fit import Channel, Fit
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import AutonomousFlow, Flow, period_of
from rtencoder.systems.stepper import signal_rows, true_periods

# The least process noise in a cycle, as a share of the attractor's spread. It is above a fit's, so that the filter
# tracks a drift until that has been estimated. With more, more measurement noise would reach the input.
_MIN_PROCESS_NOISE = 0.008
# The filter's first guess at the noise of an exact signal, as a share of the signal's standard deviation. The filter
# measures any noise above this.
_INITIAL_NOISE = 0.003
_MIN_SAMPLES_PER_CYCLE = 8
_MAX_DELAY_CYCLES = 4
_PHASE_SPREAD = 0.15  # in periods; it stands in for the standard deviation of a drive's phase


@dataclass(frozen=True, eq=False)
class Plant:
    """The controlled oscillator. Its `model` advances by one sample at a step.

    An input u moves the parameter with index `control` by `gain` × u.
    """

    flow: Flow
    model: Model
    cycle: float  # the mean length of a cycle, in samples
    stride: int  # samples over which the signal hardly changes
    control: int
    learned: bool = False  # whether its equations were learned from a recording
    gain: float = 1.0
    gain_error: float = 1.0  # the standard error of `gain`

    @cached_property
    def wraps(self) -> Floats:
        """Each coordinate's period, after which the state is the same; or 0."""
        return true_periods(self.flow)

    @cached_property
    def metric(self) -> Floats:
        """The weight of each coordinate's squared deviation. A drive's phase cannot deviate: it is the run's clock."""
        metric = 1 / np.diagonal(self.model.spread)
        metric[-1] *= 1e6 if isinstance(self.flow.system, Driven) else 1
        return metric

    def model_copy(self) -> Model:
        """Return a copy of the model whose parameter values a kernel may overwrite."""
        return self.model._replace(values=self.model.values.copy())


def open_plant(flow: Flow, fit: Fit, control: str) -> Plant:
    """Return the plant as it was fitted, with the parameter named `control` as its input."""
    if control not in flow.parameters:
        raise RtencoderError(
            f"{flow.name} has no parameter {control!r} to drive; it has: {', '.join(flow.parameters) or 'none'}"
        )
    channels = tuple(replace(channel, noise=channel.noise * math.sqrt(fit.stride)) for channel in fit.channels)
    unstrided_fit = replace(fit, channels=channels, stride=1, steps=math.ceil(fit.steps / fit.stride))
    min_noise = _MIN_PROCESS_NOISE if fit.delay is None else 0.0  # A fit with an input allows for this already.
    model = fitted_model(flow, replace(unstrided_fit, process_noise=max(fit.process_noise, min_noise)), [control])
    return Plant(flow, model, fit.cycle, fit.stride, list(flow.parameters).index(control), bool(fit.learned))


def loop_delay(fit: Fit, given: int | None) -> int:
    """Return the loop's delay in samples: the `given` one, or else the learned one, or else 1.

    A given delay within the range that the recording's loop may have had is replaced by the learned one, since the
    input's effect was estimated with that.
    """
    delay = next(one for one in (given, fit.delay, 1) if one is not None)
    if not isinstance(delay, int | np.integer) or not 0 <= delay <= _MAX_DELAY_CYCLES * fit.cycle:
        raise RtencoderError(f"the delay must be from 0 to {_MAX_DELAY_CYCLES * fit.cycle:.0f} samples, not {delay!r}")
    return fit.delay if fit.delay and (fit.shortest_delay or 0) <= delay <= fit.delay else int(delay)


def exact_fit(partition: Partition, flow: Flow, signal: str, dt: float) -> Fit:
    """Return the `Fit` of exact equations, one of whose signals is sampled at time steps of `dt`."""
    rows = signal_rows(flow)
    points = partition.orbits.states
    if signal not in rows:
        raise RtencoderError(f"{flow.name} has no signal {signal!r} to measure; it has: {', '.join(rows)}")
    points = points[:: 1 + len(points) // 256]
    if isinstance(flow, AutonomousFlow):
        lapse = dt
        steps = dt / flow.dt
        lengths = flow.trace(points, 1)[1] / dt
    else:
        assert isinstance(flow.system, Driven)
        lapse = dt / period_of(flow.system, flow.parameters)
        steps = lapse * flow.system.steps * flow.refinement
        lengths = np.array([1 / lapse])
    cycle = float(lengths.mean())
    if not _MIN_SAMPLES_PER_CYCLE <= cycle <= 1e5:
        raise RtencoderError(
            f"a step of {dt:g} gives {cycle:.3g} samples a cycle, where {_MIN_SAMPLES_PER_CYCLE} to 100000 are needed"
        )
    stride = max(1, int(cycle // 64))
    model = bare_model(flow, lapse * stride, math.ceil(steps * stride))
    run = run_free(model, states_at(flow, points), round(2 * cycle / stride)).reshape(-1, model.stepper.rows)
    states = states_of(model, run)
    model = with_spread(model._replace(positive=positive_coordinates(model, states)), states, _PHASE_SPREAD)
    return Fit(
        recording="",
        channels=(Channel(signal, signal, 1.0, 0.0, float(_INITIAL_NOISE * run[:, rows[signal]].std())),),
        rate=0.0,
        lapse=lapse,
        cycle=cycle,
        longest=float(lengths.max()),
        stride=stride,
        steps=model.steps,
        process_noise=0.0,
        centre=tuple(model.centre),
        spread=tuple(model.spread.ravel()),
        positive=tuple(model.positive > 0),
        misfit=1.0,
        sigmas=0.0,
        border_error=0.0,
        errors={},
        unfixed=(),
        innovations=0.0,
        forecast=0.0,
    )
