"""How kernels are compiled."""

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


def compiled(function: F, **options: Any) -> F:
    """Compile with Numba on first use, without the GIL, and cached on disk where a folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **options}
    if _INTERNALS:
        return cast(F, _INTERNALS.kernel(function, options))
    return cast(F, numba.njit(function, **{key: value for key, value in options.items() if key != "_nrt"}))


def lean(function: F) -> F:
    """The same for a kernel that makes no array and returns none. Without counts of references it compiles sooner."""
    return compiled(function, _nrt=False)


def folded(function: F) -> F:
    """A `lean` kernel whose machine code goes into each caller. That compiles far sooner than `inlined` does."""
    return compiled(function, _nrt=False, forceinline=True)


def fused(function: F) -> F:
    """A `folded` kernel in which a product and a sum may be fused, and a division may become a product."""
    return compiled(function, _nrt=False, forceinline=True, fastmath={"contract", "arcp"})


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


def _call_address(_: Any, address: Any, arguments: Any) -> Any:
    """In a kernel: call the C function at an address with a tuple of arguments. An array goes as its data."""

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
