"""The compact σⁿ partitions, each with its uncertain region. They need names only, and no integration.

Under σⁿ each periodic point takes the symbol that stands n places later in its orbit. That partition is the nth
preimage of the first (Plumecoq and Lefranc II, section III), so a point's symbol in it predicts the symbol n cycles on.
"""

import numpy as np
from scipy.spatial import cKDTree

from offline.border.compaction import compact
from offline.border.uncertain_region import circumcircles, inside, witnessed_edges
from offline.topology.evidence import Evidence
from rtencoder.common.arrays import Floats
from rtencoder.common.cores import on_all_cores
from rtencoder.partition.model import Frame, Shift

_GUARD_POINTS = 20_000  # sampled points that keep the compact border from grazing the attractor
_EXCHANGES = 2000  # the moves of compaction's random search, each of which exchanges one reference point for another
# How far a slim circle's centre may lie from its edge, as a multiple of half that edge. With more, wide circles graze
# other leaves and mark good predictions; with less, a border that crosses the edge at a slant is not covered.
_MAX_SLANT = 2.0

# A circle round a tangency reaches this many others, since those on rare leaves between them were not sampled. Smaller
# circles would leave such tangencies unflagged; larger ones would flag points whose symbols are sure.
_TANGENCY_NEIGHBOURS = 6
_TANGENCY_RADIUS_RANGE = (1e-4, 0.008)
# The circles are scaled down until they add under the first share to the flags, or the flags stay under the second.
_RADIUS_SCALES = (1, 1 / 4, 1 / 16, 1 / 64)
_MAX_ADDED_FLAGS = 5e-4
_HARMLESS_FLAG_SHARE = 0.007
# How far within the region a tangency must lie, as a share of its radius, so that those beside it do too.
_MIN_DEPTH = 0.5

_MAX_ROUNDING = 1e-6  # widths: a hundredth of the finest resolution that the paper reaches


def make_shifts(
    evidence: Evidence,
    crossings: Floats,
    unresolved: Floats,
    confused: Floats,
    tangencies: Floats,
    horizon: int,
    r_min: int,
) -> tuple[Shift, ...]:
    """Return the compact partitions σ⁰ to σ^horizon, each with its uncertain region. All places are in widths.

    The attractor crosses the border at `crossings`. Under σ⁰, the `unresolved` circles are uncertain too, and so is one
    point of each run of `tangencies`. The circles in which the picture is `confused` are uncertain under every shift.
    """
    attractor, (orbits, symbols, _) = evidence.attractor, evidence.named
    points, sample = attractor.frame.to_unit(orbits.points), attractor.unit.reshape(-1, 2)
    tree, order = cKDTree(points), attractor.tree.indices  # queries are far faster in this order
    distances, pairs = np.empty((len(sample), 2)), np.empty((len(sample), 2), dtype=np.int64)
    distances[order], pairs[order] = tree.query(sample[order], k=2, workers=-1)
    edges = witnessed_edges(np.concatenate([pairs, tree.query(crossings, k=2)[1]]), len(points))
    distance, nearest = distances[:, 0].reshape(attractor.unit.shape[:2]), pairs[:, 0].reshape(attractor.unit.shape[:2])
    guards = np.resize(sample, (min(_GUARD_POINTS, 20 * len(points)), 2))
    regions = []
    for n in range(horizon + 1):
        shifted = symbols[orbits.shift(n)]
        # A shift has many borders, and wide circles that graze the leaves would slow every prediction.
        # Beside a simple border they are not needed, since the other circles show where the fold is.
        slant = _MAX_SLANT if n or evidence.border else np.inf
        circles = circumcircles(points, edges[shifted[edges[:, 0]] != shifted[edges[:, 1]]], slant)
        circles = _patched(circles, confused)
        covered = inside(circles, attractor.tree).reshape(attractor.unit.shape[:2])
        if n == 0:
            circles = _patched(circles, unresolved)
            circles = _with_tangencies(circles, tangencies, attractor.tree)
            sure = ~inside(circles, attractor.tree).reshape(distance.shape)
        else:
            # A leaf with no periodic point near can hide a border. A wrong prediction gives it away.
            wrong = (shifted[nearest[:-n]] != symbols[nearest[n:]]) & ~covered[:-n] & sure[n:]
            circles = _patched(circles, np.dstack([attractor.unit, distance])[:-n][wrong])
        regions.append(circles)

    def compacted(n: int) -> Shift:
        if n == 0 and r_min == 1 and (border := evidence.border):
            return Shift(attractor.frame.from_unit(border.points), border.symbols, regions[n])
        shifted = symbols[orbits.shift(n)]
        index = compact(points, shifted, guards, r_min, _EXCHANGES if n == 0 else 0)
        return Shift(
            _shortened(orbits.points[index], attractor.frame) if n else orbits.points[index], shifted[index], regions[n]
        )

    return tuple(on_all_cores(compacted, range(horizon + 1)))


def _shortened(points: Floats, frame: Frame) -> Floats:
    """The points rounded to 32 bits, unless that moves them far.

    The C header then holds them exactly, in half the room.
    """
    with np.errstate(over="ignore"):
        short = points.astype(np.float32).astype(np.float64)
    return short if (np.abs(short - points) < _MAX_ROUNDING * frame.width).all() else points


def _with_tangencies(circles: Floats, runs: Floats, sample: cKDTree) -> Floats:
    """Return `circles`, with more added round the tangencies at the middle of the `runs` (cycle, n, 2).

    A tangency needs no circle if one of its images or preimages in the run already lies in one.
    """
    met = inside(circles, cKDTree(runs.reshape(-1, 2))).reshape(runs.shape[:2])
    met[len(runs) // 2] = False
    places = runs[len(runs) // 2, ~met.any(axis=0)]
    if not len(places):
        return circles
    radii = cKDTree(places).query(places, [_TANGENCY_NEIGHBOURS])[0].clip(*_TANGENCY_RADIUS_RANGE)
    flagged = inside(circles, sample).mean()
    for scale in _RADIUS_SCALES:
        more = _patched(circles, np.hstack([places, scale * radii]), _MIN_DEPTH)
        if inside(more, sample).mean() < max(flagged + _MAX_ADDED_FLAGS, _HARMLESS_FLAG_SHARE):
            break
    return more


def _patched(circles: Floats, wanted: Floats, depth: float = 0.0) -> Floats:
    """Return `circles` with the `wanted` circles added, largest first. Each row is (x, y, radius).

    A wanted circle is left out if its centre lies inside an earlier circle by at least `depth` times its own radius.
    """
    wanted, kept = wanted[np.argsort(-wanted[:, 2], kind="stable")], list(circles)
    for x, y, radius in circles:
        wanted = wanted[np.hypot(wanted[:, 0] - x, wanted[:, 1] - y) + depth * wanted[:, 2] > radius]
    while len(wanted):
        kept.append(first := wanted[0])
        wanted = wanted[np.hypot(*(wanted[:, :2] - first[:2]).T) + depth * wanted[:, 2] > first[2]]
    return np.array(kept).reshape(-1, 3)
