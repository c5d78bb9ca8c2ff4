"""Telling one version of a user's function from another, so that its kernels can be cached."""

import hashlib
import types
from collections.abc import Callable
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...))
_LIBRARIES = ("math", "cmath", "numpy", "numba", "builtins", "operator", "_operator")


def edition_of(*functions: Callable[..., Any] | None) -> str | None:
    """A digest of these functions' code, and of every value that they read. None if one of those cannot be told."""
    try:
        return hashlib.sha256(repr(_described(functions, [], ())).encode()).hexdigest()
    except (TypeError, ValueError):
        return None


def _described(value: Any, seen: list[Any], names: tuple[str, ...]) -> Any:
    """`names` are those that the code in hand uses, and so may be a module's attributes."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_described(item, seen, names) for item in value]
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_argcount, _described(value.co_consts, seen, names)
    home = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    if isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value:
        home = "numpy"
    if isinstance(home, str) and home.partition(".")[0] in _LIBRARIES:
        return home, _name_of(value)
    if any(value is other for other in seen) and not isinstance(value, types.ModuleType):
        return [value is other for other in seen].index(True)
    seen.append(value)
    if isinstance(value, types.ModuleType) and len(seen) < 200:
        return [(name, _described(vars(value)[name], seen, names)) for name in names if name in vars(value)]
    if hasattr(value, "py_func"):
        return repr((value.targetoptions, value.locals)), _described(value.py_func, seen, names)
    if not isinstance(value, types.FunctionType):
        raise TypeError
    names = names_in(value.__code__)
    read = [value.__globals__[name] for name in names if name in value.__globals__]
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    return _described((value.__code__, value.__defaults__, *read, *cells), seen, names)


def _name_of(value: Any) -> str:
    if not isinstance(name := getattr(value, "__name__", None), str):
        raise TypeError
    return name


def names_in(code: types.CodeType) -> tuple[str, ...]:
    """The globals and attributes that it uses, in its inner functions too."""
    inner = (name for part in code.co_consts if isinstance(part, types.CodeType) for name in names_in(part))
    return (*code.co_names, *inner)
