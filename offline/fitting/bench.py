"""Extensions of the equations for what a laboratory bench adds: constant offsets, a low-pass, or AC coupling.

Each becomes part of the equations, as further parameters and variables. So the observer, the driver and the file need
to know nothing of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.signal import lfilter

from offline.fitting.trial import PHASE_DEVIATION, CandidateModel, as_rows
from rtencoder.common.arrays import Floats
from rtencoder.equations.definition import MOST_VARIABLES, Autonomous, Driven, System
from rtencoder.equations.expression import call, record
from rtencoder.equations.formula import Formula
from rtencoder.frontend.observation.equations import bare_model, with_spread
from rtencoder.frontend.observation.kalman import run_free, states_of
from rtencoder.systems.catalogue import BENCH, open_flow
from rtencoder.systems.flow import Flow
from rtencoder.systems.signals import signal_of
from rtencoder.systems.stepper import row_names, signal_rows, values_of

# The names of the filters' time constants, which are in the equations' unit of time.
LOW_PASS = f"{BENCH}low_pass"
COUPLING = f"{BENCH}coupling"

_INITIAL_TIME_CONSTANTS = {LOW_PASS: 0.08, COUPLING: 2.0}  # in cycles


class ModelExtension(NamedTuple):
    """The equations with one extension."""

    name: str
    given: Flow  # the extended equations, with the values that the user gave
    parameters: list[str]  # the names of the new parameters
    candidate: CandidateModel  # the extended equations, with the values fitted so far


def possible_extensions(
    given: Flow, candidate: CandidateModel, segments: Floats
) -> Iterator[Callable[[], ModelExtension]]:
    """Yield a function that makes each extension which the equations can take and do not have yet."""
    system, states = given.system, candidate.run_filter(segments).states
    if not any(name.startswith(f"{BENCH}offset") for name in given.parameters):
        yield partial(_with_offsets, given, candidate, states)
    # No filter is offered where `to_section` would have to be extended to its variables, nor where the half-turn
    # symmetry would, since that need not negate a derived signal.
    derived = (candidate.model.rows >= len(candidate.model.wraps)).any()
    if (
        not (isinstance(system, Driven) and (system.to_section or (system.half_turn and derived)))
        and len(given.field.outputs) + len(candidate.model.rows) <= MOST_VARIABLES
    ):
        for name in (name for name in _INITIAL_TIME_CONSTANTS if name not in given.parameters):
            yield partial(_with_filter, given, candidate, states, segments[:, candidate.settling_samples :], name)


def _with_offsets(given: Flow, candidate: CandidateModel, states: Floats) -> ModelExtension:
    """Add a constant to each of the oscillator's own equations, in units of that variable's typical rate of change."""
    field, model = given.field, candidate.model
    driven = isinstance(given.system, Driven)
    short_time = model.lapse / model.steps / 8
    subset = np.ascontiguousarray(as_rows(states)[::7])
    later = states_of(model, run_free(model._replace(lapse=short_time, steps=1), subset, 1)[:, 0])
    rates = np.quantile(np.abs(later - subset), 0.7, axis=0) / (short_time * values_of(candidate.flow)[-1])
    variables = field.variables[driven:]
    equations = [i for i, name in enumerate(variables) if not (name.startswith(BENCH) or model.positive[i])]
    names = [f"{BENCH}offset_{variables[i]}" for i in equations]
    count = len(field.inputs)

    def right_hand_side(inputs: list[Any]) -> list[Any]:
        outputs = call(field, *inputs[:count])
        for i, offset in zip(equations, inputs[count:], strict=True):
            outputs[i] = outputs[i] + float(f"{rates[i]:.2g}") * offset
        return outputs

    extended = extended_formula(field, right_hand_side, field.variables, dict.fromkeys(names, 0.0))
    flow, fitted_flow = _given_and_fitted_flows(
        given, candidate, replace(cast(Autonomous, given.system), field=extended)
    )
    bare = bare_model(fitted_flow, model.lapse, model.steps)
    model = model._replace(stepper=bare.stepper, values=bare.values)
    return ModelExtension("constant offsets", flow, names, replace(candidate, flow=fitted_flow, model=model))


def _with_filter(given: Flow, candidate: CandidateModel, states: Floats, samples: Floats, name: str) -> ModelExtension:
    """Add a first-order filter to each channel: a variable w that follows the signal s by dw/dt = (s − w) / τ.

    Behind a low-pass the channel shows w, and behind AC coupling it shows s − w.
    """
    field, model = given.field, candidate.model
    system = cast(Autonomous | Driven, given.system)
    channel_signals = [row_names(given)[row] for row in model.rows]
    formulas = [signal_of(given, signal).formula for signal in channel_signals]
    size = len(field.outputs)
    count = len(field.variables)
    extended_size = size + len(channel_signals)
    kind = "low-passed" if name == LOW_PASS else "AC-coupled"

    def right_hand_side(inputs: list[Any]) -> list[Any]:
        oscillator_state = inputs[:count]
        filter_states = inputs[count : count + len(channel_signals)]
        values = inputs[count + len(channel_signals) :]
        filter_rates = [
            (call(signal, *oscillator_state[-size:])[0] - w) / values[-1]
            for signal, w in zip(formulas, filter_states, strict=True)
        ]
        return [*call(field, *oscillator_state, *values[:-1]), *filter_rates]

    def filter_output(channel: int, state: list[Any]) -> list[Any]:
        w = state[size + channel]
        return [w if name == LOW_PASS else call(formulas[channel], *state[:size])[0] - w]

    def widened(formula: Formula, state: list[Any]) -> list[Any]:
        return call(formula, *state[:size])

    existing_signals = {
        signal: signal_of(given, signal).formula for signal in signal_rows(given) if signal not in field.variables
    }
    signals = {
        signal: record(signal, extended_size, partial(widened, formula)) for signal, formula in existing_signals.items()
    }
    filtered_signals = {
        f"{kind} {signal}": record(signal, extended_size, partial(filter_output, channel))
        for channel, signal in enumerate(channel_signals)
    }
    time_constant = _INITIAL_TIME_CONSTANTS[name] * candidate.cycle
    variables = (*field.variables, *(f"{name}_{channel + 1}" for channel in range(len(channel_signals))))
    extended = extended_formula(
        field, right_hand_side, variables, {name: float(time_constant * model.lapse * values_of(candidate.flow)[-1])}
    )

    unfiltered = run_free(model._replace(lapse=0.0), as_rows(states), 1)[:, 0, model.rows]
    unfiltered = unfiltered.reshape(*states.shape[:2], -1)
    means = unfiltered.mean(axis=(0, 1))
    pole = np.exp(-1 / time_constant)
    filter_states = means + lfilter([1 - pole], [1, -pole], unfiltered - means, axis=1)
    states = np.concatenate([states[..., :size], filter_states, states[..., size:]], axis=-1)
    start = (*np.ravel(system.start).tolist(), *means.tolist())
    changes: dict[str, Any] = {"field": extended, "start": start, "signals": signals | filtered_signals, "axes": None}
    changes |= {"section": "auto"} if isinstance(system, Autonomous) else {}  # the fit itself needs none
    flow, fitted_flow = _given_and_fitted_flows(given, candidate, replace(system, **changes))
    model = bare_model(fitted_flow, model.lapse, model.steps)._replace(
        rows=np.array([signal_rows(fitted_flow)[signal] for signal in filtered_signals], dtype=np.int64),
        gains=model.gains,
        offsets=model.offsets + model.gains * means * (name == COUPLING),
        variances=model.variances,
        rails=model.rails,
        positive=np.insert(model.positive, size, np.zeros(len(channel_signals))),
    )
    candidate = replace(
        candidate,
        flow=fitted_flow,
        model=with_spread(model, as_rows(states), PHASE_DEVIATION),
        reference_runs=(states, samples),
    )
    return ModelExtension(
        "the recorder's " + ("low-pass" if name == LOW_PASS else "AC coupling"), flow, [name], candidate
    )


def extended_formula(
    field: Formula,
    right_hand_side: Callable[[list[Any]], list[Any]],
    variables: tuple[str, ...],
    new_parameters: dict[str, float],
) -> Formula:
    """Record `right_hand_side` as a formula whose inputs are `variables`, the field's parameters, and the new ones."""
    parameters = field.parameters | new_parameters
    formula = record(field.name, len(variables) + len(parameters), right_hand_side)
    return replace(formula, inputs=(*variables, *parameters), defaults=tuple(parameters.values()))


def _given_and_fitted_flows(given: Flow, candidate: CandidateModel, system: System) -> tuple[Flow, Flow]:
    """Open the extended system twice: with the given values, and with the candidate's."""
    flow = open_flow(system, given.parameters)
    flow.name = given.name
    return flow, flow.with_parameters(flow.parameters | candidate.flow.parameters)
