"""Linking numbers of an autonomous flow's orbits, from their crossings in a projection. No axis is needed.

The linking number of a and b is the sum of the signs of the crossings at which a passes over b. It must be the same
with b over a, and in another projection; where it is not, it is unknown.
"""

import numpy as np

from offline.attractor.scouting import whiten
from rtencoder.common.arrays import Floats, Ints
from rtencoder.jit import compiled
from rtencoder.partition.model import Orbits
from rtencoder.systems.flow import AutonomousFlow

_SEGMENTS_PER_BOX = 32  # this many segments of a path share a bounding box
# The crossings are counted twice, with these numbers of samples a cycle, and the two counts must agree.
_SAMPLES = (16 * _SEGMENTS_PER_BOX, 24 * _SEGMENTS_PER_BOX)


def linking_numbers(flow: AutonomousFlow, orbits: Orbits) -> Floats:
    """Return the symmetric matrix of the orbits' linking numbers, with the sign convention of `invariants.py`.

    It is NaN on the diagonal, and where two orbits pass too close for their crossings to be counted.
    """
    rng, tables = np.random.default_rng(0), []
    for samples in _SAMPLES:
        paths = flow.trace(orbits.points, samples)[0]
        paths[:, -1] = paths[orbits.successor, 0]
        view = whiten(paths.reshape(-1, 3)) @ np.linalg.qr(rng.standard_normal((3, 3)))[0]
        view *= np.sign(np.linalg.det(view))  # a mirror would turn every sign
        index = np.arange(0, samples, _SEGMENTS_PER_BOX)[:, None] + np.arange(_SEGMENTS_PER_BOX + 1)
        pieces = (paths @ view)[:, index].reshape(-1, _SEGMENTS_PER_BOX + 1, 3)
        owner = np.repeat(orbits.owner, samples // _SEGMENTS_PER_BOX)
        tables.append(_crossings(pieces, pieces.min(axis=1), pieces.max(axis=1), owner, len(orbits)))
    table = np.where((tables[0] == tables[1]) & (tables[0] == tables[0].T), tables[0], np.nan)
    np.fill_diagonal(table, np.nan)
    return table


@compiled
def _crossings(pieces: Floats, low: Floats, high: Floats, owner: Ints, count: int) -> Floats:
    """Return the matrix of signed crossings at which orbit a passes over orbit b, seen along the third axis."""
    table = np.zeros((count, count))
    for one in range(len(pieces)):
        for other in range(one):
            apart = owner[one] == owner[other]
            for axis in range(2):
                apart |= low[one, axis] > high[other, axis] or low[other, axis] > high[one, axis]
            if apart:
                continue
            a, b = pieces[one], pieces[other]
            for i in range(_SEGMENTS_PER_BOX):
                ax, ay = a[i + 1, 0] - a[i, 0], a[i + 1, 1] - a[i, 1]
                for j in range(_SEGMENTS_PER_BOX):
                    bx, by = b[j + 1, 0] - b[j, 0], b[j + 1, 1] - b[j, 1]
                    dx, dy = b[j, 0] - a[i, 0], b[j, 1] - a[i, 1]
                    cross = ax * by - ay * bx
                    s, t = (dx * by - dy * bx) / cross, (dx * ay - dy * ax) / cross
                    if 0 <= s < 1 and 0 <= t < 1:
                        if a[i, 2] + s * (a[i + 1, 2] - a[i, 2]) > b[j, 2] + t * (b[j + 1, 2] - b[j, 2]):
                            table[owner[one], owner[other]] -= np.sign(cross)
                        else:
                            table[owner[other], owner[one]] += np.sign(cross)
    return table
