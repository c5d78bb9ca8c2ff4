"""How kernels are compiled."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, config, types
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

from rtencoder.errors import RtencoderError
from rtencoder.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

if config.DISABLE_JIT:
    raise RtencoderError("NUMBA_DISABLE_JIT is set, but rtencoder's kernels hold machine code; unset it")


class _ForLinking(JITCodeLibrary):  # type: ignore[misc]
    """Code that only other kernels call. Each takes a copy, and optimises and assembles that."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _CalleeCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _ForLinking(target.codegen(), "callee"), *rest)
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """A kernel as other kernels see it."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile it anew for each constant that it is called with.
        return super().get_call_template(tuple(map(unliteral, args)), kws)

    def add_overload(self, cres: Any) -> None:
        handle = object()  # in place of an entry point, by which its callers look it up
        self.targetctx.insert_user_function(handle, cres.fndesc, [cres.library])
        self.overloads[tuple(cres.signature.args)] = cres._replace(entry_point=handle)


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python sees it."""

    callee: _Callee

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.callee)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock:
            collecting = gc.isenabled()
            gc.disable()  # the compiler makes millions of objects, and would spend a fifth of its time on walking them
            try:
                return super().compile(sig)
            finally:
                if collecting:
                    gc.enable()


def compiled(function: F, *, edition: str | None = "", **options: Any) -> F:
    """Compile with Numba on first use, without the GIL, and cached on disk where a folder is writable.

    A closure needs an `edition`, which tells it from its like; with None it is not cached.
    """
    options = {
        "nopython": True,
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "_nrt": True,
        **options,
    }
    if edition:  # or two editions from the cache could have one symbol
        function.__qualname__ += f"_{edition[:16]}"
    kernel = _Kernel(function, targetoptions=options)
    kernel.callee = _Callee(function, targetoptions=options, pipeline_class=_CalleeCompiler)
    with suppress(RuntimeError):  # a read-only install, and no home folder
        if edition is not None:
            kernel._cache = KernelCache(function, edition)
    return cast(F, kernel)


def callback(function: Callable[..., None], arguments: tuple[Any, ...], edition: str | None, **options: Any) -> Any:
    """Compile a C function now. A kernel that calls it by its `address` need not be compiled for each of its kind."""
    function.__qualname__ += f"_{(edition or '')[:16]}"
    made: Any = CFunc(function, (arguments, types.void), {}, {"error_model": "numpy", **options})
    with suppress(RuntimeError):
        if edition is not None:
            made._cache = KernelCache(function, edition)
    made.compile()
    return made


def lean(function: F) -> F:
    """The same for a kernel that makes no array and returns none. Without counts of references it compiles sooner."""
    return compiled(function, _nrt=False)


def folded(function: F) -> F:
    """A `lean` kernel whose machine code goes into each caller. That compiles far sooner than `inlined` does."""
    return compiled(function, _nrt=False, forceinline=True)


def admit_only(kernel: Any, signature: tuple[Any, ...]) -> None:
    """Compile for these types too. Others that are not so admitted then raise a TypeError, and compile nothing."""
    with global_compiler_lock:
        kernel.disable_compile(False)
        kernel.compile(signature)
        kernel.disable_compile()


def entry_point(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The kernel for just these arguments' types. It checks none, which saves microseconds where there are many."""
    return cast(Callable[..., Any], kernel.compile(tuple(map(numba.typeof, arguments))))


def is_cached(kernel: Any) -> bool | None:
    """Whether some signature of it is on disk. None if nothing can be kept there."""
    return kernel._cache.has_entry() if isinstance(kernel._cache, KernelCache) else None


def inlined(function: F) -> F:
    """Compile a helper into its callers, so that their loops can still be vectorised."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def _widest_vectors(_: Any) -> Any:
    """Call it in a kernel whose loops are all arithmetic. On Intel's processors, LLVM would use half of AVX-512."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # llvmlite admits only those that it knows
        return context.get_dummy_value()

    return types.void(), generate


widest_vectors = intrinsic(_widest_vectors)
