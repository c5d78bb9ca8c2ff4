"""Periodic orbits that cover the attractor.

A stretch of a run with |z[k + p] − z[k]| small, a close return, shadows an orbit of period p, which `shooting.py` then
finds. As in Plumecoq and Lefranc II, section II, the aim is an even cover of the section, and not a complete list.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from offline.attractor.survey import Attractor, effort
from offline.attractor.tangents import unstable_directions
from offline.orbits.shooting import close
from offline.progress import Progress
from rtencoder.common.arrays import Bools, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.jit import compiled
from rtencoder.kernels.values import as_points
from rtencoder.partition.model import Frame, Orbits
from rtencoder.systems.flow import AutonomousFlow, Flow

_SEEDS_PER_PERIOD = 1500  # close returns from which Newton's method starts
_ALWAYS_KEPT = 40  # the lowest orbits settle the template, so none of them is thinned out
_ENOUGH_POINTS = 8000  # higher periods then add more cost than detail, unless aimed at the border
# The widths by which a close return may miss. From further off, Newton's method seldom converges; a smaller limit
# misses the orbits that a run seldom approaches.
_MAX_RETURN_GAP = 0.04

# A period whose orbits are all wanted gets this many times the seeds, if a cycle is as cheap as a map's.
_EXTRA_SEED_FACTOR = 4
_CHEAP_CYCLE_COST = 50
# Below this λ₁ there are few orbits of each period, so the search may go on to this many times `max_period`.
_WEAK_EXPONENT = 0.25
_WEAK_PERIOD_FACTOR = 4

# Points within this many widths are the same. It must be well above the residual to which an orbit is closed, or one
# orbit would count twice; and well below the distance between two orbits.
_SAME_POINT_DISTANCE = 1e-7


class Cover:
    """The squares of a grid that periodic points have visited."""

    def __init__(self, frame: Frame, side: float) -> None:
        self._frame, self._side = frame, side
        self._visited: set[tuple[int, int]] = set()

    def gains(self, points: Floats, squares: int = 1) -> bool:
        """Whether `points` visit at least this many new squares."""
        return len(self._squares(points) - self._visited) >= squares

    def add(self, points: Floats) -> None:
        """Count the squares of `points` as visited."""
        self._visited |= self._squares(points)

    def _squares(self, points: Floats) -> set[tuple[int, int]]:
        return {(x, y) for x, y in np.floor(self._frame.to_unit(points) / self._side).astype(int).tolist()}


def find_orbits(
    flow: Flow,
    attractor: Attractor,
    max_period: int,
    side: float,
    whole: int = 0,
    progress: Progress | None = None,
    known: Floats | None = None,
    share: float = 1.0,
) -> Orbits:
    """Find periodic orbits that cover the attractor, from close returns of rising period.

    An orbit is kept if it visits a grid square, `side` widths across, that no other orbit has. The squares of any
    `known` points count as visited. Until there are `whole` periodic points, each period is searched harder, and all
    its orbits are kept. In weak chaos that search goes on past `max_period`, which would leave only a handful of
    orbits. `share` scales the number of close returns that are tried.
    """
    kept: list[Floats] = []
    cover, progress = Cover(attractor.frame, side), progress or Progress()
    if known is not None:
        cover.add(known)
    for period in range(1, _WEAK_PERIOD_FACTOR * max_period + 1):
        progress.doing = f"period {period}, with {len(kept)} orbits so far"
        keep_all = sum(map(len, kept)) < whole
        if period > max_period and (not kept or not keep_all or attractor.exponent >= _WEAK_EXPONENT):
            break
        factor = _EXTRA_SEED_FACTOR if keep_all and flow.cost < _CHEAP_CYCLE_COST else 1
        seeds = round(_SEEDS_PER_PERIOD * share * effort(flow) * factor)
        stretches = close_returns(attractor, period, seeds, keep_all)
        # These are slow to close, and on a thin attractor most would be thinned out anyway.
        if isinstance(flow, AutonomousFlow) and not keep_all and len(kept) >= _ALWAYS_KEPT:
            stretches = stretches[np.array([cover.gains(stretch) for stretch in stretches], dtype=bool)]
        for cycle in settle(flow, attractor, stretches):
            if keep_all or len(kept) < _ALWAYS_KEPT or cover.gains(cycle):
                kept.append(cycle)
                cover.add(cycle)
        if sum(map(len, kept)) >= _ENOUGH_POINTS:
            break
    if len(kept) < 3:
        raise RtencoderError(f"only {len(kept)} periodic orbits up to period {max_period}; raise --max-period")
    return pack(kept)


def adopt(flow: Flow, attractor: Attractor, cycles: Sequence[ArrayLike]) -> Orbits:
    """Refine a user's own orbits by Newton's method, and return them in order of period."""
    kept: list[Floats] = []
    for number, cycle in sorted(enumerate(map(as_points, cycles)), key=lambda item: len(item[1])):
        found = settle(flow, attractor, attractor.states_near(cycle.astype(float))[None]) if len(cycle) else cycle
        if not len(found):
            raise RtencoderError(f"orbit {number} is not near an orbit of just period {len(cycle)} on the attractor")
        if any(
            len(old) == len(cycle) and np.abs((old - found[0]) / attractor.frame.scale).max() < _SAME_POINT_DISTANCE
            for old in kept
        ):
            raise RtencoderError(f"orbit {number} repeats an earlier one")
        kept.append(found[0])
    if len(kept) < 3:
        raise RtencoderError(f"at least 3 orbits are needed, not {len(kept)}")
    return pack(kept)


def close_returns(attractor: Attractor, period: int, seeds: int, finely: bool = False) -> Floats:
    """Return up to `seeds` nearly closed stretches (n, period, size) of the runs, the best for each likely orbit."""
    unit = attractor.unit
    gap = _gaps(unit[period:].reshape(-1, 2), unit[:-period].reshape(-1, 2))
    near = np.flatnonzero(gap < _MAX_RETURN_GAP)
    cycle, run = np.divmod(near[least(gap[near], (100 if finely else 20) * seeds)], unit.shape[1])
    # Stretches that shadow one orbit have nearly one centroid, wherever on it they start.
    flat = (cycle[:, None] + np.arange(period)) * unit.shape[1] + run[:, None]
    points = unit.reshape(-1, 2).take(flat, axis=0)
    moments = points.mean(axis=1)
    if finely:  # symmetric orbits all share a centroid, and so do many orbits where the attractor is a thin curve
        steps = np.abs(points - np.roll(points, 1, axis=1)).sum(axis=2)
        moments = np.column_stack([moments, (points**2).mean(axis=(1, 2)), (steps * points[..., 0]).mean(axis=1)])
    keys = np.floor(moments * period / 0.01).astype(np.int64) @ (1 << 16 * np.arange(moments.shape[1]))
    first = np.unique(keys, return_index=True)[1]
    return np.asarray(attractor.runs.reshape(-1, attractor.runs.shape[2])[flat[np.sort(first)[:seeds]]])


@compiled
def _gaps(ends: Floats, starts: Floats) -> Floats:
    """Return the distance, in the maximum norm, from each of `starts` (n, 2) to its end."""
    gaps = np.empty(len(ends))
    for i in range(len(ends)):
        gaps[i] = max(abs(ends[i, 0] - starts[i, 0]), abs(ends[i, 1] - starts[i, 1]))
    return gaps


def least(values: Floats, count: int) -> Ints:
    """Return the indices of the `count` least values, as a stable sort would, without sorting the rest."""
    if not 0 < count < len(values):
        return np.argsort(values, kind="stable")[:count]
    low = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return low[np.argsort(values[low], kind="stable")[:count]]


def settle(flow: Flow, attractor: Attractor, seeds: Floats) -> Floats:
    """Return the distinct orbits on the attractor, of exactly this period, that `seeds` (n, period, size) lead to."""
    cycles = distinct(close(flow, attractor.frame, seeds), attractor.frame)
    if len(cycles) and attractor.ripple:
        # Where a fold is flatter than the ripple, the map has false folds, and its orbits have false invariants.
        growth = unstable_directions(flow.linearise(cycles.swapaxes(0, 1), attractor.frame.scale)[1])[1]
        cycles = cycles[growth.min(axis=0) > 1.5 * attractor.ripple]
    if not len(cycles):
        return cycles
    return cycles[attractor.holds(cycles.reshape(-1, flow.size)).reshape(len(cycles), -1).all(axis=1)]


def distinct(cycles: Floats, frame: Frame) -> Floats:
    """Return `cycles` (n, period, size) without duplicates, and without repetitions of shorter orbits.

    Each orbit is rotated to start at its leftmost point.
    """
    period = cycles.shape[1]
    for shorter in (d for d in range(1, period) if period % d == 0):
        apart = np.abs((np.roll(cycles, shorter, axis=1) - cycles) / frame.scale).max(axis=(1, 2))
        cycles = cycles[apart > _SAME_POINT_DISTANCE]
    if not len(cycles):
        return cycles
    order = (cycles[..., 0].argmin(axis=1)[:, None] + np.arange(period)) % period
    cycles = np.take_along_axis(cycles, order[..., None], axis=1)
    unit = frame.to_unit(cycles)
    moments = np.hstack([unit.mean(axis=1), (unit**2).mean(axis=1)])
    repeats = cKDTree(moments).query_pairs(_SAME_POINT_DISTANCE / period, output_type="ndarray")[:, 1]
    return np.delete(cycles, repeats, axis=0)


def pack(cycles: Iterable[Floats]) -> Orbits:
    """Pack a list of (period, size) arrays into one `Orbits`."""
    cycles = list(cycles)
    return Orbits(np.concatenate(cycles), np.array([len(cycle) for cycle in cycles], dtype=np.int64))


def extended(orbits: Orbits, more: Orbits) -> Orbits:
    """Return `orbits` with the orbits `more` appended."""
    return Orbits(np.concatenate([orbits.states, more.states]), np.concatenate([orbits.periods, more.periods]))


def some_of(orbits: Orbits, chosen: Bools) -> Orbits:
    """Return the orbits that the mask `chosen` selects."""
    return Orbits(orbits.states[chosen[orbits.owner]], orbits.periods[chosen])


def describe(orbits: Orbits, orbit: int) -> str:
    """Return the words by which an error message identifies an orbit: its index, period and first point."""
    x, y = orbits.points[orbits.bounds[orbit]]
    return f"orbit {orbit} (period {orbits.periods[orbit]}, through {x:.6g}, {y:.6g})"
