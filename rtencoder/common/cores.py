"""Spreading work over the cores."""

import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import TypeVar, cast

T = TypeVar("T")
R = TypeVar("R")

CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """Return the thread pool of a process. Each process needs its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(CORES - 1)


def on_all_cores(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map `work` over `items` in threads. Kernels release the GIL, and results keep their order.

    The calling thread also takes items, and never waits for a thread that has not started, so calls may be nested.
    """
    waiting = list(enumerate(items))[::-1]
    results: dict[int, R] = {}

    def take_turns() -> None:
        try:
            while True:
                try:
                    place, item = waiting.pop()
                except IndexError:
                    return
                results[place] = work(item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the remaining items are dropped

    helpers = [_pool(os.getpid()).submit(take_turns) for _ in range(min(len(waiting), CORES) - 1)]
    try:
        take_turns()
    finally:
        begun = wait([helper for helper in helpers if not helper.cancel()]).done
    for helper in begun:
        helper.result()
    return [results.pop(place) for place in range(len(results))]


def side_by_side(one: Callable[[], T], other: Callable[[], R]) -> tuple[T, R]:
    """Run two single-threaded jobs in parallel, and return both results."""
    first, second = on_all_cores(lambda job: job(), [one, other])
    return cast(T, first), cast(R, second)


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Run `work` in a forked process during the block, so that it compiles kernels into the cache on a second core.

    Call it before any thread has started.
    """
    if sys.platform != "linux" or CORES < 2:
        yield
        return
    if not (helper := os.fork()):
        try:
            work()
        finally:
            os._exit(0)  # if the work failed, the parent will meet the same error and report it
    try:
        yield
    except BaseException:
        with suppress(ChildProcessError):
            if not os.waitpid(helper, os.WNOHANG)[0]:  # once reaped, its id may belong to another process
                os.kill(helper, signal.SIGKILL)
        raise
    finally:
        with suppress(ChildProcessError):  # raised by the wait if SIGCHLD is ignored
            os.waitpid(helper, 0)
