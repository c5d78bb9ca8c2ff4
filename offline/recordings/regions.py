"""A return map's σⁿ partitions, as the runtime takes them. Every border is a line of constant x.

The range of x that noise allows is carried n times through the map. A prediction is uncertain if its ends then differ.
"""

from collections.abc import Iterator

import numpy as np

from offline.recordings.return_map import SURE, ReturnMap, Span
from rtencoder.common.arrays import Bools, Bytes, Floats
from rtencoder.partition.model import SUPPORT_PAD, SUPPORT_SCALE, SUPPORT_SIDE, Frame, Orbits, Shift

# In widths. These keep the circles few, and change the uncertain region only by the circles' bulge.
_GRID: Floats = np.linspace(-0.25, 1.25, 3001)
_MIN_HALF_WIDTH, _MAX_HALF_WIDTH = 0.002, 0.03  # half-widths of a row of circles
_BULGE = 1.08  # a circle's radius over that half-width


def make_shifts(fitted: ReturnMap, orbits: Orbits, frame: Frame, support: Bools, horizon: int) -> Iterator[Shift]:
    """Yield the partitions σ⁰ to σ^horizon. The `orbits` are in widths."""
    own, likeliest = fitted.symbols(orbits.points[:, 0]), _GRID
    low, high = _GRID - SURE * fitted.noise, _GRID + SURE * fitted.noise
    for n in range(horizon + 1):
        if n:
            # The range of x that noise and the fit's scatter could lead to. Its first step starts from a true x.
            tried = np.linspace(low, high, 17)
            images, spread = fitted(tried), SURE * fitted.scatter(likeliest)
            low, high, likeliest = images.min(axis=0) - spread, images.max(axis=0) + spread, fitted(likeliest)
            unsure = fitted.is_uncertain(np.minimum(low + spread, likeliest), np.maximum(high - spread, likeliest))
            unsure |= fitted.symbols(low) != fitted.symbols(high)
            spans = _spans(unsure) + fitted.uncertain_spans[-2:]
            x = np.concatenate([orbits.points[:, 0], _GRID[~unsure]])
            borders, symbols = _changes(x, np.concatenate([own[orbits.shift(n)], fitted.symbols(likeliest)[~unsure]]))
        else:
            spans, borders = fitted.uncertain_spans, np.array([cut.place for cut in fitted.cuts])
            symbols = fitted.symbols(np.append(borders, np.inf) - 1e-9)
        circles = _circles(spans, support)
        if not n:  # a border that runs through a void has no support to go by
            voids = [(cut.low, cut.high) for cut in fitted.cuts if cut.void]
            circles = np.concatenate([circles, _circles(voids, np.broadcast_to(support.any(axis=0), support.shape))])
        yield _shift(borders, symbols, circles, frame)


def _spans(marked: Bools) -> list[Span]:
    """The intervals of x in which the grid is `marked`, each reaching to the unmarked grid point on either side."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return [(_GRID[max(0, first - 1)], _GRID[min(stop, len(_GRID) - 1)]) for first, stop in edges]


def _changes(x: Floats, symbols: Bytes) -> tuple[Floats, Bytes]:
    """Where the symbol changes along x, and the symbols from the lowest x up."""
    order = np.argsort(x, kind="stable")
    x, symbols = x[order], symbols[order]
    changes = np.flatnonzero(symbols[1:] != symbols[:-1])
    return (x[changes] + x[changes + 1]) / 2, symbols[np.append(changes, -1)]


def _shift(borders: Floats, symbols: Bytes, circles: Floats, frame: Frame) -> Shift:
    """The partition with these borders in x: a reference point on each side of each border, at the same distance."""
    gaps = np.diff(borders, prepend=-np.inf, append=np.inf)
    reach = np.minimum(np.minimum(gaps[:-1], gaps[1:]) / 3, 0.1)
    x = np.column_stack([borders - reach, borders + reach]).ravel() if len(borders) else np.array([0.5])
    named = np.repeat(symbols, 2)[1:-1] if len(borders) else symbols
    return Shift(frame.from_unit(np.column_stack([x, np.full(len(x), 0.5)])), named, circles)


def _circles(spans: list[Span], support: Bools) -> Floats:
    """Rows of x, y and radius that cover these ranges of x, wherever they meet the attractor."""
    circles = [np.zeros((0, 3))]
    for low, high in np.clip(spans, _GRID[0], _GRID[-1]):
        count = 1 + int((high - low) / (2 * _MAX_HALF_WIDTH))
        half = max((high - low) / (2 * count), _MIN_HALF_WIDTH)
        step = 2 * half * np.sqrt(_BULGE**2 - 1)
        ys = np.arange(_GRID[0], _GRID[-1], step)
        for x in low + (high - low) * (np.arange(count) + 0.5) / count:
            rows = np.append(0, support[_cell(x - half) : _cell(x + half) + 1].any(axis=0).cumsum())
            near = ys[rows[_cell(ys + step) + 1] > rows[_cell(ys - step)]]
            circles.append(np.column_stack([np.full(len(near), x), near, np.full(len(near), _BULGE * half)]))
    return np.concatenate(circles)


def _cell(place: Floats) -> np.typing.NDArray[np.int64]:
    """The index of each coordinate's cell in the support bitmap."""
    return np.clip(np.floor(place * SUPPORT_SCALE).astype(np.int64) + SUPPORT_PAD, 0, SUPPORT_SIDE - 1)
