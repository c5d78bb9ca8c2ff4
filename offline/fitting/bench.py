"""What a bench adds to the equations: constant offsets, and a recorder's low-pass or AC coupling.

Each becomes part of the equations, as further parameters and variables. So the observer, the driver and the file need
to know nothing of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.signal import lfilter

from offline.fitting.trial import PHASE, Trial, rows_of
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

LOW_PASS, COUPLING = f"{BENCH}low_pass", f"{BENCH}coupling"  # time constants, in the equations' unit

_STARTS = {LOW_PASS: 0.08, COUPLING: 2.0}  # in cycles. Tuned on the simulated recorders of docs/fitting.md


class Addition(NamedTuple):
    """The equations with their `given` values and one addition, which has these `parameters`; and a trial of them."""

    name: str
    given: Flow
    parameters: list[str]
    trial: Trial


def additions(given: Flow, trial: Trial, segments: Floats) -> Iterator[Callable[[], Addition]]:
    """Those that the equations do not have yet, and can take."""
    system, states = given.system, trial.follow(segments).states
    if not any(name.startswith(f"{BENCH}offset") for name in given.parameters):
        yield partial(_with_offsets, given, trial, states)
    # A chart, or a half turn with a signal that it may not negate, would have to be extended to the filter.
    derived = (trial.model.rows >= len(trial.model.wraps)).any()
    if (
        not (isinstance(system, Driven) and (system.to_section or (system.half_turn and derived)))
        and len(given.field.outputs) + len(trial.model.rows) <= MOST_VARIABLES
    ):
        for name in (name for name in _STARTS if name not in given.parameters):
            yield partial(_with_filter, given, trial, states, segments[:, trial.settling :], name)


def _with_offsets(given: Flow, trial: Trial, states: Floats) -> Addition:
    """One in each equation of the oscillator itself, as a share of that variable's usual rate."""
    field, model, driven = given.field, trial.model, isinstance(given.system, Driven)
    instant, some = model.lapse / model.steps / 8, np.ascontiguousarray(rows_of(states)[::7])
    later = states_of(model, run_free(model._replace(lapse=instant, steps=1), some, 1)[:, 0])
    rates = np.quantile(np.abs(later - some), 0.7, axis=0) / (instant * values_of(trial.flow)[-1])
    own = field.variables[driven:]
    places = [i for i, name in enumerate(own) if not (name.startswith(BENCH) or model.positive[i])]
    names, count = [f"{BENCH}offset_{own[i]}" for i in places], len(field.inputs)

    def slopes(inputs: list[Any]) -> list[Any]:
        outputs = call(field, *inputs[:count])
        for i, offset in zip(places, inputs[count:], strict=True):
            outputs[i] = outputs[i] + float(f"{rates[i]:.2g}") * offset
        return outputs

    extended = formula_with(field, slopes, field.variables, dict.fromkeys(names, 0.0))
    flow, moved = _flows(given, trial, replace(cast(Autonomous, given.system), field=extended))
    bare = bare_model(moved, model.lapse, model.steps)
    model = model._replace(stepper=bare.stepper, values=bare.values)
    return Addition("constant offsets", flow, names, replace(trial, flow=moved, model=model))


def _with_filter(given: Flow, trial: Trial, states: Floats, samples: Floats, name: str) -> Addition:
    """A variable w follows each channel's signal s, by dw/dt = (s − w) / τ. A low-pass shows w; a coupling, s − w."""
    field, model, system = given.field, trial.model, cast(Autonomous | Driven, given.system)
    shown = [row_names(given)[row] for row in model.rows]
    formulas, size, count = [signal_of(given, one).formula for one in shown], len(field.outputs), len(field.variables)
    wider, kind = size + len(shown), "low-passed" if name == LOW_PASS else "AC-coupled"

    def slopes(inputs: list[Any]) -> list[Any]:
        own, added, values = inputs[:count], inputs[count : count + len(shown)], inputs[count + len(shown) :]
        lags = [(call(one, *own[-size:])[0] - w) / values[-1] for one, w in zip(formulas, added, strict=True)]
        return [*call(field, *own, *values[:-1]), *lags]

    def filtered(channel: int, state: list[Any]) -> list[Any]:
        w = state[size + channel]
        return [w if name == LOW_PASS else call(formulas[channel], *state[:size])[0] - w]

    def widened(formula: Formula, state: list[Any]) -> list[Any]:
        return call(formula, *state[:size])

    older = {one: signal_of(given, one).formula for one in signal_rows(given) if one not in field.variables}
    signals = {one: record(one, wider, partial(widened, formula)) for one, formula in older.items()}
    new = {f"{kind} {one}": record(one, wider, partial(filtered, channel)) for channel, one in enumerate(shown)}
    lag = _STARTS[name] * trial.cycle
    variables = (*field.variables, *(f"{name}_{channel + 1}" for channel in range(len(shown))))
    extended = formula_with(field, slopes, variables, {name: float(lag * model.lapse * values_of(trial.flow)[-1])})

    seen = run_free(model._replace(lapse=0.0), rows_of(states), 1)[:, 0, model.rows].reshape(*states.shape[:2], -1)
    middles, kept = seen.mean(axis=(0, 1)), np.exp(-1 / lag)
    added = middles + lfilter([1 - kept], [1, -kept], seen - middles, axis=1)
    states = np.concatenate([states[..., :size], added, states[..., size:]], axis=-1)
    start = (*np.ravel(system.start).tolist(), *middles.tolist())
    changes: dict[str, Any] = {"field": extended, "start": start, "signals": signals | new, "axes": None}
    changes |= {"section": "auto"} if isinstance(system, Autonomous) else {}  # the fit itself needs none
    flow, moved = _flows(given, trial, replace(system, **changes))
    model = bare_model(moved, model.lapse, model.steps)._replace(
        rows=np.array([signal_rows(moved)[one] for one in new], dtype=np.int64),
        gains=model.gains,
        offsets=model.offsets + model.gains * middles * (name == COUPLING),
        variances=model.variances,
        rails=model.rails,
        positive=np.insert(model.positive, size, np.zeros(len(shown))),
    )
    trial = replace(trial, flow=moved, model=with_spread(model, rows_of(states), PHASE), known=(states, samples))
    return Addition("the recorder's " + ("low-pass" if name == LOW_PASS else "AC coupling"), flow, [name], trial)


def formula_with(
    field: Formula, slopes: Callable[[list[Any]], list[Any]], variables: tuple[str, ...], more: dict[str, float]
) -> Formula:
    """That of `slopes`, a function of these variables, the field's parameters, and `more` of them."""
    parameters = field.parameters | more
    formula = record(field.name, len(variables) + len(parameters), slopes)
    return replace(formula, inputs=(*variables, *parameters), defaults=tuple(parameters.values()))


def _flows(given: Flow, trial: Trial, system: System) -> tuple[Flow, Flow]:
    """With the given values, and with the trial's."""
    flow = open_flow(system, given.parameters)
    flow.name = given.name
    return flow, flow.with_parameters(flow.parameters | trial.flow.parameters)
