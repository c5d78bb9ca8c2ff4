"""A server's first start, when its kernels are not in the cache."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from rtencoder.common.cores import meanwhile
from rtencoder.jit import is_cached
from rtencoder.kernels.checks import Checker
from rtencoder.kernels.layout import LookupTable
from rtencoder.partition.model import Partition
from rtencoder.server import compiled_loop, libzmq
from rtencoder.server.batches import answer_points, answer_samples, front_of
from rtencoder.server.ledger import new_ledger


def warming(partition: Partition, with_loop: bool, say: Callable[[str], None]) -> AbstractContextManager[None]:
    """Return a context in which to create the service.

    If the kernels must be compiled first, the user is told, and the compiled loop is built in parallel.
    """
    cached = is_cached(answer_samples if partition.front_end else answer_points)
    if not cached:
        say(f"compiling the kernels, {'which no folder can keep' if cached is None else 'this first time only'} ...")
    if cached is not False or not with_loop or not libzmq.link():
        return nullcontext()
    ledger = new_ledger(LookupTable(np.zeros(2, np.uint32), np.zeros((2, 4)), 0), Checker(partition).rules)
    return meanwhile(lambda: compiled_loop.prepare(ledger, front_of(partition)))
