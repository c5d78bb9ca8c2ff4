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
    """One for each process, since threads do not outlive a fork."""
    return ThreadPoolExecutor(CORES - 1)


def on_all_cores(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map `work` over `items` in threads. Kernels release the GIL, and results keep their order.

    The caller takes its share, and waits for no thread that has not begun, so calls may be nested.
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
            waiting.clear()  # neither an error nor Ctrl-C waits for the rest

    helpers = [_pool(os.getpid()).submit(take_turns) for _ in range(min(len(waiting), CORES) - 1)]
    try:
        take_turns()
    finally:
        begun = wait([helper for helper in helpers if not helper.cancel()]).done
    for helper in begun:
        helper.result()
    return [results.pop(place) for place in range(len(results))]


def side_by_side(one: Callable[[], T], other: Callable[[], R]) -> tuple[T, R]:
    """The results of two jobs, each of which would keep only one core busy."""
    first, second = on_all_cores(lambda job: job(), [one, other])
    return cast(T, first), cast(R, second)


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Compile on a second core too: a copy of this process does `work`, for the sake of what it leaves in the cache.

    Call it before any thread has started.
    """
    if sys.platform != "linux" or CORES < 2:
        yield
        return
    if not (helper := os.fork()):
        try:
            work()
        finally:
            os._exit(0)  # if it failed, the same will befall the parent, which tells of it
    try:
        yield
    except BaseException:
        with suppress(ChildProcessError):
            if not os.waitpid(helper, os.WNOHANG)[0]:  # or its id may be another's by now
                os.kill(helper, signal.SIGKILL)
        raise
    finally:
        with suppress(ChildProcessError):  # where SIGCHLD is ignored, the wait ends so
            os.waitpid(helper, 0)
