"""Support for symbolic expressions in NumPy's arrays and functions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rtencoder.equations.complex_numbers import COMPLEX_FUNCTIONS, ComplexExpression
from rtencoder.equations.expression import Expression, Operand, Untraceable
from rtencoder.equations.functions import REAL_FUNCTIONS


class ExpressionArray(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of expressions and numbers. A plain object array would branch at each comparison."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return through_ufunc(ufunc, method, *inputs, **options)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_as_index(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(_as_index(key), value)

    def astype(self, *_: Any, **__: Any) -> Any:
        """Return the items as symbolic numbers, whatever type is asked for. Conditions become 1 or 0."""
        return self * 1.0

    real, imag = (property(lambda self, name=name: elementwise(name, self)) for name in ("real", "imag"))  # type: ignore[misc]


def _as_index(key: Any) -> Any:
    """Convert a mask of symbolic conditions to booleans, which branches on each. Other indices are unchanged."""
    return np.asarray(key).astype(bool) if isinstance(key, ExpressionArray) else key


def as_objects(values: Any) -> Any:
    """Return `values` as an array that can hold expressions."""
    return np.array(values, dtype=object).view(ExpressionArray)


def expressions_in(value: Any) -> Iterator[Expression]:
    """Yield every expression in `value`, at any depth of lists, arrays and dicts."""
    if isinstance(value, Expression):
        yield value
    elif isinstance(value, ComplexExpression | dict):
        yield from expressions_in(list(value.values()) if isinstance(value, dict) else value.parts)
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value.flat if isinstance(value, np.ndarray) else value:
            yield from expressions_in(item)


def is_known(value: Any) -> bool:
    """Whether `value` contains no symbolic expression."""
    return next(expressions_in(value), None) is None


def elementwise(name: str, *operands: Any) -> Any:
    """Apply the function called `name` to expressions, numbers or arrays of them, element by element."""
    if any(isinstance(one, np.ndarray | list | tuple) for one in operands):
        return each(partial(elementwise, name), *operands)
    is_complex = any(isinstance(one, ComplexExpression | complex | np.complexfloating) for one in operands)
    if not any(isinstance(one, Operand) for one in operands) and hasattr(np, name) and name not in ("min", "max"):
        return np.asarray(getattr(np, name)(*operands))[()]
    if not (function := (COMPLEX_FUNCTIONS if is_complex else REAL_FUNCTIONS).get(name)):
        kind = " of a complex number" * is_complex
        raise Untraceable(f"`{name}`{kind} is not among the functions that are traced", expressions_in(operands))
    return function(*operands)


def each(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply a scalar function to the operands, with NumPy's broadcasting."""
    return _viewed(np.frompyfunc(function, len(operands), 1)(*map(_plain_array, operands)))


def through_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """Apply a NumPy `ufunc`, or one of its methods such as `reduce`, to expressions."""
    inputs = tuple(map(_plain_array, inputs))
    options = {key: value for key, value in options.items() if key in ("axis", "keepdims", "out")}
    if targets := options.get("out"):
        if any(target.dtype != object for target in targets):
            raise Untraceable("it writes into an array of plain numbers", expressions_in(inputs))
        options["out"] = tuple(map(np.asarray, targets))
    if ufunc is not np.matmul:
        ufunc = np.frompyfunc(partial(elementwise, ufunc.__name__), ufunc.nin, 1, identity=ufunc.identity)
    result = getattr(ufunc, method)(*inputs, **options)
    return targets[0] if targets else _viewed(result)


def _plain_array(value: Any) -> Any:
    """Return `value` as a plain object array, for which NumPy does not call `__array_ufunc__` again."""
    return np.array(value, dtype=object).view(np.ndarray)


def _viewed(result: Any) -> Any:
    return result.view(ExpressionArray) if isinstance(result, np.ndarray) else result
