"""How kernels are compiled, and how offline work is spread over the cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")


def compiled(function: F, *, cache: bool = True, signatures: list[Any] | None = None, **options: Any) -> F:
    """Compile with Numba, without the GIL, and cached on disk where a folder is writable.

    The cache misses edits to callees in other files: after such an edit, delete the `__pycache__` folders.
    """
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return cast(F, numba.njit(signatures, cache=cache, **options)(function))
    except RuntimeError:  # a read-only install, and no home folder
        return cast(F, numba.njit(signatures, **options)(function))


def inlined(function: F) -> F:
    """Compile a helper into its callers, so that their loops can still be vectorised."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def on_all_cores(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map `work` over `items` in threads. Kernels release the GIL, and results keep their order."""
    items = list(items)
    if len(items) < 2:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the queue
