"""A map of the line, fitted to all of a recording's cycles, with its symbols and where they are uncertain.

For a map of the line, the laps are a generating partition. Each lap from `topology/laps.py` is fitted by isotonic
regression, and laps share a symbol where their images do not overlap. Distances are in widths.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from offline.recordings.borders import VOID, Border, locate_border, noise_and_slant_at
from offline.topology.laps import PROVED, Lap, Pairs
from rtencoder.common.arrays import Bools, Bytes, Floats, Ints
from rtencoder.common.errors import RtencoderError

Span = tuple[float, float]

# The standard deviations of the noise by which a point must be clear of a border. With fewer, wrong symbols go
# unflagged; with more, right ones are flagged.
SURE = 2.5
# A lap that lowers χ² by this much, but by less than `PROVED`, gets no symbol and is flagged. With a lower value, noise
# would raise flags; with a higher one, a faint fold would go unflagged.
_SUSPECTED_LAP_CHI2 = 8.0
# A lap with under _SMALL_LAP_SHARE of the cycles gets a symbol only if it reaches both of the next two limits. With
# lower limits, a few stray cycles would make a symbol; with higher ones, a real branch would be merely flagged.
_SMALL_LAP_SHARE = 0.05
_MIN_SMALL_LAP_CYCLES = 40
_MIN_LAP_SHARE = 0.015
# A branch must rise or fall by this many times its scatter. With less, noise would pass for a branch; with more, a
# shallow branch would lose its symbol.
_MIN_RISE_SIGMAS = 4.0
# A map with more laps or symbols is refused. Higher limits would accept a cloud of points cut into pieces; lower ones
# would refuse real maps with several folds.
_MAX_LAPS = 8
_MAX_SYMBOLS = 5
# The map has a plateau where its slope is under _PLATEAU_SLOPE, further than _FOLD_TOP_RADIUS from any border. A larger
# slope or a smaller radius would warn of an ordinary fold's top; the reverse would miss a hidden pair of folds.
_PLATEAU_SLOPE = 0.35
_FOLD_TOP_RADIUS = 0.15
_SLOPE_HALF_WINDOW = 0.1  # that slope is measured over this distance each way

_TEAR_BLUR = 0.02  # the distance from a tear within which noise may put a pair on the wrong side
_KNOTS = 60  # of the piecewise linear fit, over all branches


class Branch(NamedTuple):
    """The fit on one lap: strictly monotone and piecewise linear. A `weak` branch is too small or flat to trust."""

    x: Floats
    image: Floats
    symbol: int
    weak: bool
    clear: bool  # whether it rises or falls by well over its scatter

    @property
    def rising(self) -> bool:
        """Whether the branch preserves the order of points."""
        return bool(self.image[-1] > self.image[0])

    def inverse(self, image: Floats) -> Floats:
        """The x with this image; or the nearer end of the branch, if the image is out of its range."""
        order = slice(None, None, 1 if self.rising else -1)
        return np.asarray(np.interp(image, self.image[order], self.x[order]))


@dataclass(frozen=True, eq=False)
class ReturnMap:
    """`borders` lie between the `branches`. No x within one of the `uncertain_spans` has a sure symbol."""

    pairs: Pairs
    branches: list[Branch]
    borders: list[Border]
    uncertain_spans: list[Span]
    noise: float  # on a measured x

    @property
    def alphabet(self) -> int:
        """The number of symbols."""
        return max(branch.symbol for branch in self.branches) + 1

    @property
    def cuts(self) -> list[Border]:
        """The borders between different symbols."""
        return [one for one, (a, b) in zip(self.borders, pairwise(self.branches), strict=True) if a.symbol != b.symbol]

    @property
    def folds(self) -> list[Border]:
        """The borders at which the map turns between two `clear` branches."""
        turns = zip(self.borders, pairwise(self.branches), strict=True)
        return [one for one, (a, b) in turns if one.top is not None and a.clear and b.clear]

    @property
    def tears(self) -> int:
        """The number of borders at which the map jumps within one piece of the attractor."""
        return sum(one.top is None and not one.void for one in self.borders)

    @cached_property
    def error(self) -> float:
        """How far an image typically is from the fit, as a share of the length that the attractor covers."""
        x, gaps = self.pairs.x, np.diff(self.pairs.x)
        misses = np.sort(np.maximum(np.abs(self(x) - self.pairs.image), self.pairs.roughness))
        return float(np.sqrt(np.mean(misses[: -len(x) // 20] ** 2)) / (gaps[gaps < VOID].sum() + 1e-9))

    @cached_property
    def plateau(self) -> float:
        """The share of cycles on a flat stretch far from any border. Noise could hide a pair of folds there."""
        x = self.pairs.x
        low, high = np.maximum(x - _SLOPE_HALF_WINDOW, x[0]), np.minimum(x + _SLOPE_HALF_WINDOW, x[-1])
        flat = np.ptp(self(np.linspace(low, high, 5)), axis=0) < _PLATEAU_SLOPE * (high - low)
        to_border = np.abs(x[:, None] - [cut.place for cut in self.cuts]).min(axis=1)
        return float(np.mean(flat & (to_border > _FOLD_TOP_RADIUS)))

    def __call__(self, x: Floats) -> Floats:
        knots = np.concatenate([branch[:2] for branch in self.branches], axis=1)
        return np.asarray(np.interp(x, *knots))

    def branch_at(self, x: Floats) -> Ints:
        """The number of each x's branch."""
        return np.searchsorted([border.place for border in self.borders], x)

    def symbols(self, x: Floats) -> Bytes:
        """The likeliest symbol of each x."""
        return np.array([branch.symbol for branch in self.branches], dtype=np.uint8)[self.branch_at(x)]

    def scatter(self, x: Floats) -> Floats:
        """The standard deviation of the next measured x."""
        return np.asarray(np.interp(x, self.pairs.x, self.pairs.scatter))

    def is_uncertain(self, low: Floats, high: Floats) -> Bools:
        """Whether each of these ranges meets an uncertain span."""
        return np.asarray(np.any([(low <= end) & (high >= start) for start, end in self.uncertain_spans], axis=0))

    def reversed(self) -> "ReturnMap":
        """The same map, with its symbols numbered from the other end."""
        return replace(self, branches=[one._replace(symbol=self.alphabet - 1 - one.symbol) for one in self.branches])


def fit_return_map(run: Floats, noise: float, has_successor: Ints | None = None) -> ReturnMap:
    """Fit the return map of a run of points (n, 2), whose x carries at least this much white `noise`.

    `has_successor` lists the rows i whose next cycle is row i + 1; by default, all but the last.
    """
    has_successor = np.arange(len(run) - 1) if has_successor is None else has_successor
    pairs = Pairs.of(run[:, 0], has_successor)
    proved = pairs.laps(PROVED)
    if len(proved) > _MAX_LAPS:
        raise RtencoderError(f"the return map has {len(proved)} branches, too many to tell apart")
    laps = [piece for lap in proved for piece in _cut_at_voids(pairs, lap)]
    borders = [locate_border(pairs, left, right) for left, right in pairwise(laps)]
    edges = np.maximum.accumulate([min(pairs.x[0], -1e-6), *(border.place for border in borders), max(pairs.x[-1], 1)])
    borders = [border._replace(place=float(place)) for border, place in zip(borders, edges[1:-1], strict=True)]
    tops = [None, *(border.top for border in borders), None]
    branches = [_fit_branch(pairs, lap, (edges[k], edges[k + 1]), tops[k : k + 2]) for k, lap in enumerate(laps)]
    symbols = _fewest_symbols(pairs, branches, borders)
    branches = [branch._replace(symbol=symbol) for branch, symbol in zip(branches, symbols, strict=True)]
    blurs = {
        border: noise_and_slant_at(run, has_successor, border.place) for border in borders if border.top is not None
    }
    flat = min(np.interp([border.place for border in blurs], pairs.x, pairs.scatter), default=pairs.scatter.min())
    blur = np.clip(min((own for own, _ in blurs.values()), default=flat), flat / 2, flat)
    fitted = ReturnMap(pairs, branches, borders, [], noise)
    # A cusp is not flat, so the error of x is also read from the scatter everywhere, less what the slope adds.
    slopes = (fitted(pairs.x + 0.02) - fitted(pairs.x - 0.02)) / 0.04
    fitted = replace(fitted, noise=float(max(noise, min(blur, 2 * np.median(pairs.scatter / np.hypot(1, slopes))))))
    if fitted.alphabet < 2:
        raise RtencoderError("the return map is no thin curve with a fold or a tear")
    if fitted.alphabet > _MAX_SYMBOLS:
        raise RtencoderError(f"the return map needs {fitted.alphabet} symbols, too many to trust")
    slants = {border: slant for border, (_, slant) in blurs.items()}
    # A branch that is too small for a symbol may begin anywhere within the range of its fold.
    spans = [_uncertain_span(pairs, one, slants.get(one, 0.0)) for one in dict.fromkeys(fitted.cuts + fitted.folds)]
    unproved = [(branch.x[0], branch.x[-1]) for branch in branches if branch.weak] + _suspected_spans(pairs, proved)
    jumps = [border.place for border in borders if border.top is None]  # noise shuffles the pairs across each
    spans += [
        span for span in unproved if not any(np.abs(np.subtract(span, jump)).max() < _TEAR_BLUR for jump in jumps)
    ]
    # Beyond the ends, a branch could turn unseen.
    spans += [(-1.0, pairs.x[0] - 2 * SURE * fitted.noise - 0.01), (pairs.x[-1] + 2 * SURE * fitted.noise + 0.01, 2.0)]
    return replace(
        fitted, uncertain_spans=[(low - SURE * fitted.noise, high + SURE * fitted.noise) for low, high in spans]
    )


def _uncertain_span(pairs: Pairs, border: Border, slant: float) -> Span:
    """A border's range, at least as far as the nearest cycle on each side: between those, the map was never seen."""
    low, high = border.low - slant, border.high + slant
    before, after = pairs.x.take(np.searchsorted(pairs.x, border.place) + np.array([-1, 0]), mode="clip")
    return (low, high) if border.void else (min(low, before), max(high, after))


def _cut_at_voids(pairs: Pairs, lap: Lap) -> list[Lap]:
    """Split a lap at each wide gap in x that leaves enough cycles on both sides."""
    cuts = lap.first + 1 + np.flatnonzero(np.diff(pairs.x[lap.first : lap.stop]) > VOID)
    cuts = cuts[np.minimum(cuts - lap.first, lap.stop - cuts) > 2 * _SMALL_LAP_SHARE * len(pairs.x)]
    return [Lap(first, stop, lap.rising) for first, stop in pairwise([lap.first, *cuts.tolist(), lap.stop])]


def _fit_branch(pairs: Pairs, lap: Lap, ends: Span, tops: list[float | None]) -> Branch:
    """Fit one lap by isotonic regression on group medians. `tops` are the images at its `ends`, if those are folds."""
    count, sign = lap.stop - lap.first, 1 if lap.rising else -1
    groups = np.array_split(np.arange(lap.first, lap.stop), min(count, 2 + _KNOTS * count // len(pairs.x)))
    x, image = (np.array([np.median(values[group]) for group in groups]) for values in (pairs.x, pairs.image))
    inside = (ends[0] < x) & (x < ends[1])
    x, image = (x[inside], image[inside]) if inside.any() else (np.array([sum(ends) / 2]), image[:1])
    outer = [
        pairs.image[lap.first] if tops[0] is None else tops[0],
        pairs.image[lap.stop - 1] if tops[1] is None else tops[1],
    ]
    x = np.concatenate([[ends[0] + 1e-9], x, [ends[1] - 1e-9]])
    image = isotonic_regression(sign * image).x
    # Beside a tear, the last pair may belong to the other side.
    image = sign * np.concatenate([[min(sign * outer[0], image[0])], image, [max(sign * outer[1], image[-1])]])
    few_cycles = count < _MIN_SMALL_LAP_CYCLES
    weak = count < max(4, _SMALL_LAP_SHARE * len(pairs.x)) and (few_cycles or count < _MIN_LAP_SHARE * len(pairs.x))
    weak |= count < 2 * _SMALL_LAP_SHARE * len(pairs.x) and few_cycles and np.ptp(image) < 2 * _SMALL_LAP_SHARE
    clear = bool(np.ptp(image) > _MIN_RISE_SIGMAS * np.median(pairs.scatter[lap.first : lap.stop]))
    return Branch(x, image + sign * 1e-7 * np.arange(len(x)), 0, bool(weak) or not clear, clear)


def _fewest_symbols(pairs: Pairs, branches: list[Branch], borders: list[Border]) -> list[int]:
    """Each branch's symbol, in the smallest alphabet.

    Neighbours share a symbol if their images do not overlap. Borders in a void are preferred.
    """
    strong = [k for k, branch in enumerate(branches) if not branch.weak]
    slack = 3 * float(np.median(pairs.scatter))

    def clash(one: int, other: int) -> bool:
        a, b = branches[one].image, branches[other].image
        folded = other == one + 1 and borders[one].top is not None
        return folded or bool(min(a.max(), b.max()) - max(a.min(), b.min()) > slack)

    clashes = [pair for pair in combinations(strong, 2) if clash(*pair)]
    places = sorted(range(len(borders)), key=lambda k: not borders[k].void)
    choices = (cuts for count in range(len(places) + 1) for cuts in combinations(places, count))
    cuts = next(cuts for cuts in choices if all(any(a <= cut < b for cut in cuts) for a, b in clashes))
    return [sum(cut < k for cut in cuts) for k in range(len(branches))]


def _suspected_spans(pairs: Pairs, proved: list[Lap]) -> list[Span]:
    """The intervals of x that hold laps which appear only when a lap's price in χ² is lowered."""
    rising = np.repeat([lap.rising for lap in proved], [lap.stop - lap.first for lap in proved])
    suspected = [
        lap for lap in pairs.laps(_SUSPECTED_LAP_CHI2) if np.mean(rising[lap.first : lap.stop] != lap.rising) > 0.5
    ]
    return [(pairs.x[max(0, lap.first - 1)], pairs.x[min(lap.stop, len(pairs.x) - 1)]) for lap in suspected]
