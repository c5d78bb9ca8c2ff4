"""The smallest network that the record calls for. Each size is judged on cycles that its fit never saw."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice
from operator import attrgetter

import numpy as np

from offline.fitting.trial import as_rows
from offline.fitting.verdict import WARNING_MODEL_ERROR
from offline.learning.family import ModelStructure
from offline.learning.lessons import TrainingData
from offline.learning.starts import initial_candidate
from offline.learning.training import PROCESS_NOISE_STAGES, NetworkFit
from offline.progress import Progress

MOST_VARIABLES = 6
_MORE_UNITS, _MOST_UNITS = 4, 16
_WINDOWS = 0.1, 0.15, 0.2, 0.3, 0.45, 0.6  # in cycles. Which one leads to a good field cannot be told beforehand.
# Starts that are taken through each of the first stages: with random units, and with knees.
_SURVIVORS, _SURVIVING_KNEES = (9, 4, 3, 2), (6, 3, 2, 1)
_FEW = 3  # starts of each kind, where only the delay is wanted
_RACED, _GROWN, _FITTED = 100, 400, 3000  # cycles, at most
_STEP_ERROR = 2e-3  # of the integrator in a cycle, as a share of the spread. With more, the field learns its step.

# More units, and a further variable, must leave these shares of a cycle's forecast error. Nearer 1, chance would add
# them, and each makes the build and the firmware slower. Further from 1, the border would be out of place.
_UNITS_GAIN, _VARIABLE_GAIN = 0.93, 0.7
# Times the forecast error of an exact field: within the first, more units are not tried; beyond the second, twice.
_AT_NOISE, _FAR_FROM_NOISE = 1.15, 1.5
_POOR = 0.08  # of the signal: a forecast's error from which the descent begins anew with more units
_PATIENT = 32  # steps downhill. A unit sharpens into a knee along a curved valley, which fewer do not follow.
_ROOM = 0.02  # of the signal: a forecast's error beyond the noise's, from which a further variable is tried

_score = attrgetter("validation_error")


def learn_field(data: TrainingData, progress: Progress) -> NetworkFit:
    """With three variables, and with more for as long as noise does not explain the forecasts' errors."""
    rng = np.random.default_rng(0)
    if data.inputs is not None:  # An input that is left out acts as noise, and hides which start is best.
        data = _winner(3, data, rng, _FEW).with_best_delay(_GROWN).data
    best = with_enough_units(_winner(3, data, rng), rng, progress)
    for size in range(4, MOST_VARIABLES + 1):
        data, shortest = best.data, best.shortest_delay(_GROWN)
        # A filter's lag passes for delay, which is good enough to read the oscillator, but not to hold it.
        lags = shortest is not None and size == 4 and shortest + data.record.stride < (data.delay or 0)
        # A variable may help only together with another, but not if the forecasts are already good.
        if (best.forecasts.excess_error < _ROOM and not lags) or size > best.structure.size + 1 + (
            best.forecasts.excess_error > WARNING_MODEL_ERROR
        ):
            break
        if lags and shortest is not None and data.delay is not None:
            data = data.with_input_delay((2 * shortest + data.delay) // 3)
        larger = with_enough_units(_winner(size, data, rng), rng, progress)
        gain = _UNITS_GAIN if lags else _VARIABLE_GAIN
        if larger.forecasts.error < gain * best.forecasts.error and larger.validation_error < best.validation_error:
            best = larger
    return final_fit(best)


def _winner(size: int, data: TrainingData, rng: np.random.Generator, most: int = _SURVIVORS[0]) -> NetworkFit:
    """The two kinds of start race apart, since more units look better for as long as the process noise is large."""
    structure = ModelStructure.of_size(size)

    def race(windows: Sequence[float], knees: Sequence[int | None], survivors: Sequence[int]) -> NetworkFit:
        starts = islice(zip(cycle(windows), cycle(knees)), min(most, survivors[0]))
        network_fits = [
            NetworkFit(structure, initial_candidate(structure, data, *start, rng), data) for start in starts
        ]
        for process_noise, count in zip(PROCESS_NOISE_STAGES, survivors, strict=False):
            network_fits = sorted(
                (one.trained(process_noise, _RACED, _PATIENT) for one in network_fits[:count]), key=_score
            )
        return network_fits[0]

    finalists = race(_WINDOWS, [None], _SURVIVORS), race(_WINDOWS[2::2], [0, 1, 2], _SURVIVING_KNEES)
    return min(finalists, key=_score)


def with_enough_units(network_fit: NetworkFit, rng: np.random.Generator, progress: Progress) -> NetworkFit:
    """With more units for as long as they help."""
    network_fit = _refined(network_fit.with_best_delay(_GROWN), _GROWN).with_best_delay(_GROWN)
    while True:
        network, forecasts = network_fit.network, network_fit.forecasts
        progress.note(
            f"{network.size} variables and {network.units} units miss the next sample by "
            f"{forecasts.innovations:.2%}, and the next cycle by {forecasts.error:.1%}"
        )
        if network.units >= _MOST_UNITS or forecasts.error < _AT_NOISE * forecasts.noise_floor:
            return network_fit
        tries = (
            _with_more_units(network_fit, rng)
            for _ in range(1 + (forecasts.error > _FAR_FROM_NOISE * forecasts.noise_floor))
        )
        better = (
            one
            for one in tries
            if one.validation_error < network_fit.validation_error
            and one.forecasts.error < _UNITS_GAIN * forecasts.error
        )
        if (larger := next(better, None)) is None:
            return network_fit
        network_fit = larger


def _with_more_units(network_fit: NetworkFit, rng: np.random.Generator) -> NetworkFit:
    scaling, network = network_fit.structure.scaling, network_fit.network
    states = (
        as_rows(network_fit.candidate.reference_runs[0])[:, : network.size] - scaling.centre
    ) * scaling.inverse_scale
    larger = network_fit.with_network(network.with_more_units(_MORE_UNITS, states, rng))
    if network_fit.forecasts.error > _POOR:  # Otherwise a large process noise would only undo what has been learned.
        return _refined(larger.trained(PROCESS_NOISE_STAGES[2], 2 * _RACED, 20), _GROWN)
    return larger.trained(network_fit.process_noise, _GROWN, _PATIENT)


def _refined(network_fit: NetworkFit, cycles: float) -> NetworkFit:
    """With a step that has converged, and at the better of two process noises."""
    first = replace(network_fit, candidate=network_fit.candidate.with_integration_steps(_STEP_ERROR)).trained(
        PROCESS_NOISE_STAGES[3], cycles, 10
    )
    return min(first, first.trained(PROCESS_NOISE_STAGES[4], cycles, _PATIENT), key=_score)


def final_fit(network_fit: NetworkFit) -> NetworkFit:
    """Fitted to the whole record, down through the last stages for as long as each does better."""
    network_fit = replace(
        network_fit, candidate=network_fit.candidate.with_integration_steps(_STEP_ERROR)
    ).with_best_delay(_GROWN)
    best = network_fit.trained(network_fit.process_noise, _FITTED)
    for process_noise in (lower for lower in PROCESS_NOISE_STAGES if lower < 0.99 * network_fit.process_noise):
        if not (later := best.trained(process_noise, _FITTED, 20)).validation_error < 1.002 * best.validation_error:
            break
        best = later
    return best
