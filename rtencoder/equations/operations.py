"""The closed list of operations from which a formula is made. docs/file-format.md repeats it, as part of the format.

A comparison gives 1 or 0, and `select(condition, a, b)` gives a where the condition is not 0.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

CONSTANT = "constant"
TABLE, TABLE_SLOPE = "table", "table_slope"  # piecewise-linear interpolation, constant beyond the ends; and its slope
EXTERNAL = "external"  # one result of a function that could not be traced; never stored in a file


class Operation(NamedTuple):
    """An elementary operation. `in_libm` names its C function, and is empty if the processor computes it directly."""

    arity: int
    evaluate: Callable[..., Any]
    in_libm: str = ""


class Curve(NamedTuple):
    """The points of an interpolation table. `xs` is strictly increasing."""

    xs: tuple[float, ...]
    ys: tuple[float, ...]

    def value(self, x: Any) -> Any:
        """Interpolate linearly at `x`. The curve is constant beyond its ends."""
        return np.interp(x, self.xs, self.ys)

    def slope(self, x: Any) -> Any:
        """Return the slope at `x`. At a point of the table, it is the slope of the segment to the right."""
        slopes = np.concatenate([[0.0], np.diff(self.ys) / np.diff(self.xs), [0.0]])
        return slopes[np.searchsorted(self.xs, x, side="right")]


_BY_LIBM = "exp expm1 log log1p cbrt sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh arctan2"

OPERATIONS: dict[str, Operation] = {
    "add": Operation(2, np.add),
    "subtract": Operation(2, np.subtract),
    "multiply": Operation(2, np.multiply),
    "divide": Operation(2, np.divide),
    "negative": Operation(1, np.negative),
    "absolute": Operation(1, np.absolute),
    "floor": Operation(1, np.floor),
    "sqrt": Operation(1, np.sqrt),
    "minimum": Operation(2, lambda a, b: np.where(b < a, b, a)),
    "maximum": Operation(2, lambda a, b: np.where(a < b, b, a)),
    "less": Operation(2, lambda a, b: 1.0 * (a < b)),
    "less_equal": Operation(2, lambda a, b: 1.0 * (a <= b)),
    "equal": Operation(2, lambda a, b: 1.0 * (a == b)),
    "select": Operation(3, lambda condition, a, b: np.where(condition != 0, a, b)),
    "power": Operation(2, np.power, "pow"),
    "erf": Operation(1, np.vectorize(math.erf, [float]), "erf"),
    "erfc": Operation(1, np.vectorize(math.erfc, [float]), "erfc"),
    **{
        name: Operation(getattr(np, name).nin, getattr(np, name), name.replace("arc", "a")) for name in _BY_LIBM.split()
    },
}
COMPARISONS = "less", "less_equal", "equal"
