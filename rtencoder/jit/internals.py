"""Kernels that compile faster than Numba's own, by using its internals. `__init__.py` can work without them."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import compiler, types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.types.misc import unliteral

from rtencoder.jit.cache import KernelCache

# Fail on import if Numba has renamed one of these methods, since overriding it would silently have no effect.
_OVERRIDDEN = (
    JITCodeLibrary._optimize_final_module,
    JITCodeLibrary._finalize_final_module,
    CPUDispatcher.get_call_template,
    CPUDispatcher.add_overload,
    CPUDispatcher._numba_type_,
    FunctionCache.load_overload,
    FunctionCache.save_overload,
)


class _ForLinking(JITCodeLibrary):  # type: ignore[misc]
    """A library of code that only other kernels call. It is not optimised here, since each caller optimises a copy."""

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
        # Otherwise Numba would compile the kernel again for each literal argument.
        return super().get_call_template(tuple(map(unliteral, args)), kws)

    def add_overload(self, cres: Any) -> None:
        handle = object()  # stands in for the entry point by which callers look the kernel up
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
            gc.disable()  # the compiler makes millions of objects, and collection would take a fifth of its time
            try:
                return super().compile(sig)
            finally:
                if collecting:
                    gc.enable()


def kernel(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return the cached Numba dispatcher for `function` that `compiled` uses."""
    options = {"nopython": True, "no_cfunc_wrapper": True, "_nrt": True, **options}
    made = _Kernel(function, targetoptions=options)
    made.callee = _Callee(function, targetoptions=options, pipeline_class=_CalleeCompiler)
    with suppress(RuntimeError):  # a read-only install, and no home folder
        made._cache = KernelCache(function)
    return made


def try_out() -> None:
    """Test Numba's internals: raise an exception unless one kernel can call another and pass through the cache."""
    cpu_target.target_context.refresh()  # in an untested version, cached code may need more than the runtime
    inner = kernel(lambda x: x + 1, {"_nrt": False})

    def outer(x: int) -> int:
        return int(inner(x) * 2)

    for _ in range(2):
        if kernel(outer, {})(20) != 42:
            raise ArithmeticError("a kernel gave a wrong answer")
