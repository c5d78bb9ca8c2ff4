"""The smallest network that the record calls for. Each size is judged on cycles that its fit never saw."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice
from operator import attrgetter

import numpy as np

from offline.fitting.trial import rows_of
from offline.fitting.verdict import ROUGH
from offline.learning.family import Family
from offline.learning.lessons import Lessons
from offline.learning.starts import first_guess
from offline.learning.training import STAGES, Student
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

_score = attrgetter("score")


def learned(lessons: Lessons, progress: Progress) -> Student:
    """With three variables, and with more for as long as noise does not explain the forecasts' errors."""
    rng = np.random.default_rng(0)
    if lessons.inputs is not None:  # An input that is left out acts as noise, and hides which start is best.
        lessons = _winner(3, lessons, rng, _FEW).with_best_delay(_GROWN).lessons
    best = grown(_winner(3, lessons, rng), rng, progress)
    for size in range(4, MOST_VARIABLES + 1):
        lessons, shortest = best.lessons, best.shortest_delay(_GROWN)
        # A filter's lag passes for delay, which is good enough to read the oscillator, but not to hold it.
        lags = shortest is not None and size == 4 and shortest + lessons.record.stride < (lessons.delay or 0)
        # A variable may help only together with another, but not if the forecasts are already good.
        if (best.forecasts.excess < _ROOM and not lags) or size > best.family.size + 1 + (
            best.forecasts.excess > ROUGH
        ):
            break
        if lags and shortest is not None and lessons.delay is not None:
            lessons = lessons.with_delay((2 * shortest + lessons.delay) // 3)
        larger = grown(_winner(size, lessons, rng), rng, progress)
        gain = _UNITS_GAIN if lags else _VARIABLE_GAIN
        if larger.forecasts.error < gain * best.forecasts.error and larger.score < best.score:
            best = larger
    return polished(best)


def _winner(size: int, lessons: Lessons, rng: np.random.Generator, most: int = _SURVIVORS[0]) -> Student:
    """The two kinds of start race apart, since more units look better for as long as the process noise is large."""
    family = Family.of_size(size)

    def race(windows: Sequence[float], knees: Sequence[int | None], survivors: Sequence[int]) -> Student:
        starts = islice(zip(cycle(windows), cycle(knees)), min(most, survivors[0]))
        students = [Student(family, first_guess(family, lessons, *start, rng), lessons) for start in starts]
        for process_noise, count in zip(STAGES, survivors, strict=False):
            students = sorted((one.descended(process_noise, _RACED, _PATIENT) for one in students[:count]), key=_score)
        return students[0]

    finalists = race(_WINDOWS, [None], _SURVIVORS), race(_WINDOWS[2::2], [0, 1, 2], _SURVIVING_KNEES)
    return min(finalists, key=_score)


def grown(student: Student, rng: np.random.Generator, progress: Progress) -> Student:
    """With more units for as long as they help."""
    student = _refined(student.with_best_delay(_GROWN), _GROWN).with_best_delay(_GROWN)
    while True:
        network, forecasts = student.network, student.forecasts
        progress.note(
            f"{network.size} variables and {network.units} units miss the next sample by "
            f"{forecasts.innovations:.2%}, and the next cycle by {forecasts.error:.1%}"
        )
        if network.units >= _MOST_UNITS or forecasts.error < _AT_NOISE * forecasts.floor:
            return student
        tries = (
            _with_more_units(student, rng) for _ in range(1 + (forecasts.error > _FAR_FROM_NOISE * forecasts.floor))
        )
        better = (
            one for one in tries if one.score < student.score and one.forecasts.error < _UNITS_GAIN * forecasts.error
        )
        if (larger := next(better, None)) is None:
            return student
        student = larger


def _with_more_units(student: Student, rng: np.random.Generator) -> Student:
    scaling, network = student.family.scaling, student.network
    states = (rows_of(student.trial.known[0])[:, : network.size] - scaling.centre) * scaling.reciprocal
    larger = student.with_network(network.with_more_units(_MORE_UNITS, states, rng))
    if student.forecasts.error > _POOR:  # Otherwise a large process noise would only undo what has been learned.
        return _refined(larger.descended(STAGES[2], 2 * _RACED, 20), _GROWN)
    return larger.descended(student.process_noise, _GROWN, _PATIENT)


def _refined(student: Student, cycles: float) -> Student:
    """With a step that has converged, and at the better of two process noises."""
    first = replace(student, trial=student.trial.with_steps(_STEP_ERROR)).descended(STAGES[3], cycles, 10)
    return min(first, first.descended(STAGES[4], cycles, _PATIENT), key=_score)


def polished(student: Student) -> Student:
    """Fitted to the whole record, down through the last stages for as long as each does better."""
    student = replace(student, trial=student.trial.with_steps(_STEP_ERROR)).with_best_delay(_GROWN)
    best = student.descended(student.process_noise, _FITTED)
    for process_noise in (lower for lower in STAGES if lower < 0.99 * student.process_noise):
        if not (later := best.descended(process_noise, _FITTED, 20)).score < 1.002 * best.score:
            break
        best = later
    return best
