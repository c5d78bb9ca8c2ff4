"""A small quadtree for each shift, drawn from the encoder's table. It is sure of a square only if that table is."""

from dataclasses import replace

import numpy as np

from rtencoder.arrays import Array
from rtencoder.kernels.grid import make_grid, square_of
from rtencoder.kernels.layout import EXACT, FIELD, FINE, FLAGS_SHIFT, SCALE, SIDE, SPLIT, SYMBOL_SHIFT
from rtencoder.partition.model import SUPPORT_SCALE, Partition

DOUBT = 8  # an entry below this is a symbol, and one above it the place of four more entries
FIRST = 12  # the place of the first four
ROOT = 2 * SCALE * FINE  # a tree's side, in fine cells

_SPLIT = 1 << DOUBT + 1


class Shape:
    """What each cell holds under one shift, as a set of bits: a symbol, DOUBT, finer cells, or nothing."""

    def __init__(self, partition: Partition, shift: int) -> None:
        symbols = partition.symbols[partition.orbits.shift(shift)]
        self._words = make_grid(replace(partition, shifts=(partition.shifts[shift],), symbols=symbols), 0).cells[0]
        self._square = square_of(self._words)
        near = np.kron(partition.support, np.ones((SCALE // SUPPORT_SCALE,) * 2, dtype=bool))
        self.coarse = np.pad(_bits(self._square) * near, (0, ROOT // FINE - SIDE))

    def fine(self, i: int, j: int) -> Array:
        """The same within a cell that is split."""
        first = int(self._square[i, j]) - SPLIT
        return _bits(self._words[first : first + FINE**2].reshape(FINE, FINE))


class Forest:
    """The trees of several shifts, which share their like parts."""

    def __init__(self) -> None:
        self._places: dict[tuple[int, ...], int] = {}

    @property
    def entries(self) -> list[int]:
        """From place 0 on."""
        return [0] * FIRST + [entry for four in self._places for entry in four]

    def grow(self, shape: Shape, finest: int) -> int:
        """The root of a tree whose smallest squares have `finest` fine cells to the side."""

        def entry(bits: Array, i: int, j: int, size: int) -> int:
            held = int(np.bitwise_or.reduce(bits, axis=None))
            if held < _SPLIT and held.bit_count() <= 1:
                return max(0, held.bit_length() - 1)
            if size <= finest:
                return DOUBT
            if len(bits) == 1:
                return entry(shape.fine(i // FINE, j // FINE), i, j, size)
            half, size = len(bits) // 2, size // 2
            parts = [
                (bits[a * half :, b * half :][:half, :half], i + a * size, j + b * size) for a, b in np.ndindex(2, 2)
            ]
            four = tuple(entry(*part, size) for part in parts)
            if len(set(four)) == 1 and four[0] <= DOUBT:
                return four[0]
            return self._places.setdefault(four, FIRST + 4 * len(self._places))

        return entry(shape.coarse, 0, 0, ROOT)


def _bits(words: Array) -> Array:
    sure = (words & EXACT == 0) & (words >> FLAGS_SHIFT & FIELD == 0)
    return np.where(words & SPLIT, _SPLIT, 1 << np.where(sure, words >> SYMBOL_SHIFT & FIELD, DOUBT)).astype(np.uint16)
