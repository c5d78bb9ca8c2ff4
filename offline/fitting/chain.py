"""The chain for a real oscillator: fit its equations to a recording, judge the fit, and build on them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from offline.chain import build_flow, kind_of, opened
from offline.fitting.bench import additions
from offline.fitting.calibration import calibrated, trial_runs
from offline.fitting.covering import covering
from offline.fitting.descent import pinning
from offline.fitting.grazing import with_grazing
from offline.fitting.judging import Forecasts
from offline.fitting.lifting import lifted, without_filters
from offline.fitting.record import Record, read_record
from offline.fitting.search import Best, best_fit, refitted
from offline.fitting.trial import Trial, rows_of, with_loose_phase
from offline.fitting.verdict import faults_of
from offline.options import Options
from offline.progress import Progress
from offline.provenance import with_provenance
from offline.recordings.faults import WRAPS, without_held, wraps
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

# Tuned on the records of docs/fitting.md.
_ATTEMPTS = 4  # sets of values on which a build is tried. One may lie in a periodic window too narrow to have shown
_FLAGGED = 0.03  # of exact points, beyond which another partition is worth its time. Noise will add to the flags
# A forecast's error beyond the noise's, from which additions are tried; and the share of it that one must leave at
# most. With a larger share, the wrong equations would gain by them too.
_ROOM, _BETTER = 0.02, 0.6
_UNFIXED = 2.0  # a value leans on its start if a tolerance ten times as wide makes its error this many times larger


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
    """The partition of a system's equations, fitted to a waveform (n,) or (n, channels).

    `parameters` are starting values, of which the `fixed` ones, and those that are 0, stay. `signals` say what the
    channels show, where that is known. A separate run begins at each of the samples `joins`.
    """
    progress = progress or Progress()
    array, columns = checked_samples(samples, columns, joins)
    asked = {"set": dict(parameters or {}), "signals": list(signals), "fixed": list(fixed), "joins": list(joins)}
    if wrapping := [column for column, values in zip(columns, array.T, strict=True) if wraps(values)]:
        raise RtencoderError(f"{wrapping[0]} cannot be fitted: {WRAPS}")
    with progress.stage("fit"):
        flow = opened(system, parameters, progress)
        rows, free = possible_rows(flow, signals, len(columns)), free_parameters(flow, fixed)
        record = read_record(*without_held(array, joins, progress))
        best = plain = best_fit(flow, free, record, rows, progress)
        if not why_not_data(flow.system):  # or the file could not carry what is added
            best = _with_bench(plain, record, progress)
        faults = faults_of(best, record, columns, bool(signals) and best is plain, progress)
        signals = signals if best.unknowns.given.size == flow.size else ()
    trial, partition, flow = _built(best, flow, kind_of(system), options, progress, journal)
    with progress.stage("observer"):
        runs = trial_runs(flow, partition)
        names = [*signals, *map(row_names(flow).__getitem__, trial.model.rows[len(signals) :])]
        fit = draft_fit(trial, best.held_out, record, flow, runs, list(zip(columns, names, strict=True)))
        fit = replace(with_errors(fit, best, trial), recording=name, rate=float(rate or 0))
        held_out = best.held_out[..., 0].size / len(record.samples)
        partition = with_grazing(calibrated(replace(partition, fit=fit), flow, runs, record, held_out, faults)[0], flow)
    return with_provenance(partition, options, array, **asked)


def _with_bench(best: Best, record: Record, progress: Progress) -> Best:
    """With each addition that foretells the held-out cycles far better, for as long as noise leaves room for one."""
    while (now := Forecasts(best.unknowns.base, best.held_out)).excess > _ROOM:
        tried = []
        for make in additions(best.unknowns.given, best.unknowns.base, best.fitted):
            with suppress(RtencoderError, ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):  # it diverged
                other = refitted(best, addition := make(), record)
                tried.append((Forecasts(other.unknowns.base, other.held_out), addition.name, other))
                if tried[-1][0].excess < _ROOM and tried[-1][0].error < _BETTER * now.error:
                    break
        if not (better := [one for one in tried if one[0].error < _BETTER * now.error]):
            break
        forecasts, name, best = min(better, key=lambda one: one[0].error)
        progress.notes.append(
            f"the fit has added {name} to the equations, which takes its miss of the next cycle from {now.error:.1%} "
            f"to {forecasts.error:.1%}"
        )
    return best


def free_parameters(flow: Flow, fixed: Sequence[str]) -> list[str]:
    """Those that a fit may move."""
    if unknown := set(fixed) - set(flow.parameters):
        raise RtencoderError(
            f"{flow.name} has no parameter {min(unknown)!r} to fix; it has: {', '.join(flow.parameters) or 'none'}"
        )
    return keeping_the_period(flow, [key for key, value in flow.parameters.items() if value and key not in fixed])


def possible_rows(flow: Flow, signals: Sequence[str], channels: int) -> list[list[int]]:
    """What each channel may show."""
    rows = signal_rows(flow)
    for name in set(signals) & set(signal_names(flow)):
        signal_of(flow, name)  # which says so, if it cannot be compiled
    if unknown := [signal for signal in signals if signal not in rows]:
        angle = isinstance(flow.system, Driven) and unknown[0] in flow.system.labels
        cause = "is an angle, which jumps where it wraps" if angle else f"is no signal of {flow.name}"
        raise RtencoderError(f"{unknown[0]!r} {cause}; it can be fitted to: {', '.join(rows)}")
    if len(signals) > channels:
        raise RtencoderError(f"{len(signals)} signals are named for {channels} column(s); give one for each --column")
    return [[rows[signal]] for signal in signals] + [sorted(set(rows.values()))] * (channels - len(signals))


def _built(
    best: Best, given: Flow, kind: str, options: Options | None, progress: Progress, journal: Path | None
) -> tuple[Trial, Partition, Flow]:
    """The first values that cover the record and have a partition; that partition; and the flow on its section."""
    trials = islice(covering(best, pinning(best.unknowns, best.fisher)), _ATTEMPTS)
    failure = "it is periodic, or diverges"
    while True:
        with progress.stage("fit"):
            trial = next(trials, None)
        if trial is None:
            raise RtencoderError(
                "the equations follow the recording from cycle to cycle, but their own attractor is not the "
                f"recording's, at any values that fit: {failure}"
            )
        try:
            whole = on_attractor(trial.flow, trial)
            built = build_flow(without_filters(whole, given), kind, options, None, progress, journal, _FLAGGED)
        except RtencoderError as error:
            failure = str(error)
        else:
            return trial, *lifted(*built, whole)


def on_attractor(flow: Flow, trial: Trial) -> Flow:
    """The flow, with a start among the trial's states of the record, since the given one may lead elsewhere."""
    state = trial.known[0][-1, -1]
    if not isinstance(flow, DrivenFlow):
        return started_at(flow, state)
    model = trial.model._replace(lapse=float(-state[-1] % 2), steps=2 * flow.system.steps)
    return started_at(flow, run_free(model, state[None], 1)[0, 0, coordinate_rows(flow)])


def with_errors(fit: Fit, best: Best, trial: Trial) -> Fit:
    """With the standard errors of the `trial`'s values. Their distance from the best fit's counts too."""
    unknowns, values = best.unknowns, trial.flow.parameters
    variances, alone = (np.diagonal(np.linalg.inv(best.fisher + (unknowns.pull / wider) ** 2)) for wider in (1, 10))
    errors, given = np.sqrt(variances + (unknowns.place_of(trial) - unknowns.start) ** 2), unknowns.given.parameters
    return replace(
        fit,
        errors={key: float(errors[k] * (abs(values[key]) if given[key] else 1)) for k, key in enumerate(unknowns.free)},
        unfixed=tuple(key for k, key in enumerate(unknowns.free) if alone[k] > _UNFIXED**2 * variances[k]),
    )


def draft_fit(
    trial: Trial, held_out: Floats, record: Record, flow: Flow, runs: Floats, names: Sequence[tuple[str, str]]
) -> Fit:
    """With nothing yet that needs the observer. `names` are each channel's column and signal."""
    model, forecasts = trial.model, Forecasts(trial, held_out)
    scales = np.column_stack([model.gains, model.offsets, np.sqrt(model.variances)]).tolist()
    lapse, cycle, longest = model.lapse / record.stride, 1.0, 1.0
    if isinstance(flow, AutonomousFlow):
        durations = flow.trace(rows_of(runs), 1)[1]
        cycle, longest = float(durations.mean()), float(durations.max())
    else:
        model = with_loose_phase(model)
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
