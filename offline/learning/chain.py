"""The build for an oscillator of unknown equations: learn a vector field, build its partition, and validate that."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from offline.chain import build_flow, opened
from offline.fitting.calibration import calibrated, calibration_runs
from offline.fitting.chain import (
    draft_fit,
    free_parameters,
    possible_signal_rows,
    started_on_attractor,
    with_standard_errors,
)
from offline.fitting.grazing import with_unsafe_points_avoided
from offline.fitting.record import decimated_record, read_record
from offline.fitting.search import FitResult, best_fit, with_tuned_noises
from offline.fitting.trial import CandidateModel
from offline.fitting.verdict import (
    REFUSAL_MODEL_ERROR,
    WARNING_MODEL_ERROR,
    model_error,
    refuse_if_regular,
    refuse_if_states_repeat,
)
from offline.learning.analogues import why_unlearned
from offline.learning.attractors import chaotic_fields
from offline.learning.correction import describe_correction, learn_correction
from offline.learning.examination import validate_on_recording
from offline.learning.lessons import TrainingData, checked_inputs, training_data_of, with_inputs
from offline.learning.margins import with_unpredictable_points_avoided, with_unvisited_regions_flagged
from offline.learning.returns import forced_returns, simulated_free_record
from offline.learning.sizing import MOST_VARIABLES, learn_field
from offline.learning.training import NetworkFit
from offline.options import Options
from offline.progress import Progress
from offline.provenance import with_provenance
from offline.recordings.faults import WRAPS, without_held_stretches, wraps
from offline.recordings.signal import MIN_CYCLES, checked_samples
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.equations_file import why_not_data
from rtencoder.partition.model import Partition, Recorded, points_of
from rtencoder.systems.catalogue import SystemLike
from rtencoder.systems.flow import Flow
from rtencoder.systems.stepper import row_names

_BUILD_ATTEMPTS = 3  # A field may lie in a periodic window that is too narrow to have been detected.
# The least process noise for an oscillator that will be driven. A receiver does not know the inputs, so they act as
# noise.
_MIN_DRIVEN_PROCESS_NOISE = 0.006
_AMPLE_CYCLES = 4000  # A longer recording seldom helps, so none is advised.


class _RecordingMetadata(NamedTuple):
    """What the partition file says about the recording."""

    name: str
    columns: tuple[str, ...]
    rate: float


def build_learned(
    samples: ArrayLike,
    system: SystemLike | None = None,
    parameters: Mapping[str, float] | None = None,
    options: Options | None = None,
    *,
    inputs: ArrayLike | None = None,
    signals: Sequence[str] = (),
    fixed: Sequence[str] = (),
    joins: Sequence[int] = (),
    name: str = "a recording",
    columns: tuple[str, ...] | None = None,
    rate: float | None = None,
    progress: Progress | None = None,
    journal: Path | None = None,
) -> Partition:
    """Learn a vector field from a waveform (n,) or (n, channels), and return its partition.

    With a `system`, its equations are fitted first, and only a correction to them is learned. `inputs[n]` is the input
    that was applied in response to `samples[n]`. The other arguments are those of `build_fitted`.
    """
    progress = progress or Progress()
    array, columns = checked_samples(samples, columns, joins)
    if wrapping := [column for column, values in zip(columns, array.T, strict=True) if wraps(values)]:
        raise RtencoderError(f"nothing can be learned from {wrapping[0]}: {WRAPS}")
    table = array if inputs is None else np.column_stack([array, checked_inputs(inputs, len(array))])
    original_table = table
    arguments = {"set": dict(parameters or {}), "signals": list(signals), "fixed": list(fixed), "joins": list(joins)}
    with progress.stage("learning"):
        table, joins = without_held_stretches(table, joins, progress, len(columns))
        array = table[:, : len(columns)]
        kept_inputs = None if inputs is None else table[:, -1]
        data = training_data_of(array, kept_inputs, joins)
        uncorrected = None
        _refuse_if_short_or_regular(data, columns)
        if system is None:
            network_fit = learn_field(data, progress)
        else:
            flow = opened(system, parameters, progress)
            record = read_record(array, joins)
            if cause := why_not_data(flow.system):
                raise RtencoderError(f"a correction cannot be added to {flow.name}, since {cause}")
            rows = possible_signal_rows(flow, signals, len(columns))
            uncorrected = best_fit(flow, free_parameters(flow, fixed), record, rows, progress)
            candidate = uncorrected.unknowns.base
            record = decimated_record(array, joins, record.stride, noise_floor=0.0)
            network_fit = learn_correction(
                candidate, with_inputs(TrainingData(record, candidate.cycle, joins=joins), kept_inputs), progress
            )
        network_fit = _with_noises_tuned(network_fit)
        faults = _diagnose(network_fit)
    candidate, partition, flow = _build_on_first_candidate(network_fit, options, progress, journal)
    with progress.stage("observer"):
        source = _RecordingMetadata(name, columns, float(rate or 0))
        partition = _calibrate_and_validate(
            network_fit, candidate, partition, flow, source, uncorrected, faults, progress
        )
    return with_provenance(partition, options, original_table, learn=True, **arguments)


def _refuse_if_short_or_regular(data: TrainingData, columns: tuple[str, ...]) -> None:
    """Raise an error if the recording is too short, or if it has no input and is periodic or quasi-periodic."""
    if (cycles := len(data.record.samples) / data.cycle) < MIN_CYCLES:
        raise RtencoderError(f"the recording is too short: about {cycles:.0f} cycles, where {MIN_CYCLES} are needed")
    if data.inputs is None:
        refuse_if_regular(data.record, columns)


def _with_noises_tuned(network_fit: NetworkFit) -> NetworkFit:
    return replace(
        network_fit,
        candidate=with_tuned_noises(network_fit.candidate, network_fit.data.fitted, network_fit.data.record),
    )


def _diagnose(network_fit: NetworkFit) -> list[str]:
    """Return the fit's warnings. Raise an error if it cannot forecast a cycle, or if the recording is periodic."""
    forecasts, base = network_fit.forecasts, network_fit.structure.base
    subject = f"even with a correction, {base.name}" if base else f"the best field of up to {MOST_VARIABLES} variables"
    error_phrase = f"{subject} misses the next cycle by {forecasts.error:.0%} of the signal"
    if model_error(forecasts) > REFUSAL_MODEL_ERROR:
        cause = "Without SYSTEM, a whole field is learned" if base else why_unlearned(network_fit.data)
        raise RtencoderError(f"{error_phrase}. {cause}")
    if network_fit.data.inputs is None:
        refuse_if_states_repeat(network_fit.candidate, network_fit.data.record)
    return [error_phrase] * (model_error(forecasts) > WARNING_MODEL_ERROR)


def _build_on_first_candidate(
    network_fit: NetworkFit, options: Options | None, progress: Progress, journal: Path | None
) -> tuple[CandidateModel, Partition, Flow]:
    """Return the first chaotic candidate that has a partition, that partition, and the flow on its section."""
    structure = network_fit.structure
    failure = "it is periodic, or diverges"
    with progress.stage("learning"):
        candidates = islice(chaotic_fields(network_fit), _BUILD_ATTEMPTS)
    while True:
        with progress.stage("learning"):
            candidate = next(candidates, None)
        if candidate is None:
            if network_fit.data.inputs is not None:
                failure += ". With its input at rest, the oscillator may not be chaotic either"
            raise RtencoderError(
                "the learned field follows the recording from cycle to cycle, but has no attractor like the "
                f"recording's: {failure}. {_advice_on_length(network_fit)}".strip()
            )
        flow = structure.flow_with_constant_weights(structure.network_of(candidate.model), network_fit.data.input_unit)
        flow = started_on_attractor(flow, candidate)
        try:
            return candidate, *build_flow(flow, "user", options, None, progress, journal)
        except RtencoderError as error:
            failure = str(error)


def _advice_on_length(network_fit: NetworkFit) -> str:
    """A sentence that advises a longer recording, or "" if it is long enough.

    A weight's error falls as the square root of the number of cycles, so four times as many halve it.
    """
    cycles = len(network_fit.data.record.samples) / network_fit.candidate.cycle
    wanted = float(f"{np.clip(4 * cycles, 1000, 2 * _AMPLE_CYCLES):.1g}")
    return f"It has {cycles:.0f} cycles, and about {wanted:.0f} may mend that" * bool(cycles < _AMPLE_CYCLES)


def _calibrate_and_validate(
    network_fit: NetworkFit,
    candidate: CandidateModel,
    partition: Partition,
    flow: Flow,
    source: _RecordingMetadata,
    uncorrected: FitResult | None,
    faults: list[str],
    progress: Progress,
) -> Partition:
    """Calibrate the observer's margins, validate the partition on the recording, and attach the warnings.

    `uncorrected` is the fit of the user's equations, if only a correction to them was learned.
    """
    data = network_fit.data
    runs = calibration_runs(flow, partition)
    record = data.record
    free_running = data.inputs is None
    names = list(zip(source.columns, map(row_names(flow).__getitem__, candidate.model.rows), strict=True))
    fit = draft_fit(candidate, data.held_out, record, flow, runs, names)
    fit = with_standard_errors(fit, uncorrected, uncorrected.unknowns.base) if uncorrected else fit
    description = describe_correction(network_fit) if uncorrected else str(network_fit.network)
    fit = replace(fit, recording=source.name, rate=source.rate, learned=description)
    fit = replace(fit, delay=data.delay, shortest_delay=network_fit.shortest_delay(400))
    held_out_fraction = data.held_out[..., 0].size / len(record.samples)
    returns = None
    if not free_running:
        fit = replace(fit, process_noise=max(fit.process_noise, _MIN_DRIVEN_PROCESS_NOISE))
        returns = forced_returns(candidate, record, flow)
        record = simulated_free_record(record, flow, fit, runs[0])
    partition, returns = calibrated(replace(partition, fit=fit), flow, runs, record, held_out_fraction, faults, returns)
    report = validate_on_recording(partition, flow, returns, runs, free_running)
    progress.findings["on the recording"] = str(report)
    faults += report.faults
    assert partition.recorded
    warning = f"this learned partition may be wrong: {'; '.join(faults)}. {_advice_on_length(network_fit)}"
    warnings = (warning.strip(),) if faults else ()
    recorded = partition.recorded if free_running else Recorded(points_of(returns.states), np.zeros((0, 2)))
    partition = replace(partition, recorded=replace(recorded, warnings=warnings))
    partition = with_unvisited_regions_flagged(partition, returns)
    partition = with_unpredictable_points_avoided(partition, returns)
    return with_unsafe_points_avoided(partition, flow)
