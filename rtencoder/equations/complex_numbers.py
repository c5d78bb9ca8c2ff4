"""Complex numbers inside a real vector field, such as a laser's, traced as pairs of real numbers."""

from collections.abc import Callable
from typing import Any

from rtencoder.equations.expression import Operand, apply, whole_power
from rtencoder.equations.functions import exp, log, select, sqrt


class ComplexExpression(Operand):
    """A traced complex number. Its real and imaginary `parts` are each an expression or a plain number."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.parts = real, imag


def _parts(z: Any) -> tuple[Any, Any]:
    if isinstance(z, ComplexExpression):
        return z.parts
    return (z, 0.0) if isinstance(z, Operand) else (float(z.real), float(z.imag))


def _by_parts(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a function of real and imaginary parts into a function of complex numbers. A returned pair is complex."""

    def whole(*numbers: Any) -> Any:
        result = function(*(part for z in numbers for part in _parts(z)))
        return ComplexExpression(*result) if isinstance(result, tuple) else result

    return whole


_exp = _by_parts(lambda a, b: (exp(a) * apply("cos", b), exp(a) * apply("sin", b)))
_log = _by_parts(lambda a, b: (log(a * a + b * b) / 2, apply("arctan2", b, a)))


def _power(z: Any, exponent: Any) -> Any:
    if isinstance(exponent, int | float) and float(exponent).is_integer():
        return whole_power(z, int(exponent))
    return _exp(exponent * _log(z))


COMPLEX_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": _by_parts(lambda a, b, c, d: (a + c, b + d)),
    "subtract": _by_parts(lambda a, b, c, d: (a - c, b - d)),
    "multiply": _by_parts(lambda a, b, c, d: (a * c - b * d, a * d + b * c)),
    "divide": _by_parts(lambda a, b, c, d: ((a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d))),
    "negative": _by_parts(lambda a, b: (-a, -b)),
    "positive": lambda z: z,
    "conjugate": _by_parts(lambda a, b: (a, -b)),
    "real": _by_parts(lambda a, b: a),
    "imag": _by_parts(lambda a, b: b),
    "absolute": _by_parts(lambda a, b: sqrt(a * a + b * b)),
    "angle": _by_parts(lambda a, b: apply("arctan2", b, a)),
    "where": _by_parts(lambda condition, _, a, b, c, d: (select(condition, a, c), select(condition, b, d))),
    "square": lambda z: z * z,
    "power": _power,
    "sqrt": lambda z: _power(z, 0.5),
    "exp": _exp,
    "log": _log,
    "sin": lambda z: (_exp(1j * z) - _exp(-1j * z)) / 2j,
    "cos": lambda z: (_exp(1j * z) + _exp(-1j * z)) / 2,
}
