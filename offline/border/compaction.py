"""Compaction: a few reference points that give every periodic point its symbol. Distances are in attractor widths.

Plumecoq and Lefranc II, section VIII. A point takes the symbol of its nearest reference point. Each periodic point
counts its allies: the reference points of its own symbol that are nearer than any of another. r(p) is the least such
count among the periodic points nearest to p, and p may go if r(p) > r_min. A larger r_min keeps more points, and leaves
more room for noise.

Two things are our own. Blurred samples keep the border away from the attractor's leaves. And a random search that
exchanges one reference point for another goes on from where the paper's rule stops.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from offline.border.uncertain_region import MARGIN, Sides
from rtencoder.common.arrays import Bools, Bytes, Floats, Ints
from rtencoder.common.cores import on_all_cores
from rtencoder.jit import compiled, folded, lean, widest_vectors

# Removal starts from this many points beside the border, and as many from anywhere. Any others that are needed are
# added first, so the result is right with any number.
_INITIAL_POINTS = 300


class _Sorted(NamedTuple):
    """The periodic points, in order of symbol."""

    xs: Floats
    ys: Floats
    symbols: Bytes
    bounds: Ints  # where each symbol's points start and stop
    places: Ints  # the sorted position of each point, in the order in which they were given


def compact(points: Floats, symbols: Bytes, sample: Floats, r_min: int, moves: int) -> Ints:
    """Return the indices of a few reference points, among `points`, that give all the `points` their symbols.

    A reference point is removed only if r(p) > r_min: every periodic point nearest to it has more than
    r_min reference points of its own symbol nearer than any other. Where that rule sticks, up to `moves`
    exchanges of one point for another may free it; they are left out if r_min asks for a margin.

    Left to that rule, the border drifts through the void until it grazes a leaf. So the points of `sample`
    that are clearly on one side, when blurred as noise would blur them, must keep their symbols too.
    """
    rng = np.random.default_rng(0)
    sides = Sides(points, symbols)
    blurred = sample + rng.uniform(-MARGIN, MARGIN, sample.shape)
    distances, nearest = sides.nearest_two(blurred)
    clear = distances[:, 1] - distances[:, 0] > MARGIN
    kept = np.concatenate([points, blurred[clear]])
    wanted = np.concatenate([symbols, symbols[nearest[clear, 0]]])
    depth = sides.nearest_two(points)[0][:, 1]

    chosen = np.zeros(len(points), dtype=bool)
    chosen[rng.permutation(len(points))[:_INITIAL_POINTS]] = True
    chosen[np.argsort(depth, kind="stable")[:_INITIAL_POINTS]] = True
    index = _completed(points, symbols, chosen, kept, wanted)
    # The paper removes the most redundant points first, and those are the deepest in their region.
    index = index[np.argsort(-depth[index], kind="stable")]
    owner = cKDTree(points[index]).query(kept)[1].astype(np.int64)
    index = index[_remove(points[index], symbols[index], kept, wanted, owner, len(points), r_min)]
    if r_min == 1 and moves:
        order = np.argsort(symbols, kind="stable")
        bounds = np.append(0, np.cumsum(np.bincount(symbols)))
        pool = _Sorted(points[order, 0], points[order, 1], symbols[order], bounds, np.argsort(order))

        def search(seed: int) -> Ints:
            draws = np.random.default_rng(seed).random((moves, 2))
            return order[_exchange(pool, pool.places[index], kept, wanted, draws)]

        index = min(on_all_cores(search, range(2)), key=len)
    return np.sort(index)


def _completed(points: Floats, symbols: Bytes, chosen: Bools, kept: Floats, wanted: Bytes) -> Ints:
    """Return the indices of the `chosen` points, with more added until all of `kept` get their `wanted` symbols."""
    everything = cKDTree(points)
    while True:
        index = np.flatnonzero(chosen)
        wrong = symbols[index[cKDTree(points[index]).query(kept)[1]]] != wanted
        missing = everything.query(kept[wrong])[1]
        if chosen[missing].all():
            return index
        chosen[missing] = True


@compiled
def _remove(
    references: Floats, symbols: Bytes, kept: Floats, wanted: Bytes, owner: Ints, periodic: int, r_min: int
) -> Ints:
    """Remove reference points by the paper's rule, and return the indices of those that remain.

    The first `periodic` points of `kept` must each keep `r_min` allies, and the others one. `owner` holds the reference
    point that each of `kept` relies on, and is updated.
    """
    alive, squares = np.empty(len(references), np.int64), np.empty(len(references))
    taker = np.empty(len(kept), np.int64)
    count, before = len(references), 0
    for p in range(count):
        alive[p] = p
    while count != before:
        before, place = count, 0
        while place < count:
            p, needless = alive[place], True
            for i in range(len(kept)):
                if owner[i] == p:
                    needed = r_min if i < periodic else 1
                    taker[i] = _taker(references, symbols, alive[:count], p, kept[i], wanted[i], needed, squares)
                    needless = taker[i] >= 0
                    if not needless:
                        break
            if needless:
                for i in range(len(kept)):
                    owner[i] = taker[i] if owner[i] == p else owner[i]
                count = _without(alive, count, place, alive)
            else:
                place += 1
    return alive[:count]


@lean
def _taker(
    references: Floats, symbols: Bytes, alive: Ints, gone: int, point: Floats, symbol: int, needed: int, squares: Floats
) -> int:
    """Return the reference point that takes over `point` once the reference point `gone` is removed.

    Returns -1 if fewer than `needed` allies are nearer than every reference point of another symbol.
    """
    rival, best, taker, allies = np.inf, np.inf, -1, 0
    for j in alive:
        squares[j] = np.inf if j == gone else (point[0] - references[j, 0]) ** 2 + (point[1] - references[j, 1]) ** 2
        if symbols[j] != symbol:
            rival = min(rival, squares[j])
        elif squares[j] < best:
            best, taker = squares[j], j
    for j in alive:
        if squares[j] < rival:
            allies += 1
            if needed == 1:  # any ally will do, and the last in line saves handing it on again and again
                taker = j
    return taker if allies >= needed else -1


@lean
def _without(values: Ints, count: int, place: int, out: Ints) -> int:
    """Copy the first `count` values to `out`, all but the one at `place`, and return the number copied."""
    for k in range(count - 1):
        out[k] = values[k + (k >= place)]
    return count - 1


@compiled
def _exchange(pool: _Sorted, index: Ints, kept: Floats, wanted: Bytes, draws: Floats) -> Ints:
    """Return the fewest reference points that a random search from `index` finds, with one move a row of `draws`.

    The search drops a reference point, exchanges others until no point is misread, and then repeats.

    Only the points that have been misread before are watched. Each weighs more for as long as it stays
    misread, which drives the search out of local minima. `index` may be overwritten.
    """
    widest_vectors()
    xs, ys, symbols, bounds, places = pool
    best: Ints = np.empty(len(index), np.int64)
    watched, cheapest = np.empty(len(kept), np.int64), np.empty(len(xs), np.int64)
    weights, cost, count = np.empty(len(kept)), np.empty(len(xs)), 0
    for k in range(len(index)):
        best[k] = index[k]
    for move in range(len(draws)):
        misread = 0
        for i in watched[:count]:
            if symbols[_nearest(xs, ys, index, kept[i])[0]] != wanted[i]:
                weights[i] += 1
                misread += 1
        for i in range(len(kept) if misread == 0 else 0):
            if misread < 3 and symbols[_nearest(xs, ys, index, kept[i])[0]] != wanted[i]:
                watched[count], weights[i] = i, 1.0
                count, misread = count + 1, misread + 1
        out, rest = int(draws[move, 0] * len(index)), np.empty(len(index) - 1, np.int64)
        _without(index, len(index), out, rest)
        if misread == 0:
            if len(rest) < 2:
                return index
            best, index = index, rest
            continue
        for c in range(len(xs)):
            cost[c] = 0.0
        for i in watched[:count]:
            owner, square = _nearest(xs, ys, rest, kept[i])
            x, y, right = kept[i, 0], kept[i, 1], symbols[owner] == wanted[i]
            change = weights[i] if right else -weights[i]
            for symbol in range(len(bounds) - 1):
                if (symbol == wanted[i]) != right:  # only a rival can spoil its reading, or an ally mend it
                    for c in range(np.uint64(bounds[symbol]), np.uint64(bounds[symbol + 1])):
                        cost[c] += change if (xs[c] - x) ** 2 + (ys[c] - y) ** 2 < square else 0.0
        least, ties = np.inf, 0
        for c in places:
            if cost[c] <= least:
                ties = ties + 1 if cost[c] == least else 1
                least, cheapest[ties - 1] = cost[c], c
        index[out] = cheapest[int(draws[move, 1] * ties)]
    return best


@folded
def _nearest(xs: Floats, ys: Floats, index: Ints, point: Floats) -> tuple[int, float]:
    """Return the nearest to `point` of the reference points `index`, and its squared distance."""
    nearest, least = index[0], np.inf
    for r in index:
        square = (xs[r] - point[0]) ** 2 + (ys[r] - point[1]) ** 2
        if square < least:
            nearest, least = r, square
    return nearest, least
