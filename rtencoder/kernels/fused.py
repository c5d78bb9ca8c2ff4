"""A batch from the wire's bytes to its checked result, in one call."""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.arrays import Bytes, Ints
from rtencoder.jit import compiled, inlined
from rtencoder.kernels.checks import Rules, check_batch
from rtencoder.kernels.layout import Answers, Table
from rtencoder.kernels.lookup import encode


class Batch(NamedTuple):
    """Points as they came on the wire."""

    data: bytes | Bytes  # x, y, x, y, ...
    size: int  # of one float, in bytes
    repeated: int  # how many of the first have been seen before, and so stay out of the stream's checks


@inlined
def encode_and_check(table: Table, rules: Rules, batch: Batch, memory: Ints, out: Answers) -> None:
    """Encode the next batch of the stream with this `memory`."""
    cells, items, horizon = table
    data, size, repeated = batch
    symbols, flags, ahead = out
    n = len(symbols)
    if size == 8:
        encode(cells, items, horizon, np.frombuffer(data, np.float64).reshape(n, 2), symbols, flags, ahead)
    else:
        encode(cells, items, horizon, np.frombuffer(data, np.float32).reshape(n, 2), symbols, flags, ahead)
    check_batch(rules, Answers(symbols[repeated:], flags[repeated:], ahead[repeated:]), memory)


@compiled
def encode_and_check_tuples(
    table: tuple[Any, ...], rules: tuple[Any, ...], batch: tuple[bytes, int, int], memory: Ints, out: tuple[Bytes, ...]
) -> None:
    """The same for a call from Python, where Numba works out the types of plain tuples far sooner."""
    encode_and_check(Table(*table), Rules(*rules), Batch(*batch), memory, Answers(*out))
