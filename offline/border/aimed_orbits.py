"""Trajectories aimed at the border, and the long orbits that shadow them.

Plumecoq and Lefranc II, section II, locate the border finely by covering its neighbourhood with more orbits. The way to
find those is our own. A nudge some cycles in the past slides a point along its own leaf, a piece of the unstable
manifold: by the time it arrives, all but the unstable part of the nudge has died away. So the point can be put anywhere
and still be on the attractor. Where a leaf crosses the border, the gap is the distance to the nearest periodic point of
one symbol plus that to the nearest of the other. Orbits are sought that narrow the wide gaps.

Distances are in widths: each coordinate is divided by the attractor's range. A cycle is one step of the return map.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offline.attractor.survey import Attractor, effort
from offline.attractor.tangencies import find_tangencies
from offline.border.uncertain_region import Sides
from offline.orbits.close_returns import Cover, least, settle
from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.cores import on_all_cores
from rtencoder.jit import compiled
from rtencoder.systems.flow import Flow

# The cycles from a nudge to the point that it moves. With fewer, the stable part has not died away, and the point is
# off the attractor; with more, the stretched nudge is no longer linear.
_MAX_LAG = 14
_MAX_LAG_NATS = 8  # the lag is shorter, if it would stretch a nudge by more than e⁸
_HISTORY_CYCLES = 16  # the cycles that are kept before the nudge, since a long orbit may start in any of them
_PROBE_NUDGE = 1e-10  # widths: a nudge that is still small when it arrives
_SLIDE_REACHES = (0.03, 0.005, 0.001)  # a leaf is curved, so each slide along its tangent needs a shorter one after it
_BISECTIONS = 10  # halvings of each reach, so that the last slide is good to 10⁻⁶ widths
# How far to either side of the border a trajectory is aimed, as a share of the gap that it must stay in.
_AIM_SCATTER = 0.4
# The aimed trajectories are shared equally among squares whose side is this multiple of the target resolution.
_REGION_SIDE = 4

# A point is on the border if its distances to two symbols agree within this factor. A larger factor would count leaves
# that only pass near the border; a smaller one would lose true crossings, and their gaps with them.
_ON_BORDER_RATIO = 1.05
# An orbit is kept if it leaves less than this share of a gap. A larger share would keep many orbits that hardly help; a
# smaller one would discard useful orbits, and take more rounds.
_MAX_REMAINING_GAP = 0.6
_MIN_NEW_SQUARES = 3  # it is also kept if it visits this many squares of `Options.cover` that no orbit has
# The widths by which a stretch may fail to close. From further off, Newton's method seldom finds the orbit that shadows
# it; a smaller limit leaves few stretches to try.
_MAX_CLOSURE_GAP = 0.05
# A tangency's iterates are tangencies too. A simple border may cut one this many cycles away from the one that
# `tangencies_beside` finds, which its callers allow for. With fewer, a sound border would fail the test of tangencies;
# with more, some image would nearly always lie in the uncertain region by chance.
IMAGES = 4

_MAX_LEAVES = 6000  # the most leaves that are followed to the border
_LEAVES_PER_SQUARE = 12
_GRID = 128  # squares to the width, in a first look for the points beside the border
_SHOTS_PER_ROUND = 3000  # trajectories aimed at the wide gaps
_SHOTS_PER_REGION = 200
# For each period, Newton's method is run on this share of those trajectories: the ones that come nearest to closing.
_NEWTON_SHARE = 1 / 6


@dataclass(frozen=True, eq=False)
class Crossings:
    """Places where the attractor crosses the border, each with the trajectory that leads to it."""

    histories: Floats  # (cycle, n, size), ending `lag` cycles before the crossing
    points: Floats  # (n, 2) in widths
    gaps: Floats  # (n,) in widths, between the periodic points on either side
    levers: Floats  # (n, size): the nudge that slides the point by one width

    @property
    def resolution(self) -> float:
        """The widest gap; 0 if the border runs only through the void between pieces of the attractor."""
        return float(self.gaps.max(initial=0.0))


def lag(attractor: Attractor) -> int:
    """Return the number of cycles from a nudge to the point that it moves. Stronger chaos gives a shorter lag."""
    return max(2, int(_MAX_LAG_NATS / max(attractor.exponent, _MAX_LAG_NATS / _MAX_LAG) + 1e-9))


class _Leaves(NamedTuple):
    """Histories, with the points that they lead to, in widths, and the way to slide those along their leaves."""

    histories: Floats
    points: Floats
    tangents: Floats  # of length 1
    levers: Floats


def near_border(attractor: Attractor, sides: Sides, square: float = 0.0, count: int = _MAX_LEAVES) -> Floats:
    """Return the histories (cycle, n, size) of up to `count` sampled points that lie nearest the border.

    Each history ends `lag` cycles before its point. With `square`, only a few points are kept in each grid square of
    that side.
    """
    first = _HISTORY_CYCLES + lag(attractor)
    unit = attractor.unit[first:]
    points = unit.reshape(-1, 2)

    def depth(places: Floats) -> Floats:
        """How much further the nearest periodic point of another symbol is than the nearest of all."""
        return np.diff(sides.nearest_two(places)[0])[:, 0]

    # Depth changes at most twice as fast as a point moves, so a grid's corners rule out most points with no query.
    # Two points may each lie √2 / 2 squares from their corners, which makes the margin 2√2, or about 3.
    corners = np.indices((_GRID + 1, _GRID + 1)).reshape(2, -1).T / _GRID
    i, j = np.rint(np.clip(points, 0, 1) * _GRID).astype(np.int32).T
    rough = depth(corners)[i * (_GRID + 1) + j]
    likely = np.flatnonzero(rough <= rough[least(rough, count)[-1]] + 3 / _GRID)
    nearest = likely[least(depth(points[likely]), count)]
    if square:  # where the attractor is thin, thousands of points lie on one leaf
        squares = np.floor(points[nearest] / square) @ [1, 1j]
        order, each = np.argsort(squares, kind="stable"), max(1, _LEAVES_PER_SQUARE * _MAX_LEAVES // count)
        nearest = nearest[order[np.arange(len(order)) - np.searchsorted(squares[order], squares[order]) < each]]
    cycle, run = np.unravel_index(nearest, unit.shape[:2])
    return np.asarray(attractor.runs[cycle + np.arange(_HISTORY_CYCLES + 1)[:, None], run])


def tangencies_beside(flow: Flow, attractor: Attractor, sides: Sides, histories: Floats, reach: float) -> Floats:
    """Return runs (cycle, n, size) through the homoclinic tangencies on the leaves that the `histories` lead to.

    The tangencies are in row `lag(attractor)`. Only those on the attractor, within `reach` of another symbol, are kept.
    """
    middle = lag(attractor)
    runs = find_tangencies(flow, attractor.frame, histories[-1], middle)
    if not runs.size:
        return runs
    # A slide may have ended on another line of tangencies, more than `reach` from the border.
    to_other_symbol = sides.nearest_two(attractor.frame.to_unit(runs[middle]))[0][:, 1]
    return np.asarray(runs[:, (to_other_symbol < reach) & attractor.holds(runs[middle])])


class Slider:
    """Slides the points of these histories along their leaves, onto a border that changes from round to round."""

    def __init__(self, flow: Flow, attractor: Attractor, histories: Floats) -> None:
        self._flow, self._attractor = flow, attractor
        self._starts = np.zeros(0, dtype=complex)  # as x + iy, so that they can be sorted and searched
        self._ends: Floats = np.zeros((0, 3, 2))
        self._leaves = self._follow(histories)

    def cross(self, sides: Sides) -> Crossings:
        """The places where the leaves cross the border between these `sides`."""
        attractor, (histories, points, tangents, levers) = self._attractor, self._leaves
        for reach in _SLIDE_REACHES:
            starts = histories[-1] + _slide_to_border(sides, points, tangents, reach)[:, None] * levers
            histories, points, tangents, levers = self._follow(np.concatenate([histories[:-1], [starts]]))
        distances = sides.nearest_two(points)[0]
        # A leaf that only runs beside the border, or whose tip is in the void, never arrives.
        arrived = distances[:, 1] < _ON_BORDER_RATIO * distances[:, 0]
        arrived[arrived] = attractor.holds(attractor.frame.from_unit(points[arrived]))
        return Crossings(histories[:, arrived], points[arrived], distances[arrived].sum(axis=1), levers[arrived])

    def _follow(self, histories: Floats) -> _Leaves:
        """Return the points and leaves that the `histories` lead to.

        A history is left out if its run is lost, or if a nudge has not grown along it.
        """
        ends = self._probed(histories[-1])
        points, gains = ends[:, 0], (ends[:, 1:] - ends[:, :1]) / _PROBE_NUDGE  # (n, nudged coordinate, 2)
        strongest = np.linalg.norm(gains, axis=2).argmax(axis=1)
        tangents = gains[np.arange(len(gains)), strongest]
        sound = np.isfinite(points + tangents).all(axis=1) & (np.linalg.norm(tangents, axis=1) > 1)
        gain = np.linalg.norm(tangents[sound], axis=1, keepdims=True)
        levers = np.eye(self._flow.size)[strongest[sound]] * self._attractor.frame.scale / gain
        return _Leaves(histories[:, sound], points[sound], tangents[sound] / gain, levers)

    def _probed(self, starts: Floats) -> Floats:
        """Return the points (n, 3, 2), in widths, that each start and its two nudged copies reach after the lag.

        Earlier answers are cached, since much of the border does not move between rounds.
        """
        frame, keys = self._attractor.frame, starts[:, :2] @ np.array([1, 1j])
        new = np.searchsorted(self._starts, keys) == np.searchsorted(self._starts, keys, side="right")
        probes = starts[new, None] + _PROBE_NUDGE * frame.scale * np.eye(3, self._flow.size, -1)
        arrivals = self._flow.run(probes.reshape(-1, self._flow.size), lag(self._attractor))[-1]
        ends = frame.to_unit(arrivals).reshape(-1, 3, 2)
        order = np.argsort(known := np.concatenate([self._starts, keys[new]]), kind="stable")
        self._starts, self._ends = known[order], np.concatenate([self._ends, ends]).take(order, axis=0)
        return np.asarray(self._ends[np.searchsorted(self._starts, keys)])


def _slide_to_border(sides: Sides, points: Floats, tangents: Floats, reach: float) -> Floats:
    """Bisect for the signed distance along each tangent at which the symbol changes; 0 if none is within `reach`."""
    own = sides.read(points)
    ahead, behind = (sides.read(points + sign * reach * tangents) != own for sign in (1, -1))
    slides, changes = np.zeros(len(points)), np.flatnonzero(ahead | behind)
    changes = changes[np.argsort(points[changes, 1])]  # the k-d tree is faster on neighbours in succession
    points, tangents, own = points[changes], tangents[changes], own[changes]
    near, far = np.zeros(len(points)), np.where(ahead[changes], reach, -reach)
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        same = sides.read(points + middle[:, None] * tangents) == own
        near, far = np.where(same, middle, near), np.where(same, far, middle)
    slides[changes] = (near + far) / 2
    return slides


def orbits_through(
    flow: Flow,
    attractor: Attractor,
    crossings: Crossings,
    target: float,
    periods: range,
    cover: Cover,
    share: float = 1.0,
) -> list[Floats]:
    """Return orbits with these `periods` that narrow the gaps wider than `target`, shortest first.

    Orbits that visit new squares of the `cover` are kept too: they locate the preimages that predictions need. `share`
    scales the number of trajectories that are aimed at the gaps.
    """
    rng = np.random.default_rng(periods.start)
    wide = np.flatnonzero(crossings.gaps > target)
    # Wide gaps are on rare leaves, which few crossings stand for; each region gets an equal share.
    _, place, size = np.unique(
        np.floor(crossings.points[wide] / (_REGION_SIDE * target)), axis=0, return_inverse=True, return_counts=True
    )
    weight = 1 / size[place.ravel()]
    shots = round(share * min(round(_SHOTS_PER_ROUND * effort(flow)), _SHOTS_PER_REGION * len(size)))
    chosen = rng.choice(wide, shots, p=weight / weight.sum())
    slide = rng.uniform(-_AIM_SCATTER, _AIM_SCATTER, len(chosen)) * crossings.gaps[chosen]
    starts = crossings.histories[-1, chosen] + slide[:, None] * crossings.levers[chosen]
    runs = np.concatenate(
        [crossings.histories[:-1, chosen], starts[None], flow.run(starts, lag(attractor) + periods.stop)]
    )
    xs, ys = crossings.points[wide].T.copy()
    first_gaps, gaps, found = crossings.gaps[wide], crossings.gaps[wide], []

    def closed(period: int) -> Floats:
        return settle(flow, attractor, _best_closures(attractor, runs, period)[: round(_NEWTON_SHARE * len(chosen))])

    for orbits in on_all_cores(closed, periods):
        for orbit in orbits:
            apart = _nearest(xs, ys, attractor.frame.to_unit(orbit))
            narrows = ((2 * apart < _MAX_REMAINING_GAP * gaps) & (gaps > target)).any()
            if narrows or ((apart < first_gaps).any() and cover.gains(orbit, _MIN_NEW_SQUARES)):
                cover.add(orbit)
                gaps = np.minimum(gaps, 2 * apart)
                found.append(orbit)
    return found


@compiled
def _nearest(xs: Floats, ys: Floats, orbit: Floats) -> Floats:
    """Return the distance from each place (x, y) to the nearest point of the orbit."""
    squares = np.full(len(xs), np.inf)
    for k in range(len(orbit)):
        x, y = orbit[k, 0], orbit[k, 1]
        for i in range(len(xs)):
            squares[i] = min(squares[i], (xs[i] - x) ** 2 + (ys[i] - y) ** 2)
    return np.asarray(np.sqrt(squares))


def _best_closures(attractor: Attractor, runs: Floats, period: int) -> Floats:
    """The stretches of this period that come nearest to closing.

    Each starts a fifth to a half of the period before the crossing, so that closing it hardly moves the crossing.
    """
    crossing = _HISTORY_CYCLES + lag(attractor)
    firsts: Ints = crossing - np.arange(min(period // 5, crossing), min(period // 2, crossing) + 1)
    misses = np.nan_to_num(np.abs((runs[firsts + period] - runs[firsts]) / attractor.frame.scale).max(axis=2), nan=1.0)
    run = np.argsort(misses.min(axis=0), kind="stable")
    run = run[misses.min(axis=0)[run] < _MAX_CLOSURE_GAP]
    return np.asarray(runs[firsts[misses.argmin(axis=0)[run], None] + np.arange(period), run[:, None]])
