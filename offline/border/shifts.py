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

# Tuned on the paper's attractors.
_GUARDS = 20_000  # sampled points that keep the compact border from grazing the attractor
_MOVES = 2000  # exchanges of one reference point for another
_SLANT = 2.0  # times half its edge: how far a slim circle's centre may lie from that edge

# Tuned on Ikeda's map. A circle round a tangency reaches so many others, since those on rare leaves between them were
# not sampled. It is scaled down where the circles would add this share to the flags, unless those stay few.
_NEIGHBOUR, _RADII = 6, (1e-4, 0.008)
_SCALES, _ADDED, _FEW_FLAGS = (1, 1 / 4, 1 / 16, 1 / 64), 5e-4, 0.007
_DEEP = 0.5  # of its circle's radius: how far within the region a tangency must lie, so that those beside it do too

_MOVED = 1e-6  # widths. Derived: a hundredth of the finest resolution that the paper reaches


def make_shifts(
    evidence: Evidence,
    crossings: Floats,
    unresolved: Floats,
    confused: Floats,
    tangencies: Floats,
    horizon: int,
    r_min: int,
) -> tuple[Shift, ...]:
    """σ⁰ to σ^horizon, from places in widths.

    The attractor crosses the border at `crossings`. The `unresolved` circles are uncertain too, and so is one point of
    each run of `tangencies`. The circles in which the picture is `confused` are so under every shift.
    """
    attractor, (orbits, symbols, _) = evidence.attractor, evidence.named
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
        # Beside a simple border they are not needed, since the other circles show where the fold is.
        slant = _SLANT if n or evidence.border else np.inf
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
        index = compact(points, shifted, guards, r_min, _MOVES if n == 0 else 0)
        return Shift(
            _shortened(orbits.points[index], attractor.frame) if n else orbits.points[index], shifted[index], regions[n]
        )

    return tuple(on_all_cores(compacted, range(horizon + 1)))


def _shortened(points: Floats, frame: Frame) -> Floats:
    """Rounded to 32 bits, unless that moves them far. The C header then holds them exactly, in half the room."""
    with np.errstate(over="ignore"):
        short = points.astype(np.float32).astype(np.float64)
    return short if (np.abs(short - points) < _MOVED * frame.width).all() else points


def _with_tangencies(circles: Floats, runs: Floats, sample: cKDTree) -> Floats:
    """`circles`, and one round the middle of each of the `runs` (cycle, n, 2) that none of them meets elsewhere."""
    met = inside(circles, cKDTree(runs.reshape(-1, 2))).reshape(runs.shape[:2])
    met[len(runs) // 2] = False
    places = runs[len(runs) // 2, ~met.any(axis=0)]
    if not len(places):
        return circles
    radii, flagged = cKDTree(places).query(places, [_NEIGHBOUR])[0].clip(*_RADII), inside(circles, sample).mean()
    for scale in _SCALES:
        more = _patched(circles, np.hstack([places, scale * radii]), _DEEP)
        if inside(more, sample).mean() < max(flagged + _ADDED, _FEW_FLAGS):
            break
    return more


def _patched(circles: Floats, wanted: Floats, depth: float = 0.0) -> Floats:
    """`circles`, and then each of the `wanted`, largest first, unless it lies this deep in an earlier one."""
    wanted, kept = wanted[np.argsort(-wanted[:, 2], kind="stable")], list(circles)
    for x, y, radius in circles:
        wanted = wanted[np.hypot(wanted[:, 0] - x, wanted[:, 1] - y) + depth * wanted[:, 2] > radius]
    while len(wanted):
        kept.append(first := wanted[0])
        wanted = wanted[np.hypot(*(wanted[:, :2] - first[:2]).T) + depth * wanted[:, 2] > first[2]]
    return np.array(kept).reshape(-1, 3)
