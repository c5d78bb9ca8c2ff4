"""Equations as people write them: for SciPy's `solve_ivp`, or as a map of one variable."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.values import as_numbers
from rtencoder.systems.definition import ODE_FORM, RECORD_IT, Autonomous, Driven, Map
from rtencoder.systems.tracing import CodePath, Symbol, Untraceable, traced

ITERATES = "x", "previous x"  # the section of a map of one variable

_RESERVED = "t", "x", "y", "z", "math", "abs"
_TRIED = 16  # states near the start, at which the traced field must equal the given one


def ode(
    f: Callable[..., Any],
    start: ArrayLike,
    args: Sequence[Any] = (),
    *,
    period: float | Callable[..., float] | None = None,
    **more: Any,
) -> Autonomous | Driven:
    """The system of `f(t, y, *args)`: three variables, or two and the `period` of their drive.

    Each number among `args`, and among f's later defaults, is a parameter under f's name for it. `more` goes to
    `Autonomous` or `Driven`, as `section="auto"` might.
    """
    state, name = as_numbers(start, "start").astype(float), getattr(f, "__name__", "f").strip("<>")
    _check_size(name, state, period)
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    field = _field(f, name, state, *_arguments(f, name, args), driven=period is not None)
    try:
        given = {"field": field, "start": tuple(state.tolist()), **more}
        return Autonomous(**given) if period is None else Driven(period=period, **given)
    except TypeError as error:
        raise RtencoderError(f"ode: {error}") from None


def _check_size(name: str, state: Any, period: object) -> None:
    if state.ndim != 1 or not np.isfinite(state).all():
        raise RtencoderError(f"{name}: start must be a row of finite numbers, one for each variable")
    dimensions = len(state) + (period is not None)
    if dimensions > 3:
        raise RtencoderError(
            f"{name} has {dimensions} dimensions{', with its drive' * (period is not None)}. {RECORD_IT}"
        )
    if dimensions < 3:
        hint = "; if it is driven, give its period" * (len(state) == 2)
        raise RtencoderError(f"{name} has {dimensions} dimension(s), and chaos needs three{hint}")


def _arguments(f: Callable[..., Any], name: str, args: tuple[Any, ...]) -> tuple[list[str], list[Any]]:
    """The names and values of those after t and y."""
    try:
        signature = inspect.signature(getattr(f, "py_func", f))
        names = list(signature.parameters)
        if {"t", "time", "_t"} & set(names[1:]) and names[0] not in ("t", "time", "_"):
            raise TypeError(f"it takes ({', '.join(names)}), with the time not first")
        bound = signature.bind(0.0, 0.0, *args)
    except (TypeError, ValueError) as error:
        raise RtencoderError(f"{name}: {error}. {ODE_FORM}") from None
    bound.apply_defaults()
    named = [key for key, one in signature.parameters.items() if one.kind < one.VAR_POSITIONAL][2:]
    values = list(bound.args[2:])
    named += [f"arg{k}" for k in range(len(named), len(values))]
    return [key + "_" * (key in _RESERVED or key.startswith("_")) for key in named], values


def _field(f: Callable[..., Any], name: str, state: Any, names: list[str], values: list[Any], driven: bool) -> Any:
    """A whole number that is used as one stays a constant."""
    variables = "txy" if driven else "xyz"
    for kinds in ((float, int, np.floating, np.integer), (float, np.floating)):
        free = {
            key: float(v) for key, v in zip(names, values, strict=True) if isinstance(v, kinds) and type(v) is not bool
        }

        def run(function: Callable[..., Any], path: CodePath, free: dict[str, float] = free) -> list[Any]:
            y = np.array([Symbol(path, letter) for letter in "xyz"[: len(state)]])
            rest = (Symbol(path, key) if key in free else value for key, value in zip(names, values, strict=True))
            slopes = list(np.ravel(np.array(function(Symbol(path, "t"), y, *rest), dtype=object)))
            if len(slopes) != len(state):
                raise Untraceable(f"it returns {len(slopes)} value(s) for {len(state)} variables")
            return slopes

        try:
            body = traced(f, run)
            break
        except Exception as error:  # the user's own
            cause = str(error) if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
    else:
        raise RtencoderError(f"{name} cannot be compiled: {cause}. {ODE_FORM}")
    field = _defined(name, variables, free, body)
    if not driven and "t" in field.__code__.co_names:
        raise RtencoderError(f"{name} depends on t, so it has 4 dimensions. {RECORD_IT}")
    rng = np.random.default_rng(0)
    for t, y in zip(
        rng.random(_TRIED), state + (0.1 + abs(state)) * rng.normal(size=(_TRIED, len(state))), strict=True
    ):
        try:
            with np.errstate(all="ignore"):
                mine, theirs = field(*[t] * driven, *y), np.ravel(np.array(f(t, y, *values), dtype=float))
        except (ArithmeticError, ValueError):  # this state may be outside its domain
            continue
        if not np.allclose(mine, theirs, rtol=1e-6, atol=1e-12 * np.abs(theirs).max(), equal_nan=True):
            raise RtencoderError(f"{name} cannot be compiled: it depends on more than its arguments. {ODE_FORM}")
    return field


def _defined(name: str, variables: Sequence[str], defaults: dict[str, float], body: list[str]) -> Any:
    """A function with these lines."""
    arguments, names = [*variables, *(f"{key}=0.0" for key in defaults)], {"math": math}
    exec("\n    ".join([f"def made({', '.join(arguments)}):", *body]), names)
    made: Any = names["made"]
    made.__name__, made.__defaults__ = name, tuple(defaults.values())
    return made


def in_the_plane(system: Map) -> Map:
    """A map of one variable, with the last value as a second. It is then Hénon's with no second term, in effect."""
    return Map(step=_with_memory(system.step), start=(float(np.ravel(system.start)[0]),) * 2, labels=ITERATES)


@cache
def _with_memory(step: Callable[..., Any]) -> Any:
    name = getattr(step, "__name__", "step").strip("<>")
    _, *rest = inspect.signature(getattr(step, "py_func", step)).parameters.values()
    if any(one.default is one.empty for one in rest):
        raise RtencoderError(
            f"{name}: with one number as its start, the step must take x, and then parameters with defaults"
        )
    free = {one.name + "_" * (one.name in _RESERVED): float(one.default) for one in rest}
    try:
        body = traced(step, lambda run, path: [run(*(Symbol(path, key) for key in ("x", *free))), Symbol(path, "x")])
    except Exception as error:
        raise RtencoderError(
            f"{name} cannot be compiled: {error}. Write it as lambda x, r=3.9: r * x * (1 - x)"
        ) from None
    return _defined(name, "xy", free, body)
