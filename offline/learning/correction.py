"""Learning a correction to a user's equations. It is confined to one equation if that does about as well as all."""

from dataclasses import replace

import numpy as np

from offline.fitting.trial import CandidateModel, as_rows
from offline.learning.family import ModelStructure
from offline.learning.lessons import TrainingData
from offline.learning.network import Network
from offline.learning.sensitivity import Scaling
from offline.learning.sizing import final_fit, refined, with_enough_terms
from offline.learning.training import PROCESS_NOISE_STAGES, NetworkFit, best_of
from offline.progress import Progress
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.frontend.observation.kalman import run_free, states_of
from rtencoder.systems.stepper import values_of

_INITIAL_UNITS = 4
_SCREENING_CYCLES = 200
# A weight of 1 adds this fraction of a variable's RMS rate of change. With more, the network would replace the
# equations and not correct them; with less, it could not supply a term that is missing.
_CORRECTION_SCALE = 0.1
# A correction to one equation is preferred if its innovations are within this multiple of those of a correction to all.
# With a higher ratio, errors in the other equations would stay; with a lower one, chance would spread the correction
# over equations that are right.
_SINGLE_EQUATION_RATIO = 1.1


def learn_correction(fitted: CandidateModel, data: TrainingData, progress: Progress) -> NetworkFit:
    """Learn a network that is added to the right-hand side of the `fitted` equations."""
    flow, model = fitted.flow, fitted.model
    rng = np.random.default_rng(0)
    if isinstance(flow.system, Driven) and flow.system.half_turn:
        raise RtencoderError(f"a correction would break the symmetry that half_turn gives {flow.name}; leave that out")
    size = len(flow.field.outputs)
    states = as_rows(fitted.reference_runs[0])
    # A network cannot take an angle, which jumps, and must not push a positive coordinate below 0.
    not_angle = np.array(model.wraps[:size]) == 0
    unbounded = model.positive[:size] == 0
    centre = states.mean(axis=0)[:size]
    inverse_scale = not_angle / states.std(axis=0)[:size]
    structure = ModelStructure(Scaling(centre, inverse_scale, _CORRECTION_SCALE * _rms_rates(fitted) * unbounded), flow)
    network = Network.zero(size).with_more_units(_INITIAL_UNITS, (states[:, :size] - centre) * inverse_scale, rng)
    candidate = replace(fitted, model=model._replace(variances=data.record.noise**2, rails=data.record.rails))
    initial = NetworkFit(structure, structure.with_network(candidate, network), data).with_best_delay(_SCREENING_CYCLES)
    choices = [(), *((row,) for row in np.flatnonzero(unbounded).tolist())]
    all_equations, *single_equations = (
        _briefly_trained(replace(initial, free_equations=equations)) for equations in choices
    )
    best = best_of(single_equations or [all_equations])
    if not best.validation_error < _SINGLE_EQUATION_RATIO * all_equations.validation_error:
        best = all_equations
    return final_fit(with_enough_terms(refined(best), rng, progress))


def _briefly_trained(network_fit: NetworkFit) -> NetworkFit:
    """Train briefly at falling process noise, so that the choices of equation can be compared."""
    for process_noise in PROCESS_NOISE_STAGES[2:5]:
        network_fit = network_fit.trained(process_noise, _SCREENING_CYCLES)
    return network_fit


def _rms_rates(candidate: CandidateModel) -> Floats:
    """The root mean square of each equation's right-hand side."""
    model = candidate.model
    states = np.ascontiguousarray(as_rows(candidate.reference_runs[0])[::7])
    short_time = model.lapse / model.steps / 8
    later = states_of(model, run_free(model._replace(lapse=short_time, steps=1), states, 1)[:, 0])
    increments = (later - states)[:, : len(candidate.flow.field.outputs)]
    # Outlying increments are left out, since they would dominate the mean square.
    limits = 10 * np.quantile(np.abs(increments), 0.999, axis=0) + 1e-300
    increments = increments[(np.abs(increments) < limits).all(axis=1)]
    return np.asarray(np.sqrt(np.mean(increments**2, axis=0)) / (short_time * values_of(candidate.flow)[-1]))


def describe_correction(network_fit: NetworkFit) -> str:
    """A phrase that gives the correction's RMS in each corrected equation, as a fraction of that equation's RMS."""
    assert network_fit.structure.base
    centre, inverse_scale, output_scale = network_fit.structure.scaling
    size = network_fit.structure.size
    outputs = network_fit.network.output(
        (as_rows(network_fit.candidate.reference_runs[0])[:, :size] - centre) * inverse_scale
    )
    fractions = _CORRECTION_SCALE * np.sqrt(np.mean(outputs**2, axis=0))
    names = network_fit.structure.base.field.variables[-size:]
    rows = sorted(network_fit.free_equations or np.flatnonzero(output_scale).tolist(), key=lambda row: -fractions[row])
    parts = ", ".join(f"{fractions[row]:.1%} of the equation for {names[row]}" for row in rows)
    return f"a correction of {network_fit.network.units} units, which is {parts}"
