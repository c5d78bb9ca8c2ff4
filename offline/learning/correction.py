"""A network that corrects a user's equations. It is kept to one equation, if that does about as well as all."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from offline.fitting.trial import Trial, rows_of
from offline.learning.family import Family
from offline.learning.lessons import Lessons
from offline.learning.network import Network
from offline.learning.sensitivity import Scaling
from offline.learning.sizing import grown, polished
from offline.learning.training import STAGES, Student
from offline.progress import Progress
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.frontend.observation.kalman import run_free, states_of
from rtencoder.systems.stepper import values_of

_FIRST_UNITS, _RACED = 4, 200
# A weight of 1 adds this share of a variable's usual rate. With more, the network would replace the equations and not
# correct them; with less, it could not mend a part that is missing.
_SHARE = 0.1
_AS_GOOD = 1.1  # times the innovations of a correction to all equations, which one equation's may leave


def corrected(fitted: Trial, lessons: Lessons, progress: Progress) -> Student:
    """On from the equations as they were `fitted`."""
    flow, model, rng = fitted.flow, fitted.model, np.random.default_rng(0)
    if isinstance(flow.system, Driven) and flow.system.half_turn:
        raise RtencoderError(f"a correction would break the symmetry that half_turn gives {flow.name}; leave that out")
    size, states = len(flow.field.outputs), rows_of(fitted.known[0])
    # A network cannot take an angle, which jumps, and must not push a positive coordinate below 0.
    plain, unbounded = np.array(model.wraps[:size]) == 0, model.positive[:size] == 0
    centre, reciprocal = states.mean(axis=0)[:size], plain / states.std(axis=0)[:size]
    family = Family(Scaling(centre, reciprocal, _SHARE * _usual_rates(fitted) * unbounded), flow)
    network = Network.silent(size).with_more_units(_FIRST_UNITS, (states[:, :size] - centre) * reciprocal, rng)
    trial = replace(fitted, model=model._replace(variances=lessons.record.noise**2, rails=lessons.record.rails))
    first = Student(family, family.with_network(trial, network), lessons).with_best_delay(_RACED)
    choices = [(), *((row,) for row in np.flatnonzero(unbounded).tolist())]
    everywhere, *others = (_raced(replace(first, rows=rows)) for rows in choices)
    best = min(others, key=attrgetter("score"), default=everywhere)
    return polished(grown(best if best.score < _AS_GOOD * everywhere.score else everywhere, rng, progress))


def _raced(student: Student) -> Student:
    for process_noise in STAGES[2:5]:
        student = student.descended(process_noise, _RACED)
    return student


def _usual_rates(trial: Trial) -> Floats:
    """The root mean square of each equation's right-hand side."""
    model, states = trial.model, np.ascontiguousarray(rows_of(trial.known[0])[::7])
    instant = model.lapse / model.steps / 8
    later = states_of(model, run_free(model._replace(lapse=instant, steps=1), states, 1)[:, 0])
    steps = (later - states)[:, : len(trial.flow.field.outputs)]
    steps = steps[(np.abs(steps) < 10 * np.quantile(np.abs(steps), 0.999, axis=0) + 1e-300).all(axis=1)]
    return np.asarray(np.sqrt(np.mean(steps**2, axis=0)) / (instant * values_of(trial.flow)[-1]))


def size_in_words(student: Student) -> str:
    """Its root mean square in each equation that has one, as a share of that equation's own."""
    assert student.family.base
    (centre, reciprocal, rates), size = student.family.scaling, student.family.size
    outputs = student.network.output((rows_of(student.trial.known[0])[:, :size] - centre) * reciprocal)
    shares = _SHARE * np.sqrt(np.mean(outputs**2, axis=0))
    names = student.family.base.field.variables[-size:]
    rows = sorted(student.rows or np.flatnonzero(rates).tolist(), key=lambda row: -shares[row])
    parts = ", ".join(f"{shares[row]:.1%} of the equation for {names[row]}" for row in rows)
    return f"a correction of {student.network.units} units, which is {parts}"
