"""Whether a partition is generating, judged apart from the build's own check.

The trajectory is new, is integrated in the flow's own variables with another step, and finds its crossings as
`encode --states` does. λ₁ comes from the parting of pairs of those trajectories.
"""

import math

import numpy as np
import pytest
from scipy.signal import find_peaks, savgol_filter

import rtencoder
from rtencoder.frontend.states_to_points import CrossingFinder
from rtencoder.partition.self_check import ENTROPY_RANGE, MOST_STRAYS, STRAY_DISTANCE, STRAY_NATS
from rtencoder.systems.catalogue import flow_of

RUNS, CYCLES = 64, 1700


def trajectories(flow, partition):
    """The points of each run, and λ₁ for a cycle."""
    rng = np.random.default_rng(1234)
    paths, durations = flow.trace(partition.orbits.states[:300], 64)
    scale, dt = paths.std(axis=(0, 1)), 0.7 * flow.dt
    steps = int(durations.mean() / dt)
    states = paths[rng.integers(len(paths), size=RUNS), 7] + 1e-6 * scale * rng.standard_normal((RUNS, len(scale)))
    states = flow.paths(states, dt, 1, 300 * steps)[:, 1]
    offset, stride = 1e-9 * scale * np.ones((RUNS, 1)), max(1, steps // 400)
    finders, points, growth = [CrossingFinder(flow.plane) for _ in states], [[] for _ in states], np.zeros(RUNS)
    while np.median([sum(map(len, run)) for run in points]) < CYCLES:
        parts = []
        for _ in range(100):
            both = flow.paths(np.concatenate([states, states + offset]), dt, steps // stride, stride)
            states, parts = both[:RUNS, -1], [*parts, both[:RUNS, 1:]]
            with np.errstate(all="ignore"):
                factor = np.linalg.norm((both[RUNS:, -1] - states) / scale, axis=1) / np.linalg.norm(
                    offset / scale, axis=1
                )
                offset, growth = (both[RUNS:, -1] - states) / factor[:, None], growth + np.log(factor)
        for finder, run, path in zip(finders, points, np.concatenate(parts, axis=1), strict=True):
            run.append(finder.crossings(path).points)
    kept = [np.concatenate(run) for run, total in zip(points, growth, strict=True) if np.isfinite(total)]
    return kept, growth[np.isfinite(growth)].sum() / sum(map(len, kept))


def strobed(flow, partition):
    """The same for a driven flow, with half the step."""
    flow, rng, scale = flow.refined(), np.random.default_rng(1234), partition.frame.scale
    states = flow.run(
        rng.choice(partition.orbits.states, RUNS) + 1e-6 * scale * rng.normal(size=(RUNS, flow.size)), 300
    )[-1]
    offset, points, growth = 1e-9 * scale * np.ones((RUNS, 1)), [], 0.0
    for _ in range(CYCLES):
        states, beside = flow.step(np.array([states, states + offset]))
        factor = np.linalg.norm((beside - states) / scale, axis=1) / np.linalg.norm(offset / scale, axis=1)
        offset, growth = (beside - states) / factor[:, None], growth + np.log(factor).mean()
        points.append(states[:, :2])
    return list(np.swapaxes(points, 0, 1)), growth / CYCLES


def words(symbols, length):
    """Each word of each run, as one item of an array."""
    rows = np.concatenate([np.lib.stride_tricks.sliding_window_view(run, length) for run in symbols])
    return np.ascontiguousarray(rows).view(f"V{length}")[:, 0]


def entropy(symbols):
    """h(l), at the longest l whose words are seen 25 times on average, with the Miller-Madow correction."""
    blocks = [0.0]
    for length in range(1, 80):
        counts = np.unique(words(symbols, length), return_counts=True)[1]
        if counts.mean() < 25:
            break
        shares = counts / counts.sum()
        blocks.append(-(shares * np.log(shares)).sum() + (len(counts) - 1) / (2 * counts.sum()))
    return blocks[-1] - blocks[-2]


def strays(points, symbols, exponent):
    side, width = math.ceil(STRAY_NATS / exponent), np.ptp(np.concatenate(points), axis=0)
    middles = np.concatenate([run[side : len(run) - side + 1] for run in points]) / width
    last, far = {}, []
    for word, point in zip(words(symbols, 2 * side).tolist(), middles.tolist(), strict=True):
        if word in last:
            far.append(math.dist(last[word], point) > STRAY_DISTANCE)
        last[word] = point
    return float(np.mean(far))


def judge(partition, system=None):
    flow = flow_of(partition, system)
    points, exponent = (trajectories if partition.origin.plane else strobed)(flow, partition)
    encoder = rtencoder.Encoder(partition, 0)
    results = [encoder.encode(run) for run in points]
    symbols = [result.symbols for result in results]
    ratio, share = entropy(symbols) / exponent, strays(points, symbols, exponent)
    return {
        "cycles": sum(map(len, points)),
        "exponent": float(exponent),
        "entropy": float(ratio),
        "strays": share,
        "flagged": float(np.mean(np.concatenate([result.flags for result in results]) != 0)),
        "right": bool(ENTROPY_RANGE[0] <= ratio <= ENTROPY_RANGE[1] and share < MOST_STRAYS),
    }


def across_the_top(signal, seen, top, far_end=0.0):
    """The unflagged points whose maximum of `signal` lies across the hump's `top` from the rest of their symbol's.

    The highest maxima, within the share `far_end` of their range, are left out.
    """
    smooth, cycle = savgol_filter(signal, 41, 3), np.median(np.diff(seen.index))
    peaks = find_peaks(smooth, prominence=0.03 * np.ptp(smooth), distance=0.6 * cycle)[0]
    # Points are paired with maxima at the phase that is farthest from any, since a maximum may move across another.
    offset = max(range(round(cycle)), key=lambda offset: np.abs(peaks - (seen.index + offset)[:, None]).min())
    wrong = []
    for shift in range(-3, 3):
        heights = smooth[peaks.take(np.searchsorted(peaks, seen.index + offset) + shift, mode="clip")]
        clear = (seen.flags == 0) & (np.abs(heights - top) > 0.03 * np.ptp(heights))  # The top was read by eye.
        clear &= heights <= heights.max() - far_end * np.ptp(heights)
        clear[[0, 1, 2, -3, -2, -1]] = False
        counts = np.zeros((8, 2), dtype=int)
        np.add.at(counts, (seen.symbols[clear], (heights > top).astype(int)[clear]), 1)
        wrong.append(counts.min(axis=1).sum())
    return int(min(wrong))


def assert_split_at_the_top(signal, seen, top, third_branch, request):
    """No symbol may have points on both sides of the top. It is a known miss if only a third branch breaks that."""
    wrong = across_the_top(signal, seen, top)
    print(f"{wrong} unflagged points lie across the top from the rest of their symbol")
    if wrong and third_branch:
        assert across_the_top(signal, seen, top, far_end=0.1) == 0
        request.applymarker(pytest.mark.xfail(reason="a third branch shares the first's symbol; see docs/fitting.md"))
    assert wrong == 0
