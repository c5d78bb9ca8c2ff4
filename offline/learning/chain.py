"""The chain for an oscillator of unknown equations: learn a field, build on it, and test that against the record."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from offline.chain import build_flow, opened
from offline.fitting.calibration import calibrated, trial_runs
from offline.fitting.chain import draft_fit, free_parameters, on_attractor, possible_rows, with_errors
from offline.fitting.covering import covering, gaps
from offline.fitting.descent import weighed
from offline.fitting.grazing import with_grazing
from offline.fitting.record import read_record, thinned_record
from offline.fitting.search import Best, best_fit, some_of, with_best_noises
from offline.fitting.trial import Trial
from offline.fitting.verdict import ROUGH, WRONG, blame, refuse_if_regular, refuse_if_states_repeat
from offline.learning.correction import corrected, size_in_words
from offline.learning.examination import examined
from offline.learning.lessons import Lessons, checked_inputs, lessons_of, with_inputs
from offline.learning.margins import with_unseen_places_flagged, with_wider_gap
from offline.learning.returns import forced_returns, quiet_record
from offline.learning.sizing import MOST_VARIABLES, learned
from offline.learning.training import Student
from offline.options import Options
from offline.progress import Progress
from offline.provenance import with_provenance
from offline.recordings.faults import WRAPS, without_held, wraps
from offline.recordings.signal import MIN_CYCLES, checked_samples
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.equations_file import why_not_data
from rtencoder.partition.model import Partition, Recorded, points_of
from rtencoder.systems.catalogue import SystemLike
from rtencoder.systems.flow import Flow
from rtencoder.systems.stepper import row_names

_ATTEMPTS = 3  # fields on which a build is tried. One may lie in a periodic window too narrow to have shown.
# Times what the runs' sparseness explains, within which they must pass the record's states. With less, a field near the
# best would be given up for a draw that fits worse. With more, one whose attractor is a narrow band would be built.
_COVERED = 3.0
_LARGEST_DRAW = 0.01  # of a weight that the record does not fix. A larger change would act through its square.
_DRIVEN_NOISE = 0.006  # The least process noise of an oscillator that will be driven, since a receiver has no inputs.
_ENOUGH = 4000  # cycles, beyond which more have seldom helped


class _Source(NamedTuple):
    """What a file says of the recording."""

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
    """The partition of a field that is learned from a waveform; with a system, of that and a learned correction.

    `inputs[n]` is what was returned for `samples[n]`. The other arguments are those of `build_fitted`.
    """
    progress = progress or Progress()
    array, columns = checked_samples(samples, columns, joins)
    if wrapping := [column for column, values in zip(columns, array.T, strict=True) if wraps(values)]:
        raise RtencoderError(f"nothing can be learned from {wrapping[0]}: {WRAPS}")
    table = array if inputs is None else np.column_stack([array, checked_inputs(inputs, len(array))])
    given = table
    asked = {"set": dict(parameters or {}), "signals": list(signals), "fixed": list(fixed), "joins": list(joins)}
    with progress.stage("learning"):
        table, joins = without_held(table, joins, progress, len(columns))
        array, pushes = table[:, : len(columns)], None if inputs is None else table[:, -1]
        lessons, plain = lessons_of(array, pushes, joins), None
        _refuse_unless_teachable(lessons, columns)
        if system is None:
            student = learned(lessons, progress)
        else:
            flow, record = opened(system, parameters, progress), read_record(array, joins)
            if cause := why_not_data(flow.system):
                raise RtencoderError(f"a correction cannot be added to {flow.name}, since {cause}")
            rows = possible_rows(flow, signals, len(columns))
            plain = best_fit(flow, free_parameters(flow, fixed), record, rows, progress)
            trial, record = plain.unknowns.base, thinned_record(array, joins, record.stride, trusted=0.0)
            student = corrected(trial, with_inputs(Lessons(record, trial.cycle, joins=joins), pushes), progress)
        student = _with_noises(student)
        faults = _faults_of(student)
    trial, partition, flow = _built(student, options, progress, journal)
    with progress.stage("observer"):
        source = _Source(name, columns, float(rate or 0))
        partition = _finished(student, trial, partition, flow, source, plain, faults, progress)
    return with_provenance(partition, options, given, learn=True, **asked)


def _refuse_unless_teachable(lessons: Lessons, columns: tuple[str, ...]) -> None:
    if (cycles := len(lessons.record.samples) / lessons.cycle) < MIN_CYCLES:
        raise RtencoderError(f"the recording is too short: about {cycles:.0f} cycles, where {MIN_CYCLES} are needed")
    if lessons.inputs is None:
        refuse_if_regular(lessons.record, columns)


def _with_noises(student: Student) -> Student:
    return replace(student, trial=with_best_noises(student.trial, student.lessons.fitted, student.lessons.record))


def _faults_of(student: Student) -> list[str]:
    """Or the refusal of a field that cannot foretell a cycle, or that shows the record to be periodic."""
    forecasts, base = student.forecasts, student.family.base
    subject = f"even with a correction, {base.name}" if base else f"the best field of up to {MOST_VARIABLES} variables"
    misses = f"{subject} misses the next cycle by {forecasts.error:.0%} of the signal"
    causes = "The oscillator may have too many dimensions, as one with delayed feedback has; or be stirred by noise"
    if blame(forecasts) > WRONG:
        raise RtencoderError(f"{misses}. {'Without SYSTEM, a whole field is learned' if base else causes}")
    if student.lessons.inputs is None:
        refuse_if_states_repeat(student.trial, student.lessons.record)
    return [misses] * (blame(forecasts) > ROUGH)


def _chaotic_trials(student: Student) -> Iterator[Trial]:
    """Fields that fit about as well as the student's, in the order in which to build on them."""
    unknowns, lessons = student.unknowns(), student.lessons
    gap, sparseness = gaps(student.trial, student.trial.follow(some_of(lessons.fitted, student.trial, 200)).states)
    # An input pushes the record's states off the attractor, so then they need not be covered.
    covers = bool(gap < (_COVERED * sparseness if lessons.inputs is None else np.inf))
    if covers:
        yield student.trial
    segments = some_of(lessons.fitted, student.trial, 1000)
    starts, weights, share = weighed(student.trial, segments)
    fisher = share * unknowns.products(unknowns.start, segments, starts, weights)[1:, 1:]
    pull = np.maximum(unknowns.pull, np.eye(len(fisher)) / _LARGEST_DRAW)
    for trial in covering(Best(unknowns, fisher, lessons.fitted, lessons.held_out), pull):
        if not (covers and (trial.model.values == student.trial.model.values).all()):
            yield trial


def _built(
    student: Student, options: Options | None, progress: Progress, journal: Path | None
) -> tuple[Trial, Partition, Flow]:
    family, failure = student.family, "it is periodic, or diverges"
    with progress.stage("learning"):
        trials = islice(_chaotic_trials(student), _ATTEMPTS)
    while True:
        with progress.stage("learning"):
            trial = next(trials, None)
        if trial is None:
            if student.lessons.inputs is not None:
                failure += ". With its input at rest, the oscillator may not be chaotic either"
            raise RtencoderError(
                "the learned field follows the recording from cycle to cycle, but has no attractor like the "
                f"recording's: {failure}. {_more_cycles(student)}".strip()
            )
        flow = on_attractor(family.finished(family.network_of(trial.model), student.lessons.input_unit), trial)
        try:
            return trial, *build_flow(flow, "user", options, None, progress, journal)
        except RtencoderError as error:
            failure = str(error)


def _more_cycles(student: Student) -> str:
    """A weight's error falls as the root of their number, so four times as many halve it."""
    cycles = len(student.lessons.record.samples) / student.trial.cycle
    wanted = float(f"{np.clip(4 * cycles, 1000, 2 * _ENOUGH):.1g}")
    return f"It has {cycles:.0f} cycles, and about {wanted:.0f} may mend that" * bool(cycles < _ENOUGH)


def _finished(
    student: Student,
    trial: Trial,
    partition: Partition,
    flow: Flow,
    source: _Source,
    plain: Best | None,
    faults: list[str],
    progress: Progress,
) -> Partition:
    """With its observer's margins, and the warnings that the record gives."""
    lessons, runs, network = student.lessons, trial_runs(flow, partition), student.network
    record, free = lessons.record, lessons.inputs is None
    names = list(zip(source.columns, map(row_names(flow).__getitem__, trial.model.rows), strict=True))
    fit = draft_fit(trial, lessons.held_out, record, flow, runs, names)
    fit = with_errors(fit, plain, plain.unknowns.base) if plain else fit
    what = size_in_words(student) if plain else f"a field of {network.size} variables and {network.units} units"
    fit = replace(fit, recording=source.name, rate=source.rate, learned=what)
    fit = replace(fit, delay=lessons.delay, shortest_delay=student.shortest_delay(400))
    held_out, returns = lessons.held_out[..., 0].size / len(record.samples), None
    if not free:
        fit = replace(fit, process_noise=max(fit.process_noise, _DRIVEN_NOISE))
        returns, record = forced_returns(trial, record, flow), quiet_record(record, flow, fit, runs[0])
    partition, returns = calibrated(replace(partition, fit=fit), flow, runs, record, held_out, faults, returns)
    examination = examined(partition, flow, returns, runs, free)
    progress.findings["on the recording"] = str(examination)
    faults += examination.faults
    assert partition.recorded
    warnings = (f"this learned partition may be wrong: {'; '.join(faults)}. {_more_cycles(student)}",) * bool(faults)
    recorded = partition.recorded if free else Recorded(points_of(returns.states), np.zeros((0, 2)))
    partition = replace(partition, recorded=replace(recorded, warnings=tuple(text.strip() for text in warnings)))
    return with_grazing(with_wider_gap(with_unseen_places_flagged(partition, returns), returns), flow)
