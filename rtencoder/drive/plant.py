"""The oscillator as the driver knows it: its equations, its signal and its input."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.frontend.observation.equations import bare_model, fitted_model, positive_in, states_at, with_spread
from rtencoder.frontend.observation.kalman import Model, run_free, states_of
from rtencoder.partition.fit import Channel, Fit
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import AutonomousFlow, Flow, period_of
from rtencoder.systems.stepper import signal_rows, true_periods

# Tuned on the oscillators of docs/driving.md.
_PROCESS_NOISE = 0.008  # the least in a cycle. It is above a fit's, so that a drift is followed until it is learned
_NOISE = 0.003  # of an exact signal's standard deviation: where the filter starts from. It measures any more
_FEWEST = 8  # samples a cycle
_LONGEST_DELAY = 4  # cycles
_PHASE = 0.15  # periods: what stands for the spread of a drive's phase


@dataclass(frozen=True, eq=False)
class Plant:
    """The `model` takes single samples. An input moves parameter number `control` by `gain` times what is asked."""

    flow: Flow
    model: Model
    cycle: float  # in samples
    stride: int  # samples over which the signal hardly changes
    control: int
    learned: bool = False  # whether its equations were
    gain: float = 1.0
    gain_error: float = 1.0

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

    def own_model(self) -> Model:
        """One whose values a kernel may change."""
        return self.model._replace(values=self.model.values.copy())


def open_plant(flow: Flow, fit: Fit, control: str) -> Plant:
    """As it was fitted."""
    if control not in flow.parameters:
        raise RtencoderError(
            f"{flow.name} has no parameter {control!r} to drive; it has: {', '.join(flow.parameters) or 'none'}"
        )
    channels = tuple(replace(channel, noise=channel.noise * math.sqrt(fit.stride)) for channel in fit.channels)
    single = replace(fit, channels=channels, stride=1, steps=math.ceil(fit.steps / fit.stride))
    least = _PROCESS_NOISE if fit.delay is None else 0.0  # A record with an input has had its own allowance.
    model = fitted_model(flow, replace(single, process_noise=max(fit.process_noise, least)), [control])
    return Plant(flow, model, fit.cycle, fit.stride, list(flow.parameters).index(control), bool(fit.learned))


def loop_delay(fit: Fit, given: int | None) -> int:
    """The one that a user has `given`, or else the one that was learned, or else 1.

    A given one that the recording's loop may have had stands for the learned one, with which the input's effect goes.
    """
    delay = next(one for one in (given, fit.delay, 1) if one is not None)
    if not isinstance(delay, int | np.integer) or not 0 <= delay <= _LONGEST_DELAY * fit.cycle:
        raise RtencoderError(f"the delay must be from 0 to {_LONGEST_DELAY * fit.cycle:.0f} samples, not {delay!r}")
    return fit.delay if fit.delay and (fit.shortest_delay or 0) <= delay <= fit.delay else int(delay)


def exact_fit(partition: Partition, flow: Flow, signal: str, dt: float) -> Fit:
    """What a fit would find if the equations were exact, and one of their signals were sampled at steps of `dt`."""
    rows, points = signal_rows(flow), partition.orbits.states
    if signal not in rows:
        raise RtencoderError(f"{flow.name} has no signal {signal!r} to measure; it has: {', '.join(rows)}")
    points = points[:: 1 + len(points) // 256]
    if isinstance(flow, AutonomousFlow):
        lapse, steps, lengths = dt, dt / flow.dt, flow.trace(points, 1)[1] / dt
    else:
        assert isinstance(flow.system, Driven)
        lapse = dt / period_of(flow.system, flow.parameters)
        steps, lengths = lapse * flow.system.steps * flow.refinement, np.array([1 / lapse])
    cycle = float(lengths.mean())
    if not _FEWEST <= cycle <= 1e5:
        raise RtencoderError(
            f"a step of {dt:g} gives {cycle:.3g} samples a cycle, where {_FEWEST} to 100000 are needed"
        )
    stride = max(1, int(cycle // 64))
    model = bare_model(flow, lapse * stride, math.ceil(steps * stride))
    run = run_free(model, states_at(flow, points), round(2 * cycle / stride)).reshape(-1, model.stepper.rows)
    states = states_of(model, run)
    model = with_spread(model._replace(positive=positive_in(model, states)), states, _PHASE)
    return Fit(
        recording="",
        channels=(Channel(signal, signal, 1.0, 0.0, float(_NOISE * run[:, rows[signal]].std())),),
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
