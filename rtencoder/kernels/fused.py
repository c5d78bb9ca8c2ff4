"""A batch from the wire's bytes to its checked result, in one call.

A server that has just woken finds the processor's caches cold, and then each step of Python costs several
times what it does in a loop. So the steps that every batch takes are joined here.
"""

import numpy as np
from numba import types

from rtencoder.arrays import Array, Bytes, Floats, Ints
from rtencoder.jit import compiled
from rtencoder.kernels.checks import check_batch
from rtencoder.kernels.lookup import encode


def _encode_and_check(
    cells: Array,
    items: Floats,
    horizon: int,
    lengths: Bytes,
    bits: int,
    counts: Ints,
    data: bytes,
    size: int,
    repeated: int,
    memory: Ints,
    out: Bytes,
) -> None:
    """Encode the x, y pairs in `data`, floats of `size` bytes, into `out`: symbols, then flags, then ahead.

    The first `repeated` points have been seen before, and stay out of the stream's checks.
    """
    n = len(data) // (2 * size)
    symbols, flags, ahead = out[:n], out[n : 2 * n], out[2 * n :].reshape(n, horizon)
    if size == 8:
        encode(cells, items, horizon, np.frombuffer(data, np.float64).reshape(n, 2), symbols, flags, ahead)
    else:
        encode(cells, items, horizon, np.frombuffer(data, np.float32).reshape(n, 2), symbols, flags, ahead)
    check_batch(lengths, bits, counts, symbols[repeated:], flags[repeated:], ahead[repeated:], memory)


_int, _bytes, _ints = types.int64, types.uint8[::1], types.int64[::1]
_grid, _words = (types.uint32[:, ::1], types.float64[:, ::1], _int), (_bytes, _int, _ints)
encode_and_check = compiled(
    _encode_and_check,
    signatures=[types.void(*_grid, *_words, types.Bytes(types.uint8, 1, "C"), _int, _int, _ints, _bytes)],
)
