"""Which side of a fold or a tear a point is on, where a simple border only runs near it.

In the coordinates of `lap_coordinates.py` a fold is a gap. So a point beside the border is on the side of the nearest
point that is well clear of it.
"""

import numpy as np
from scipy.spatial import cKDTree

from offline.topology.lap_coordinates import PLACE
from offline.topology.voronoi import Voronoi
from rtencoder.common.arrays import Bools, Floats

# Within this many widths of the border, a point may be on the wrong side of the fold. In a narrower band, misplaced
# points would serve as references; with a wider one, the references would be too far away to tell the side.
UNSURE = 0.02
_MAX_DISTANCE = 0.3  # in lap coordinates; larger distances are cut to this
_REFERENCES_PER_SYMBOL = 2000  # the nearest to the border are kept
# The bias in favour of the border's own symbol: half the gap that a fold makes. With none, the spacing of the sample
# would overrule the border; with the whole gap, no fold could.
_OWN_SYMBOL_BIAS = 0.05


class FoldSides:
    """Tells a point's side of a fold by the nearest of the sampled points (n, 8) that are clear of the `border`."""

    def __init__(self, columns: Floats, border: Voronoi) -> None:
        self._border, self._trees = border, []
        symbols, depth = border.read(columns[:, PLACE]), border.depth(columns[:, PLACE])
        for symbol in range(border.alphabet):
            own = np.flatnonzero(symbols == symbol)
            # If the symbol's region is narrow, keep its deeper half.
            own = own[depth[own] >= min(UNSURE, np.median(depth[own]) if len(own) else 0)]
            # Keep one point in each small cube, so that a rare leaf counts as much as a common one.
            own = own[np.unique(np.floor(columns[own] / 0.01) @ np.sqrt(np.arange(2, 10) + 0.1), return_index=True)[1]]
            self._trees.append(cKDTree(columns[own[np.argsort(depth[own], kind="stable")[:_REFERENCES_PER_SYMBOL]]]))

    def distances(self, columns: Floats) -> Floats:
        """Return the distances (point, symbol), in lap coordinates, to each symbol's points clear of the border.

        A bias is added for every symbol but the one that the border gives the point.
        """
        near = np.column_stack([tree.query(columns, distance_upper_bound=_MAX_DISTANCE)[0] for tree in self._trees])
        others = np.arange(len(self._trees)) != self._border.read(columns[:, PLACE])[:, None]
        return np.asarray(np.minimum(near, _MAX_DISTANCE) + _OWN_SYMBOL_BIAS * others)

    def overrule(self, columns: Floats) -> Bools:
        """Return a mask of the points that lie between the border and the fold or tear that it stands for."""
        near = self._border.depth(columns[:, PLACE]) < UNSURE
        near[near] = self.distances(columns[near]).argmin(axis=1) != self._border.read(columns[near, PLACE])
        return near
