"""The compact σⁿ partitions, each with its uncertain region. They need names only, and no integration."""

import numpy as np
from scipy.spatial import cKDTree

from offline.attractor.survey import Attractor
from offline.border.compaction import compact
from offline.border.uncertain_region import circumcircles, inside, witnessed_edges
from offline.topology.orbit_names import Named
from rtencoder.arrays import Floats
from rtencoder.cores import on_all_cores
from rtencoder.partition.model import Shift

_GUARDS = 20_000  # sampled points that keep the compact border from grazing the attractor
_MOVES = 2000
_SLANT = 2.0


def make_shifts(
    attractor: Attractor, named: Named, crossings: Floats, doubts: Floats, horizon: int, r_min: int
) -> tuple[Shift, ...]:
    """σ⁰ to σ^horizon.

    The attractor is known to cross the border at `crossings`, and to be misread at `doubts`. Both are in widths.
    """
    orbits, symbols = named.orbits, named.symbols
    points, sample = attractor.frame.to_unit(orbits.points), attractor.unit.reshape(-1, 2)
    tree, order = cKDTree(points), attractor.tree.indices  # neighbours in turn are found far sooner
    distances, pairs = np.empty((len(sample), 2)), np.empty((len(sample), 2), dtype=np.int64)
    distances[order], pairs[order] = tree.query(sample[order], k=2, workers=-1)
    edges = witnessed_edges(np.concatenate([pairs, tree.query(crossings, k=2)[1]]), len(points))
    distance, nearest = distances[:, 0].reshape(attractor.unit.shape[:2]), pairs[:, 0].reshape(attractor.unit.shape[:2])
    guards = np.resize(sample, (min(_GUARDS, 20 * len(points)), 2))
    regions = []
    for n in range(horizon + 1):
        shifted = symbols[orbits.shift(n)]
        # A shift has many borders, and wide circles that graze the leaves would slow every prediction.
        slant = _SLANT if n else np.inf
        circles = circumcircles(points, edges[shifted[edges[:, 0]] != shifted[edges[:, 1]]], slant)
        covered = inside(circles, attractor.tree).reshape(attractor.unit.shape[:2])
        if n == 0:
            bare = doubts[~inside(circles, cKDTree(doubts))]
            circles = np.concatenate([circles, _patches(bare, tree.query(bare)[0])])
            sure = ~inside(circles, attractor.tree).reshape(covered.shape) if len(bare) else ~covered
        else:
            # A leaf with no periodic point near can hide a border. A wrong prediction gives it away.
            wrong = (shifted[nearest[:-n]] != symbols[nearest[n:]]) & ~covered[:-n] & sure[n:]
            circles = np.concatenate([circles, _patches(attractor.unit[:-n][wrong], distance[:-n][wrong])])
        regions.append(circles)

    def compacted(n: int) -> Shift:
        shifted = symbols[orbits.shift(n)]
        index = compact(points, shifted, guards, r_min, _MOVES if n == 0 else 0)
        return Shift(orbits.points[index], shifted[index], regions[n])

    return tuple(on_all_cores(compacted, range(horizon + 1)))


def _patches(points: Floats, radii: Floats) -> Floats:
    """Circles that cover `points`, each reaching to the nearest periodic point."""
    circles = []
    while len(points):
        circles.append([*points[0], radii[0]])
        rest = np.hypot(*(points - points[0]).T) > radii[0]
        points, radii = points[rest], radii[rest]
    return np.array(circles).reshape(-1, 3)
