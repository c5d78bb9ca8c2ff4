"""The plane picture of a section, for a flow of over three dimensions; and where it confuses two states.

With one positive exponent and strong damping, a section is nearly a curve, so two coordinates can tell its states
apart. Among pairs of variables and mixtures of the leading principal components, the picture is the one in which a
slightly noisy point tells its state best. Distances between states take each variable in its range over the whole flow.
The choice is our own.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import cKDTree

from offline.attractor.planes import rounded
from offline.attractor.survey import Attractor, free_runs
from rtencoder.common.arrays import Floats
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow

_CYCLES = 64  # the length of each run of the sample on which pictures are compared
_RUNS = 48
_RANDOM_MIXTURES = 40
_CONFUSION_POINTS = 50_000  # confused states are sought among this many points
_TRACED_CYCLES = 200  # this many cycles are traced to find each variable's range
_NEIGHBOURS = 12  # this many neighbours of a point should have states near its own

# The noise that a picture should bear, as a share of each variable's range. With none, a direction in which the section
# is a millionth as thick would be blown up to a whole width, and any measured point would be off the attractor. With
# much more, the noise would hide which picture keeps the leaves apart.
_NOISE = 0.001
_MARGIN = 0.1  # the noise, in widths, that doubles a picture's ambiguity
# A pair of plain variables is easier to read, so it may have this many times a mixture's ambiguity. A larger factor
# would choose pictures that confuse states; a smaller one would choose a mixture for a trifling gain.
_PLAIN_AXES_ALLOWANCE = 1.15
# A point is confused if its nearest neighbour's state is further away than this distance, plus this slope times the
# points' own distance. A smaller limit would flag the mere thickness of a leaf; a larger one would pass leaves whose
# futures soon part.
_CONFUSION_DISTANCE = 0.01
_CONFUSION_SLOPE = 5.0
_COVERED_NEIGHBOURS = 6  # a confused point's circle reaches this many, since the states between them were not sampled


def with_picture(flow: Flow) -> Flow:
    """Return the flow with axes for all coordinates of its section state. Two axes that its system gives are kept."""
    if flow.size == 2 or (isinstance(flow, DrivenFlow) and (flow.system.wrap_x or flow.system.wrap_y)):
        return flow
    assert isinstance(flow, AutonomousFlow | DrivenFlow)
    states = free_runs(flow, _CYCLES, _RUNS).reshape(-1, flow.size)
    ranges = _ranges(flow, states)
    scaled = flow.coordinates(states) / ranges
    normals = [np.array(flow.plane.normal) * ranges] if isinstance(flow, AutonomousFlow) else []
    if flow.system.axes is None:
        blurred = scaled + _NOISE * np.random.default_rng(0).standard_normal(scaled.shape)
        best = min(_candidates(scaled, normals), key=lambda one: one[1] * _ambiguity(scaled, blurred, one[0]))[0]
        axes = [row if np.count_nonzero(row) == 1 else rounded(row / ranges, scaled * ranges) for row in best]
    else:
        axes = list(flow.system.axes[:2])
    rows = np.array(axes, dtype=float) * ranges
    # Hidden axes get such a length that the section's whole extent, along one of them, is the picture's narrower width.
    length = np.ptp(scaled @ rows.T, axis=0).min() / np.linalg.norm(np.ptp(scaled, axis=0))
    spanned = np.array([*rows, *normals])
    hidden = length * null_space(spanned / np.linalg.norm(spanned, axis=1, keepdims=True)).T / ranges
    return flow.changed(axes=tuple(map(tuple, np.vstack([axes, hidden]).tolist())))


def confusion(flow: Flow, attractor: Attractor) -> tuple[float, Floats]:
    """The share of points that the picture confuses, and circles (x, y, radius) round them, in widths."""
    if flow.size == 2:
        return 0.0, np.zeros((0, 3))
    states = attractor.runs.reshape(-1, flow.size)[-_CONFUSION_POINTS:]
    unit, scaled = attractor.frame.to_unit(states), flow.coordinates(states) / _ranges(flow, states)
    distances, nearest = cKDTree(unit).query(unit, [2, 1 + _COVERED_NEIGHBOURS])
    state_distances = np.linalg.norm(scaled - scaled[nearest[:, 0]], axis=1)
    confused = state_distances > _CONFUSION_DISTANCE + _CONFUSION_SLOPE * distances[:, 0]
    return float(confused.mean()), np.column_stack([unit, distances[:, 1]])[confused]


def _ranges(flow: Flow, states: Floats) -> Floats:
    """The range of each variable. One that has died away, or stands still, gets a range in which it does not count."""
    paths = flow.trace(states[:: 1 + len(states) // _TRACED_CYCLES])[0]
    ranges = np.nanmax(paths, axis=(0, 1)) - np.nanmin(paths, axis=(0, 1))
    sizes = np.abs(np.asarray(flow.system.start)) + np.nanmax(np.abs(paths), axis=(0, 1))
    return np.asarray(np.where(ranges > 1e-9 * sizes, ranges, np.where(sizes > 1e-100, sizes, 1.0)))


def _candidates(scaled: Floats, normals: list[Floats]) -> Iterator[tuple[Floats, float]]:
    """Yield candidate pairs of axes (2, size), each with the factor by which its ambiguity is multiplied."""
    size, rng = scaled.shape[1], np.random.default_rng(0)
    for pair in map(np.array, combinations(np.eye(size), 2)):
        rows = np.array([*pair, *(normal / np.linalg.norm(normal) for normal in normals)])
        if np.linalg.svd(rows, compute_uv=False).min() > 0.1:  # or one of them hardly varies within the plane
            yield pair, 1 / _PLAIN_AXES_ALLOWANCE
    components = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)[2][: size - len(normals)]
    yield components[:2], 1.0
    yield np.array([[1, 1], [1, -1]]) @ components[:2] / np.sqrt(2), 1.0
    for _ in range(_RANDOM_MIXTURES):
        leading = components[: rng.integers(3, 5)]
        rows = np.linalg.qr(rng.standard_normal((len(leading), 2)))[0].T @ leading
        points = scaled @ rows.T
        yield rows, 1.0
        yield np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2] @ rows, 1.0


def _ambiguity(scaled: Floats, blurred: Floats, rows: Floats) -> float:
    """Return how badly the projection on the axes `rows` confuses the states `scaled`.

    For each state, take the neighbours of its `blurred` copy in the picture, and the distance to the furthest of their
    states. The result is the rms of that distance, raised by a penalty if the picture is narrow.
    """
    points = scaled @ rows.T
    width = np.ptp(points, axis=0)
    if not (width > _NOISE).all():
        return np.inf
    nearest = cKDTree(points / width).query(blurred @ rows.T / width, _NEIGHBOURS)[1]
    apart = np.linalg.norm(scaled[nearest] - scaled[:, None], axis=2).max(axis=1)
    return float(np.sqrt(np.mean(apart**2)) * (1 + _NOISE / _MARGIN / width.min()))
