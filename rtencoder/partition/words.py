"""Words of symbols as integers in base `alphabet`, with the first symbol as the leading digit."""

import numpy as np

from rtencoder.common.arrays import Bytes, Ints


def codes(symbols: Bytes, alphabet: int, length: int) -> Ints:
    """Return the integer code of each overlapping word of `length` symbols along axis 0."""
    count = max(0, len(symbols) - length + 1)
    numbers = np.zeros((count, *symbols.shape[1:]), dtype=np.int64)
    for place in range(length):
        numbers *= alphabet
        numbers += symbols[place : place + count]
    return numbers


def digits(numbers: Ints, alphabet: int, length: int) -> Bytes:
    """Return the words whose codes are `numbers`, as (n, length) symbols: the inverse of `codes`."""
    return np.asarray(numbers[:, None] // alphabet ** np.arange(length - 1, -1, -1) % alphabet, dtype=np.uint8)
