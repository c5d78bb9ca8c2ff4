"""The border of the full partition: its uncertain region, and where the attractor is. Distances are in widths.

The true border passes between periodic points of different symbols. So Plumecoq and Lefranc II, sections V and VIII,
bound it by the Delaunay triangles whose corners differ in symbol, and we flag those triangles' circumcircles. The paper
keeps the triangles within a polygon round the attractor. We keep only those whose piece of border meets the attractor,
since the ones that span the void between leaves would flag a seventh of the laser's points.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial import cKDTree

from rtencoder.common.arrays import Bools, Bytes, Floats, Ints
from rtencoder.partition.model import SUPPORT_PAD, SUPPORT_SCALE, SUPPORT_SIDE

# A point further than about this from every sample is off the attractor. It is also the noise that a compact border
# leaves room for. A smaller margin would flag measured points for their noise; a larger one would give unflagged
# symbols to points in the void between leaves.
MARGIN = 0.03


class Sides:
    """Points with symbols, searchable by symbol."""

    def __init__(self, points: Floats, symbols: Bytes) -> None:
        self._symbols, self._tree = symbols, cKDTree(points)
        self._members = [np.flatnonzero(symbols == symbol) for symbol in np.unique(symbols)]
        self._trees = [cKDTree(points[members]) for members in self._members]

    def read(self, queries: Floats) -> Bytes:
        """Return the symbol of the nearest point to each of the `queries`."""
        return np.asarray(self._symbols[self._tree.query(queries, workers=-1)[1]])

    def nearest_two(self, queries: Floats) -> tuple[Floats, Ints]:
        """Distances to, and indices of, the nearest point and the nearest with another symbol: (n, 2) each."""
        found = [tree.query(queries, workers=-1) for tree in self._trees]
        distances = np.stack([distance for distance, _ in found], axis=1)
        index = np.stack([members[i] for members, (_, i) in zip(self._members, found, strict=True)], axis=1)
        order = np.argsort(distances, axis=1, kind="stable")[:, :2]
        return np.take_along_axis(distances, order, axis=1), np.take_along_axis(index, order, axis=1)


def witnessed_edges(nearest_two: Ints, count: int) -> Ints:
    """The Delaunay edges among `count` points whose piece of the Voronoi diagram meets the attractor.

    Those are the pairs that are some witness's `nearest_two` points. Edges that only span the void between
    leaves have no witness.
    """
    one, other = nearest_two.T
    return np.stack(np.divmod(np.unique(np.minimum(one, other) * count + np.maximum(one, other)), count), axis=1)


def circumcircles(points: Floats, edges: Ints, slant: float = np.inf) -> Floats:
    """Return the circumcircles of the Delaunay triangles on both sides of each edge, as rows (x, y, radius).

    Each is found as the largest empty circle through the edge's ends. Unlike a triangulation, that is
    sound when the points lie almost on a curve, as they do in a strongly damped flow. The centre is kept
    within MARGIN of the edge, since a flat triangle's circle would cover half the plane, and within `slant`
    times half the edge.
    """
    circles, tree = [np.zeros((0, 3))], cKDTree(points)
    for edge in edges:
        p, q = points[edge]
        middle, half = (p + q) / 2, np.hypot(*(q - p)) / 2
        if half == 0:
            continue
        normal = np.array([p[1] - q[1], q[0] - p[0]]) / (2 * half)
        limit, reaches = min(MARGIN, slant * half), []
        near = np.array(tree.query_ball_point(middle, 2 * limit + half), dtype=np.int64)  # no other can bound a circle
        others = points[near[(near != edge[0]) & (near != edge[1])]] - middle
        height, power = others @ normal, (others**2).sum(axis=1) - half**2
        for side in (1, -1):
            beyond = side * height > 0
            reach = (power[beyond] / (2 * side * height[beyond])).min(initial=np.inf)
            reaches.append(side * np.clip(reach, -limit, limit))
        # The circle on the edge itself adds no area, but lets the look-up table settle the gap between the two.
        for reach in [*reaches, 0.0] if reaches[0] > half and reaches[1] < -half else reaches:
            circles.append(np.array([[*(middle + reach * normal), np.hypot(half, reach)]]))
    found = np.concatenate(circles)
    return found[np.unique(found.round(10), axis=0, return_index=True)[1]]


def inside(circles: Floats, tree: cKDTree) -> Bools:
    """Return a mask of the points in `tree` that lie in any of the `circles`."""
    covered = np.zeros(tree.n, dtype=bool)
    for x, y, radius in circles:
        covered[tree.query_ball_point([x, y], radius, return_sorted=False)] = True
    return covered


def support(sample: Floats, margin: float) -> Bools:
    """The bitmap of the cells within `margin` of the sample (n, 2)."""
    cells = np.clip(np.floor(sample * SUPPORT_SCALE).astype(int) + SUPPORT_PAD, 0, SUPPORT_SIDE - 1)
    empty = np.ones((SUPPORT_SIDE, SUPPORT_SIDE), dtype=bool)
    empty[cells[:, 0], cells[:, 1]] = False
    return np.pad(distance_transform_edt(empty)[1:-1, 1:-1] <= margin * SUPPORT_SCALE + 0.5, 1)
