"""The best fit: guesses race on a few cycles, and the winner is fitted to them all.

Each starts with so much process noise that the filter follows any signal, which makes the least squares smooth. The
noise then falls by stages, for as long as the filter keeps its hold.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from offline.fitting.bench import Addition
from offline.fitting.descent import TRIES, Unknowns, finely_fitted, information, pinning, roughly_fitted
from offline.fitting.guesses import Guess, guesses, trial_of
from offline.fitting.record import Record
from offline.fitting.trial import Trial, rows_of, surprise, with_loose_phase
from offline.progress import Progress
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.observation.kalman import run_free
from rtencoder.systems.flow import Flow

# Tuned on the records of docs/fitting.md.
# Process noise in a cycle, as a share of the attractor's spread; and the samples that a cycle counts for.
_STAGES = (0.5, 4), (0.12, 16), (0.03, 64), (0.008, 64)
_PROCESS_NOISES = 0.002 * 2.0 ** np.arange(7)  # with less, the observer would lose an oscillator that warms a little
_POLISHES, _STILL = 6, 0.01  # rounds of the last fit, until no value moves by this share. Its valleys may be curved
_WORSE = 1.01  # times the innovations, which a round may cost
_TIMED, _PHASE_ERROR = 2000, 0.003  # cycles over which a drive is timed; and periods to which its phase is known
_HELD_OUT = 1 / 4  # of the record
_ROUGH, _FINE = 3e-3, 1e-4  # the integrator's error in a cycle, as a share of the spread
_AT_NOISE = 1.25  # times the noise: innovations so small end the race, once each signal and sign has run
_BEHIND = 2.0  # times the best innovations so far at the same stage, at which a guess is given up
_SLIPPING = 3.0  # times those of the stage before, at which the filter has lost its hold
_UNLIKE = 1.5  # how much further from the record than twice the nearest a guess may look, and still run
_INVERTED = 1.02  # what a negative gain must win by. With a nearly symmetric signal, both fit alike

# Budgets.
_RACED, _FITTED = 30, 400  # cycles, at most
_ROUNDS = 4  # guesses for each signal and sign
_WORK = 2.5e8  # simple steps, after which no further guess starts: about 10 s


class Best(NamedTuple):
    """The base of `unknowns` is the fit to the `fitted` segments, whose `fisher` matrix this is."""

    unknowns: Unknowns
    fisher: Floats
    fitted: Floats
    held_out: Floats


def best_fit(
    flow: Flow, free: Sequence[str], record: Record, rows: Sequence[Sequence[int]], progress: Progress
) -> Best:
    """Each channel shows one of its `rows`."""
    channel, trial = _winner(flow, free, record, rows, progress)
    fitted, held_out = fitted_and_held_out(record.segments(trial.cycle))
    fitted = some_of(fitted, trial, _FITTED * min(1, 40 / trial.cost))
    if len(rows) > 1:
        trial = _with_all_channels(trial, channel, fitted, record, rows)
        for process_noise, weight in _STAGES[1:]:
            trial = roughly_fitted(Unknowns(flow, free, trial.with_process_noise(process_noise)), fitted, weight)
    return _polished(flow, free, record, trial, fitted, held_out)


def refitted(best: Best, addition: Addition, record: Record) -> Best:
    """On from a fit, with an addition to its equations."""
    flow, free, trial = addition.given, [*best.unknowns.free, *addition.parameters], addition.trial
    trial, some = replace(trial, model=trial.model._replace(variances=record.noise**2)), some_of(best.fitted, trial, 60)
    for process_noise, weight in _STAGES:
        unknowns = Unknowns(flow, free, trial.with_steps(_ROUGH).with_process_noise(process_noise))
        trial = roughly_fitted(unknowns, some, weight).settled_on(some)
    return _polished(flow, free, record, trial, best.fitted, best.held_out)


def _polished(flow: Flow, free: Sequence[str], record: Record, trial: Trial, fitted: Floats, held_out: Floats) -> Best:
    trial = trial.settled_on(fitted).with_steps(_FINE)
    for _ in range(_POLISHES):
        unknowns = Unknowns(flow, free, with_best_noises(_clocked(trial, record), fitted, record))
        pull = pinning(unknowns, information(unknowns, fitted))
        trial = finely_fitted(unknowns, fitted, pull)
        # The way back to the given values may be too curved for a straight step.
        stuck = not surprise(trial.follow(fitted)) < _WORSE * surprise(unknowns.base.follow(fitted))
        trial = (finely_fitted(unknowns, fitted, pull, stay=True) if stuck else trial).settled_on(fitted)
        if stuck or np.abs(unknowns.place_of(trial) - unknowns.start).max() < _STILL:
            break
    unknowns = Unknowns(flow, free, with_best_noises(trial, fitted, record))
    return Best(unknowns, information(unknowns, fitted), fitted, held_out)


def _winner(
    flow: Flow, free: Sequence[str], record: Record, rows: Sequence[Sequence[int]], progress: Progress
) -> tuple[int, Trial]:
    """The channel and the trial of the guess that gets furthest, and there comes nearest to the noise."""
    kinds: dict[tuple[int, int, int], list[Guess]] = {}
    for guess in guesses(flow, free, record, rows):
        kinds.setdefault((guess.channel, guess.row, guess.sign), []).append(guess)
    nearest, work, failure = next(iter(kinds.values()))[0].distance, 0.0, None
    leaders: dict[int, tuple[float, int, Trial]] = {}  # at each stage
    for heat in list(zip_longest(*kinds.values()))[: _ROUNDS * max(1, 6 // len(kinds))]:
        for guess in filter(None, heat):
            if work > _WORK or (leaders and guess.distance > _UNLIKE + 2 * nearest):
                continue
            try:
                for stage, (size, trial, cost) in enumerate(_stages(flow, free, record, guess)):
                    work += cost
                    result = size * _INVERTED ** (guess.sign < 0), guess.channel, trial
                    leaders[stage] = min(leaders.get(stage, result), result, key=itemgetter(0))
                    if size > _BEHIND * leaders[stage][0]:
                        break
            except RtencoderError as error:  # this guess's time scale leaves too few cycles
                failure = failure or error
        if leaders.get(len(_STAGES) - 1, [np.inf])[0] < _AT_NOISE:
            break
    if not leaders:
        raise failure or RtencoderError(f"no signal of {flow.name} can follow this recording")
    size, channel, trial = leaders[max(leaders)]
    progress.note(f"the best start has innovations of {size:.2f} times the noise")
    return channel, trial


def _stages(flow: Flow, free: Sequence[str], record: Record, guess: Guess) -> Iterator[tuple[float, Trial, float]]:
    """After each: the innovations over the noise, the trial, and the work done."""
    trial, before = trial_of(guess, record).with_steps(_ROUGH), np.inf
    segments = record.segments(trial.cycle)[..., [guess.channel]]
    segments = fitted_and_held_out(segments)[0]
    halves = segments[:, : segments.shape[1] // 2] if segments.shape[1] > 8 * trial.cycle else segments
    segments = some_of(halves, trial, _RACED)
    for process_noise, weight in _STAGES:
        unknowns = Unknowns(flow, free, trial.with_process_noise(process_noise))
        lapse, trial = trial.model.lapse, roughly_fitted(unknowns, segments, weight)
        size = surprise(trial.follow(segments)) / record.noise[guess.channel]
        cycle = trial.cycle * lapse / trial.model.lapse
        if not (size < _SLIPPING * before and 2 < cycle < segments.shape[1] / 3):
            return
        trial, before = replace(trial, cycle=cycle).settled_on(segments), size
        if not (np.diagonal(trial.model.spread) > 0).all():
            return
        trial = trial.with_steps(_ROUGH)
        yield size, trial, TRIES * len(unknowns.start) * segments.size * trial.cost


def fitted_and_held_out(segments: Floats) -> list[Floats]:
    """The first segments, and the last ones, which only judge."""
    return np.split(segments, [len(segments) - max(1, round(_HELD_OUT * len(segments)))])


def some_of(segments: Floats, trial: Trial, cycles: float) -> Floats:
    """Segments of about so many cycles in all, from all along the record."""
    count = min(len(segments), max(4, round(cycles * trial.cycle / segments.shape[1])))
    return np.ascontiguousarray(segments[np.linspace(0, len(segments) - 1, count).round().astype(int)])


def _with_all_channels(
    trial: Trial, leader: int, segments: Floats, record: Record, rows: Sequence[Sequence[int]]
) -> Trial:
    """Each other channel gets the signal that, along the states which the `leader` gives, is most like it."""
    states, samples = trial.follow(segments[..., [leader]]).states, segments[:, trial.settling :]
    signals = run_free(trial.model._replace(lapse=0.0), rows_of(states), 1)[:, 0]
    chosen = []
    for channel, measured in enumerate(samples.reshape(len(signals), -1).T):
        likeness = {row: abs(np.corrcoef(signals[:, row], measured)[0, 1]) for row in rows[channel]}
        row = trial.model.rows[0] if channel == leader else max(likeness, key=lambda row: likeness[row])
        chosen.append((row, *np.polyfit(signals[:, row], measured, 1)))
    found, gains, offsets = np.array(chosen).T.copy()
    model = trial.model._replace(rows=found.astype(np.int64), gains=gains, offsets=offsets, variances=record.noise**2)
    return replace(trial, model=model._replace(rails=record.rails), known=(states, samples))


def _clocked(trial: Trial, record: Record) -> Trial:
    """A driven trial, with the time scale at which its phase keeps up along a whole run. Segments are too short."""
    if trial.clock is None:
        return trial
    run = max(record.runs, key=len)[: round(_TIMED * trial.cycle)]
    loose = replace(trial, model=with_loose_phase(trial.model)).with_process_noise(_PROCESS_NOISES[2])
    phases, span = np.unwrap(loose.follow(run[None]).states[0, :, -1], period=1), len(run) // 3
    lapse = float(np.median(phases[span:] - phases[:-span])) / span
    if not abs(lapse / trial.model.lapse - 1) < 0.02:  # the filter has slipped
        return trial
    return replace(trial, model=trial.model._replace(lapse=lapse), clock=_PHASE_ERROR * trial.cycle / len(run))


def with_best_noises(trial: Trial, segments: Floats, record: Record) -> Trial:
    """With the process noise that foretells the next cycle best; and both noises scaled to match the innovations."""
    trial, some = replace(trial, model=trial.model._replace(variances=record.noise**2)), some_of(segments, trial, 100)
    process_noise = min(
        _PROCESS_NOISES,
        key=lambda process_noise: np.mean(trial.with_process_noise(process_noise).forecast_errors(some)),
    )
    result = trial.with_process_noise(process_noise).follow(segments)
    squares = np.median(np.mean(result.innovations**2 / result.variances, axis=1), axis=0)
    trial = trial.with_process_noise(max(_PROCESS_NOISES[0], process_noise * np.sqrt(squares.mean())))
    floor = (1e-3 * trial.signals(segments).std(axis=(0, 1))) ** 2  # a simulated record may have no noise at all
    return replace(trial, model=trial.model._replace(variances=np.maximum(trial.model.variances * squares, floor)))
