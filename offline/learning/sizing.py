"""Choosing the network's size: the fewest variables and hidden units that the recording calls for.

Each size is judged by its forecasts on cycles that its training never saw. The *noise floor* is the forecast error that
an exact field would have, and the *excess error* is the part of the error that noise does not explain. Both are shares
of the signal's standard deviation.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from offline.fitting.trial import as_rows
from offline.fitting.verdict import WARNING_MODEL_ERROR
from offline.learning.family import ModelStructure
from offline.learning.lessons import TrainingData
from offline.learning.starts import Guess, initial_candidate
from offline.learning.training import PROCESS_NOISE_STAGES, NetworkFit
from offline.progress import Progress

MOST_VARIABLES = 6
_ADDED_UNITS = 4
_MAX_UNITS = 16
# There are three kinds of first guess, since which is best cannot be told beforehand. With each kind go the numbers of
# its guesses that are trained at each of the first process noises.
_RACES = (
    ([Guess(window) for window in (0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.1, 0.15, 0.2)], (9, 4, 3, 2)),
    ([Guess(window, knee) for window, knee in zip((0.2, 0.45) * 3, (0, 1, 2) * 2, strict=True)], (6, 3, 2, 1)),
    ([Guess(window, None, time) for window, time in ((0.1, 0.1), (0.1, 0.3), (0.2, 0.2), (0.15, 0.6))], (4, 2, 1, 1)),
)
_GUESSES_FOR_DELAY = 3  # of each kind, in the short race that only finds the delay
# The most cycles on which first guesses are raced, on which units are added, and on which the last fit is made.
_RACE_CYCLES = 100
_GROWTH_CYCLES = 400
_FINAL_CYCLES = 3000
# The integrator's error in a cycle, as a share of the attractor's spread. With more, the field would learn to make up
# for its own step; less is only slower.
_STEP_ERROR = 2e-3

# More units, and a further variable, must leave these shares of the forecast error. Nearer 1, chance would add them,
# and each makes the build and the firmware slower. Further from 1, the border would be out of place.
_UNITS_GAIN = 0.93
_VARIABLE_GAIN = 0.7
_ROUGH_GAIN = 0.97  # the share of a rough field's innovations that either must leave
_NEAR_NOISE_FLOOR = 1.15  # Within this multiple of the noise floor, more units are not tried.
_FAR_FROM_NOISE_FLOOR = 1.5  # Beyond this multiple, they are tried twice.
_RESTART_ERROR = 0.08  # From this forecast error on, training with more units begins again at a large process noise.
# A unit sharpens into a knee along a curved valley, which fewer evaluations of the residuals do not follow.
_PATIENT_EVALUATIONS = 32
# From this excess error on, a further variable is tried. With more, a field that lacks one would be kept; with less,
# most builds would spend a minute on a variable that they do not need.
_EXCESS_FOR_VARIABLE = 0.02
# From this delay on, in cycles, a lag within it gets a variable of its own. With more, the driver could fail to hold
# the oscillator. With less, more fields would have a fourth variable, which doubles the firmware's work.
_LONG_DELAY = 0.25

_validation_error = attrgetter("validation_error")


def learn_field(data: TrainingData, progress: Progress) -> NetworkFit:
    """Train a field of three variables, and then of more for as long as noise does not explain its forecast error."""
    rng = np.random.default_rng(0)
    if data.inputs is not None:  # An input that is left out acts as noise, and hides which first guess is best.
        data = _race_winner(3, data, rng, _GUESSES_FOR_DELAY).with_best_delay(_GROWTH_CYCLES).data
    best = with_enough_units(_race_winner(3, data, rng), rng, progress)
    for size in range(4, MOST_VARIABLES + 1):
        excess = best.forecasts.excess_error
        lag_free = _with_lag_taken_from_delay(best) if size == 4 else None
        # A variable may help only together with another, so one that did not is passed over if the error is large.
        largest_size = best.structure.size + 1 + (excess > WARNING_MODEL_ERROR)
        if (excess < _EXCESS_FOR_VARIABLE and not lag_free) or size > largest_size:
            break
        larger = with_enough_units(_race_winner(size, lag_free or best.data, rng), rng, progress)
        if _improves(larger, best, _UNITS_GAIN if lag_free else _VARIABLE_GAIN):
            best = larger
    return final_fit(best)


def _with_lag_taken_from_delay(fit: NetworkFit) -> TrainingData | None:
    """Return the data with a shorter delay, if part of the present one may be a lag that the field leaves out.

    A filter's lag passes for delay. That is good enough to read the oscillator, but not to hold it if the sum is long.
    """
    delay, shortest = fit.data.delay, fit.shortest_delay(_GROWTH_CYCLES)
    if delay is None or shortest is None or shortest + fit.data.record.stride >= delay:
        return None
    if delay < _LONG_DELAY * fit.data.cycle * fit.data.record.stride:
        return None
    return fit.data.with_input_delay((2 * shortest + delay) // 3)


def _improves(new: NetworkFit, old: NetworkFit, gain: float) -> bool:
    """Whether `new` has smaller innovations, and leaves less than the share `gain` of the forecast error."""
    if _is_rough(old):  # Its forecasts are so poor that their error says little.
        return new.validation_error < _ROUGH_GAIN * old.validation_error
    return new.validation_error < old.validation_error and new.forecasts.error < gain * old.forecasts.error


def _is_rough(fit: NetworkFit) -> bool:
    """Whether the filter follows this field best with a large process noise."""
    return fit.process_noise > 2 * PROCESS_NOISE_STAGES[3]


def _race_winner(
    size: int, data: TrainingData, rng: np.random.Generator, most_guesses: int | None = None
) -> NetworkFit:
    """Train first guesses with `size` variables at ever less process noise, drop the worst, and return the best.

    The kinds of guess race apart, since more units look better for as long as the process noise is large.
    """
    structure = ModelStructure.of_size(size)

    def trained(fit: NetworkFit, process_noise: float) -> NetworkFit:
        later = fit.trained(process_noise, _RACE_CYCLES, _PATIENT_EVALUATIONS)
        # With too little process noise the filter loses a poor field, and training then spoils it.
        return later if process_noise == PROCESS_NOISE_STAGES[0] else min(later, fit, key=_validation_error)

    def race(guesses: Sequence[Guess], survivors: Sequence[int]) -> NetworkFit:
        fits = [NetworkFit(structure, initial_candidate(structure, data, guess, rng), data) for guess in guesses]
        for process_noise, count in zip(PROCESS_NOISE_STAGES, survivors, strict=False):
            fits = sorted((trained(fit, process_noise) for fit in fits[:count]), key=_validation_error)
        return fits[0]

    return min((race(guesses[:most_guesses], survivors) for guesses, survivors in _RACES), key=_validation_error)


def with_enough_units(fit: NetworkFit, rng: np.random.Generator, progress: Progress) -> NetworkFit:
    """Add hidden units for as long as they improve the forecasts."""
    fit = _refined(fit.with_best_delay(_GROWTH_CYCLES)).with_best_delay(_GROWTH_CYCLES)
    while True:
        network, forecasts = fit.network, fit.forecasts
        progress.note(
            f"{network.size} variables and {network.units} units miss the next sample by "
            f"{forecasts.innovations:.2%}, and the next cycle by {forecasts.error:.1%}"
        )
        if network.units >= _MAX_UNITS or forecasts.error < _NEAR_NOISE_FLOOR * forecasts.noise_floor:
            return fit
        for _ in range(1 + (forecasts.error > _FAR_FROM_NOISE_FLOOR * forecasts.noise_floor)):
            if _improves(larger := _with_more_units(fit, rng), fit, _UNITS_GAIN):
                fit = larger
                break
        else:
            return fit


def _with_more_units(fit: NetworkFit, rng: np.random.Generator) -> NetworkFit:
    """Add random units that bend at recorded states, and train again."""
    scaling, network = fit.structure.scaling, fit.network
    states = as_rows(fit.candidate.reference_runs[0])[:, : network.size]
    scaled_states = (states - scaling.centre) * scaling.inverse_scale
    larger = fit.with_network(network.with_more_units(_ADDED_UNITS, scaled_states, rng))
    if fit.forecasts.error > _RESTART_ERROR:  # Otherwise a large process noise would only undo what has been learned.
        return _refined(larger.trained(max(fit.process_noise, PROCESS_NOISE_STAGES[2]), 2 * _RACE_CYCLES, 20))
    return larger.trained(fit.process_noise, _GROWTH_CYCLES, _PATIENT_EVALUATIONS)


def _with_converged_step(fit: NetworkFit) -> NetworkFit:
    return replace(fit, candidate=fit.candidate.with_integration_steps(_STEP_ERROR))


def _with_best_process_noise(fit: NetworkFit) -> NetworkFit:
    choices = (replace(fit, candidate=fit.candidate.with_process_noise(noise)) for noise in PROCESS_NOISE_STAGES[1:4])
    return min(choices, key=_validation_error)


def _refined(fit: NetworkFit) -> NetworkFit:
    """Train with an integration step that has converged, and lower the process noise as far as the field bears."""
    while _is_rough(fit := _with_best_process_noise(fit)):
        later = _with_converged_step(fit).trained(fit.process_noise, 2 * _RACE_CYCLES, _PATIENT_EVALUATIONS)
        if not _improves(later, fit, _UNITS_GAIN):
            return min(fit, later, key=_validation_error)
        fit = later
    first = _with_converged_step(fit).trained(PROCESS_NOISE_STAGES[3], _GROWTH_CYCLES, 10)
    second = first.trained(PROCESS_NOISE_STAGES[4], _GROWTH_CYCLES, _PATIENT_EVALUATIONS)
    return min(first, second, key=_validation_error)


def final_fit(fit: NetworkFit) -> NetworkFit:
    """Train on the whole recording, at ever less process noise for as long as that does no worse."""
    fit = _with_converged_step(fit).with_best_delay(_GROWTH_CYCLES)
    best = fit.trained(fit.process_noise, _FINAL_CYCLES)
    for process_noise in (lower for lower in PROCESS_NOISE_STAGES if lower < 0.99 * fit.process_noise):
        later = best.trained(process_noise, _FINAL_CYCLES, 20)
        if not later.validation_error < 1.002 * best.validation_error:
            break
        best = later
    return best
