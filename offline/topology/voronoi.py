"""A partition in which each point has the symbol of its nearest reference point, as in Plumecoq and Lefranc II.

Distances are in widths.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from rtencoder.common.arrays import Array, Bools, Bytes, Floats, Ints
from rtencoder.jit import compiled, widest_vectors

_BEND_TRIALS = 600  # random moves of the reference points, the smallest first
_GRID = 128  # squares to the width, on which cells are seen to touch


@dataclass(frozen=True, eq=False)
class Voronoi:
    """Reference `points` (n, 2), and their `symbols`."""

    points: Floats
    symbols: Bytes

    @property
    def alphabet(self) -> int:
        """The number of symbols."""
        return int(self.symbols.max()) + 1

    def read(self, unit: Floats) -> Bytes:
        """The symbols of points (..., 2)."""
        return self.symbols[self._owners(unit)]

    def depth(self, unit: Floats) -> Floats:
        """Return a lower bound on the distance of each of the points (n, 2) from the border."""
        owners, depth = self._owners(unit), np.full(len(unit), np.inf)
        for k, point in enumerate(self.points):
            mine, others = owners == k, self.points[self.symbols != self.symbols[k]] - point
            apart = np.hypot(*others.T)
            depth[mine] = (apart / 2 - (unit[mine] - point) @ others.T / apart).min(axis=1, initial=np.inf)
        return depth

    def bent(self, unit: Floats, symbols: Bytes) -> "Voronoi | None":
        """Return a border that gives all the points (n, 2) these `symbols`, or None if none is found.

        The search tries small random moves of the reference points nearest to the points that are misread.
        """
        rng, misread = np.random.default_rng(0), self.read(unit) != symbols
        wrong, wanted = unit[misread], symbols[misread]
        distances = np.linalg.norm(wrong[:, None] - self.points, axis=2)
        theirs = np.where(self.symbols == wanted[:, None], distances, np.inf)
        moved, step = np.union1d(distances.argmin(axis=1), theirs.argmin(axis=1)), self.depth(wrong).max(initial=0)
        for size in np.geomspace(1, 20, _BEND_TRIALS):
            points = self.points.copy()
            points[moved] += size * step * rng.standard_normal((len(moved), 2))
            trial = Voronoi(points, self.symbols)
            if (trial.read(wrong) == wanted).all() and (trial.read(unit) == symbols).all():
                return trial if trial.depth(unit).min() > 1e-6 else None
        return None

    def numbered_in_order(self, unit: Floats) -> "Voronoi":
        """Return the partition with only the symbols that the points (n, 2) have, renumbered.

        The symbols are numbered along the axis on which their mean positions are furthest apart.
        """
        kept = np.isin(self.symbols, used := np.unique(read := self.read(unit)))
        middles = np.array([unit[read == symbol].mean(axis=0) for symbol in used])
        numbers = np.argsort(np.argsort(middles[:, np.ptp(middles, axis=0).argmax()])).astype(np.uint8)
        return Voronoi(self.points[kept], numbers[np.searchsorted(used, self.symbols[kept])])

    def pieces(self) -> Ints:
        """For each reference point, the number of the connected piece of its symbol that it lies in."""
        return np.asarray(connected_components(self._adjacent & (self.symbols[:, None] == self.symbols))[1])

    def touching(self) -> Bools:
        """Return a boolean matrix (symbol, symbol) that says which symbols share a border."""
        members = np.eye(self.alphabet, dtype=bool)[self.symbols]
        return np.asarray(members.T @ self._adjacent @ members)

    def _owners(self, unit: Floats) -> Ints:
        """Return the index of the nearest reference point to each of the points (..., 2)."""
        xs, ys = unit.reshape(-1, 2).T.astype(np.float32, order="C")
        return nearest(xs, ys, self.points, np.arange(len(self.points), dtype=np.int32))[1].reshape(unit.shape[:-1])

    @cached_property
    def _adjacent(self) -> Bools:
        """A boolean matrix that says which reference points' cells meet within the attractor's bounding box."""
        owners = self._owners(np.indices((_GRID, _GRID)).transpose(1, 2, 0) / (_GRID - 1))
        adjacent = np.zeros((len(self.points),) * 2, dtype=bool)
        adjacent[owners[1:], owners[:-1]] = adjacent[owners[:, 1:], owners[:, :-1]] = True
        return adjacent | adjacent.T


@compiled
def nearest(xs: Array, ys: Array, points: Floats, labels: Ints) -> tuple[Array, Ints]:
    """Return the squared distance from each (x, y) to the nearest of `points`, and that point's label.

    It works in single precision, for twice the speed.
    """
    widest_vectors()
    squares, read = np.full(len(xs), 1e9, np.float32), np.zeros(len(xs), np.float32)
    for k in range(len(points)):
        x, y, label = np.float32(points[k, 0]), np.float32(points[k, 1]), np.float32(labels[k])
        for i in range(len(xs)):
            square, least, owner = (xs[i] - x) * (xs[i] - x) + (ys[i] - y) * (ys[i] - y), squares[i], read[i]
            nearer = np.float32(square < least)  # products choose, since a masked store is slow
            read[i], squares[i] = owner + nearer * (label - owner), nearer * square + (np.float32(1) - nearer) * least
    return squares, read.astype(np.int32)
