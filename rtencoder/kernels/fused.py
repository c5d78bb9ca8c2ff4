"""A batch from the wire's bytes to its checked result, in one call."""

import numpy as np
from numba import types

from rtencoder.arrays import Array, Bytes, Floats, Ints
from rtencoder.jit import compiled, inlined
from rtencoder.kernels.checks import check_batch
from rtencoder.kernels.lookup import encode


def _encode_and_check(
    cells: Array,
    items: Floats,
    horizon: int,
    lengths: Bytes,
    bits: int,
    counts: Ints,
    data: bytes | Bytes,
    size: int,
    repeated: int,
    memory: Ints,
    symbols: Bytes,
    flags: Bytes,
    ahead: Bytes,
) -> None:
    """Encode the x, y pairs in `data`, floats of `size` bytes.

    The first `repeated` points have been seen before, and stay out of the stream's checks.
    """
    n = len(symbols)
    if size == 8:
        encode(cells, items, horizon, np.frombuffer(data, np.float64).reshape(n, 2), symbols, flags, ahead)
    else:
        encode(cells, items, horizon, np.frombuffer(data, np.float32).reshape(n, 2), symbols, flags, ahead)
    check_batch(lengths, bits, counts, symbols[repeated:], flags[repeated:], ahead[repeated:], memory)


_int, _bytes, _ints = types.int64, types.uint8[::1], types.int64[::1]
_grid, _words = (types.uint32[:, ::1], types.float64[:, ::1], _int), (_bytes, _int, _ints)
_result = _bytes, _bytes, types.uint8[:, ::1]
encode_and_check_inline = inlined(_encode_and_check)
encode_and_check = compiled(
    _encode_and_check,
    signatures=[types.void(*_grid, *_words, types.Bytes(types.uint8, 1, "C"), _int, _int, _ints, *_result)],
)
