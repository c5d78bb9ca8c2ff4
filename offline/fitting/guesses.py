"""Where the fit starts: values near the given ones whose free run looks like the record.

The given values may lead to rest, to a cycle or to infinity, so others are drawn round them. Each run's signals are
compared with the record by statistics that no gain, offset or time scale changes. Matching the rest gives those three.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from offline.attractor.scouting import first_turns
from offline.fitting.mirror import mirrored
from offline.fitting.record import Record, memory
from offline.fitting.trial import PHASE, Trial, filter_step_cost
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.frontend.observation.equations import bare_model, positive_in, states_at, with_spread
from rtencoder.frontend.observation.kalman import Model, run_free, samples_of, states_of
from rtencoder.systems.flow import AutonomousFlow, Flow
from rtencoder.systems.stepper import values_of

# Tuned on the records of docs/fitting.md.
_WIDTHS = 0.1, 0.2  # of the draws, in the logarithm: first that of a part's tolerance, then twice that
_QUANTILES = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])  # that describe a signal's shape
_LAGS = 0.5, 2, 3, 5, 8  # times the signal's `memory`
_LINE = 0.1  # cycles in the whole run, to which a line gives the drive's frequency
_DRIVE_RANGE = 1.45  # the factor within which the drive's line is sought

# Budgets.
_DRAWS, _ALIVE = 200, (6, 32)  # at most; and how many that oscillate are wanted, at least and as a rule
_SAMPLES, _TURNS = 32, 250  # a turn; and turns in a run, whose first two fifths are left to transients
_WORK = 4e7  # simple steps for all the runs: a second or two. Three times that may go on finding the fewest
_PACING = 1e6  # steps that it takes to find a flow's pace, roughly
_MOST_STEPS = 64  # a sample. The runs need only be stable
_LOOKED_AT = 1 << 16  # samples of the record


class Guess(NamedTuple):
    """That a `channel` is the signal in this `row` of a free run, with a gain of this `sign`."""

    distance: float
    channel: int
    row: int
    sign: int
    flow: Flow
    model: Model
    run: Floats


def guesses(flow: Flow, free: Sequence[str], record: Record, rows: Sequence[Sequence[int]]) -> list[Guess]:
    """The likeliest first, of those in which each channel shows one of its `rows`."""
    seen = [[_shape(sign * channel[:_LOOKED_AT]) for sign in (1, -1)] for channel in record.samples.T]
    found = []
    for drawn, model, run in _oscillating(flow, free):
        for row in sorted({row for some in rows for row in some}):
            if np.ptp(run[:, row]) > 0 and np.isfinite(run[:, row]).all():
                shape, mirror = _shape(run[:, row]), mirrored(model, run, row)
                ways = (1, run), (-1, run) if mirror is None else (1, mirror)
                found += [
                    Guess(float(np.linalg.norm(shape - other)), channel, row, sign, drawn, model, own)
                    for channel, both in enumerate(seen)
                    for (sign, own), other in zip(ways, both, strict=True)
                    if row in rows[channel]
                ]
    if not found:
        raise RtencoderError(
            f"{flow.name} does not oscillate with these values, nor with any near them that were tried; "
            "give better starting values with --set, or another start"
        )
    return sorted(found, key=lambda guess: guess.distance)


def trial_of(guess: Guess, record: Record) -> Trial:
    """The guess, for its one channel, with the gain, offset and time scale that match the record's."""
    measured, signal, model = record.samples[:_LOOKED_AT, guess.channel], guess.run[:, guess.row], guess.model
    pace = memory(signal) / memory(measured)  # the run's samples in one of the record's
    cycle, clock = _turn(states_of(model, guess.run)) / pace, None
    if isinstance(system := guess.flow.system, Driven):
        longest = max(record.runs, key=len)[:_LOOKED_AT, guess.channel]
        cycle = _drive_period(longest, _SAMPLES / pace * (1 + system.half_turn)) / (1 + system.half_turn)
        pace, clock = _SAMPLES / cycle, _LINE * cycle / len(longest)
    gain = guess.sign * measured.std() / signal.std()
    model = with_spread(model, states_of(model, guess.run), PHASE)._replace(
        lapse=model.lapse * pace,
        steps=int(np.ceil(model.steps * pace)),
        rows=np.array([guess.row]),
        gains=np.array([gain]),
        offsets=np.array([measured.mean() - gain * signal.mean()]),
        variances=record.noise[[guess.channel]] ** 2,
        rails=record.rails[[guess.channel]],
    )
    starts = states_of(model, guess.run[:: len(guess.run) // 7])
    runs = run_free(model, starts, round(12 * cycle))
    return Trial(guess.flow, model, cycle, (states_of(model, runs), samples_of(model, runs)), clock)


def _shape(signal: Floats) -> Floats:
    """The quantiles of a signal and of its changes, and the size of those at several lags."""
    lag, z = memory(signal), (signal - signal.mean()) / signal.std()

    def changes(lag: float) -> Floats:
        times = np.arange(max(2, len(z) - int(lag) - 1))
        return np.asarray(np.interp(times + lag, np.arange(len(z)), z) - z[: len(times)])

    sizes = [2 * changes(times * lag).std() for times in _LAGS]
    return np.concatenate([np.quantile(z, _QUANTILES), np.quantile(changes(lag), _QUANTILES), sizes])


def _drive_period(signal: Floats, rough: float) -> float:
    """That of the sharpest line in the spectrum near a `rough` period."""
    padding = 4
    power = np.abs(np.fft.rfft((signal - signal.mean()) * np.hanning(len(signal)), padding * len(signal))) ** 2
    low, high = (min(len(power) - 1, int(padding * len(signal) / rough * f)) for f in (1 / _DRIVE_RANGE, _DRIVE_RANGE))
    near = power[low : high + 1]
    return float(padding * len(signal) / max(1, low + (near**2 / median_filter(near, 15 * padding)).argmax()))


def _draws(flow: Flow, free: Sequence[str]) -> Iterator[Flow]:
    rng = np.random.default_rng(0)
    yield flow
    for number in range(_DRAWS if free else 0):
        factors = np.exp(_WIDTHS[2 * number // _DRAWS] * rng.standard_normal(len(free))).tolist()
        moved = {name: flow.parameters[name] * factor for name, factor in zip(free, factors, strict=True)}
        yield flow.with_parameters(flow.parameters | moved)


def _oscillating(flow: Flow, free: Sequence[str]) -> Iterator[tuple[Flow, Model, Floats]]:
    """Draws that keep oscillating, each with a model that takes `_SAMPLES` a turn, and its run [sample, row]."""
    model, alive, work, cost = None, 0, 0.0, filter_step_cost(flow)
    for drawn in _draws(flow, free):
        if alive >= _ALIVE[1] or work > _WORK * (1 if alive >= _ALIVE[0] else 3):
            return
        if model is None:
            work += _PACING * flow.step_cost
            try:
                model, starts = _pace(drawn)
            except RtencoderError:
                continue
        own = model._replace(values=values_of(drawn))
        runs = run_free(own, starts, _SAMPLES * _TURNS)[:, 2 * _SAMPLES * _TURNS // 5 :]
        work += _SAMPLES * _TURNS * model.steps * cost
        if (run := next((run for run in runs if _keeps_going(states_of(own, run))), None)) is not None:
            alive += 1
            yield drawn, own._replace(positive=positive_in(own, states_of(own, run))), run
        elif not alive:  # the pace was that of a transient
            model = None


def _pace(flow: Flow) -> tuple[Model, Floats]:
    """A model for free runs, and two states to start them from."""
    if isinstance(system := flow.system, Driven):
        return bare_model(flow, 1 / _SAMPLES, -(-system.steps // _SAMPLES)), states_at(flow, flow.start()[None])
    assert isinstance(flow, AutonomousFlow)
    tail, tail_dt, dt = first_turns(flow)
    lapse = _turn(tail) * tail_dt / _SAMPLES
    return bare_model(flow, lapse, min(_MOST_STEPS, int(np.ceil(lapse / dt)))), np.array(
        [flow.system.start, tail[-1]], dtype=float
    )


def _turn(states: Floats) -> float:
    """The rows in one turn of the coordinate that crosses its mean most often."""
    return 2 * len(states) / max(2, int(np.diff(states > states.mean(axis=0), axis=0).sum(axis=0).max()))


def _keeps_going(run: Floats) -> bool:
    """Whether it is bounded, neither dies away nor grows, and turns often."""
    if not (np.abs(run) < 1e100).all():
        return False
    early, late = (half[:, :2].std(axis=0) for half in np.array_split(run, 2))
    alive = (late > 1e-6 * np.abs(run[:, :2]).max(axis=0)).all()
    return bool(alive and (late > early / 2).any() and (late < 4 * early).all() and _turn(run[:, :2]) < len(run) / 4)
