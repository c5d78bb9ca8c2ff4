"""Initial guesses for the fit: parameter values near the given ones whose free run looks like the recording.

The given values may lead to rest, to a limit cycle or to infinity, so others are drawn round them. Each run's signals
are compared with the recording by statistics that do not depend on gain, offset or time scale. Those three then follow
from the mean, the standard deviation and the correlation time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from offline.attractor.scouting import first_turns
from offline.fitting.mirror import mirror_image
from offline.fitting.record import Record, correlation_time
from offline.fitting.trial import PHASE_DEVIATION, CandidateModel, filter_step_cost
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.frontend.observation.equations import bare_model, positive_coordinates, states_at, with_spread
from rtencoder.frontend.observation.kalman import Model, run_free, samples_of, states_of
from rtencoder.systems.flow import AutonomousFlow, Flow
from rtencoder.systems.stepper import values_of

# The standard deviations of a parameter's logarithm in the draws: first a component's tolerance, then twice that.
_DRAW_DEVIATIONS = 0.1, 0.2
_SHAPE_QUANTILES = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_SHAPE_LAGS = 0.5, 2, 3, 5, 8  # in correlation times
_LINE_RESOLUTION = 0.1  # A spectral line gives the drive's frequency to this many cycles in the whole run.
# The drive's line is sought within this factor of the rough period. A wider range may take in a harmonic or a
# subharmonic; a narrower one may miss the line.
_DRIVE_RANGE = 1.45

_MAX_DRAWS = 200
_WANTED_OSCILLATING = 32
_MIN_OSCILLATING = 6  # Until this many draws oscillate, three times `_MAX_WORK` is allowed.
_MAX_WORK = 4e7  # for all the runs, in steps of Lorenz's flow: a second or two
_SAMPLES_PER_CYCLE = 32
_RUN_CYCLES = 250  # The first two fifths are discarded as a transient.
_TIME_SCALE_STEPS = 1e6  # roughly the number of steps that it takes to find a flow's time scale
_MAX_STEPS_PER_SAMPLE = 64  # The runs need only be stable.
_MAX_RECORDED_SAMPLES = 1 << 16


class InitialGuess(NamedTuple):
    """The hypothesis that a `channel` shows the signal in this `row` of a free run, with a gain of this `sign`."""

    distance: float  # between the shape statistics of the signal and of the channel
    channel: int
    row: int
    sign: int
    flow: Flow
    model: Model
    run: Floats  # [sample, row]


def initial_guesses(
    flow: Flow, free: Sequence[str], record: Record, rows: Sequence[Sequence[int]]
) -> list[InitialGuess]:
    """All guesses in which a channel shows one of its `rows`, the most similar in shape first."""
    measured_shapes = [
        [_shape_statistics(sign * channel[:_MAX_RECORDED_SAMPLES]) for sign in (1, -1)] for channel in record.samples.T
    ]
    found = []
    for drawn, model, run in _oscillating_draws(flow, free):
        for row in sorted({row for channel_rows in rows for row in channel_rows}):
            if np.ptp(run[:, row]) > 0 and np.isfinite(run[:, row]).all():
                shape = _shape_statistics(run[:, row])
                mirror = mirror_image(model, run, row)
                orientations = (1, run), (-1, run) if mirror is None else (1, mirror)
                found += [
                    InitialGuess(
                        float(np.linalg.norm(shape - measured_shape)), channel, row, sign, drawn, model, oriented_run
                    )
                    for channel, shapes in enumerate(measured_shapes)
                    for (sign, oriented_run), measured_shape in zip(orientations, shapes, strict=True)
                    if row in rows[channel]
                ]
    if not found:
        raise RtencoderError(
            f"{flow.name} does not oscillate with these values, nor with any near them that were tried; "
            "give better starting values with --set, or another start"
        )
    return sorted(found, key=lambda guess: guess.distance)


def candidate_from_guess(guess: InitialGuess, record: Record) -> CandidateModel:
    """A model of the guess's one channel, with the gain, offset and time scale that match the recording's."""
    measured = record.samples[:_MAX_RECORDED_SAMPLES, guess.channel]
    signal = guess.run[:, guess.row]
    model = guess.model
    time_ratio = correlation_time(signal) / correlation_time(measured)  # the run's samples in one of the record's
    cycle = _cycle_length(states_of(model, guess.run)) / time_ratio
    clock_error = None
    if isinstance(system := guess.flow.system, Driven):
        longest = max(record.runs, key=len)[:_MAX_RECORDED_SAMPLES, guess.channel]
        cycles_per_period = 1 + system.half_turn
        cycle = _drive_period(longest, _SAMPLES_PER_CYCLE / time_ratio * cycles_per_period) / cycles_per_period
        time_ratio = _SAMPLES_PER_CYCLE / cycle
        clock_error = _LINE_RESOLUTION * cycle / len(longest)
    gain = guess.sign * measured.std() / signal.std()
    model = with_spread(model, states_of(model, guess.run), PHASE_DEVIATION)._replace(
        lapse=model.lapse * time_ratio,
        steps=int(np.ceil(model.steps * time_ratio)),
        rows=np.array([guess.row]),
        gains=np.array([gain]),
        offsets=np.array([measured.mean() - gain * signal.mean()]),
        variances=record.noise[[guess.channel]] ** 2,
        rails=record.rails[[guess.channel]],
    )
    starts = states_of(model, guess.run[:: len(guess.run) // 7])
    runs = run_free(model, starts, round(12 * cycle))
    return CandidateModel(guess.flow, model, cycle, (states_of(model, runs), samples_of(model, runs)), clock_error)


def _shape_statistics(signal: Floats) -> Floats:
    """Statistics of a signal's shape: quantiles of its values and increments, and RMS increments at several lags."""
    lag = correlation_time(signal)
    z = (signal - signal.mean()) / signal.std()

    def changes(lag: float) -> Floats:
        times = np.arange(max(2, len(z) - int(lag) - 1))
        return np.asarray(np.interp(times + lag, np.arange(len(z)), z) - z[: len(times)])

    sizes = [2 * changes(times * lag).std() for times in _SHAPE_LAGS]
    return np.concatenate([np.quantile(z, _SHAPE_QUANTILES), np.quantile(changes(lag), _SHAPE_QUANTILES), sizes])


def _drive_period(signal: Floats, rough_period: float) -> float:
    """The period, in samples, of the sharpest spectral line near `rough_period`."""
    padding = 4
    power = np.abs(np.fft.rfft((signal - signal.mean()) * np.hanning(len(signal)), padding * len(signal))) ** 2
    low, high = (
        min(len(power) - 1, int(padding * len(signal) / rough_period * f)) for f in (1 / _DRIVE_RANGE, _DRIVE_RANGE)
    )
    near = power[low : high + 1]
    return float(padding * len(signal) / max(1, low + (near**2 / median_filter(near, 15 * padding)).argmax()))


def _draws(flow: Flow, free: Sequence[str]) -> Iterator[Flow]:
    """Yield the flow itself, and then copies whose free parameters are multiplied by log-normal factors."""
    rng = np.random.default_rng(0)
    yield flow
    for number in range(_MAX_DRAWS if free else 0):
        factors = np.exp(_DRAW_DEVIATIONS[2 * number // _MAX_DRAWS] * rng.standard_normal(len(free))).tolist()
        moved = {name: flow.parameters[name] * factor for name, factor in zip(free, factors, strict=True)}
        yield flow.with_parameters(flow.parameters | moved)


def _oscillating_draws(flow: Flow, free: Sequence[str]) -> Iterator[tuple[Flow, Model, Floats]]:
    """Yield each draw that keeps oscillating, with a model of `_SAMPLES_PER_CYCLE`, and its run [sample, row]."""
    model = None
    found_count = 0
    work = 0.0
    cost = filter_step_cost(flow)
    for drawn in _draws(flow, free):
        if found_count >= _WANTED_OSCILLATING or work > _MAX_WORK * (1 if found_count >= _MIN_OSCILLATING else 3):
            return
        if model is None:
            work += _TIME_SCALE_STEPS * flow.step_cost
            try:
                model, starts = _free_run_model(drawn)
            except RtencoderError:
                continue
        drawn_model = model._replace(values=values_of(drawn))
        runs = run_free(drawn_model, starts, _SAMPLES_PER_CYCLE * _RUN_CYCLES)
        runs = runs[:, 2 * _SAMPLES_PER_CYCLE * _RUN_CYCLES // 5 :]
        work += _SAMPLES_PER_CYCLE * _RUN_CYCLES * model.steps * cost
        if (run := next((run for run in runs if _keeps_oscillating(states_of(drawn_model, run))), None)) is not None:
            found_count += 1
            yield (
                drawn,
                drawn_model._replace(positive=positive_coordinates(drawn_model, states_of(drawn_model, run))),
                run,
            )
        elif not found_count:  # the time scale was that of a transient
            model = None


def _free_run_model(flow: Flow) -> tuple[Model, Floats]:
    """A model that samples free runs at `_SAMPLES_PER_CYCLE`, and the states from which to start them."""
    if isinstance(system := flow.system, Driven):
        model = bare_model(flow, 1 / _SAMPLES_PER_CYCLE, -(-system.steps // _SAMPLES_PER_CYCLE))
        return model, states_at(flow, flow.start()[None])
    assert isinstance(flow, AutonomousFlow)
    tail, tail_dt, dt = first_turns(flow)
    lapse = _cycle_length(tail) * tail_dt / _SAMPLES_PER_CYCLE
    model = bare_model(flow, lapse, min(_MAX_STEPS_PER_SAMPLE, int(np.ceil(lapse / dt))))
    return model, np.array([flow.system.start, tail[-1]], dtype=float)


def _cycle_length(states: Floats) -> float:
    """The number of samples in one cycle of the coordinate that crosses its mean most often."""
    return 2 * len(states) / max(2, int(np.diff(states > states.mean(axis=0), axis=0).sum(axis=0).max()))


def _keeps_oscillating(run: Floats) -> bool:
    """Whether a run is bounded, neither dies away nor grows, and completes several cycles."""
    if not (np.abs(run) < 1e100).all():
        return False
    early, late = (half[:, :2].std(axis=0) for half in np.array_split(run, 2))
    moving = (late > 1e-6 * np.abs(run[:, :2]).max(axis=0)).all()
    return bool(
        moving and (late > early / 2).any() and (late < 4 * early).all() and _cycle_length(run[:, :2]) < len(run) / 4
    )
