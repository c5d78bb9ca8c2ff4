"""A border of a few reference points, made from a first guess at a sample's symbols.

Plumecoq and Lefranc's method needs orbits that wind round one axis, as a braid. For maps, and for flows such as the
double scroll, this method of our own stands in. A section point has the symbol of its nearest reference point. Those
are moved, removed and given other symbols for as long as that lowers

    cost + price × (reference points + 3 × symbols)

The cost is mostly the cylinders' spread: the sum of the squared distances of sampled points from the mean of those with
the same past and future symbols, which a generating partition makes small (`cylinder_spread.py`). To it comes a charge
for each point that a little noise would carry across the border (`border_moves.py`). The price rises from round to
round, so each border is simpler than the last. The first reference points come from P. E. Hart, "The condensed nearest
neighbor rule" (1968). Points called `unit` are in widths: each coordinate is divided by the attractor's range.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from offline.topology.border_moves import move, relabel, sampled_points
from offline.topology.lap_coordinates import PLACE
from offline.topology.sample import Sample
from offline.topology.voronoi import Voronoi, nearest
from rtencoder.common.arrays import Bytes, Floats, Ints
from rtencoder.partition.model import MAX_ALPHABET

# The price of a reference point, in one round after another; the first only thins the guess. The cost is about 5 for a
# good partition of 16,000 points. Higher prices remove points that a generating border needs; lower ones keep points
# that only fit the sample.
_PRICES = (0.015, 0.08, 0.3, 1.0)
_POINTS_PER_SYMBOL = 3.0  # reference points that a symbol is worth
# The search ends at this multiple of the least cost; one last joining of symbols may lead to twice that. A lower limit
# would miss the smallest alphabet; a higher one would only offer borders that are not generating.
_MAX_COST_RATIO = 2.5
# Hart's rule stops when it misreads only this share of the guess, or has this many points.
_HART_MISREAD_SHARE = 0.003
_HART_MAX_POINTS = 160
# The most symbols during the search. A border is offered only once it is down to MAX_ALPHABET, which a file can hold.
MOST_SYMBOLS = 14
# With this many reference points or fewer, no higher price is tried, and the search tries adding points.
_SMALL_BORDER_POINTS = 12
# Between these numbers of reference points, a removed point's neighbours are moved to make up for it.
_REFIT_MIN_POINTS = 6
_REFIT_MAX_POINTS = 56
_LONGEST_MOVE = 0.12  # widths

_MAX_POLISHING_SWEEPS = 6
_NEIGHBOURS = 3  # reference points that are moved to make up for a change, or whose symbols one may take
_MOVE_SCALES = np.array([1, 1 / 6, 1 / 36])  # as shares of the longest move
_STEPS_PER_SCALE = 5


def simple_borders(sample: Sample, guess: Bytes, centre: Floats | None = None) -> Iterator[tuple[Voronoi, float]]:
    """Yield ever simpler borders with their costs, from a `guess` at the symbol of each point in `sample.searched`.

    With a `centre`, each is symmetric under a half-turn about it.
    """
    unit = sample.searched[:, PLACE]
    if centre is not None:  # one half of the section is guessed, and the half-turn gives the other
        side = (unit - centre) @ np.linalg.eigh(np.cov(unit.T))[1][:, 1] > 0
        unit, guess = unit[side], guess[side]
    chosen = _condensed(unit, guess)
    points, symbols = unit[chosen, None], guess[chosen, None]
    if centre is not None:
        points, symbols = np.hstack([points, 2 * centre - points]), np.hstack([symbols, symbols + guess.max() + 1])
    search, least = _Search(sample, points, symbols), np.inf
    for price in _PRICES:
        search.simplify(price)
        if price == _PRICES[0] or search.border.alphabet > MAX_ALPHABET:
            continue
        least = min(least, search.cost)
        yield search.border, search.cost
        if len(search.border.points) <= _SMALL_BORDER_POINTS:
            break
    while search.cost < _MAX_COST_RATIO * least and search.join_cheapest(2 * _MAX_COST_RATIO * least - search.cost):
        search.sweep(_PRICES[1])
        search.grow(2 * _PRICES[1])
        if search.border.alphabet <= MAX_ALPHABET:
            yield search.border, search.cost


def polished(sample: Sample, border: Voronoi, symmetric: bool) -> Voronoi:
    """A border from `simple_borders`, fitted more closely to a longer sample."""
    copies = 1 + symmetric
    search = _Search(sample, border.points.reshape(-1, copies, 2), border.symbols.reshape(-1, copies))
    for _ in range(_MAX_POLISHING_SWEEPS):
        before = search.cost
        search.sweep(0.0)
        if before - search.cost < _PRICES[1]:  # the sweep gained less than a reference point is worth
            break
    search.grow(_PRICES[-1])
    return search.border


class _Search:
    """A local search over reference points (n, copies, 2) and their symbols (n, copies).

    With a symmetry each has two copies, a half-turn apart. In the flattened arrays, the partner of i is i ^ 1.
    """

    def __init__(self, sample: Sample, points: Floats, symbols: Bytes) -> None:
        self._rng = np.random.default_rng(0)
        self._sampled, self.cost = sampled_points(sample, self._rng)
        self._change(points.copy(), symbols.astype(np.int32))

    @property
    def border(self) -> Voronoi:
        """The current border, with its symbols numbered from 0."""
        symbols = np.unique(self._symbols.ravel(), return_inverse=True)[1]
        return Voronoi(self._points.reshape(-1, 2).copy(), symbols.astype(np.uint8))

    def simplify(self, price: float) -> None:
        """Remove the reference points and symbols that are not worth their price.

        Each connected piece of a symbol is then given a symbol of its own, and joined to a neighbour if that is cheap.
        """
        self.sweep(price)
        self._join(_POINTS_PER_SYMBOL * price)
        self.sweep(price)
        for index in range(len(self._points) - 1, -1, -1) if price > _PRICES[0] else ():
            if _REFIT_MIN_POINTS < self._symbols.size <= _REFIT_MAX_POINTS:
                points, symbols = np.delete(self._points, index, axis=0), np.delete(self._symbols, index, axis=0)
                self._try(points, symbols, self._points[index, 0], price)
        pieces = self.border.pieces().reshape(self._symbols.shape).astype(np.int32)
        if price > _PRICES[0] and self.border.alphabet <= pieces.max() < MOST_SYMBOLS:
            self._change(self._points, pieces)
            self._join(_POINTS_PER_SYMBOL * price)

    def sweep(self, price: float) -> None:
        """Remove each reference point if that is worth the price; otherwise try it with other symbols and places."""
        for index in range(len(self._points) - 1, -1, -1):
            points, symbols = np.delete(self._points, index, axis=0), np.delete(self._symbols, index, axis=0)
            if len(np.unique(symbols)) < 2 or not self._change(points, symbols, price * symbols.shape[1]):
                self._move(index, with_symbols=True)

    def grow(self, price: float) -> None:
        """Put another reference point beside each, wherever that turns out to be worth the price."""
        for index in range(len(self._points)) if self._symbols.size <= _SMALL_BORDER_POINTS else ():
            offset = _LONGEST_MOVE / 2 * self._rng.standard_normal(2) * np.array([[1], [-1]])[: self._symbols.shape[1]]
            points = np.concatenate([self._points, [self._points[index] + offset]])
            self._try(points, np.vstack([self._symbols, self._symbols[index]]), points[-1, 0], price)

    def join_cheapest(self, limit: float) -> bool:
        """Join the two neighbouring symbols that cost least to join, and return True, unless that exceeds `limit`."""
        return any(self._change(self._points, self._joined(*pair), limit) for pair in self._pairs(True)[:1])

    def _join(self, limit: float) -> None:
        """Join neighbouring symbols wherever that costs less than `limit`; then others, while there are too many."""
        for touching in (True, False):
            for pair in self._pairs(touching) if touching or self.border.alphabet > MAX_ALPHABET else ():
                symbols = self._joined(*pair)
                if symbols.min() < symbols.max() and (touching or self.border.alphabet > MAX_ALPHABET):
                    self._change(self._points, symbols, limit if touching else 3 * limit)

    def _pairs(self, touching: bool) -> list[tuple[int, int]]:
        """Return the pairs of symbols, cheapest to join first. Each symbol is given by one of its reference points.

        With `touching`, only symbols that share a border are paired.
        """
        border, symbols = self.border, self._symbols.ravel()
        touches, first = border.touching(), np.unique(symbols, return_index=True)[1]
        rises = {}
        for one, other in combinations(range(len(first)), 2):
            joined = self._joined(first[one], first[other])
            if (touches[one, other] or not touching) and joined.min() < joined.max():
                table = np.zeros(symbols.max() + 1, np.int32)
                table[symbols] = joined.ravel()
                # With a limit that nothing meets, this only prices the change.
                rises[first[one], first[other]] = relabel(self._sampled, table[self._sampled.symbols], -np.inf)
        return sorted(rises, key=lambda pair: rises[pair])

    def _joined(self, one: int, other: int) -> Ints:
        """Return the symbols with those of two reference points merged, and those of their partners merged too."""
        symbols = self._symbols
        for partner in range(symbols.shape[1]):
            symbols = np.where(symbols == symbols.flat[other ^ partner], symbols.flat[one ^ partner], symbols)
        return symbols

    def _try(self, points: Floats, symbols: Ints, place: Floats, price: float) -> None:
        """Try a set of reference points that has gained or lost one at `place`.

        The reference points near `place` are moved to suit. The change is undone unless it is then worth the `price`.
        """
        if len(np.unique(symbols)) < len(np.unique(self._symbols)):
            return
        present, allowed = (self._points, self._symbols), self.cost + price * (self._symbols.size - symbols.size)
        self._change(points, symbols)
        near = np.argsort(np.linalg.norm(points - place, axis=2).min(axis=1), kind="stable")[:_NEIGHBOURS]
        before = np.inf
        while 0 < self.cost - allowed < before - self.cost:
            before = self.cost
            for index in near:
                self._move(index)
        if self.cost > allowed:
            self._change(*present)

    def _move(self, index: int, with_symbols: bool = False) -> None:
        """Move one reference point by random steps that lower the cost. `with_symbols` also tries nearby symbols."""
        points, symbols = np.delete(self._points, index, axis=0), np.delete(self._symbols, index, axis=0)
        apart = np.linalg.norm(points - self._points[index, 0], axis=2).ravel()
        near = np.argsort(apart, kind="stable")[:_NEIGHBOURS]
        for other in {symbols.flat[other]: other for other in near}.values() if with_symbols else ():
            changed = self._symbols.copy()
            changed[index] = [symbols.flat[other ^ partner] for partner in range(symbols.shape[1])]
            if changed[index, 0] != self._symbols[index, 0] and changed.min() < changed.max():
                self._change(self._points, changed, 0.0)
        others = nearest(self._sampled.xs, self._sampled.ys, points.reshape(-1, 2), symbols.ravel())
        for reach in min(_LONGEST_MOVE, apart[near].max(initial=0)) * _MOVE_SCALES:
            steps = reach / 3 * self._rng.standard_normal((_STEPS_PER_SCALE, 2))
            self.cost += move(self._sampled, *others, self._points[index], self._symbols[index], steps, reach)

    def _change(self, points: Floats, symbols: Ints, limit: float = np.inf) -> bool:
        """Adopt these reference points if that raises the cost by less than `limit`, and return whether it did."""
        read = nearest(self._sampled.xs, self._sampled.ys, points.reshape(-1, 2), symbols.ravel())[1]
        if (rise := relabel(self._sampled, read, limit)) < limit:
            self._points, self._symbols, self.cost = points, symbols, self.cost + rise
        return rise < limit


def _condensed(unit: Floats, symbols: Bytes) -> Ints:
    """Return the indices of a few points that, as reference points, give nearly all their symbols: Hart's rule."""
    chosen, rng = np.unique(symbols, return_index=True)[1], np.random.default_rng(0)
    while len(chosen) < _HART_MAX_POINTS:
        wrong = np.flatnonzero(Voronoi(unit[chosen], symbols[chosen]).read(unit) != symbols)
        if len(wrong) <= _HART_MISREAD_SHARE * len(unit):
            break
        chosen = np.union1d(chosen, rng.choice(wrong, 1 + len(chosen) // 16))
    return chosen
