"""Words as numbers, whose leading digit is the first symbol."""

import numpy as np

from rtencoder.common.arrays import Bytes, Ints


def codes(symbols: Bytes, alphabet: int, length: int) -> Ints:
    """Each word of this length along axis 0."""
    count = max(0, len(symbols) - length + 1)
    numbers = np.zeros((count, *symbols.shape[1:]), dtype=np.int64)
    for place in range(length):
        numbers *= alphabet
        numbers += symbols[place : place + count]
    return numbers


def digits(numbers: Ints, alphabet: int, length: int) -> Bytes:
    """The words that `numbers` stand for, one a row."""
    return np.asarray(numbers[:, None] // alphabet ** np.arange(length - 1, -1, -1) % alphabet, dtype=np.uint8)
