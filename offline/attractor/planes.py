"""Planes that make good Poincaré sections: never grazed, or with a return map that is a plain curve.

Most attractors are so thin that, on some plane, one coordinate u foretells the next, u′. The total variation of that
map, V = Σ |Δu′| over points in order of u, is least where it is a curve with few laps and tears. It is taken of the
ranks of u, so that neither a void nor a rare excursion can make a map look smooth. A plane costs ln V, plus the
penalties below. Lengths are in the attractor's standard deviations. The search is our own.
"""

from collections.abc import Iterator
from itertools import cycle
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from offline.attractor.scouting import Scout
from rtencoder.common.arrays import Floats
from rtencoder.common.cores import on_all_cores
from rtencoder.jit import compiled
from rtencoder.partition.plane import Plane, Vector, default_axes, unit_vectors

# The size of the search, which takes a second or two.
_DIRECTIONS = 400  # normals over half the sphere, so about 7 degrees apart
_RANDOM_DIRECTIONS = 200  # added to those, with over three variables
_LEVELS_PER_DIRECTION = 2  # x, y and z get ten times as many
_CROSSINGS = 1000  # a plane is judged by this many crossings
_VIEWS = 4  # directions in the plane that are tried as u

# The terms of a plane's cost, in units of ln V. They decide the order in which planes are tried. Too large a penalty
# passes over a plane with a simple return map for a slight fault; too small a one spends the few tries on bad planes.
_CROWDING_PENALTY = 0.6  # for each factor e by which points crowd together, since more then lie near a border
_STRETCHING_PENALTY = 0.3  # for each nat beyond 1 by which the longest cycles stretch: they hold laps without end
_GRAZING_PENALTY = 0.1  # for each factor e of grazes
_COORDINATE_PLANE_BONUS = 0.15  # a plane x, y or z = level is easy to read, and often keeps the flow's symmetry
_RETURN_MAP_WEIGHTS = (1.0, 0.15)  # used by turns, since no one weight suits every flow
_MIN_TILT_GAIN = 0.03  # the least fall in cost for which a plane is tilted

_GRAZING_DISTANCE = 0.03  # a trajectory that turns back within about this distance of the plane grazes it
_MIN_SECTION_SIZE = 0.1  # a smaller section is penalised, since it is soon lost in noise
_MAX_AXIS_CORRELATION = 0.95  # beyond it, two of x, y and z do not make good axes
# Normals with a larger cosine give much the same section. A higher limit would spend tries on near copies; a lower one
# would skip planes that differ.
_SAME_NORMAL_COSINE = 0.9
# A plane through a focus counts as never grazed if this many of the nearest directions keep its count of crossings.
# With fewer, the counts could agree by chance; with more, a narrow range of good planes would be missed.
_MIN_STEADY_TILTS = 7
_TILTS = 40  # nearest directions that are looked at
# The most stretching in a mean cycle: four symbols carry ln 4 = 1.39 nats. A higher limit would admit planes that skip
# turns and so need many symbols; a lower one would leave a strongly chaotic flow with no plane.
_MAX_NATS_PER_CYCLE = 1.3


class _Choice(NamedTuple):
    """The plane on which `direction · state` rises through `level`, in whitened coordinates."""

    direction: Floats
    level: float
    curve: float = 0.0  # the cost of its return map, from `best_view`
    uneven: float = 0.0  # the cost of how it is crossed: grazes, long cycles and a small section

    def cost(self, weight: float) -> float:
        return weight * self.curve + self.uneven


def focal_planes(run: Scout, fixed_points: Floats) -> list[Plane]:
    """Return a plane through a fixed point that is never grazed, once for each sense of crossing; or an empty list.

    Swings round a focus can be so small that they seem to graze any plane. But if a plane can be tilted about the
    focus without one crossing more or less, nothing grazes it.
    """
    white, directions = _whitened(run), _directions(run)
    nearest = np.argsort(-np.abs(directions @ directions.T), axis=1, kind="stable")[:, :_TILTS]
    choices = []
    for centre in (fixed_points - run.states.mean(axis=0)) @ run.whitening:
        counts = np.array([_crossings(direction @ white - direction @ centre) for direction in directions])
        steady = np.cumprod(np.abs(counts[nearest] - counts[:, None]) <= 1, axis=1).sum(axis=1)
        for i in np.flatnonzero((steady >= _MIN_STEADY_TILTS) & (run.stretching < _MAX_NATS_PER_CYCLE * counts)):
            choices.append((steady[i] + _TILTS * (i < len(white)), directions[i], float(directions[i] @ centre)))
    if not choices:
        return []
    _, direction, level = max(choices, key=lambda choice: choice[0])
    senses = (_judged(run, white, sign * direction, sign * level) for sign in (1, -1))
    return [_plane(run, choice) for choice in sorted(senses, key=methodcaller("cost", 1))]


def thin_planes(run: Scout) -> Iterator[Plane]:
    """Yield distinct planes: by turns, the one with the plainest return map, and the one most evenly crossed."""
    white, directions, rng = _whitened(run), _directions(run), np.random.default_rng(0)
    size = len(white)
    rows = [
        *np.repeat(directions[:size], 10 * _LEVELS_PER_DIRECTION, axis=0),
        *np.repeat(directions[size:], _LEVELS_PER_DIRECTION, axis=0),
    ]
    # Each plane goes through a state of the run, so that none misses the attractor.
    planes = [(sign * row, sign * row @ white[:, rng.integers(white.shape[1])]) for row in rows for sign in (1, -1)]
    choices = [one for one in on_all_cores(lambda plane: _judged(run, white, *plane), planes) if one.cost(1) < np.inf]
    for weight in cycle(_RETURN_MAP_WEIGHTS):
        if not choices:
            return
        best = first = min(choices, key=methodcaller("cost", weight))
        for step in np.geomspace(0.15, 0.02, 80):
            direction = best.direction + step * rng.standard_normal(size) * rng.integers(2)
            moved = _judged(run, white, direction / np.linalg.norm(direction), best.level + step * rng.normal())
            best = moved if moved.cost(weight) < best.cost(weight) - _MIN_TILT_GAIN else best
        yield _plane(run, best)
        choices = [one for one in choices if not _alike(one, first) and not _alike(one, best)]


def _judged(run: Scout, white: Floats, direction: Floats, level: float) -> _Choice:
    """The plane with its costs. They are infinite if it is crossed too seldom, or if a cycle stretches too much."""
    points, times, grazes = _cut(white, direction, level)
    nats = run.stretching / white.shape[1] * np.diff(times)
    if len(points) < 100 or nats.mean() > _MAX_NATS_PER_CYCLE:
        return _Choice(direction, level, np.inf, np.inf)
    variances, axes = np.linalg.eigh(np.cov(points, rowvar=False))
    is_plain = any(abs(direction @ row) > (1 - 1e-9) * np.linalg.norm(row) for row in np.linalg.inv(run.whitening).T)
    uneven = (
        _GRAZING_PENALTY * np.log1p(grazes)
        + _STRETCHING_PENALTY * max(0, np.quantile(nats, 0.99) - 1)
        + max(0, np.log(_MIN_SECTION_SIZE / np.sqrt(variances[-1] + 1e-300)))
        - _COORDINATE_PLANE_BONUS * is_plain
    )
    return _Choice(direction, level, best_view(points @ axes[:, :-3:-1], _VIEWS)[0], uneven)


def best_view(run: Floats, views: int) -> tuple[float, Floats]:
    """The least cost of the return map of a run (n, 2) over `views` directions of projection, and that direction."""
    angles = np.arange(views) * np.pi / views
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    u = directions @ run.T
    order, ranks = np.argsort(u, axis=1), np.empty(u.shape)
    np.put_along_axis(ranks, order, np.linspace(0, 1, len(run)), axis=1)
    variations = np.abs(np.diff(np.take_along_axis(ranks, (order + 1) % len(run), axis=1))).sum(axis=1)
    best = int(variations.argmin())
    spacings = np.diff(u[best, order[best, ::10]])
    crowding = np.log(np.ptp(u[best]) / len(spacings) + 1e-300) - np.log(spacings + 1e-300).mean()
    return float(np.log(variations[best]) + _CROWDING_PENALTY * crowding), directions[best]


@compiled
def _cut(white: Floats, direction: Floats, level: float) -> tuple[Floats, Floats, float]:
    """Return the run's first upward crossings of the plane, their times in samples, and a count of grazes.

    Each crossing is interpolated on the cubic through the four states round it. A graze is a turn of the run beside the
    plane, which tears the return map. It counts for less the further from the plane it is.
    """
    points, times, count, i = np.empty((_CROSSINGS, len(white))), np.empty(_CROSSINGS), 0, 0
    before = after = grazes = 0.0
    while count < _CROSSINGS and (i := i + 1) < white.shape[1] - 1:
        earlier, before, after = before, after, -level
        for k in range(len(white)):
            after += direction[k] * white[k, i]
        if i > 2 and (before - earlier) * (after - before) < 0:
            grazes += np.exp(-abs(before) / _GRAZING_DISTANCE)
        if i > 1 and before < 0 <= after:
            t = before / (before - after)
            for _ in range(3):
                height = -level
                for k in range(len(white)):
                    p, q, r, s = white[k, i - 2], white[k, i - 1], white[k, i], white[k, i + 1]
                    points[count, k] = (
                        q + t * (r - q) + t * (t - 1) / 6 * ((2 - t) * (p - 2 * q + r) + (1 + t) * (q - 2 * r + s))
                    )
                    height += direction[k] * points[count, k]
                t = min(max(t - height / (after - before), 0.0), 1.0)
            times[count], count = i + t, count + 1
    return points[:count], times[:count], grazes


def _whitened(run: Scout) -> Floats:
    """Return the run's states in whitened coordinates, as an array (variables, n)."""
    return np.ascontiguousarray(((run.states - run.states.mean(axis=0)) @ run.whitening).T)


def _directions(run: Scout) -> Floats:
    """Unit normals in whitened coordinates: those of x, y and z = level, and then many more.

    With over three variables, the evenly spread normals lie in the span of the three leading principal components,
    which `whiten` puts last.
    """
    plain, size = np.linalg.inv(run.whitening).T, len(run.whitening)
    further = np.random.default_rng(0).standard_normal((_RANDOM_DIRECTIONS * (size > 3), size))
    rows = np.concatenate([plain, np.pad(_hemisphere(_DIRECTIONS), ((0, 0), (size - 3, 0))), further])
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _crossings(heights: Floats) -> int:
    """Count the times that `heights` rises through 0."""
    above = heights >= 0
    return int(np.count_nonzero(above[1:] & ~above[:-1]))


def _alike(one: _Choice, other: _Choice) -> bool:
    return bool(one.direction @ other.direction > _SAME_NORMAL_COSINE and abs(one.level - other.level) < 0.5)


def _hemisphere(count: int) -> Floats:
    """Unit vectors spread evenly, on a Fibonacci spiral."""
    height, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def _plane(run: Scout, choice: _Choice) -> Plane:
    """Return the chosen plane in the flow's own coordinates, with numbers short enough to copy."""
    spread, inverse = run.states.std(axis=0), np.linalg.inv(run.whitening)
    exact = run.whitening @ choice.direction
    leading = int(np.abs(exact * spread).argmax())
    normal = rounded(exact / exact[leading], run.states)
    on_plane = run.states.mean(axis=0) + choice.level * choice.direction @ inverse
    digits = 3 - int(np.floor(np.log10((run.states @ normal).std())))
    level = round(float(on_plane @ normal), digits) + 0.0

    in_plane = np.linalg.svd(choice.direction[None])[2][1:]
    axes = default_axes(unit_vectors(len(normal))[leading])
    one, other = (in_plane @ inverse @ np.array(axis) for axis in axes[:2])
    if len(axes) == 2 and abs(one @ other) > _MAX_AXIS_CORRELATION * np.linalg.norm(one) * np.linalg.norm(other):
        axes = tuple(rounded(run.whitening @ row, run.states) for row in in_plane)
    return Plane(normal, level, bool(exact[leading] > 0), axes)


def rounded(row: Floats, states: Floats) -> Vector:
    """Round the linear form `row` to the fewest digits that keep its values on `states` to a part in a thousand."""
    allowed = 1e-3 * (states @ row).std() / np.maximum(states.std(axis=0), 1e-100)
    digits = -np.floor(np.log10(allowed)).astype(int)
    return tuple(round(value, count) + 0.0 for value, count in zip(row.tolist(), digits.tolist(), strict=True))
