"""The diagnosis of a fit, in words: an error that refuses it, or faults that the partition carries as warnings."""

from contextlib import suppress

from offline.fitting.judging import ForecastErrors, parameter_drift, period_of_states
from offline.fitting.record import Record
from offline.fitting.search import FitResult, best_fit
from offline.fitting.trial import CandidateModel
from offline.progress import Progress
from offline.recordings.choices import Choices
from offline.recordings.diagnosis import refuse_unless_chaotic, section_period
from offline.recordings.section import sections
from offline.recordings.signal import MIN_CYCLES, measure_recording
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.rails import clipped_phrase, share_clipped
from rtencoder.systems.stepper import row_names

# The model errors, in standard deviations of the signal, above which a fit is warned of, and refused. The measured
# circuits of docs/fitting.md have 0.15 at worst with their own equations, and 0.6 at best with each other's. So lower
# limits would fault the right equations, and higher ones would pass the wrong equations.
WARNING_MODEL_ERROR = 0.2
REFUSAL_MODEL_ERROR = 0.45
# The oscillator drifts if values fitted at the start forecast the end worse than the end's own values do, both by this
# ratio and by this difference. The measured circuits have ratios up to 1.2, so a lower limit would fault steady
# oscillators. With a higher one, a drift would be blamed on the equations.
_DRIFT_RATIO = 2.0
_MIN_DRIFT_ERROR = 0.05
_MAX_CYCLES = 500


def diagnose_fit(
    best: FitResult, record: Record, columns: tuple[str, ...], signals_named: bool, progress: Progress
) -> list[str]:
    """Return the warnings that the fit deserves, or raise an error if it cannot be used.

    `signals_named` tells whether the user has said what the channels show.
    """
    candidate, name = best.unknowns.base, best.unknowns.given.name
    forecasts = ForecastErrors(candidate, best.held_out)
    early_fit_error, late_fit_error, change = parameter_drift(best)
    clipped = share_clipped(record.samples, record.rails)
    progress.notes += [clipped_phrase(clipped)] * bool(clipped)
    progress.note(f"on cycles that it never saw, it foretells the next to {forecasts.error:.1%}")
    drift_threshold = max(_DRIFT_RATIO * late_fit_error, late_fit_error + _MIN_DRIFT_ERROR)
    if late_fit_error < REFUSAL_MODEL_ERROR and early_fit_error > drift_threshold:
        cause = (
            "the oscillator drifts: values fitted to the recording's start foretell its end only to "
            f"{early_fit_error:.0%}, and the end's own to {late_fit_error:.0%}. Most changed is {change}. "
            "Let it warm up, or record a shorter stretch"
        )
        if model_error(forecasts) > REFUSAL_MODEL_ERROR:
            raise RtencoderError(cause)
        return [cause]
    names = row_names(candidate.flow)
    shown = ", ".join(f"{column} as {names[row]}" for column, row in zip(columns, candidate.model.rows, strict=True))
    error_phrase = f"the best fit, with {shown}, misses the next cycle by {forecasts.error:.0%} of the signal"
    doubtful = model_error(forecasts) > WARNING_MODEL_ERROR
    if doubtful and signals_named and (other := _other_signals(best, record, forecasts, progress)):
        advice = " ".join(f"--signal {signal}" for signal in other)
        raise RtencoderError(f"the wrong channel: {error_phrase}, but the recording fits with {advice}")
    if model_error(forecasts) > REFUSAL_MODEL_ERROR:
        refuse_if_regular(record, columns)
        if clipped:
            raise RtencoderError(f"{clipped_phrase(clipped)}. As it is, {error_phrase}")
        raise RtencoderError(
            f"the equations of {name} do not fit this recording: {error_phrase}. Either they are the wrong "
            "equations, or the starting values are far off, or the channel shows something that is not among their "
            "signals"
        )
    refuse_if_states_repeat(candidate, record)
    return [f"the equations of {name} may be the wrong ones: {error_phrase}"] if doubtful else []


def refuse_if_states_repeat(candidate: CandidateModel, record: Record) -> None:
    """Raise an error if the filtered states are periodic. They show it through more noise than the signal does."""
    if period := period_of_states(candidate, record):
        raise RtencoderError(
            f"the recording is periodic, with period {period}: the equations fit, and as closely as the noise lets "
            f"one see, their state repeats every {period} cycle(s). A partition needs chaos"
        )


def model_error(forecasts: ForecastErrors) -> float:
    """The forecast error that is attributed to the equations.

    Noise excuses a part of a moderate error, but none of a large one: a filter that cannot follow even its own
    simulation gives no evidence for the equations.
    """
    return forecasts.excess_error if forecasts.error < REFUSAL_MODEL_ERROR else forecasts.error


def _other_signals(best: FitResult, record: Record, forecasts: ForecastErrors, progress: Progress) -> list[str]:
    """The names of other signals with which the equations do fit the channels, or an empty list."""
    flow, names = best.unknowns.given, row_names(best.unknowns.given)
    with suppress(RtencoderError):
        other = best_fit(flow, best.unknowns.free, record, [list(names)] * record.samples.shape[1], progress)
        rows = other.unknowns.base.model.rows
        better = ForecastErrors(other.unknowns.base, other.held_out)
        differs = (rows != best.unknowns.base.model.rows).any()
        if differs and model_error(better) < WARNING_MODEL_ERROR and better.error < forecasts.error / 2:
            return [names[row] for row in rows]
    return []


def refuse_if_regular(record: Record, columns: tuple[str, ...]) -> None:
    """Raise an error if the signal alone shows that it is periodic or quasi-periodic."""
    cycle = measure_recording(record.samples, None).cycle
    signal = measure_recording(record.samples[: round(_MAX_CYCLES * cycle)], None)
    try:
        tried = [section for section in sections(signal, columns, Choices()) if len(section.points) >= MIN_CYCLES]
    except RtencoderError:  # too short to tell
        return
    refuse_unless_chaotic(tried, [section_period(section) for section in tried], record.stride)
