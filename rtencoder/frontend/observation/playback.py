"""What a fitted oscillator's channels would show along a run: samples like the recording's, with no noise."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.equations.machine_code import ROW
from rtencoder.frontend.observation.equations import fitted_model, states_at
from rtencoder.frontend.observation.kalman import Model
from rtencoder.jit import call_address, compiled
from rtencoder.partition.fit import Fit
from rtencoder.systems.flow import AutonomousFlow, Flow

_SAMPLES = 1 << 18  # made at a time, roughly: a budget


def played(flow: Flow, fit: Fit, chunks: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """Samples (n, channels) along chunks of section states, the first on the section; and each cycle's length."""
    model = fitted_model(flow, fit)._replace(lapse=fit.lapse, steps=math.ceil(fit.steps / fit.stride))
    clock, done, size = 0.0, 0, math.ceil(_SAMPLES / fit.cycle)
    for points in (chunk[first : first + size] for chunk in chunks for first in range(0, len(chunk), size)):
        lengths = durations_of(flow, points) / fit.lapse
        signals, clock = along(model, states_at(flow, points, done), lengths, clock, model.rows)
        done += len(points)
        yield signals * model.gains + model.offsets, lengths


def durations_of(flow: Flow, points: Floats) -> Floats:
    """Of the cycle from each point, in the stepper's unit of time."""
    return flow.trace(points, 1)[1] if isinstance(flow, AutonomousFlow) else np.ones(len(points))


@compiled
def along(model: Model, starts: Floats, lengths: Floats, clock: float, rows: Ints) -> tuple[Floats, float]:
    """Some `rows` of the stepper at each sample, with each cycle integrated from its own start.

    The `clock` is the first one's time, from the next sample. That for the cycle after the last is returned too.
    """
    out, lanes = np.empty((int(lengths.sum()) + 3, len(rows))), np.zeros((model.stepper.rows, ROW))
    shared, taken = np.zeros(1 + len(model.values)), 0
    for i in range(len(model.values)):
        shared[1 + i] = model.values[i]
    for cycle in range(len(starts)):
        for i in range(starts.shape[1]):
            lanes[i, 0] = starts[cycle, i]
        share = taken - clock
        clock += lengths[cycle]
        while taken < clock:
            shared[0] = share * model.lapse / model.steps
            call_address(model.stepper.step, (lanes, shared, 1, model.steps))
            call_address(model.stepper.read, (lanes, shared, 1, 1))
            for c in range(len(rows)):
                out[taken, c] = lanes[rows[c], 0]
            taken, share = taken + 1, 1.0
    return out[:taken], clock - taken
