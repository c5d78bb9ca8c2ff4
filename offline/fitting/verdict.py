"""What is wrong with a fit, in words: a refusal, or faults that the partition will carry as warnings."""

from contextlib import suppress

from offline.fitting.judging import Forecasts, drift, period_of_states
from offline.fitting.record import Record
from offline.fitting.search import Best, best_fit
from offline.fitting.trial import Trial
from offline.progress import Progress
from offline.recordings.choices import Choices
from offline.recordings.diagnosis import refuse_unless_chaotic, repeat_of
from offline.recordings.section import sections
from offline.recordings.signal import MIN_CYCLES, measure_recording
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.rails import clipped_phrase, share_clipped
from rtencoder.systems.stepper import row_names

# Tuned on the measured circuits of docs/fitting.md.
# A forecast's error beyond the noise's, in the signal's standard deviations, that earns a warning, and a refusal.
# The measured circuits have 0.15 at worst with their own equations, and 0.6 at best with each other's.
ROUGH, WRONG = 0.2, 0.45
# The record drifts if values from its start foretell its end this many times worse than the end's own, and by so
# much. The measured circuits have up to 1.2 times.
_DRIFT, _NOTICED = 2.0, 0.05
_LOOKED_AT = 500  # cycles


def faults_of(best: Best, record: Record, columns: tuple[str, ...], named: bool, progress: Progress) -> list[str]:
    """`named` says whether the user has said what a channel shows."""
    trial, name = best.unknowns.base, best.unknowns.given.name
    forecasts, (carried, own, change) = Forecasts(trial, best.held_out), drift(best)
    clipped = share_clipped(record.samples, record.rails)
    progress.notes += [clipped_phrase(clipped)] * bool(clipped)
    progress.note(f"on cycles that it never saw, it foretells the next to {forecasts.error:.1%}")
    if own < WRONG and carried > max(_DRIFT * own, own + _NOTICED):
        cause = (
            f"the oscillator drifts: values fitted to the recording's start foretell its end only to {carried:.0%}, "
            f"and the end's own to {own:.0%}. Most changed is {change}. Let it warm up, or record a shorter stretch"
        )
        if blame(forecasts) > WRONG:
            raise RtencoderError(cause)
        return [cause]
    names = row_names(trial.flow)
    shown = ", ".join(f"{column} as {names[row]}" for column, row in zip(columns, trial.model.rows, strict=True))
    misses = f"the best fit, with {shown}, misses the next cycle by {forecasts.error:.0%} of the signal"
    if blame(forecasts) > ROUGH and named and (other := _other_signals(best, record, forecasts, progress)):
        advice = " ".join(f"--signal {signal}" for signal in other)
        raise RtencoderError(f"the wrong channel: {misses}, but the recording fits with {advice}")
    if blame(forecasts) > WRONG:
        refuse_if_regular(record, columns)
        if clipped:
            raise RtencoderError(f"{clipped_phrase(clipped)}. As it is, {misses}")
        raise RtencoderError(
            f"the equations of {name} do not fit this recording: {misses}. Either they are the wrong equations, or "
            "the starting values are far off, or the channel shows something that is not among their signals"
        )
    refuse_if_states_repeat(trial, record)
    return [f"the equations of {name} may be the wrong ones: {misses}"] * (blame(forecasts) > ROUGH)


def refuse_if_states_repeat(trial: Trial, record: Record) -> None:
    """The filter's states show a period through more noise than the signal alone does."""
    if period := period_of_states(trial, record):
        raise RtencoderError(
            f"the recording is periodic, with period {period}: the equations fit, and as closely as the noise lets "
            f"one see, their state repeats every {period} cycle(s). A partition needs chaos"
        )


def blame(forecasts: Forecasts) -> float:
    """Noise excuses only so much. A filter that cannot follow its own simulation shows nothing about the equations."""
    return forecasts.excess if forecasts.error < WRONG else forecasts.error


def _other_signals(best: Best, record: Record, forecasts: Forecasts, progress: Progress) -> list[str]:
    """Those with which the equations do fit, if there are any."""
    flow, names = best.unknowns.given, row_names(best.unknowns.given)
    with suppress(RtencoderError):
        other = best_fit(flow, best.unknowns.free, record, [list(names)] * record.samples.shape[1], progress)
        rows, better = other.unknowns.base.model.rows, Forecasts(other.unknowns.base, other.held_out)
        differs = (rows != best.unknowns.base.model.rows).any()
        if differs and blame(better) < ROUGH and better.error < forecasts.error / 2:
            return [names[row] for row in rows]
    return []


def refuse_if_regular(record: Record, columns: tuple[str, ...]) -> None:
    """Raise if the signal alone shows that it is periodic or quasi-periodic."""
    signal = measure_recording(
        record.samples[: round(_LOOKED_AT * measure_recording(record.samples, None).cycle)], None
    )
    try:
        tried = [section for section in sections(signal, columns, Choices()) if len(section.points) >= MIN_CYCLES]
    except RtencoderError:  # too short to tell
        return
    refuse_unless_chaotic(tried, [repeat_of(section) for section in tried], record.stride)
