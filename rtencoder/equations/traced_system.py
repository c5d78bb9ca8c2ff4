"""Tracing of a whole system. The result has a formula for each function, and is the one form that equations take."""

import inspect
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeVar, cast

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import (
    ITERATES,
    MOST_VARIABLES,
    ODE_FORM,
    RECORD_IT,
    Autonomous,
    Driven,
    Function,
    Map,
    System,
    function_of,
    functions_of,
    letters,
)
from rtencoder.equations.expression import call, record
from rtencoder.equations.formula import Formula
from rtencoder.equations.ode import OdeField
from rtencoder.equations.tracing import bound, name_of, trace

S = TypeVar("S", bound=System)


@dataclass(frozen=True)
class FaultySignal:
    """A placeholder for a signal that cannot be compiled. It raises an error only if the signal is used."""

    cause: str

    def __call__(self, *_: Any) -> NoReturn:
        raise RtencoderError(self.cause)


def traced(system: S, name: str = "") -> S:
    """Return the system with its functions traced into formulas, using the current values of their globals.

    A one-dimensional map becomes two-dimensional, with the previous x as its second variable.
    """
    name = name or name_of(function_of(system))
    start = _checked_start(name, system)
    if isinstance(system, Map):
        step = _field(name, system, start)
        if len(start) == 1:
            return cast(S, Map(step=_with_memory(step), start=(float(start[0]),) * 2, labels=ITERATES))
        return cast(S, replace(system, step=step))
    parts: dict[str, Any] = {}
    if isinstance(system, Driven):
        parts, start = _charts(name, system, start)
    field = parts["field"] = _field(name, system, start)
    parts["signals"] = {key: _signal(name, key, one, start) for key, one in (system.signals or {}).items()} or None
    if isinstance(system, Driven):
        own = field.variables[1:]
        named = own if len(own) > 2 and system.labels == ("x", "y") else (*system.labels, *own[len(system.labels) :])
        parts |= {"period": _period(name, system.period, field), "labels": named[: len(own)]}
    return replace(system, **parts)


def formula_of(system: System) -> Formula:
    """Return the formula of a traced system's vector field, or of its step if it is a map."""
    return cast(Formula, function_of(system))


def notes_on(system: System) -> list[str]:
    """Return the notes for the user on how the system's functions were traced."""
    formulas = [function for function in functions_of(system) if isinstance(function, Formula)]
    return [f"{formula.name}: {note}" for formula in formulas for note in formula.notes]


def _checked_start(name: str, system: System) -> Floats:
    fewest, most = (1, 2) if isinstance(system, Map) else (2 + isinstance(system, Autonomous), MOST_VARIABLES)
    try:
        start = np.array(system.start, dtype=float).ravel()
    except (TypeError, ValueError):
        start = np.zeros(0)
    if len(start) > most and not isinstance(system, Map):
        raise RtencoderError(f"{name} has {len(start)} variables. {RECORD_IT}")
    if not fewest <= len(start) <= most or not np.isfinite(start).all():
        raise RtencoderError(f"{name}: start must be {fewest} to {most} finite numbers, not {system.start!r}")
    return start


def _field(name: str, system: System, start: Floats) -> Formula:
    function, role = function_of(system), "step" if isinstance(system, Map) else "field"
    if isinstance(function, Formula | OdeField):
        return function.traced() if isinstance(function, OdeField) else function
    variables = ("t",) * isinstance(system, Driven) + letters(len(start))
    form = f"The form is {role}({', '.join(variables)}, a=1.0), which returns a tuple made by arithmetic and `math`"
    form += f". Or: {ODE_FORM}" * (not isinstance(system, Map))
    try:
        how, own = bound(function, len(variables), (), len(start))
    except (TypeError, ValueError):
        raise RtencoderError(
            f"{name}: the {role} must take {', '.join(variables)}, as its start has {len(start)} number(s), and then "
            f"parameters that all have defaults. {form}"
        ) from None
    one_variable = len(start) == 1
    how = replace(how, variables=tuple(own) if len(own) == len(variables) else variables, renames=one_variable)
    try:
        return trace(how, np.append(1.0, start) if isinstance(system, Driven) else start)
    except RtencoderError as error:
        raise RtencoderError(f"{name} cannot be compiled: {error}. {form}") from None


def _of_state(function: Function, start: Floats, outputs: int) -> Formula:
    """Trace a function of the state, such as a chart or a signal. Its default arguments become constants."""
    if isinstance(function, Formula):
        return function
    try:
        how = bound(function, len(start), (), outputs)[0]
    except (TypeError, ValueError) as error:
        raise RtencoderError(str(error)) from None
    return trace(replace(how, variables=letters(len(start)), has_parameters=False), start)


def _signal(name: str, key: str, function: Function, start: Floats) -> Function:
    try:
        return function if isinstance(function, FaultySignal) else _of_state(function, start, 1)
    except RtencoderError as error:
        return FaultySignal(f"{name}: the signal {key} must take {len(start)} numbers and return one: {error}")


def _charts(name: str, system: Driven, start: Floats) -> tuple[dict[str, Any], Floats]:
    """Return the traced `to_section` and `from_section`, if any, and the start in the field's own variables."""
    if system.to_section is None and system.from_section is None:
        return {}, start
    if system.to_section is None or system.from_section is None:
        raise RtencoderError(f"{name}: give both to_section and from_section, or neither")
    try:
        enter = _of_state(system.from_section, start, len(start))
        state = np.array(enter(*start))
        return {"from_section": enter, "to_section": _of_state(system.to_section, state, len(start))}, state
    except RtencoderError as error:
        raise RtencoderError(
            f"{name}: to_section and from_section must map {len(start)} numbers to as many: {error}"
        ) from None


def _period(name: str, period: Any, field: Formula) -> Any:
    """Trace a period function. If that fails, the function is returned unchanged, since only Python calls it."""
    if not callable(period):
        return period
    names = tuple(inspect.signature(period).parameters)
    if unknown := [key for key in names if key not in field.parameters]:
        raise RtencoderError(f"{name}: the period takes {unknown[0]!r}, which is no parameter of the field")
    if isinstance(period, Formula):
        return period
    with suppress(RtencoderError, TypeError):
        how = replace(bound(period, len(names), (), 1)[0], variables=names, has_parameters=False)
        return trace(how, np.array([field.parameters[key] for key in names]))
    return period


def _with_memory(step: Formula) -> Formula:
    """Turn the map x → f(x) into the plane map (x, y) → (f(x), x), like Hénon's map without its term in y."""
    both = record(step.name, len(step.inputs) + 1, lambda given: [*call(step, given[0], *given[2:]), given[0]])
    return replace(both, inputs=("x", "y", *step.parameters), defaults=step.defaults, notes=step.notes)
