"""Exact derivatives of a formula: the forward mode of Griewank and Walther, Evaluating Derivatives (2008), ch. 3."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from rtencoder.equations.expression import Expression, apply
from rtencoder.equations.formula import Formula
from rtencoder.equations.functions import exp, log, select, sqrt
from rtencoder.equations.operations import COMPARISONS, EXTERNAL, TABLE, TABLE_SLOPE

# A function that could not be traced is differentiated by central differences, with a step of _RELATIVE_STEP × |x| +
# _LEAST_STEP.
_RELATIVE_STEP, _LEAST_STEP = 1e-6, 1e-9

# The derivative of y = f(x), in terms of x and y.
_OF_ONE_ARGUMENT: dict[str, Callable[[Any, Any], Any]] = {
    "negative": lambda x, y: -1.0,
    "absolute": lambda x, y: select(x < 0, -1.0, 1.0),
    "sqrt": lambda x, y: select(y == 0, 0.0, 0.5 / y),  # so that |z|² keeps its slope at 0
    "cbrt": lambda x, y: 1 / (3 * y * y),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "arcsin": lambda x, y: 1 / sqrt(1 - x * x),
    "arccos": lambda x, y: -1 / sqrt(1 - x * x),
    "arctan": lambda x, y: 1 / (1 + x * x),
    "arcsinh": lambda x, y: 1 / sqrt(x * x + 1),
    "arccosh": lambda x, y: 1 / sqrt(x * x - 1),
    "arctanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * exp(-x * x),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * exp(-x * x),
}
# The differential of y = f(a, b), in terms of a, b, y and the differentials da and db.
_OF_TWO_ARGUMENTS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, y, da, db: da + db,
    "subtract": lambda a, b, y, da, db: da - db,
    "multiply": lambda a, b, y, da, db: da * b + a * db,
    "divide": lambda a, b, y, da, db: (da - y * db) * (1 / b),
    "minimum": lambda a, b, y, da, db: select(b < a, db, da),
    "maximum": lambda a, b, y, da, db: select(a < b, db, da),
    "arctan2": lambda a, b, y, da, db: (b * da - a * db) * (1 / (a * a + b * b)),
    "power": lambda a, b, y, da, db: (
        select(a == 0, 1.0 * (b == 1), b * y / a) * da + select(a > 0, y * log(a), 0.0) * db
    ),
}


def with_changes(formula: Formula, inputs: Sequence[Any], changes: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Return a formula's symbolic outputs, and their first-order changes for the given `changes` of its `inputs`."""
    pairs = formula.replay(list(zip(inputs, changes, strict=True)), _apply_to_pairs)
    return [value for value, _ in pairs], [change for _, change in pairs]


def _apply_to_pairs(operation: str, *pairs: tuple[Any, Any], detail: Any) -> tuple[Any, Any]:
    values, changes = [value for value, _ in pairs], [change for _, change in pairs]
    result = apply(operation, *values, detail=detail)
    if operation in (*COMPARISONS, "floor", TABLE_SLOPE) or not any(map(_moves, changes)):
        return result, 0.0
    if operation == "select":
        return result, select(values[0], *changes[1:])
    if operation == TABLE:
        return result, apply(TABLE_SLOPE, *values, detail=detail) * changes[0]
    if operation == EXTERNAL:
        return result, sum(
            _difference(values, k, detail) * change for k, change in enumerate(changes) if _moves(change)
        )
    if operation in _OF_ONE_ARGUMENT:
        return result, _OF_ONE_ARGUMENT[operation](values[0], result) * changes[0]
    return result, _OF_TWO_ARGUMENTS[operation](*values, result, *changes)


def _moves(change: Any) -> bool:
    return isinstance(change, Expression) or change != 0


def _difference(values: list[Any], place: int, detail: Any) -> Any:
    step = _RELATIVE_STEP * abs(values[place]) + _LEAST_STEP
    up, down = (
        apply(EXTERNAL, *values[:place], values[place] + side, *values[place + 1 :], detail=detail)
        for side in (step, -step)
    )
    return (up - down) / (2 * step)
