"""The search for the best fit. Several initial guesses are fitted to a few cycles, and the best of them to all.

Each fit starts with so much process noise that the filter follows any signal, which makes the least squares smooth. The
noise then falls by stages, for as long as the filter keeps its lock.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from offline.fitting.bench import ModelExtension
from offline.fitting.descent import (
    MAX_EVALUATIONS,
    Unknowns,
    coarse_fit,
    constraining_prior,
    fisher_information,
    weighted_fit,
)
from offline.fitting.guesses import InitialGuess, candidate_from_guess, initial_guesses
from offline.fitting.record import Record
from offline.fitting.trial import CandidateModel, as_rows, robust_innovation_scale, with_wide_phase_deviation
from offline.progress import Progress
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.observation.kalman import run_free
from rtencoder.systems.flow import Flow

# For each stage: the process noise over a cycle, as a fraction of the attractor's standard deviation, and the number of
# independent samples that a cycle counts as.
_STAGES = (0.5, 4), (0.12, 16), (0.03, 64), (0.008, 64)
# The choices for the final process noise. With less, the observer would lose an oscillator that warms up a little.
_PROCESS_NOISES = 0.002 * 2.0 ** np.arange(7)
_HELD_OUT_FRACTION = 1 / 4
# The integrator's error over a cycle, as a fraction of the attractor's standard deviation.
_COARSE_INTEGRATION_ERROR = 3e-3
_FINE_INTEGRATION_ERROR = 1e-4

# Innovations below this multiple of the noise end the search, once each signal and sign has been tried. With a higher
# ratio a local minimum is accepted; with a lower one the search goes on after it has found the fit.
_GOOD_ENOUGH_RATIO = 1.25
# A guess is abandoned at this multiple of the least innovations at the same stage. With a lower ratio, a guess that
# converges late is lost; with a higher one, hopeless guesses use up the work.
_ABANDON_RATIO = 2.0
# The filter has lost lock if its innovations grow by this factor in one stage. With a lower ratio the ordinary growth
# at less process noise ends a good fit; with a higher one a fit that has lost lock counts as having passed.
_LOST_LOCK_RATIO = 3.0
# A guess is skipped if its shape is further from the recording's than twice the nearest guess's, plus this margin.
_SHAPE_DISTANCE_MARGIN = 1.5
# A negative gain must win by this factor, since both signs fit a nearly symmetric signal alike. Nearer 1, chance picks
# the sign; further from 1, a probe that does invert is overruled.
_NEGATIVE_GAIN_PENALTY = 1.02
_SCREENING_CYCLES = 30
_GUESSES_PER_SIGNAL = 4  # for each sign
_MAX_WORK = 2.5e8  # in steps of Lorenz's flow, about 10 s. No further guess starts after that.

_MAX_FITTED_CYCLES = 400
_MAX_FINAL_ROUNDS = 6  # The valleys of the least squares may be curved, so one round may not be enough.
_CONVERGED_CHANGE = 0.01  # the largest relative change of a value in the last round
_MAX_INNOVATION_GROWTH = 1.01  # A round that costs more is repeated with the prior centred on the current values.
_DRIVE_TIMING_CYCLES = 2000
_PHASE_ERROR = 0.003  # in periods: how well the filter knows the drive's phase


class FitResult(NamedTuple):
    """A finished fit. The fitted model is `unknowns.base`."""

    unknowns: Unknowns
    fisher: Floats  # the Fisher information of the unknowns in the fitted segments
    fitted: Floats  # [segment, sample, column]: the segments that were fitted
    held_out: Floats  # the segments that are kept for validation


def best_fit(
    flow: Flow, free: Sequence[str], record: Record, rows: Sequence[Sequence[int]], progress: Progress
) -> FitResult:
    """Fit the `free` parameters of the flow, the time scale, and each channel's gain and offset.

    `rows[channel]` lists the signals that the channel may show, as rows of the integrator's output. The fit chooses
    one.
    """
    channel, candidate = _best_initial_fit(flow, free, record, rows, progress)
    fitted, held_out = fitted_and_held_out(record.segments(candidate.cycle))
    fitted = spaced_segments(fitted, candidate, _MAX_FITTED_CYCLES * min(1, 40 / candidate.cost))
    if len(rows) > 1:
        candidate = _with_all_channels(candidate, channel, fitted, record, rows)
        for process_noise, effective_samples in _STAGES[1:]:
            unknowns = Unknowns(flow, free, candidate.with_process_noise(process_noise))
            candidate = coarse_fit(unknowns, fitted, effective_samples)
    return _final_fit(flow, free, record, candidate, fitted, held_out)


def refit_with_extension(best: FitResult, extension: ModelExtension, record: Record) -> FitResult:
    """Continue from a fit, with an extension added to its equations."""
    flow = extension.given
    free = [*best.unknowns.free, *extension.parameters]
    candidate = replace(extension.candidate, model=extension.candidate.model._replace(variances=record.noise**2))
    subset = spaced_segments(best.fitted, extension.candidate, 60)
    for process_noise, effective_samples in _STAGES:
        candidate = candidate.with_integration_steps(_COARSE_INTEGRATION_ERROR)
        unknowns = Unknowns(flow, free, candidate.with_process_noise(process_noise))
        candidate = coarse_fit(unknowns, subset, effective_samples).with_filtered_states(subset)
    return _final_fit(flow, free, record, candidate, best.fitted, best.held_out)


def _final_fit(
    flow: Flow, free: Sequence[str], record: Record, candidate: CandidateModel, fitted: Floats, held_out: Floats
) -> FitResult:
    """Alternate between tuning the noises and the weighted least squares, until the values stop changing."""
    candidate = candidate.with_filtered_states(fitted).with_integration_steps(_FINE_INTEGRATION_ERROR)
    for _ in range(_MAX_FINAL_ROUNDS):
        unknowns = Unknowns(flow, free, with_tuned_noises(_with_drive_timing(candidate, record), fitted, record))
        prior_weight = constraining_prior(unknowns, fisher_information(unknowns, fitted))
        candidate = weighted_fit(unknowns, fitted, prior_weight)
        # The valley that leads back to the given values may be too curved for a straight step.
        after = robust_innovation_scale(candidate.run_filter(fitted))
        before = robust_innovation_scale(unknowns.base.run_filter(fitted))
        stuck = not after < _MAX_INNOVATION_GROWTH * before
        if stuck:
            candidate = weighted_fit(unknowns, fitted, prior_weight, prior_at_base=True)
        candidate = candidate.with_filtered_states(fitted)
        if stuck or np.abs(unknowns.vector_of(candidate) - unknowns.base_vector).max() < _CONVERGED_CHANGE:
            break
    unknowns = Unknowns(flow, free, with_tuned_noises(candidate, fitted, record))
    return FitResult(unknowns, fisher_information(unknowns, fitted), fitted, held_out)


def _best_initial_fit(
    flow: Flow, free: Sequence[str], record: Record, rows: Sequence[Sequence[int]], progress: Progress
) -> tuple[int, CandidateModel]:
    """Return the channel and the fit of the guess that passes most stages, with the least innovations in the last."""
    by_signal: dict[tuple[int, int, int], list[InitialGuess]] = {}
    for guess in initial_guesses(flow, free, record, rows):
        by_signal.setdefault((guess.channel, guess.row, guess.sign), []).append(guess)
    nearest = next(iter(by_signal.values()))[0].distance
    work = 0.0
    failure = None
    # For each stage: the least innovation ratio so far, with its channel and its fit.
    best_at_stage: dict[int, tuple[float, int, CandidateModel]] = {}
    for batch in list(zip_longest(*by_signal.values()))[: _GUESSES_PER_SIGNAL * max(1, 6 // len(by_signal))]:
        for guess in filter(None, batch):
            if work > _MAX_WORK or (best_at_stage and guess.distance > _SHAPE_DISTANCE_MARGIN + 2 * nearest):
                continue
            try:
                for stage, (innovation_ratio, candidate, cost) in enumerate(_fit_by_stages(flow, free, record, guess)):
                    work += cost
                    result = innovation_ratio * _NEGATIVE_GAIN_PENALTY ** (guess.sign < 0), guess.channel, candidate
                    best_at_stage[stage] = min(best_at_stage.get(stage, result), result, key=itemgetter(0))
                    if innovation_ratio > _ABANDON_RATIO * best_at_stage[stage][0]:
                        break
            except RtencoderError as error:  # this guess's time scale leaves too few cycles
                failure = failure or error
        if best_at_stage.get(len(_STAGES) - 1, [np.inf])[0] < _GOOD_ENOUGH_RATIO:
            break
    if not best_at_stage:
        raise failure or RtencoderError(f"no signal of {flow.name} can follow this recording")
    innovation_ratio, channel, candidate = best_at_stage[max(best_at_stage)]
    progress.note(f"the best start has innovations of {innovation_ratio:.2f} times the noise")
    return channel, candidate


def _fit_by_stages(
    flow: Flow, free: Sequence[str], record: Record, guess: InitialGuess
) -> Iterator[tuple[float, CandidateModel, float]]:
    """Fit one guess at falling process noise, and stop if the filter loses lock.

    After each stage, yield the ratio of the innovations to the measurement noise, the fit, and the work done.
    """
    candidate = candidate_from_guess(guess, record).with_integration_steps(_COARSE_INTEGRATION_ERROR)
    previous_ratio = np.inf
    segments = record.segments(candidate.cycle)[..., [guess.channel]]
    segments = fitted_and_held_out(segments)[0]
    halves = segments[:, : segments.shape[1] // 2] if segments.shape[1] > 8 * candidate.cycle else segments
    segments = spaced_segments(halves, candidate, _SCREENING_CYCLES)
    for process_noise, effective_samples in _STAGES:
        unknowns = Unknowns(flow, free, candidate.with_process_noise(process_noise))
        lapse = candidate.model.lapse
        candidate = coarse_fit(unknowns, segments, effective_samples)
        innovation_ratio = robust_innovation_scale(candidate.run_filter(segments)) / record.noise[guess.channel]
        cycle = candidate.cycle * lapse / candidate.model.lapse
        if not (innovation_ratio < _LOST_LOCK_RATIO * previous_ratio and 2 < cycle < segments.shape[1] / 3):
            return
        candidate = replace(candidate, cycle=cycle).with_filtered_states(segments)
        previous_ratio = innovation_ratio
        if not (np.diagonal(candidate.model.spread) > 0).all():
            return
        candidate = candidate.with_integration_steps(_COARSE_INTEGRATION_ERROR)
        yield innovation_ratio, candidate, MAX_EVALUATIONS * len(unknowns.base_vector) * segments.size * candidate.cost


def fitted_and_held_out(segments: Floats) -> list[Floats]:
    """Split the segments into the first ones, for fitting, and the last ones, for validation."""
    return np.split(segments, [len(segments) - max(1, round(_HELD_OUT_FRACTION * len(segments)))])


def spaced_segments(segments: Floats, candidate: CandidateModel, cycles: float) -> Floats:
    """Select evenly spaced segments that hold about `cycles` cycles in all."""
    count = min(len(segments), max(4, round(cycles * candidate.cycle / segments.shape[1])))
    return np.ascontiguousarray(segments[np.linspace(0, len(segments) - 1, count).round().astype(int)])


def _with_all_channels(
    candidate: CandidateModel, fitted_channel: int, segments: Floats, record: Record, rows: Sequence[Sequence[int]]
) -> CandidateModel:
    """Extend a fit of one channel to all of them.

    Each other channel is given the signal that correlates best with it along the filtered states. The gains and offsets
    come from linear regression.
    """
    states = candidate.run_filter(segments[..., [fitted_channel]]).states
    samples = segments[:, candidate.settling_samples :]
    signals = run_free(candidate.model._replace(lapse=0.0), as_rows(states), 1)[:, 0]
    chosen = []
    for channel, measured in enumerate(samples.reshape(len(signals), -1).T):
        correlations = {row: abs(np.corrcoef(signals[:, row], measured)[0, 1]) for row in rows[channel]}
        row = (
            candidate.model.rows[0]
            if channel == fitted_channel
            else max(correlations, key=lambda row: correlations[row])
        )
        chosen.append((row, *np.polyfit(signals[:, row], measured, 1)))
    chosen_rows, gains, offsets = np.array(chosen).T.copy()
    model = candidate.model._replace(
        rows=chosen_rows.astype(np.int64), gains=gains, offsets=offsets, variances=record.noise**2
    )
    return replace(candidate, model=model._replace(rails=record.rails), reference_runs=(states, samples))


def _with_drive_timing(candidate: CandidateModel, record: Record) -> CandidateModel:
    """For a driven model, set the time of a sample from the advance of the drive's phase along the longest run.

    Segments are too short to measure it well enough.
    """
    if candidate.clock_error is None:
        return candidate
    run = max(record.runs, key=len)[: round(_DRIVE_TIMING_CYCLES * candidate.cycle)]
    tracking = replace(candidate, model=with_wide_phase_deviation(candidate.model))
    tracking = tracking.with_process_noise(_PROCESS_NOISES[2])
    phases = np.unwrap(tracking.run_filter(run[None]).states[0, :, -1], period=1)
    span = len(run) // 3
    lapse = float(np.median(phases[span:] - phases[:-span])) / span
    if not abs(lapse / candidate.model.lapse - 1) < 0.02:  # the filter has lost lock
        return candidate
    return replace(
        candidate, model=candidate.model._replace(lapse=lapse), clock_error=_PHASE_ERROR * candidate.cycle / len(run)
    )


def with_tuned_noises(candidate: CandidateModel, segments: Floats, record: Record) -> CandidateModel:
    """Choose the process noise that forecasts the next cycle best, then scale both noises to match the innovations."""
    subset = spaced_segments(segments, candidate, 100)
    candidate = replace(candidate, model=candidate.model._replace(variances=record.noise**2))
    process_noise = min(
        _PROCESS_NOISES,
        key=lambda process_noise: np.mean(candidate.with_process_noise(process_noise).forecast_errors(subset)),
    )
    result = candidate.with_process_noise(process_noise).run_filter(segments)
    variance_ratios = np.median(np.mean(result.innovations**2 / result.variances, axis=1), axis=0)
    candidate = candidate.with_process_noise(max(_PROCESS_NOISES[0], process_noise * np.sqrt(variance_ratios.mean())))
    floor = (1e-3 * candidate.signals(segments).std(axis=(0, 1))) ** 2  # a simulated record may have no noise at all
    return replace(
        candidate,
        model=candidate.model._replace(variances=np.maximum(candidate.model.variances * variance_ratios, floor)),
    )
