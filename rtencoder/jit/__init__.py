"""The decorators that compile kernels with Numba, and helpers for calling them."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtencoder.common.errors import RtencoderError

F = TypeVar("F", bound=Callable[..., Any])

_TESTED = "0.68."  # with any other version of Numba, the internals are tested at each start
_ADMITTING = threading.RLock()

if numba.config.DISABLE_JIT:
    raise RtencoderError("NUMBA_DISABLE_JIT is set, but rtencoder's kernels hold machine code; unset it")


def _internals() -> ModuleType | None:
    """Return the `internals` module, or None if this version of Numba does not support it.

    Numba's own cache is no substitute in that case, since it misses changes to the functions that a kernel calls.
    """
    try:
        from rtencoder.jit import internals

        if not numba.__version__.startswith(_TESTED):
            internals.try_out()
    except Exception as error:
        print(
            f"note: the internals of Numba {numba.__version__} are not those that rtencoder knows ({error!r:.100}), so "
            f"plain Numba compiles the kernels anew at each start. `pip install 'numba=={_TESTED}*'` avoids that",
            file=sys.stderr,
        )
        return None
    return internals


_INTERNALS = _internals()


def compiled(function: F, **options: Any) -> F:
    """Compile with Numba on first use, without the GIL, and cached on disk where a folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **options}
    if _INTERNALS:
        return cast(F, _INTERNALS.kernel(function, options))
    return cast(F, numba.njit(function, **{key: value for key, value in options.items() if key != "_nrt"}))


def lean(function: F) -> F:
    """Compile a kernel that creates and returns no arrays. Without reference counting, it compiles faster."""
    return compiled(function, _nrt=False)


def folded(function: F) -> F:
    """Compile a `lean` kernel whose machine code is inlined into each caller. It compiles far faster than `inlined`."""
    return compiled(function, _nrt=False, forceinline=True)


def fused(function: F) -> F:
    """Compile a `folded` kernel that may use fused multiply-adds, and replace a division by a multiplication."""
    return compiled(function, _nrt=False, forceinline=True, fastmath={"contract", "arcp"})


def admit_only(kernel: Any, signature: tuple[Any, ...]) -> None:
    """Compile a kernel for `signature`. A call with types that were not admitted this way then raises TypeError."""
    with _ADMITTING:
        kernel.disable_compile(False)
        kernel.compile(signature)
        kernel.disable_compile()


def entry_point(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Return the kernel's entry point for these arguments' types. It skips type checks, which saves microseconds."""
    return cast(Callable[..., Any], kernel.compile(tuple(map(numba.typeof, arguments))))


def is_cached(kernel: Any) -> bool | None:
    """Whether any signature of the kernel is in the disk cache, or None if there is no usable cache."""
    return kernel._cache.has_entry() if _INTERNALS and hasattr(kernel._cache, "has_entry") else None


def inlined(function: F) -> F:
    """Compile a helper into its callers, so that their loops can still be vectorised."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def _widest_vectors(_: Any) -> Any:
    """Ask for 512-bit vectors in a kernel whose loops are all arithmetic. On Intel, LLVM would use only 256 bits."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        with suppress(TypeError):  # llvmlite's own `add` rejects attributes that it does not know
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), generate


widest_vectors = intrinsic(_widest_vectors)


def _call_address(_: Any, address: Any, arguments: Any) -> Any:
    """In a kernel, call the C function at `address` with a tuple of arguments. An array is passed as a pointer."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args[1], cgutils.unpack_tuple(builder, given[1]), strict=True)
        ]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(given[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), generate


call_address = intrinsic(_call_address)
