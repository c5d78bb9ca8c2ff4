"""Diameters of cylinders: the sets of points that share some past and future symbols.

Plumecoq and Lefranc II, section VI. ρ(l) is the largest diameter among the cylinders of l symbols, at the best split
into past and future. It falls to 0 for a generating partition, and otherwise levels off near twice the border's error.
"""

import numpy as np

from rtencoder.common.arrays import Array, Bytes, Floats
from rtencoder.common.cores import on_all_cores
from rtencoder.jit import compiled

_MIN_POINTS_FOR_MEAN = 10  # A cylinder needs this many points for its diameter to count towards the mean.
# A set's largest extent along these directions is within 2% of its diameter, since cos(π/16) = 0.98.
_DIRECTIONS = np.array([[np.cos(a), np.sin(a)] for a in np.arange(8) * np.pi / 8])


def diameters(points: Floats, symbols: Bytes, length: int, share_past: float) -> tuple[float, float]:
    """Return ρ(length) and the geometric mean diameter, from runs of `points` (run, cycle, 2) and their symbols.

    ρ is the largest diameter, at the best split into past and future. That lies near `share_past`, where
    contraction and expansion balance. The mean is NaN once most cylinders hold too few points.
    """
    hashes = word_hashes(symbols, length).ravel()
    order = np.argsort(hashes)
    hashes = hashes[order]
    starts = np.flatnonzero(np.concatenate([[True], hashes[1:] != hashes[:-1], [True]]))
    full = np.diff(starts) >= _MIN_POINTS_FOR_MEAN
    order += order // (symbols.shape[1] - length + 1) * (length - 1)  # from an index of words to one of points
    middle, step = round(share_past * length), 1 + length // 24
    pasts = sorted({min(max(middle + k * step, 0), length - 1) for k in range(-3, 4)})
    sizes = min(on_all_cores(lambda past: _spreads(points.reshape(-1, 2)[past:], order, starts), pasts), key=np.max)
    return float(sizes.max()), float(np.exp(np.log(sizes[full]).mean())) if full.mean() > 0.5 else np.nan


@compiled
def word_hashes(symbols: Bytes, length: int) -> Array:
    """Return a rolling hash of each word of this `length` in `symbols` (run, cycle). Long words overflow an integer."""
    base, leaving = np.uint64(0x9E3779B97F4A7C15), np.uint64(1)
    for _ in range(length):
        leaving *= base
    hashes = np.empty((len(symbols), symbols.shape[1] - length + 1), dtype=np.uint64)
    for run in range(len(symbols)):
        value = np.uint64(0)
        for i in range(symbols.shape[1]):
            value = value * base + np.uint64(symbols[run, i])
            if i >= length:
                value -= leaving * np.uint64(symbols[run, i - length])
            if i >= length - 1:
                hashes[run, i - length + 1] = value
    return hashes


@compiled
def _spreads(points: Floats, order: Array, starts: Array) -> Floats:
    """Return the diameter of each group of points. Group g has the indices `order[starts[g] : starts[g + 1]]`."""
    sizes, low, high = np.zeros(len(starts) - 1), np.empty(len(_DIRECTIONS)), np.empty(len(_DIRECTIONS))
    for group in range(len(sizes)):
        if starts[group + 1] - starts[group] > 1:
            low[:], high[:] = np.inf, -np.inf
            for i in order[starts[group] : starts[group + 1]]:
                for d in range(len(_DIRECTIONS)):
                    along = points[i, 0] * _DIRECTIONS[d, 0] + points[i, 1] * _DIRECTIONS[d, 1]
                    low[d], high[d] = min(low[d], along), max(high[d], along)
            for d in range(len(_DIRECTIONS)):
                sizes[group] = max(sizes[group], high[d] - low[d])
    return sizes
