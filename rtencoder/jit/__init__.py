"""How kernels are compiled."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.extending import intrinsic

from rtencoder.common.errors import RtencoderError

F = TypeVar("F", bound=Callable[..., Any])

_TESTED = "0.68."  # any other Numba's internals are tried out at each start
_ADMITTING = threading.RLock()

if numba.config.DISABLE_JIT:
    raise RtencoderError("NUMBA_DISABLE_JIT is set, but rtencoder's kernels hold machine code; unset it")


def _internals() -> ModuleType | None:
    """None if this Numba's are not as expected. Its own cache is no substitute, since that misses changed callees."""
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


def compiled(function: F, *, edition: str | None = "", **options: Any) -> F:
    """Compile with Numba on first use, without the GIL, and cached on disk where a folder is writable.

    A closure needs an `edition`, which tells it from its like; with None it is not cached.
    """
    options = {"nogil": True, "error_model": "numpy", **options}
    if edition:  # or two editions from the cache could have one symbol
        function.__qualname__ += f"_{edition[:16]}"
    if _INTERNALS:
        return cast(F, _INTERNALS.kernel(function, edition, options))
    return cast(F, numba.njit(function, **{key: value for key, value in options.items() if key != "_nrt"}))


def callback(function: Callable[..., None], arguments: tuple[Any, ...], edition: str | None, **options: Any) -> Any:
    """Compile a C function now. A kernel that calls it by its `address` need not be compiled for each of its kind."""
    function.__qualname__ += f"_{(edition or '')[:16]}"
    options = {"error_model": "numpy", **options}
    if _INTERNALS:
        return _INTERNALS.c_function(function, arguments, edition, options)
    return numba.cfunc(types.void(*arguments), **options)(function)


def lean(function: F) -> F:
    """The same for a kernel that makes no array and returns none. Without counts of references it compiles sooner."""
    return compiled(function, _nrt=False)


def folded(function: F) -> F:
    """A `lean` kernel whose machine code goes into each caller. That compiles far sooner than `inlined` does."""
    return compiled(function, _nrt=False, forceinline=True)


def admit_only(kernel: Any, signature: tuple[Any, ...]) -> None:
    """Compile for these types too. Others that are not so admitted then raise a TypeError, and compile nothing."""
    with _ADMITTING:
        kernel.disable_compile(False)
        kernel.compile(signature)
        kernel.disable_compile()


def entry_point(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The kernel for just these arguments' types. It checks none, which saves microseconds where there are many."""
    return cast(Callable[..., Any], kernel.compile(tuple(map(numba.typeof, arguments))))


def is_cached(kernel: Any) -> bool | None:
    """Whether some signature of it is on disk. None if nothing can be kept there."""
    return kernel._cache.has_entry() if _INTERNALS and hasattr(kernel._cache, "has_entry") else None


def inlined(function: F) -> F:
    """Compile a helper into its callers, so that their loops can still be vectorised."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def _widest_vectors(_: Any) -> Any:
    """Call it in a kernel whose loops are all arithmetic. On Intel's processors, LLVM would use half of AVX-512."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        with suppress(TypeError):  # llvmlite admits only attributes that it knows, and keeps them in a set for now
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), generate


widest_vectors = intrinsic(_widest_vectors)
