"""The build for a real oscillator: fit its equations to a recording, validate the fit, and build their partition."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from offline.chain import build_flow, kind_of, opened
from offline.fitting.bench import possible_extensions
from offline.fitting.calibration import calibrated, calibration_runs
from offline.fitting.covering import chaotic_candidates
from offline.fitting.descent import constraining_prior
from offline.fitting.grazing import with_unsafe_points_avoided
from offline.fitting.judging import ForecastErrors
from offline.fitting.lifting import with_filter_states, without_filters
from offline.fitting.record import Record, read_record
from offline.fitting.search import FitResult, best_fit, refit_with_extension
from offline.fitting.trial import CandidateModel, as_rows, with_wide_phase_deviation
from offline.fitting.verdict import diagnose_fit
from offline.options import Options
from offline.progress import Progress
from offline.provenance import with_provenance
from offline.recordings.faults import WRAPS, without_held_stretches, wraps
from offline.recordings.signal import checked_samples
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.frontend.observation.kalman import run_free
from rtencoder.partition.equations_file import why_not_data
from rtencoder.partition.fit import Channel, Fit
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike, started_at
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow
from rtencoder.systems.periodicity import keeping_the_period
from rtencoder.systems.signals import signal_names, signal_of
from rtencoder.systems.stepper import coordinate_rows, row_names, signal_rows

_BUILD_ATTEMPTS = 4  # A candidate may lie in a periodic window that is too narrow to have been detected.
# If a partition flags more than this fraction of exact points, another is tried, since noise will add to the flags.
# With a lower fraction the build takes longer; with a higher one the observer flags more.
_MAX_FLAGGED_FRACTION = 0.03
# Extensions are tried if the forecast error that noise does not explain exceeds this fraction of the signal. With less,
# time is spent on fits that are already good; with more, a recorder's filter goes unmodelled.
_MIN_EXCESS_TO_EXTEND = 0.02
# An extension must reduce the forecast error to this fraction. With a larger one, extensions would be added to the
# wrong equations too; with a smaller one, a real offset or filter would be rejected.
_EXTENSION_ERROR_RATIO = 0.6
# A value is reported as not fixed by the recording if a prior ten times as wide multiplies its standard error by this.
_PRIOR_DEPENDENCE_RATIO = 2.0


def build_fitted(
    system: SystemLike,
    samples: ArrayLike,
    parameters: Mapping[str, float] | None = None,
    options: Options | None = None,
    *,
    signals: Sequence[str] = (),
    fixed: Sequence[str] = (),
    joins: Sequence[int] = (),
    name: str = "a recording",
    columns: tuple[str, ...] | None = None,
    rate: float | None = None,
    progress: Progress | None = None,
    journal: Path | None = None,
) -> Partition:
    """Fit a system's equations to a waveform (n,) or (n, channels), and return their partition.

    `parameters` are starting values. Those that are named in `fixed`, and those that are 0, are not fitted. `signals`
    say what the channels show, where that is known. A separate run begins at each of the sample indices `joins`.
    """
    progress = progress or Progress()
    array, columns = checked_samples(samples, columns, joins)
    arguments = {"set": dict(parameters or {}), "signals": list(signals), "fixed": list(fixed), "joins": list(joins)}
    if wrapping := [column for column, values in zip(columns, array.T, strict=True) if wraps(values)]:
        raise RtencoderError(f"{wrapping[0]} cannot be fitted: {WRAPS}")
    with progress.stage("fit"):
        flow = opened(system, parameters, progress)
        rows = possible_signal_rows(flow, signals, len(columns))
        free = free_parameters(flow, fixed)
        record = read_record(*without_held_stretches(array, joins, progress))
        best = unextended = best_fit(flow, free, record, rows, progress)
        if not why_not_data(flow.system):  # Otherwise the file could not store the extended equations.
            best = _with_extensions(unextended, record, progress)
        faults = diagnose_fit(best, record, columns, bool(signals) and best is unextended, progress)
        signals = signals if best.unknowns.given.size == flow.size else ()
    candidate, partition, flow = _build_on_first_candidate(best, flow, kind_of(system), options, progress, journal)
    with progress.stage("observer"):
        runs = calibration_runs(flow, partition)
        names = [*signals, *map(row_names(flow).__getitem__, candidate.model.rows[len(signals) :])]
        fit = draft_fit(candidate, best.held_out, record, flow, runs, list(zip(columns, names, strict=True)))
        fit = replace(with_standard_errors(fit, best, candidate), recording=name, rate=float(rate or 0))
        held_out_fraction = best.held_out[..., 0].size / len(record.samples)
        partition, _ = calibrated(replace(partition, fit=fit), flow, runs, record, held_out_fraction, faults)
        partition = with_unsafe_points_avoided(partition, flow)
    return with_provenance(partition, options, array, **arguments)


def _with_extensions(best: FitResult, record: Record, progress: Progress) -> FitResult:
    """Add offsets or a recorder's filter to the equations, one at a time, if that greatly improves the forecasts.

    The search ends when noise explains the forecast error on the held-out cycles.
    """
    while (current := ForecastErrors(best.unknowns.base, best.held_out)).excess_error > _MIN_EXCESS_TO_EXTEND:
        tried = []
        for make in possible_extensions(best.unknowns.given, best.unknowns.base, best.fitted):
            # An extension whose fit diverges is skipped.
            with suppress(RtencoderError, ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                extension = make()
                extended = refit_with_extension(best, extension, record)
                forecasts = ForecastErrors(extended.unknowns.base, extended.held_out)
                tried.append((forecasts, extension.name, extended))
                explained = forecasts.excess_error < _MIN_EXCESS_TO_EXTEND
                if explained and forecasts.error < _EXTENSION_ERROR_RATIO * current.error:
                    break
        if not (better := [one for one in tried if one[0].error < _EXTENSION_ERROR_RATIO * current.error]):
            break
        forecasts, name, best = min(better, key=lambda one: one[0].error)
        progress.notes.append(
            f"the fit has added {name} to the equations, which takes its miss of the next cycle from "
            f"{current.error:.1%} to {forecasts.error:.1%}"
        )
    return best


def free_parameters(flow: Flow, fixed: Sequence[str]) -> list[str]:
    """The names of the parameters that the fit may change."""
    if unknown := set(fixed) - set(flow.parameters):
        raise RtencoderError(
            f"{flow.name} has no parameter {min(unknown)!r} to fix; it has: {', '.join(flow.parameters) or 'none'}"
        )
    return keeping_the_period(flow, [key for key, value in flow.parameters.items() if value and key not in fixed])


def possible_signal_rows(flow: Flow, signals: Sequence[str], channels: int) -> list[list[int]]:
    """For each channel, the signals that it may show, as rows of the integrator's output."""
    rows = signal_rows(flow)
    for name in set(signals) & set(signal_names(flow)):
        signal_of(flow, name)  # This raises an error if the signal cannot be compiled.
    if unknown := [signal for signal in signals if signal not in rows]:
        angle = isinstance(flow.system, Driven) and unknown[0] in flow.system.labels
        cause = "is an angle, which jumps where it wraps" if angle else f"is no signal of {flow.name}"
        raise RtencoderError(f"{unknown[0]!r} {cause}; it can be fitted to: {', '.join(rows)}")
    if len(signals) > channels:
        raise RtencoderError(f"{len(signals)} signals are named for {channels} column(s); give one for each --column")
    return [[rows[signal]] for signal in signals] + [sorted(set(rows.values()))] * (channels - len(signals))


def _build_on_first_candidate(
    best: FitResult, given: Flow, kind: str, options: Options | None, progress: Progress, journal: Path | None
) -> tuple[CandidateModel, Partition, Flow]:
    """Return the first chaotic candidate that has a partition, that partition, and the flow on its section."""
    candidates = islice(chaotic_candidates(best, constraining_prior(best.unknowns, best.fisher)), _BUILD_ATTEMPTS)
    failure = "it is periodic, or diverges"
    while True:
        with progress.stage("fit"):
            candidate = next(candidates, None)
        if candidate is None:
            raise RtencoderError(
                "the equations follow the recording from cycle to cycle, but their own attractor is not the "
                f"recording's, at any values that fit: {failure}"
            )
        try:
            with_filters = started_on_attractor(candidate.flow, candidate)
            oscillator = without_filters(with_filters, given)
            built = build_flow(oscillator, kind, options, None, progress, journal, _MAX_FLAGGED_FRACTION)
        except RtencoderError as error:
            failure = str(error)
        else:
            return candidate, *with_filter_states(*built, with_filters)


def started_on_attractor(flow: Flow, candidate: CandidateModel) -> Flow:
    """The flow, started at a filtered state of the recording, since the given start may lead to another attractor."""
    state = candidate.reference_runs[0][-1, -1]
    if not isinstance(flow, DrivenFlow):
        return started_at(flow, state)
    model = candidate.model._replace(lapse=float(-state[-1] % 2), steps=2 * flow.system.steps)
    return started_at(flow, run_free(model, state[None], 1)[0, 0, coordinate_rows(flow)])


def with_standard_errors(fit: Fit, best: FitResult, candidate: CandidateModel) -> Fit:
    """Add the standard errors of the candidate's parameters, which include their distance from the best fit."""
    unknowns, values = best.unknowns, candidate.flow.parameters
    variances = np.diagonal(np.linalg.inv(best.fisher + unknowns.prior_weight**2))
    wide_prior_variances = np.diagonal(np.linalg.inv(best.fisher + (unknowns.prior_weight / 10) ** 2))
    depends_on_prior = wide_prior_variances > _PRIOR_DEPENDENCE_RATIO**2 * variances
    errors = np.sqrt(variances + (unknowns.vector_of(candidate) - unknowns.base_vector) ** 2)
    given = unknowns.given.parameters
    return replace(
        fit,
        errors={key: float(errors[k] * (abs(values[key]) if given[key] else 1)) for k, key in enumerate(unknowns.free)},
        unfixed=tuple(key for k, key in enumerate(unknowns.free) if depends_on_prior[k]),
    )


def draft_fit(
    candidate: CandidateModel,
    held_out: Floats,
    record: Record,
    flow: Flow,
    runs: Floats,
    names: Sequence[tuple[str, str]],
) -> Fit:
    """The description of the fit for the partition file, without the fields that calibrating the observer fills in.

    `names` holds each channel's column and signal.
    """
    model, forecasts = candidate.model, ForecastErrors(candidate, held_out)
    scales = np.column_stack([model.gains, model.offsets, np.sqrt(model.variances)]).tolist()
    lapse = model.lapse / record.stride
    cycle = longest = 1.0  # A driven flow returns to its section after one period.
    if isinstance(flow, AutonomousFlow):
        durations = flow.trace(as_rows(runs), 1)[1]
        cycle, longest = float(durations.mean()), float(durations.max())
    else:
        model = with_wide_phase_deviation(model)
    return Fit(
        recording="",
        channels=tuple(Channel(*pair, *values) for pair, values in zip(names, scales, strict=True)),
        rate=0.0,
        lapse=lapse,
        cycle=cycle / lapse,
        longest=max(cycle, longest) / lapse,
        stride=record.stride,
        steps=model.steps,
        process_noise=float(np.sqrt(model.process_noise * cycle / model.lapse)),
        centre=tuple(model.centre.tolist()),
        spread=tuple(model.spread.ravel().tolist()),
        positive=tuple(map(bool, model.positive)),
        misfit=1.0,
        sigmas=0.0,
        border_error=0.0,
        errors={},
        unfixed=(),
        innovations=forecasts.innovations,
        forecast=forecasts.error,
    )
