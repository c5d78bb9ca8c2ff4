"""The smallest network that the record calls for. Each size is judged on cycles that its fit never saw."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from offline.fitting.trial import rows_of
from offline.learning.family import Family
from offline.learning.lessons import Lessons
from offline.learning.starts import first_guess
from offline.learning.training import STAGES, Student
from offline.progress import Progress

MOST_VARIABLES = 6
_FIRST_UNITS, _MORE_UNITS, _MOST_UNITS = 8, 4, 20
_WINDOWS = 0.1, 0.15, 0.2, 0.3, 0.45, 0.6  # in cycles. Which one leads to a good field cannot be told beforehand.
_SURVIVORS = 12, 5, 3, 2  # starts that are taken through each of the first stages
_RACED, _FITTED = 100, 3000  # cycles, at most
_STEP_ERROR = 2e-3  # of the integrator in a cycle, as a share of the spread. With more, the field learns its step.

# More units must leave this share of the innovations, and a further variable this share of a cycle's forecast error.
# Nearer 1, chance would add them, and each makes the build slower. Further from 1, the border would be out of place.
_UNITS_GAIN, _VARIABLE_GAIN = 0.995, 0.8

_score = attrgetter("score")


def learned(lessons: Lessons, progress: Progress) -> Student:
    """With three variables, and with more for as long as noise does not explain the forecasts' errors."""
    rng = np.random.default_rng(0)
    best = grown(_winner(3, lessons, rng), rng, progress)
    for size in range(4, MOST_VARIABLES + 1):
        if not best.forecasts.excess or size > best.family.size + 2:
            break
        larger = grown(_winner(size, best.lessons, rng), rng, progress)
        if larger.forecasts.error < _VARIABLE_GAIN * best.forecasts.error and larger.score < best.score:
            best = larger
    return best


def _winner(size: int, lessons: Lessons, rng: np.random.Generator) -> Student:
    family, students = Family.of_size(size), []
    for window in np.resize(_WINDOWS, _SURVIVORS[0]):
        trial = first_guess(family, lessons.record, lessons.fitted[:12], lessons.cycle, window, _FIRST_UNITS, rng)
        students.append(Student(family, trial, lessons))
    for process_noise, count in zip(STAGES, _SURVIVORS, strict=False):
        students = sorted((one.descended(process_noise, _RACED) for one in students[:count]), key=_score)
    return students[0]


def grown(student: Student, rng: np.random.Generator, progress: Progress) -> Student:
    """Fitted to the whole record, with more units for as long as they help."""
    student = _polished(student.with_best_delay(4 * _RACED))
    while True:
        network, forecasts = student.network, student.forecasts
        progress.note(
            f"{network.size} variables and {network.units} units miss the next sample by "
            f"{forecasts.innovations:.2%}, and the next cycle by {forecasts.error:.1%}"
        )
        if network.units >= _MOST_UNITS:
            return student
        scaling = student.family.scaling
        states = (rows_of(student.trial.known[0])[:, : network.size] - scaling.centre) * scaling.reciprocal
        larger = student.with_network(network.with_more_units(_MORE_UNITS, states, rng))
        larger = _polished(larger.descended(STAGES[2], 3 * _RACED, 30))
        if not larger.score < _UNITS_GAIN * student.score:
            return student
        student = larger


def _polished(student: Student) -> Student:
    """Down through the last stages, for as long as each does better."""
    student = replace(student, trial=student.trial.with_steps(_STEP_ERROR))
    best = student.descended(STAGES[3], _FITTED, 20).with_best_delay(4 * _RACED)
    for process_noise in STAGES[4:]:
        if not (later := best.descended(process_noise, _FITTED)).score < best.score:
            break
        best = later
    return best
