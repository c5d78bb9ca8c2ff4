"""What the observer and the driver both need: the equations, and the constants of their Kalman filter."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.errors import RtencoderError
from rtencoder.drive.plant import exact_fit
from rtencoder.firmware.functions import operation_count
from rtencoder.firmware.scaled import ScaledSystem
from rtencoder.firmware.source import table
from rtencoder.partition.fit import Fit
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import Flow, MapFlow

_STARTS = 16  # initial states that the filter tries in turn, until it locks
# The signal counts as gone when the noise is this share of its standard deviation. With more, the filter could stay
# locked on noise; with less, it would let go of a noisy signal that it could follow.
_MAX_NOISE = 0.5
_STEP_ERROR = 0.5  # the integrator's error in a cycle, as a share of the process noise, which allows for it anyway
# A driver's interrupt may err by this share of the attractor's spread. With less, a learned field takes two steps a
# sample, which a small chip cannot afford. With more, the input grows.
_DRIVER_STEP_ERROR = 0.006
# Equations that were not fitted get the least values that a fit would have.
_EXACT_PROCESS_NOISE = 0.002
_EXACT_SIGMAS = 3.0
_INSTRUCTION_BYTES = 5  # for each operation of a formula, with its share of constants


class FilterCode(NamedTuple):
    """The generated part of the Kalman filter: its macros, the equations with their tables, and their costs."""

    constants: list[tuple[str, Any, str]]
    equations: str
    flash: int  # bytes
    step_operations: int  # in one step of the integrator
    operations: int  # for each sample, in all


def fit_of(partition: Partition, flow: Flow, signal: str | None, dt: float | None) -> Fit:
    """Return the partition's fit; or, for exact equations, the fit of this signal at this time step."""
    if isinstance(flow, MapFlow):
        raise RtencoderError(
            f"{flow.name} is a map, which has no samples; export it with neither --observer nor --driver"
        )
    if partition.fit and (signal or dt):
        raise RtencoderError("a fitted partition knows its signal and its time step; leave those out")
    if partition.fit:
        return partition.fit
    if not (signal and dt):
        raise RtencoderError("this partition was not fitted to a recording, so give --signal and --dt")
    return replace(exact_fit(partition, flow, signal, dt), process_noise=_EXACT_PROCESS_NOISE, sigmas=_EXACT_SIGMAS)


def filter_code(
    scaled: ScaledSystem, stride: int, process_noise: float, unlock_misfit: float, follows_recorder: bool
) -> FilterCode:
    """Generate the filter that takes the mean of each `stride` samples as one measurement.

    It loses lock at `unlock_misfit` times the usual misfit. If `follows_recorder`, it also estimates the recorder's
    gain and offset.
    """
    fit = scaled.fit
    model = scaled.model
    size = scaled.size
    middle, deviation = scaled.signal_scale
    normal, level = scaled.section
    cycle = fit.cycle / stride
    noise = (fit.channels[0].noise / deviation) ** 2 * fit.stride / stride
    steps = scaled.accurate_steps(stride, _DRIVER_STEP_ERROR if scaled.control else _STEP_ERROR * process_noise)
    constants: list[tuple[str, Any, str]] = [
        ("OWN_SIZE", size, "of the state"),
        ("OWN_DRIVEN", scaled.driven, "whether its last coordinate is a drive's time, in periods"),
        ("OWN_STRIDE", stride, "samples whose mean the filter takes as one"),
        ("OWN_STEPS", steps, "of the integrator, for each mean"),
        ("OWN_CYCLE", cycle, "means in a cycle, on average"),
        ("OWN_SECTION_LEVEL", level, ""),
        ("OWN_SIGNAL_MIDDLE", middle, "in the recording's units"),
        ("OWN_SIGNAL_SCALE", 1 / deviation, "1 over its standard deviation"),
        ("OWN_NOISE", noise, "the least variance of a scaled mean"),
        (
            "OWN_LOUDEST_NOISE",
            max(_MAX_NOISE**2 * fit.stride / stride, 4 * noise),
            "at which the signal counts as gone",
        ),
        ("OWN_PROCESS_NOISE", process_noise**2 / cycle, "its variance for a mean, as a share of the attractor's"),
        ("OWN_USUAL_MISFIT", fit.misfit, ""),
        ("OWN_LOST_MISFIT", unlock_misfit * fit.misfit, ""),
        ("OWN_FOLLOWS_RECORDER", follows_recorder, ""),
        ("OWN_STARTS", _STARTS, ""),
    ]
    units = np.where(model.positive, 1, scaled.units)
    tables = [
        table("float", "own_periods", scaled.periods),
        table("uint8_t", "own_is_positive", model.positive > 0),
        table(
            "uint8_t", "own_is_seen", [scaled.signal.depending_on([i])[scaled.signal.outputs[0]] for i in range(size)]
        ),
        table("float", "own_section_normal", normal),
        table("float", "own_centre", scaled.attractor_states.mean(axis=0)),
        table("float", "own_spread", model.spread / np.outer(units, units)),
        table("float", "own_starts", np.random.default_rng(0).choice(scaled.attractor_states, _STARTS)),
    ]
    text = "/* The equations. A positive coordinate's spread is that of its logarithm. */\n\n"
    text += "".join(one.text for one in tables) + "\n" + scaled.functions()
    field_operations = operation_count(scaled.field) + operation_count(scaled.linearised_field)
    estimated = size + 2 * follows_recorder
    step_operations = field_operations + 4 * size**2 + 12 * size
    mean_operations = (
        steps * (step_operations + size**2 * (3 * size + 2 * estimated)) + 3 * estimated**2 + 2 * size**2 + 60
    )
    flash = sum(one.size for one in tables) + 2 * _INSTRUCTION_BYTES * field_operations
    return FilterCode(constants, text, flash, step_operations, mean_operations // stride)
