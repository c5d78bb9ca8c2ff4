"""Finding a function's parameters: the numbers in its arguments, also in a dict, list, array or dataclass."""

import copy
import keyword
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rtencoder.equations.numpy_calls import as_objects, is_known

# A longer list or array is treated as measured data, since a fit could not determine so many parameters.
_MOST_ITEMS = 64

Place = tuple[Any, ...]  # an argument's name, and then the keys, fields or indices that lead to a number


class Parameter(NamedTuple):
    """A number found in a function's arguments, with its location and whether it is an integer."""

    place: Place
    value: float
    is_whole: bool


def parameters_in(arguments: Mapping[str, Any], taken: set[str]) -> dict[str, Parameter]:
    """Return the parameters in `arguments`, under unique names that are not in `taken`.

    A parameter is named after its argument, key or field. An item of a sequence adds its index, as in `p0` or `A1_2`.
    """
    found = [parameter for name, value in arguments.items() for parameter in _numbers_in(value, (name,))]
    short = [_name_of(parameter.place, in_full=False) for parameter in found]
    named: dict[str, Parameter] = {}
    for parameter, name in zip(found, short, strict=True):
        name = name if short.count(name) == 1 else _name_of(parameter.place, in_full=True)
        while name in taken or name in named or keyword.iskeyword(name):
            name += "_"
        named[name] = parameter
    return named


def with_values(value: Any, place: Place, new: Mapping[Place, Any]) -> Any:
    """Return the argument `value`, located at `place`, with the `new` values substituted. The original is kept."""
    if place in new:
        return new[place]
    if not any(other[: len(place)] == place for other in new):
        return value
    items, rebuild = _opened(value)
    return rebuild({key: with_values(item, (*place, key), new) for key, item in items.items()})


def _numbers_in(value: Any, place: Place) -> Iterator[Parameter]:
    if isinstance(value, Real):
        if not isinstance(value, bool) and np.isfinite(float(value)):
            yield Parameter(place, float(value), isinstance(value, Integral))
    else:
        for key, item in _opened(value)[0].items():
            yield from _numbers_in(item, (*place, key))


def _opened(value: Any) -> tuple[Mapping[Any, Any], Callable[[dict[Any, Any]], Any]]:
    """Return a container's items, and a function that rebuilds it from new items. Other values have no items."""
    if isinstance(value, Mapping):
        return value, dict
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True)), lambda items: type(value)(**items)
    if isinstance(value, SimpleNamespace) or (is_dataclass(value) and not isinstance(value, type)):
        names = [field.name for field in fields(value)] if is_dataclass(value) else vars(value)
        return {name: getattr(value, name) for name in names}, lambda items: _with_attributes(value, items)
    if isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS:
        return dict(enumerate(value)), lambda items: type(value)(items.values())
    if isinstance(value, np.ndarray) and value.ndim and value.size <= _MOST_ITEMS:
        return dict(enumerate(value)), lambda items: _array_of(list(items.values()))
    return {}, dict


def _with_attributes(value: Any, items: dict[str, Any]) -> Any:
    changed = copy.copy(value)
    for name, item in items.items():
        object.__setattr__(changed, name, item)  # it may be frozen
    return changed


def _array_of(items: list[Any]) -> Any:
    return np.array(items) if is_known(items) else as_objects(items)


def _name_of(place: Place, in_full: bool) -> str:
    last_word = max(number for number, key in enumerate(place) if isinstance(key, str))
    name = "_".join(map(str, place[0 if in_full else last_word : last_word + 1]))
    name += "_" * (name[-1:].isdigit() and last_word + 1 < len(place)) + "_".join(map(str, place[last_word + 1 :]))
    name = re.sub(r"\W", "_", name)
    return name if name.isidentifier() else f"_{name}"
