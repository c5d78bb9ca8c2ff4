"""Copies of a user's functions, in which `math`, NumPy and the built-ins accept symbolic expressions.

The real libraries require plain numbers. Nothing global is changed, so other threads are unaffected.
"""

import builtins
import cmath
import math
import sys
import types
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np

from rtencoder.equations.complex_numbers import ComplexExpression
from rtencoder.equations.expression import Operand, Untraceable
from rtencoder.equations.functions import REAL_FUNCTIONS, interpolated
from rtencoder.equations.numpy_calls import as_objects, each, elementwise, expressions_in, is_known

_NUMERICAL = "math", "cmath", "numpy", "scipy"
_SPELLINGS = {"pow": "power", "phase": "angle", "around": "round", "amin": "min", "amax": "max"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
_MAKING_ARRAYS = "array asarray asanyarray zeros ones empty full zeros_like ones_like empty_like full_like eye"


def _package_of(value: Any) -> str:
    home = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return "numpy" if isinstance(value, np.ufunc) else str(home).partition(".")[0]


def names_in(code: types.CodeType) -> list[str]:
    """Return the names of the globals and attributes that `code` uses, including those in its inner functions."""
    inner = (name for part in code.co_consts if isinstance(part, types.CodeType) for name in names_in(part))
    return [*code.co_names, *inner]


def copied(function: types.FunctionType, convert: Callable[[Any], Any], copies: dict[int, Any], **more: Any) -> Any:
    """Copy a function, applying `convert` to its globals and closure, and adding `more` globals.

    `copies` holds the copies made so far, so that a recursive function is copied only once.
    """
    if id(function) not in copies:
        names, cells = function.__globals__ | more, tuple(types.CellType() for _ in function.__closure__ or ())
        copy = types.FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)
        copies[id(function)], copy.__kwdefaults__ = copy, function.__kwdefaults__
        for name in set(names_in(function.__code__)) & set(function.__globals__):
            names[name] = convert(names[name])
        for cell, old in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = convert(old.cell_contents)
    return copies[id(function)]


def for_expressions(value: Any, copies: dict[int, Any]) -> Any:
    """Return a stand-in for `value` that accepts expressions, or `value` itself if it needs none."""
    value, convert = getattr(value, "py_func", value), partial(for_expressions, copies=copies)
    package = _package_of(value)
    if isinstance(value, types.ModuleType):
        return value if package in sys.stdlib_module_names - set(_NUMERICAL) else _Module(value, convert)
    if isinstance(value, types.MethodType) and isinstance(value.__func__, types.FunctionType):
        return types.MethodType(convert(value.__func__), value.__self__)
    if isinstance(value, partial):
        return partial(convert(value.func), *value.args, **value.keywords)
    if value in (np.float64, np.complex128) if isinstance(value, type) else False:
        return _BUILTINS["float" if value is np.float64 else "complex"]
    if package in _NUMERICAL and callable(value) and hasattr(value, "__name__") and not isinstance(value, type):
        return _library_function(value)
    if isinstance(value, types.FunctionType) and package not in sys.stdlib_module_names:
        return copied(value, convert, copies, __builtins__=_BUILTINS)
    return value


class _Module:
    """A proxy for a module, which converts each member when it is accessed."""

    def __init__(self, module: types.ModuleType, convert: Callable[[Any], Any]) -> None:
        self.__module, self.__convert = module, convert

    def __getattr__(self, name: str) -> Any:
        return self.__convert(getattr(self.__module, name))


def _library_function(function: Any) -> Any:
    name = _SPELLINGS.get(function.__name__, function.__name__)

    def stand_in(*arguments: Any, **options: Any) -> Any:
        if name in _MAKING_ARRAYS.split():
            return _new_array(function, arguments, options)
        if is_known([arguments, options]):
            return function(*map(_as_numbers, arguments), **options)
        try:
            return _traced_call(function, name, arguments, options)
        except (TypeError, AttributeError, ValueError, Untraceable) as error:
            if isinstance(error, Untraceable) and "`" in str(error):
                raise
            cause = f"`{function.__name__}` is not among the functions that are traced"
            raise Untraceable(cause, expressions_in([arguments, options])) from error

    for method in ("reduce", "accumulate", "outer") if isinstance(function, np.ufunc) else ():
        setattr(stand_in, method, getattr(function, method))
    return stand_in


def _traced_call(function: Any, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if name == "interp":
        return each(lambda x: interpolated(x, *arguments[1:], **options), arguments[0])
    if function is math.log and len(arguments) == 2:
        return elementwise("log", arguments[0]) / elementwise("log", arguments[1])
    if function is cmath.rect:
        return arguments[0] * elementwise("exp", 1j * arguments[1])
    if function is math.fsum:
        return sum(*arguments)
    if _package_of(function) == "cmath":
        arguments = (arguments[0] + 0j,)
    if name in REAL_FUNCTIONS and name not in ("min", "max", "select") and not options:
        return elementwise(name, *arguments)
    result = function(
        *(as_objects(one) if isinstance(one, list) and name != "concatenate" else one for one in arguments), **options
    )
    return as_objects(result) if isinstance(result, np.ndarray) and result.dtype == object else result


def _new_array(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call one of NumPy's array constructors, so that the result can hold expressions.

    An integer or boolean array is left as it is, since it may be used as an index.
    """
    if function.__name__.endswith("array") and not is_known(arguments[0]):
        return as_objects(arguments[0])
    if function.__name__.endswith("_like"):
        function, arguments = getattr(np, function.__name__[:-5]), (np.shape(arguments[0]), *arguments[1:])
    if not is_known(arguments[1:]):
        options = options | {"dtype": object}
    made = (np.zeros if function is np.empty else function)(*map(_as_numbers, arguments), **options)
    return made if made.dtype.kind in "iub" else as_objects(made)


def _as_numbers(value: Any) -> Any:
    return np.array(value.tolist()) if isinstance(value, np.ndarray) and value.dtype == object else value


def _number_type(kind: type, convert: Callable[..., Any]) -> type:
    """Return a stand-in for `float`, `int` or `complex` that still works with `isinstance` and as a NumPy `dtype`."""

    class Meta(type):
        def __call__(cls, *values: Any) -> Any:
            return kind(*values) if is_known(values) else convert(*values)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, kind) or (kind is float and isinstance(value, Operand))

    return Meta(kind.__name__, (), {"dtype": np.dtype(kind)})


def _extreme(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of `min` or `max` that accepts expressions without branching."""

    @wraps(function)
    def stand_in(*values: Any, **options: Any) -> Any:
        items = list(values[0]) if len(values) == 1 else values
        return function(items, **options) if options or is_known(items) else elementwise(function.__name__, *items)

    return stand_in


_BUILTINS = vars(builtins) | {
    "float": _number_type(float, lambda x: np.ravel(x)[0] * 1.0),
    "int": _number_type(int, partial(elementwise, "trunc")),
    "complex": _number_type(complex, lambda real, imag=0.0: real + ComplexExpression(0.0, 1.0) * imag),
    "min": _extreme(min),
    "max": _extreme(max),
}
