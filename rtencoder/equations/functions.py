"""The functions that can be traced, by NumPy's and SciPy's names, in terms of the few operations of a formula."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from rtencoder.equations.expression import Condition, Expression, Untraceable, apply
from rtencoder.equations.operations import OPERATIONS, TABLE, Curve

_SUM_OF_CONDITIONS = (
    "it adds two conditions, which is NumPy's `or`: True + True is 1. To count them, multiply one by 1.0"
)

select, floor, sqrt, exp, log = (partial(apply, name) for name in ("select", "floor", "sqrt", "exp", "log"))
minimum, maximum, log1p = (partial(apply, name) for name in ("minimum", "maximum", "log1p"))


def _is_condition(value: Any) -> bool:
    return isinstance(value, Condition | bool | np.bool_)


def _truth(value: Any) -> Any:
    return value if _is_condition(value) else _not(apply("equal", value, 0.0))


def _not(value: Any) -> Any:
    return apply("equal", value, 0.0)


def _as_condition(value: Any) -> Any:
    return Condition(value.recorder, value.number) if isinstance(value, Expression) else bool(value)


def _and(one: Any, other: Any) -> Any:
    return _as_condition(apply("multiply", _truth(one), _truth(other)))


def _or(one: Any, other: Any) -> Any:
    return _as_condition(maximum(_truth(one), _truth(other)))


def _add(one: Any, other: Any) -> Any:
    if _is_condition(one) and _is_condition(other):
        (one if isinstance(one, Condition) else other).recorder.notes.append(_SUM_OF_CONDITIONS)
        return _or(one, other)
    return apply("add", one, other)


def _multiply(one: Any, other: Any) -> Any:
    return _and(one, other) if _is_condition(one) and _is_condition(other) else apply("multiply", one, other)


def _trunc(x: Any) -> Any:
    return select(x < 0, -floor(-x), floor(x))


def _rint(x: Any) -> Any:
    """Round to the nearest integer. A tie goes to the even integer."""
    up = floor(x + 0.5)
    return select(up - x == 0.5, 2 * floor(up / 2), up)


def _expit(x: Any) -> Any:
    """Return the logistic function 1 / (1 + exp(-x)), in a form whose value and derivative cannot overflow."""
    small = exp(select(x < 0, x, -x))
    return select(x < 0, small, 1.0) / (1 + small)


def _logaddexp(one: Any, other: Any) -> Any:
    high, low = select(one < other, other, one), select(one < other, one, other)
    return high + log1p(exp(low - high))


def _clip(x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def interpolated(x: Any, xs: Any, ys: Any, left: Any = None, right: Any = None) -> Any:
    """Interpolate linearly at one symbolic x, as `np.interp` does. The table must hold plain numbers."""
    if unknown := [one for one in (*xs, *ys) if isinstance(one, Expression)]:
        raise Untraceable("`interp` needs a table of plain numbers", unknown)
    curve = Curve(tuple(map(float, xs)), tuple(map(float, ys)))
    if len(curve.xs) != len(curve.ys) or len(curve.xs) < 2 or not np.isfinite(curve).all():
        raise Untraceable("`interp` needs two finite rows of one length")
    if not (np.diff(curve.xs) > 0).all():
        raise Untraceable("`interp` needs a table whose x rises from each point to the next")
    value = apply(TABLE, x, detail=curve)
    value = value if left is None else select(x < curve.xs[0], left, value)
    return value if right is None else select(x > curve.xs[-1], right, value)


REAL_FUNCTIONS: dict[str, Callable[..., Any]] = {name: partial(apply, name) for name in OPERATIONS} | {
    "add": _add,
    "multiply": _multiply,
    "positive": lambda x: x,
    "real": lambda x: x,
    "imag": lambda x: 0.0,
    "conjugate": lambda x: x,
    "angle": lambda x: math.pi * (x < 0),
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "float_power": partial(apply, "power"),
    "hypot": lambda *parts: sqrt(sum(part * part for part in parts)),
    "exp2": lambda x: exp(math.log(2) * x),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "expit": _expit,
    "logit": lambda x: log(x / (1 - x)),
    "logaddexp": _logaddexp,
    "softplus": partial(_logaddexp, 0.0),
    "ndtr": lambda x: apply("erfc", -x / math.sqrt(2)) / 2,
    "sinc": lambda x: select(x == 0, 1.0, apply("sin", math.pi * x) / (math.pi * x)),
    "deg2rad": lambda x: math.pi / 180 * x,
    "radians": lambda x: math.pi / 180 * x,
    "rad2deg": lambda x: 180 / math.pi * x,
    "degrees": lambda x: 180 / math.pi * x,
    "ceil": lambda x: -floor(-x),
    "trunc": _trunc,
    "rint": _rint,
    "round": lambda x, digits=0: _rint(x * 10.0**digits) / 10.0**digits,
    "floor_divide": lambda x, y: floor(x / y),
    "remainder": lambda x, y: x - y * floor(x / y),
    "fmod": lambda x, y: x - y * _trunc(x / y),
    "sign": lambda x: select(x > 0, 1.0, select(x < 0, -1.0, 0.0)),
    "copysign": lambda x, y: select(y < 0, -abs(x), abs(x)),
    "heaviside": lambda x, middle: select(x > 0, 1.0, select(x < 0, 0.0, middle)),
    "fmin": minimum,
    "fmax": maximum,
    "min": lambda *values: reduce(minimum, values),
    "max": lambda *values: reduce(maximum, values),
    "clip": _clip,
    "where": select,
    "greater": lambda one, other: apply("less", other, one),
    "greater_equal": lambda one, other: apply("less_equal", other, one),
    "not_equal": lambda one, other: _not(apply("equal", one, other)),
    "isfinite": lambda x: abs(x) < math.inf,
    "isnan": lambda x: x != x,
    **dict.fromkeys(("logical_not", "invert"), _not),
    **dict.fromkeys(("logical_and", "bitwise_and"), _and),
    **dict.fromkeys(("logical_or", "bitwise_or"), _or),
    **dict.fromkeys(
        ("logical_xor", "bitwise_xor"), lambda one, other: _not(apply("equal", _truth(one), _truth(other)))
    ),
}
