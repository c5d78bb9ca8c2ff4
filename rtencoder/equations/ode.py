"""Equations as people write them for SciPy's `solve_ivp`."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import MOST_VARIABLES, ODE_FORM, RECORD_IT, Autonomous, Driven, letters
from rtencoder.equations.formula import Formula
from rtencoder.equations.tracing import Call, bound, name_of, trace, unwrapped


def ode(
    f: Callable[..., Any],
    start: ArrayLike,
    args: Sequence[Any] = (),
    *,
    period: float | Callable[..., float] | None = None,
    **more: Any,
) -> Autonomous | Driven:
    """Return the system dy/dt = `f(t, y, *args)`, of 3 to 8 variables, or of 2 to 8 with a drive of this `period`.

    Each number in `args`, or in the defaults of f's later arguments, becomes a parameter under f's name for it. Other
    keywords, such as `section="auto"`, are passed to `Autonomous` or `Driven`.
    """
    state = _checked_start(name_of(f), start, period is not None)
    field = OdeField(_call_of(f, args, len(state)), state, period is not None)
    field.traced()  # so that any error is raised here
    try:
        given = {"field": field, "start": tuple(state.tolist()), **more}
        return Autonomous(**given) if period is None else Driven(period=period, **given)
    except TypeError as error:
        raise RtencoderError(f"ode: {error}") from None


@dataclass(frozen=True, eq=False)
class OdeField:
    """The vector field of `ode`, in the form that `Autonomous` or `Driven` takes. Each build traces it again."""

    call: Call
    start: Floats
    driven: bool

    def __call__(self, *values: Any, **named: Any) -> Any:
        return self._first_trace(*values, **named)

    @cached_property
    def _first_trace(self) -> Formula:
        return self.traced()

    def traced(self) -> Formula:
        """Trace the function into a formula, using the current values of its globals and arguments."""
        name = self.call.name
        try:
            formula = trace(self.call, np.append(1.0, self.start))
        except RtencoderError as error:
            raise RtencoderError(f"{name} cannot be compiled: {error}. {ODE_FORM}") from None
        if self.driven:
            return formula
        at_times = [formula(time, *self.start) for time in (0.0, 1.0, 1e3)]
        varies = any(formula.depending_on([0])[number] for number in formula.outputs)
        if varies if formula.is_traced else np.ptp(at_times, axis=0).any():
            raise RtencoderError(f"{name} depends on t; if it is driven, give its period")
        return formula.with_first_input(0.0)


def _checked_start(name: str, start: ArrayLike, driven: bool) -> Floats:
    try:
        state = np.array(start)
    except ValueError:
        state = np.array(None)
    if state.dtype.kind not in "fiu" or state.ndim != 1 or not np.isfinite(state).all():
        raise RtencoderError(f"{name}: start must be a row of finite real numbers, one for each variable")
    if len(state) > MOST_VARIABLES:
        raise RtencoderError(f"{name} has {len(state)} variables. {RECORD_IT}")
    if len(state) + driven < 3:
        hint = "; if it is driven, give its period" * (len(state) == 2)
        raise RtencoderError(f"{name} has {len(state) + driven} dimension(s), and chaos needs three{hint}")
    return state.astype(float)


def _call_of(f: Callable[..., Any], args: Any, size: int) -> Call:
    """Describe how `f` is called. An array `args` is one argument if `f` accepts it so, or is unpacked as in SciPy."""
    if isinstance(args, np.ndarray) and args.ndim and not _takes(f, size, args):
        args = list(args)
    try:
        inner, leading, _ = unwrapped(f)
        names = list(inspect.signature(inner).parameters)[len(leading) :]
        if {"t", "time", "_t"} & set(names[1:]) and names[0] not in ("t", "time", "_"):
            raise TypeError(f"it takes ({', '.join(names)}), with the time not first")
        call = bound(f, 2, args if isinstance(args, tuple | list) else (args,), size)[0]
    except (TypeError, ValueError) as error:
        raise RtencoderError(f"{name_of(f)}: {error}. {ODE_FORM}") from None
    return replace(call, variables=("t", *letters(size)), state_size=size, renames=True)


def _takes(f: Callable[..., Any], size: int, argument: Any) -> bool:
    try:
        with np.errstate(all="ignore"):
            return np.size(np.array(f(0.0, np.ones(size), argument), dtype=float)) == size
    except Exception:  # the user's function may raise anything
        return False
