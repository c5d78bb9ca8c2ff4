"""Numba compilation of a function that cannot be traced. A formula calls it by address, as one operation."""

import inspect
import types
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from rtencoder.common.arrays import Floats
from rtencoder.equations.overlay import copied

_POINTER = numba.types.CPointer(numba.types.float64)


class External:
    """A compiled `function` from `inputs` numbers to `outputs` numbers. With a `state_size`, it takes (t, y, ...).

    Numba freezes the globals that a function reads, so each function is compiled from a fresh copy and is not cached.
    """

    def __init__(self, function: Callable[..., Any], inputs: int, outputs: int, state_size: int = 0) -> None:
        self.outputs, self._made_from = outputs, (function, inputs, outputs, state_size)
        compiled, rest = _compiled(function, {}), inputs - 1 - state_size

        def of_numbers(given: Floats) -> Any:
            return compiled(*to_fixed_tuple(given, inputs))

        def of_time_and_state(given: Floats) -> Any:
            return compiled(given[0], given[1 : 1 + state_size].copy(), *to_fixed_tuple(given[1 + state_size :], rest))

        results_of = numba.njit(of_time_and_state if state_size else of_numbers, error_model="numpy")

        def one_result(given: Any, results: Any) -> None:
            results[0] = results_of(numba.carray(given, inputs))

        def several_results(given: Any, results: Any) -> None:
            for k, value in enumerate(np.asarray(results_of(numba.carray(given, inputs)))[:outputs]):
                results[k] = value

        signature = numba.types.void(_POINTER, _POINTER)
        self._native = numba.cfunc(signature, error_model="numpy")(several_results if outputs > 1 else one_result)
        self.address: int = self._native.address

    def __call__(self, values: Sequence[float]) -> Floats:
        given, results = np.array(values, dtype=float), np.full(self.outputs, np.nan)
        call = self._native.ctypes
        call(given.ctypes.data_as(call.argtypes[0]), results.ctypes.data_as(call.argtypes[1]))
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        return External, self._made_from


def _compiled(function: Any, copies: dict[int, Any]) -> Any:
    """Compile a function with Numba, along with those it calls that are in its own file or already use Numba."""
    function = getattr(function, "py_func", function)
    if not isinstance(function, types.FunctionType):
        raise TypeError(f"a {type(function).__name__} is no plain function")

    def helper(value: Any) -> Any:
        is_own = inspect.isfunction(value) and value.__globals__ is function.__globals__
        return _compiled(value, copies) if is_own or hasattr(value, "py_func") else value

    return numba.njit(copied(function, helper, copies), error_model="numpy")
