"""Simulated recordings: the noiseless samples that a fitted oscillator's channels would show along a run."""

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

_BLOCK_SAMPLES = 1 << 18  # roughly this many are made at a time


def simulate_recording(flow: Flow, fit: Fit, chunks: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """Yield the samples (n, channels) along chunks of section states, and each cycle's length in samples.

    The first sample lies on the section.
    """
    model = fitted_model(flow, fit)._replace(lapse=fit.lapse, steps=math.ceil(fit.steps / fit.stride))
    clock, done, size = 0.0, 0, math.ceil(_BLOCK_SAMPLES / fit.cycle)
    for points in (chunk[first : first + size] for chunk in chunks for first in range(0, len(chunk), size)):
        lengths = durations_of(flow, points) / fit.lapse
        signals, clock = sample_along_run(model, states_at(flow, points, done), lengths, clock, model.rows)
        done += len(points)
        yield signals * model.gains + model.offsets, lengths


def durations_of(flow: Flow, points: Floats) -> Floats:
    """Return the duration of the cycle that starts at each point, in the stepper's unit of time."""
    return flow.trace(points, 1)[1] if isinstance(flow, AutonomousFlow) else np.ones(len(points))


@compiled
def sample_along_run(model: Model, starts: Floats, lengths: Floats, clock: float, rows: Ints) -> tuple[Floats, float]:
    """Sample the given `rows` of the stepper along a run, in which each cycle is integrated from its own start.

    `lengths` are the cycles' lengths in samples. `clock` is the time at which the first cycle starts, relative to the
    next sample. Returns the samples (n, rows), and the `clock` for the cycle after the last.
    """
    out, lanes = np.empty((int(lengths.sum()) + 3, len(rows))), np.zeros((model.stepper.rows, ROW))
    step_and_parameters, taken = np.zeros(1 + len(model.values)), 0
    for i in range(len(model.values)):
        step_and_parameters[1 + i] = model.values[i]
    for cycle in range(len(starts)):
        for i in range(starts.shape[1]):
            lanes[i, 0] = starts[cycle, i]
        fraction = taken - clock
        clock += lengths[cycle]
        while taken < clock:
            step_and_parameters[0] = fraction * model.lapse / model.steps
            call_address(model.stepper.step, (lanes, step_and_parameters, 1, model.steps))
            call_address(model.stepper.read, (lanes, step_and_parameters, 1, 1))
            for c in range(len(rows)):
                out[taken, c] = lanes[rows[c], 0]
            taken, fraction = taken + 1, 1.0
    return out[:taken], clock - taken
