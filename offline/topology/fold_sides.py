"""Which side of a fold or a tear a point is on, where a simple border only runs near it.

In the coordinates of `lap_coordinates.py` a fold is a gap. So a point beside the border is on the side of the nearest
point that is well clear of it.
"""

import numpy as np
from scipy.spatial import cKDTree

from offline.topology.lap_coordinates import PLACE
from offline.topology.voronoi import Voronoi
from rtencoder.common.arrays import Bools, Floats

# Tuned on the flows of docs/catalogue.md.
UNSURE = 0.02  # widths from the border, within which a point may be on the wrong side
_FAR = 0.3  # in lap coordinates: as far as a distance matters
_SURE = 2000  # points that are kept of each symbol, the nearest to the border

_MARGIN = 0.05  # in favour of the border's own symbol. Derived: half the gap that a fold makes


class FoldSides:
    """Tells by the nearest of the sampled points (n, 8) that are clear of the `border`."""

    def __init__(self, columns: Floats, border: Voronoi) -> None:
        self._border, self._trees = border, []
        symbols, depth = border.read(columns[:, PLACE]), border.depth(columns[:, PLACE])
        for symbol in range(border.alphabet):
            own = np.flatnonzero(symbols == symbol)
            own = own[depth[own] >= min(UNSURE, np.median(depth[own]) if len(own) else 0)]  # a narrow one's deeper half
            # One of each small cube, so that a rare leaf counts as much as a common one.
            own = own[np.unique(np.floor(columns[own] / 0.01) @ np.sqrt(np.arange(2, 10) + 0.1), return_index=True)[1]]
            self._trees.append(cKDTree(columns[own[np.argsort(depth[own], kind="stable")[:_SURE]]]))

    def distances(self, columns: Floats) -> Floats:
        """[point, symbol]: the distance to the nearest sure point, with a margin against the border's other sides."""
        near = np.column_stack([tree.query(columns, distance_upper_bound=_FAR)[0] for tree in self._trees])
        others = np.arange(len(self._trees)) != self._border.read(columns[:, PLACE])[:, None]
        return np.asarray(np.minimum(near, _FAR) + _MARGIN * others)

    def overrule(self, columns: Floats) -> Bools:
        """Which points lie between the border and the fold or tear that it stands for."""
        near = self._border.depth(columns[:, PLACE]) < UNSURE
        near[near] = self.distances(columns[near]).argmin(axis=1) != self._border.read(columns[near, PLACE])
        return near
