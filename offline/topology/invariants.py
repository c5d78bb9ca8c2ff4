"""Self-linking, torsion and linking numbers. Clockwise half-turns count as positive."""

from dataclasses import dataclass

import numpy as np

from offline.attractor.tangents import unstable_directions
from offline.orbits.close_returns import describe
from offline.topology.braid import Braid
from rtencoder.arrays import Floats, Ints
from rtencoder.errors import RtencoderError
from rtencoder.jit import compiled, on_all_cores
from rtencoder.partition.model import Frame, Orbits
from rtencoder.systems.flow import Flow

_BLOCK = 512  # strands compared at once: few enough to stay in cache


@dataclass(frozen=True, eq=False)
class Invariants:
    """Whole numbers, or NaN where one is unknown. `linking` is symmetric, and its diagonal is not used."""

    self_linking: Floats
    torsion: Floats
    linking: Floats
    parity: Floats | None = None  # of the torsion: noise can hide the count of half-turns, yet leave this clear

    def own(self, orbit: int) -> tuple[float, float, float]:
        """An orbit's self-linking number, its torsion, and the torsion's parity."""
        parity = self.torsion[orbit] % 2 if self.parity is None else self.parity[orbit]
        return self.self_linking[orbit], self.torsion[orbit], parity

    def of(self, which: Ints) -> "Invariants":
        """Those of some of the orbits."""
        parity = None if self.parity is None else self.parity[which]
        return Invariants(self.self_linking[which], self.torsion[which], self.linking[np.ix_(which, which)], parity)


def measure(flow: Flow, frame: Frame, braid: Braid, orbits: Orbits, known: Invariants | None = None) -> Invariants:
    """The invariants of a flow's orbits. Those of the first orbits may be `known` already."""
    done = 0 if known is None else len(known.torsion)
    new = Orbits(orbits.points[orbits.bounds[done] :], orbits.periods[done:])
    torsion = _half_turns_of_tangent(flow, frame, braid, new)
    if (odd := np.flatnonzero(np.abs(torsion - np.rint(torsion)) > 0.2)).size:
        raise RtencoderError(
            f"the torsion of {describe(orbits, done + odd[0])} is {torsion[odd[0]]:.2f}, not a whole number"
        )
    torsion = np.rint(torsion) if known is None else np.concatenate([known.torsion, np.rint(torsion)])
    return from_strands(braid.strands(orbits.points), orbits, braid.blur, torsion, known)


def from_strands(
    strands: Floats, orbits: Orbits, blur: float, torsion: Floats, known: Invariants | None = None
) -> Invariants:
    """Count crossings among `strands` (point, phase, 2). Orbits that pass within `blur` give NaN."""
    done = 0 if known is None else len(known.torsion)
    # Each strand runs on to the start of the next, so that every sum is taken round a closed curve.
    xs, ys = np.concatenate([strands, strands[orbits.successor, :1]], axis=1).T.copy()
    owner, sums = orbits.owner.astype(np.int64), np.zeros((len(orbits), len(orbits)))

    def count(orbit: int) -> None:
        count_crossings(xs, ys, owner, orbits.bounds[orbit], orbits.bounds[orbit + 1], blur, sums[orbit])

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


@compiled
def count_crossings(xs: Floats, ys: Floats, owner: Ints, first: int, stop: int, blur: float, sums: Floats) -> None:
    """Add the signed crossings of strands `first` to `stop` with each earlier one to sums[its orbit].

    `xs` and `ys` are (phase, strand). The vector between two strands makes a half-turn each time that it
    passes the vertical, clockwise if it moves right while it points up.
    """
    turns, closest = np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, stop, _BLOCK):
        for i in range(max(first, start + 1), stop):
            size = min(_BLOCK, i - start)
            turns[:], closest[:] = 0.0, np.inf
            for k in range(len(xs) - 1):
                x0, y0, x1, y1 = xs[k, start:], ys[k, start:], xs[k + 1, start:], ys[k + 1, start:]
                a0, b0, a1, b1 = xs[k, i], ys[k, i], xs[k + 1, i], ys[k + 1, i]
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
                sums[owner[start + j]] += turns[j] if closest[j] > blur * blur else np.nan


def _half_turns_of_tangent(flow: Flow, frame: Frame, braid: Braid, orbits: Orbits) -> Floats:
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
