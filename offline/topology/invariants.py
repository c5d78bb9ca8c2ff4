"""The invariants of periodic orbits, from which template analysis names them (Plumecoq and Lefranc II, section I).

Over one cycle, the vector between two strands of the braid makes a number of half-turns; clockwise ones are positive.
Summed over the pairs of strands from two orbits, that is twice their linking number. Summed over the pairs within one
orbit, it is the self-linking number. The torsion is the half-turns of the unstable direction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from offline.attractor.tangents import unstable_directions
from offline.orbits.close_returns import describe
from offline.topology.braid import Braid
from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.cores import on_all_cores
from rtencoder.common.errors import RtencoderError
from rtencoder.jit import lean, widest_vectors
from rtencoder.partition.model import Frame, Orbits
from rtencoder.systems.flow import Flow

_BUNDLE = 64  # strands that are skipped together when all are far away. It affects only the speed

# The half-turns by which a torsion may miss a whole number. A larger tolerance would round a badly traced tangent to a
# wrong torsion; a smaller one would refuse a braid for the integrator's error.
_TORSION_TOLERANCE = 0.2


class _Bundles(NamedTuple):
    """The strands, reordered so that neighbouring strands stand together in bundles of `_BUNDLE`."""

    xs: Floats  # (phase, place)
    ys: Floats
    lefts: Floats  # (bundle, phase): the least x in each bundle
    rights: Floats
    numbers: Ints  # the original index of the strand at each place
    owners: Ints  # the orbit of the strand at each place


@dataclass(frozen=True, eq=False)
class Invariants:
    """The orbits' self-linking numbers, torsions and linking numbers: whole numbers, or NaN where unknown.

    `linking` is a symmetric matrix, whose diagonal is not used.
    """

    self_linking: Floats
    torsion: Floats
    linking: Floats
    parity: Floats | None = None  # the torsion mod 2, which may be clear when noise hides the count of half-turns

    def own(self, orbit: int) -> tuple[float, float, float]:
        """An orbit's self-linking number, its torsion, and the torsion's parity."""
        parity = self.torsion[orbit] % 2 if self.parity is None else self.parity[orbit]
        return self.self_linking[orbit], self.torsion[orbit], parity

    def of(self, which: Ints) -> "Invariants":
        """The invariants of the orbits with the indices `which`."""
        parity = None if self.parity is None else self.parity[which]
        return Invariants(self.self_linking[which], self.torsion[which], self.linking[np.ix_(which, which)], parity)


def measure(flow: Flow, frame: Frame, braid: Braid, orbits: Orbits, known: Invariants | None = None) -> Invariants:
    """The invariants of a flow's orbits. Those of the first orbits may be `known` already."""
    done = 0 if known is None else len(known.torsion)
    new = Orbits(orbits.points[orbits.bounds[done] :], orbits.periods[done:])
    torsion = _half_turns_of_tangent(flow, frame, braid, new)
    if (odd := np.flatnonzero(np.abs(torsion - np.rint(torsion)) > _TORSION_TOLERANCE)).size:
        raise RtencoderError(
            f"the torsion of {describe(orbits, done + odd[0])} is {torsion[odd[0]]:.2f}, not a whole number"
        )
    torsion = np.rint(torsion) if known is None else np.concatenate([known.torsion, np.rint(torsion)])
    return from_strands(braid.strands(orbits.points), orbits, braid.blur, torsion, known)


def from_strands(
    strands: Floats, orbits: Orbits, blur: float, torsion: Floats, known: Invariants | None = None
) -> Invariants:
    """Return the invariants from the crossings among `strands` (point, phase, 2), with the `torsion` given.

    Orbits that pass within `blur` of each other get NaN.
    """
    done = 0 if known is None else len(known.torsion)
    # Each strand runs on to the start of the next, so that every sum is taken round a closed curve.
    paths = np.concatenate([strands, strands[orbits.successor, :1]], axis=1)
    # Strands that start side by side stay so for a while, and so a bundle of them is seldom crossed.
    outlines = paths[:, :: len(paths[0]) // 3].reshape(len(paths), -1)  # one that could not be traced is NaN
    order = cKDTree(np.nan_to_num(outlines, posinf=0, neginf=0), _BUNDLE).indices.astype(np.int64)
    xs, ys = paths[order].T.copy()
    starts = np.arange(0, len(order), _BUNDLE)
    lefts, rights = (edge.reduceat(xs, starts, axis=1).T.copy() for edge in (np.minimum, np.maximum))
    bundles = _Bundles(xs, ys, lefts, rights, order, orbits.owner.astype(np.int64)[order])
    places, sums = np.argsort(order), np.zeros((len(orbits), len(orbits)))

    def count(orbit: int) -> None:
        count_crossings(bundles, places[orbits.span(orbit)], blur, sums[orbit], np.empty((2, _BUNDLE)))

    on_all_cores(count, range(done, len(orbits)))
    self_linking = np.diagonal(sums).copy()
    lower = np.tril(sums, -1) / 2
    if len(odd := np.argwhere(lower % 1 > 0)):
        first, second = (describe(orbits, i) for i in odd[0])
        raise RtencoderError(f"the linking number of {first} and {second} is not a whole number")
    linking = lower + lower.T
    if known is not None:
        self_linking[:done], linking[:done, :done] = known.self_linking, known.linking
    return Invariants(self_linking, torsion, linking)


@lean
def count_crossings(bundles: _Bundles, places: Ints, blur: float, sums: Floats, room: Floats) -> None:
    """Add the signed crossings of the strands at `places` with each earlier strand to `sums`, by that one's orbit.

    The vector between two strands makes a half-turn each time that it passes the vertical, clockwise if it moves
    right while it points up.
    """
    widest_vectors()
    xs, ys, lefts, rights, numbers, owners = bundles
    turns, closest = room[0], room[1]
    for bundle in range(len(lefts)):
        start, left, right = bundle * _BUNDLE, lefts[bundle], rights[bundle]
        size, earliest = min(_BUNDLE, len(numbers) - start), len(numbers)
        for j in range(size):
            earliest = min(earliest, numbers[start + j])
        for i in places:
            if earliest >= numbers[i]:
                continue
            for j in range(size):
                turns[j], closest[j] = 0.0, np.inf
            for k in range(len(xs) - 1):
                a0, a1 = xs[k, i], xs[k + 1, i]
                if left[k] - a0 > blur and left[k + 1] - a1 > blur:
                    continue
                if a0 - right[k] > blur and a1 - right[k + 1] > blur:
                    continue
                x0, y0, x1, y1 = xs[k, start:], ys[k, start:], xs[k + 1, start:], ys[k + 1, start:]
                b0, b1 = ys[k, i], ys[k + 1, i]
                for j in range(size):
                    u0, v0, u1, v1 = x0[j] - a0, y0[j] - b0, x1[j] - a1, y1[j] - b1
                    cross = u0 * v1 - v0 * u1
                    turns[j] += (1.0 if cross < 0 else -1.0) if (u0 < 0) != (u1 < 0) else 0.0
                    # A vector that reverses in one step passes the origin at |cross| / |its change|.
                    change = (u1 - u0) ** 2 + (v1 - v0) ** 2
                    grazes = (u0 * u1 + v0 * v1 <= 0) & (cross * cross <= blur * blur * change)
                    square = 0.0 if grazes else u0 * u0 + v0 * v0
                    closest[j] = square if square < closest[j] else closest[j]
            for j in range(size):
                if numbers[start + j] < numbers[i]:
                    sums[owners[start + j]] += turns[j] if closest[j] > blur * blur else np.nan


def _half_turns_of_tangent(flow: Flow, frame: Frame, braid: Braid, orbits: Orbits) -> Floats:
    """Return each orbit's torsion, unrounded: the clockwise half-turns of the unstable direction along it."""
    _, jacobians = flow.linearise(orbits.points, frame.width)
    tangents = np.empty_like(orbits.points)
    for period in np.unique(orbits.periods):
        index = orbits.bounds[:-1][orbits.periods == period] + np.arange(period)[:, None]
        tangents[index] = unstable_directions(jacobians[index])[0]
    nudge = 1e-7 * tangents * frame.width
    vector = (braid.strands(orbits.points + nudge) - braid.strands(orbits.points - nudge)) @ np.array([1, 1j])
    angles = np.angle(vector[:, 1:] * vector[:, :-1].conj())
    turns = -angles.sum(axis=1) / np.pi
    turns[np.abs(angles).max(axis=1) > 0.98 * np.pi] = np.nan  # too sudden to tell which way it went
    return np.asarray(np.add.reduceat(turns, orbits.bounds[:-1]))
