"""Tracing of a user's function into a formula, which is then checked against the function itself."""

import inspect
import re
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.common.lazy import later
from rtencoder.equations.arguments import Parameter, parameters_in, with_values
from rtencoder.equations.expression import Recorder, Untraceable
from rtencoder.equations.formula import Formula, Node
from rtencoder.equations.numpy_calls import as_objects
from rtencoder.equations.operations import EXTERNAL
from rtencoder.equations.overlay import for_expressions

_TRIAL_STATES = 12  # at each of the distances below
_TRIAL_DISTANCES = 0.1, 1.0, 10.0  # from the start, as multiples of the magnitude of each of its coordinates
_TOLERANCE = 1e-6  # relative. Rounding stays far below it, and a misread operation far above
_RESERVED = {"t", "x", "y", "z", "math", "abs"}


@dataclass(frozen=True)
class Call:
    """How a user's function is called.

    Attributes:
        variables: The names of the function's variables.
        arguments: Its other arguments, with their values. The last `keywords` of them are passed by name.
        state_size: If it is not 0, the first variable is the time, and the others are passed as one array.
        leading: The number of `arguments` that come before the variables, as those of a `partial` do.
        has_parameters: Whether the numbers among the `arguments` are parameters, or stay constant.
        renames: Whether a parameter with a reserved name gets an underscore after it, as released files have it.
    """

    function: Callable[..., Any]
    name: str
    variables: tuple[str, ...]
    arguments: Mapping[str, Any]
    outputs: int
    keywords: int = 0
    leading: int = 0
    state_size: int = 0
    has_parameters: bool = True
    renames: bool = False

    def results(self, function: Callable[..., Any], variables: Any, values: Mapping[Any, Any]) -> list[Any]:
        """Call `function`, a stand-in for this call's own, with `values` substituted, and return a flat list."""
        given = [(name, with_values(value, (name,), values)) for name, value in self.arguments.items()]
        in_order = [value for _, value in given[: len(given) - self.keywords]]
        if self.state_size:
            is_plain = isinstance(variables, np.ndarray)
            variables = variables[0], np.array(variables[1:]) if is_plain else as_objects(variables[1:])
        result = function(
            *in_order[: self.leading], *variables, *in_order[self.leading :], **dict(given[len(in_order) :])
        )
        results = [np.ravel(one)[0] if np.size(one) == 1 else one for one in np.ravel(np.array(result, dtype=object))]
        if len(results) != self.outputs:
            raise RtencoderError(f"it returns {len(results)} value(s) for {self.outputs} variable(s)")
        return results


def unwrapped(function: Callable[..., Any]) -> tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]:
    """Return the function inside any `partial` or Numba wrapper, and its bound positional and keyword arguments."""
    if isinstance(function, partial):
        inner, leading, keywords = unwrapped(function.func)
        return inner, (*leading, *function.args), keywords | function.keywords
    return getattr(function, "py_func", function), (), {}


def name_of(function: Callable[..., Any]) -> str:
    """Return the function's name, for use in messages."""
    if isinstance(function, Formula):
        return function.name
    return str(getattr(unwrapped(function)[0], "__name__", "field")).strip("<>")


def bound(function: Callable[..., Any], count: int, args: Sequence[Any], outputs: int) -> tuple[Call, list[str]]:
    """Return the `Call` that passes `count` variables and then `args`, and the function's names for the variables.

    Raises TypeError if the function does not accept those arguments.
    """
    inner, leading, keywords = unwrapped(function)
    signature = inspect.signature(inner)
    given = signature.bind(*leading, *[0.0] * count, *args, **keywords)
    given.apply_defaults()
    names = [name for name, one in signature.parameters.items() if one.kind < one.VAR_POSITIONAL]
    first_extra = len(leading) + count
    own = names[len(leading) : first_extra]
    named = [*names[: len(leading)], *names[first_extra:]]
    values = [*given.args[: len(leading)], *given.args[first_extra:]]
    named += [f"arg{number}" for number in range(len(named), len(values))]
    arguments = dict(zip(named, values, strict=True)) | given.kwargs
    return Call(inner, name_of(inner), (), arguments, outputs, len(given.kwargs), len(leading)), own


def trace(call: Call, start: Floats) -> Formula:
    """Trace a call into a formula, and check it against the function at states near `start`.

    A function that cannot be traced is compiled directly with Numba, and the formula gets a note. If that fails too,
    the error says why tracing failed.
    """
    reserved = _RESERVED | {name for name in call.arguments if name.startswith("_")}
    taken = {*call.variables, *(reserved if call.renames else ())}
    parameters = parameters_in(call.arguments, taken) if call.has_parameters else {}
    try:
        formula = _with_most_parameters(call, parameters)
        if not _agrees(formula, call, start):
            raise Untraceable("its trace does not give the values that it gives itself")
        return formula
    except RtencoderError:
        raise
    except Exception as error:  # the user's own error, or one caused by a symbolic argument
        cause = cause_of(error, call.function)
    _values_at(call, _trial_states(start))
    with suppress(Exception):  # Numba's error would mean less to a user than the cause above
        if _agrees(formula := _compiled_directly(call, parameters, cause), call, start):
            return formula
    raise RtencoderError(cause)


def _with_most_parameters(call: Call, parameters: Mapping[str, Parameter]) -> Formula:
    """Trace the call, keeping as many of its parameters symbolic as possible.

    An integer, or a number inside a container, becomes a constant if the function needs it as a plain number.
    """
    free = dict(parameters)
    while True:
        try:
            formula = _recorded(call, free)
        except RtencoderError:
            raise
        except Exception as error:
            counts = bool(call.state_size) or getattr(error, "whole", False)
            optional = [name for name, one in free.items() if len(one.place) > 1 or (one.is_whole and counts)]
            names = [*call.variables, *free]
            suspects = {names[number] for number in getattr(error, "inputs", ())}
            if not optional:
                raise
            held = [name for name in optional if name in suspects] or optional
            free = {name: one for name, one in free.items() if name not in held}
            continue
        if formula != _recorded(call, free):
            raise _impure()
        held = [name for name in parameters if name not in free]
        listed = ", ".join(held[:4]) + f" and {len(held) - 4} more" * (len(held) > 4)
        note = f"it needs {listed} as plain numbers, so they are constants, and cannot be set or fitted"
        return replace(formula, notes=formula.notes + (note,) * bool(held))


def _recorded(call: Call, free: Mapping[str, Parameter]) -> Formula:
    recorder, count = Recorder(len(call.variables) + len(free)), len(call.variables)
    values = {one.place: symbol for one, symbol in zip(free.values(), recorder.inputs[count:], strict=True)}
    function = for_expressions(call.function, {})
    with np.errstate(all="ignore"):
        outputs = recorder.all_cases(lambda: call.results(function, recorder.inputs[:count], values))
    formula = recorder.formula(call.name, [*call.variables, *free], outputs)
    return replace(formula, defaults=tuple(one.value for one in free.values()))


def _compiled_directly(call: Call, parameters: Mapping[str, Parameter], cause: str) -> Formula:
    """Return a formula that calls the function as compiled by Numba.

    The function's other arguments must all be plain numbers, or must all keep their defaults.
    """
    places = [one.place for one in parameters.values()]
    if call.leading or (call.has_parameters and places != [(name,) for name in call.arguments]):
        raise TypeError
    inputs = (*call.variables, *parameters)
    external = later("rtencoder.equations.direct", "External")(
        call.function, len(inputs), call.outputs, call.state_size
    )
    note = (
        f"it cannot be traced ({cause}), so it is compiled directly. That is slower, its slopes are only differences, "
        "and a partition file cannot carry it: give --system with the file"
    )
    return Formula(
        call.name,
        inputs,
        tuple(one.value for one in parameters.values()),
        tuple(Node(EXTERNAL, tuple(range(len(inputs))), (external, k)) for k in range(call.outputs)),
        tuple(range(len(inputs), len(inputs) + call.outputs)),
        (note,),
    )


def _trial_states(start: Floats) -> Floats:
    moves = np.random.default_rng(0).standard_normal((len(_TRIAL_DISTANCES), _TRIAL_STATES, len(start)))
    sizes = np.multiply.outer(_TRIAL_DISTANCES, np.where(start == 0, 0.1, np.abs(start)))[:, None]
    return np.vstack([start, *(start + sizes * moves)])


def _values_at(call: Call, states: Floats) -> Floats:
    """Evaluate the user's function at each state, with NaN outside its domain. Two evaluations must agree."""
    values = np.full((2, len(states), call.outputs), np.nan)
    for repeat, number in np.ndindex(values.shape[:2]):
        try:
            with np.errstate(all="ignore"):
                values[repeat, number] = call.results(call.function, states[number].copy(), {})
        except RtencoderError:
            raise
        except (ArithmeticError, ValueError, UnboundLocalError):
            continue
        except Exception as error:
            raise RtencoderError(cause_of(error, call.function)) from None
    if not np.array_equal(values[0], values[1], equal_nan=True):
        raise _impure()
    return np.asarray(values[0])


def _agrees(formula: Formula, call: Call, start: Floats) -> bool:
    states = _trial_states(start)
    theirs = _values_at(call, states)
    results = formula(*states.T)
    ours = np.column_stack([np.broadcast_to(one, len(states)) for one in (results if call.outputs > 1 else [results])])
    known = np.isfinite(theirs)
    sizes = np.abs(np.where(known, theirs, 0))
    with np.errstate(invalid="ignore"):
        return bool((np.abs(ours - theirs) <= _TOLERANCE * (sizes + np.median(sizes, axis=0)))[known].all())


def _impure() -> RtencoderError:
    return RtencoderError(
        "it depends on more than its arguments, such as on random numbers: two calls give different values"
    )


def cause_of(error: Exception, source: Any) -> str:
    """Describe an error from a user's function or file, with the line of that source at which it arose."""
    code = getattr(source, "__code__", None)
    file = code.co_filename if code else str(source)
    places = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    first_line = re.sub(r"\s*\n.*", "", str(error), flags=re.S)
    cause = first_line if isinstance(error, Untraceable) else f"{type(error).__name__}: {first_line}"
    if not places:
        return cause
    text = f", in `{places[-1].line:.100}`" if places[-1].line and code and "`" not in cause else ""
    return f"line {places[-1].lineno}: {cause}{text}"
