"""Choosing the network's size: the fewest variables and terms that the recording calls for.

Each size is judged by its forecasts on cycles that its training never saw. The *noise floor* is the forecast error that
an exact field would have, and the *excess error* is the part of the error that noise does not explain. Both are shares
of the signal's standard deviation.
"""

from dataclasses import replace

import numpy as np

from offline.fitting.trial import as_rows
from offline.fitting.verdict import WARNING_MODEL_ERROR
from offline.learning.lessons import TrainingData
from offline.learning.network import Network
from offline.learning.races import RACE_CYCLES, network_winner, perturbed_winner, quadratic_winner
from offline.learning.training import PATIENT_EVALUATIONS, PROCESS_NOISE_STAGES, NetworkFit, best_of
from offline.progress import Progress

MOST_VARIABLES = 6
_ADDED_UNITS = 4
_MAX_UNITS = 16
_GUESSES_FOR_DELAY = 3  # of each kind, in the short race that only finds the delay
_PERTURBED_RACES = 2  # at most, where no field has come near the noise floor
# The most cycles on which terms are added, and on which the last fit is made.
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
# Terms are added to the worse of the quadratic field and the network only if its innovations are within this multiple
# of the other's. With less, the one that would end better could be dropped; with more, learning is only slower.
_CONTENDER_RATIO = 1.3
# From this excess error on, a further variable is tried. With more, a field that lacks one would be kept; with less,
# most builds would spend a minute on a variable that they do not need.
_EXCESS_FOR_VARIABLE = 0.02
# From this delay on, in cycles, a lag within it gets a variable of its own. With more, the driver could fail to hold
# the oscillator. With less, more fields would have a fourth variable, which doubles the firmware's work.
_LONG_DELAY = 0.25


def learn_field(data: TrainingData, progress: Progress) -> NetworkFit:
    """Train a field of three variables, and then of more for as long as noise does not explain its forecast error."""
    rng = np.random.default_rng(0)
    if data.inputs is not None:  # An input that is left out acts as noise, and hides which first guess is best.
        data = network_winner(3, data, rng, _GUESSES_FOR_DELAY).with_best_delay(_GROWTH_CYCLES).data
    best = _best_of_size(3, data, rng, progress)
    for size in range(4, MOST_VARIABLES + 1):
        excess = best.forecasts.excess_error
        lag_free = _with_lag_taken_from_delay(best) if size == 4 else None
        # A variable may help only together with another, so one that did not is passed over if the error is large.
        largest_size = best.structure.size + 1 + (excess > WARNING_MODEL_ERROR)
        if (excess < _EXCESS_FOR_VARIABLE and not lag_free) or size > largest_size:
            break
        larger = _best_of_size(size, lag_free or best.data, rng, progress)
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


def _is_near_noise_floor(fit: NetworkFit) -> bool:
    return not _is_rough(fit) and fit.forecasts.error < _NEAR_NOISE_FLOOR * fit.forecasts.noise_floor


def _best_of_size(size: int, data: TrainingData, rng: np.random.Generator, progress: Progress) -> NetworkFit:
    """Train a quadratic field of `size` variables, and a network too unless that explains the recording."""
    quadratic = refined(quadratic_winner(size, data, rng))
    if _is_near_noise_floor(quadratic):
        return _noted(quadratic, progress)
    network = refined(network_winner(size, data, rng))
    for _ in range(_PERTURBED_RACES if size == 3 else 0):
        if min(quadratic.forecasts.excess_error, network.forecasts.excess_error) < _EXCESS_FOR_VARIABLE:
            break
        quadratic = best_of([quadratic, refined(perturbed_winner(quadratic, rng))])
    first, second = sorted([quadratic, network], key=lambda fit: fit.validation_error)
    is_contender = second.validation_error < _CONTENDER_RATIO * first.validation_error
    first = with_enough_terms(first, rng, progress)
    if _is_near_noise_floor(first) or not is_contender:
        return first
    return best_of([first, with_enough_terms(second, rng, progress)])


def _noted(fit: NetworkFit, progress: Progress) -> NetworkFit:
    forecasts = fit.forecasts
    progress.note(
        f"{fit.network} misses the next sample by {forecasts.innovations:.2%}, "
        f"and the next cycle by {forecasts.error:.1%}"
    )
    return fit


def with_enough_terms(fit: NetworkFit, rng: np.random.Generator, progress: Progress) -> NetworkFit:
    """Add cubic terms to a quadratic field, and then hidden units, for as long as they improve the forecasts."""
    if fit.network.degree == 2 and fit.network.size == 3 and not _is_near_noise_floor(fit):
        cubic = _retrained(fit, fit.network.with_degree(3))
        fit = cubic if _improves(cubic, fit, _UNITS_GAIN) else fit
    while _noted(fit, progress).network.units < _MAX_UNITS and not _is_near_noise_floor(fit):
        for _ in range(1 + (fit.forecasts.error > _FAR_FROM_NOISE_FLOOR * fit.forecasts.noise_floor)):
            if _improves(larger := _with_more_units(fit, rng), fit, _UNITS_GAIN):
                fit = larger
                break
        else:
            break
    return fit


def _with_more_units(fit: NetworkFit, rng: np.random.Generator) -> NetworkFit:
    """Add random units that bend at recorded states, and train again."""
    scaling, network = fit.structure.scaling, fit.network
    states = as_rows(fit.candidate.reference_runs[0])[:, : network.size]
    scaled_states = (states - scaling.centre) * scaling.inverse_scale
    return _retrained(fit, network.with_more_units(_ADDED_UNITS, scaled_states, rng))


def _retrained(fit: NetworkFit, larger_network: Network) -> NetworkFit:
    larger = fit.with_network(larger_network)
    if fit.forecasts.error > _RESTART_ERROR:  # Otherwise a large process noise would only undo what has been learned.
        return _annealed(larger.trained(max(fit.process_noise, PROCESS_NOISE_STAGES[2]), 2 * RACE_CYCLES, 20))
    return larger.trained(fit.process_noise, _GROWTH_CYCLES, PATIENT_EVALUATIONS)


def _with_converged_step(fit: NetworkFit) -> NetworkFit:
    return replace(fit, candidate=fit.candidate.with_integration_steps(_STEP_ERROR))


def _with_best_process_noise(fit: NetworkFit) -> NetworkFit:
    choices = (replace(fit, candidate=fit.candidate.with_process_noise(noise)) for noise in PROCESS_NOISE_STAGES[1:4])
    return best_of(choices)


def refined(fit: NetworkFit) -> NetworkFit:
    """Prepare a roughly trained field for its forecasts to be judged: find its delay, and train it on more cycles."""
    return _annealed(fit.with_best_delay(_GROWTH_CYCLES)).with_best_delay(_GROWTH_CYCLES)


def _annealed(fit: NetworkFit) -> NetworkFit:
    """Train with an integration step that has converged, and lower the process noise as far as the field bears."""
    while _is_rough(fit := _with_best_process_noise(fit)):
        later = _with_converged_step(fit).trained(fit.process_noise, 2 * RACE_CYCLES, PATIENT_EVALUATIONS)
        if not _improves(later, fit, _UNITS_GAIN):
            return best_of([fit, later])
        fit = later
    first = _with_converged_step(fit).trained(PROCESS_NOISE_STAGES[3], _GROWTH_CYCLES, 10)
    second = first.trained(PROCESS_NOISE_STAGES[4], _GROWTH_CYCLES, PATIENT_EVALUATIONS)
    return best_of([first, second])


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
