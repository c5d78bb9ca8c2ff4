"""Planes that make good Poincaré sections: crossed often, and seldom grazed.

A trajectory grazes a plane where its height above it has an extremum at the plane's level. The return map is
torn there, and each tear may cost a symbol. So may each nat by which a cycle stretches.
"""

from typing import NamedTuple

import numpy as np

from offline.attractor.scouting import Scout
from rtencoder.arrays import Floats
from rtencoder.cores import on_all_cores
from rtencoder.jit import compiled
from rtencoder.partition.plane import UNIT_VECTORS, Plane, Vector, default_axes

_DIRECTIONS = 400  # over half the sphere, so about 7 degrees apart
_LEVELS = 601
_REACH = 3.0  # of the levels, in standard deviations
_NEAR = 0.02  # standard deviations within which an extremum counts as grazing
_IDEAL = 0.45  # nats a cycle: two symbols can carry that
_TOO_OFTEN = 0.3  # what a nat less costs, beside a nat more: extra crossings only cut the attractor into pieces
_HARMLESS = 1e-3  # grazes a crossing
_WEIGHTS = (0.12, 0.04, 0.4)  # nats that each factor e of grazing is worth. No one suits every flow, so each is tried
_PLAIN = 0.03  # nats that a plane x, y or z = level is worth, for being easy to read
_ALIKE = 0.9  # the cosine between normals that give much the same section
_SKEWED = 0.95  # the correlation at which two of x, y and z no longer make good axes
_PLANES = 4
_LEAST_TILTS, _TILTS = 7, 40  # nearest directions that must keep the count of crossings, and that are looked at
_MOST_NATS = 1.3  # a cycle, on a plane through a fixed point: about what four symbols carry


class _Choice(NamedTuple):
    cost: float
    direction: Floats  # a unit normal, in whitened coordinates
    level: float


def focal_planes(run: Scout, fixed_points: Floats) -> list[Plane]:
    """A plane through a fixed point that is never grazed, in both senses; or none.

    Swings round a focus can be so small that they seem to graze any plane. But if a plane can be tilted about the
    focus without one crossing more or less, nothing grazes it.
    """
    white, directions = _whitened(run), _directions(run)
    nearest = np.argsort(-np.abs(directions @ directions.T), axis=1, kind="stable")[:, :_TILTS]
    choices = []
    for centre in (fixed_points - run.states.mean(axis=0)) @ run.whitening:
        counts = np.array([_crossings(direction @ white - direction @ centre) for direction in directions])
        steady = np.cumprod(np.abs(counts[nearest] - counts[:, None]) <= 1, axis=1).sum(axis=1)
        for i in np.flatnonzero((steady >= _LEAST_TILTS) & (run.stretching < _MOST_NATS * counts)):
            choices.append(_Choice(-steady[i] - _TILTS * (i < 3), directions[i], float(directions[i] @ centre)))
    if not choices:
        return []
    return [_plane(run, min(choices, key=lambda choice: choice.cost), rising) for rising in (True, False)]


def candidate_planes(run: Scout) -> list[Plane]:
    """A few different planes, the most promising first, each in both senses."""
    white, directions = _whitened(run), _directions(run)
    plain = directions[:3]
    tallies = on_all_cores(lambda direction: _tally(white, direction), directions)

    def judge(direction: Floats, tally: Floats, weight: float) -> _Choice:
        crossings, grazes = np.maximum(tally[0], 1), tally[1]
        excess = max(run.stretching, 1.0) / crossings - _IDEAL
        costs = np.maximum(excess, -_TOO_OFTEN * excess) + weight * np.log1p(grazes / crossings / _HARMLESS)
        bonus = _PLAIN * any((direction == axis).all() for axis in plain)
        return _Choice(float(costs.min()) - bonus, direction, float(_levels()[costs.argmin()]))

    chosen: list[_Choice] = []
    rng = np.random.default_rng(0)
    for weight in (_WEIGHTS * 2)[:_PLANES]:
        choices = (judge(direction, tally, weight) for direction, tally in zip(directions, tallies, strict=True))
        best = min((one for one in choices if not any(_alike(one, old) for old in chosen)), key=lambda one: one.cost)
        for step in np.geomspace(0.1, 0.01, 60):
            direction = best.direction + step * rng.standard_normal(3)
            direction /= np.linalg.norm(direction)
            best = min(best, judge(direction, _tally(white, direction), weight), key=lambda one: one.cost)
        chosen.append(best)
    return [_plane(run, choice, rising) for choice in chosen for rising in (True, False)]


def _whitened(run: Scout) -> Floats:
    return np.ascontiguousarray(((run.states - run.states.mean(axis=0)) @ run.whitening).T)


def _directions(run: Scout) -> Floats:
    """Unit normals in whitened coordinates: those of x, y and z = level, and then many more."""
    plain = np.linalg.inv(run.whitening).T
    return np.concatenate([plain / np.linalg.norm(plain, axis=1, keepdims=True), _hemisphere(_DIRECTIONS)])


def _crossings(heights: Floats) -> int:
    above = heights >= 0
    return int(np.count_nonzero(above[1:] & ~above[:-1]))


def _alike(one: _Choice, other: _Choice) -> bool:
    cosine = float(one.direction @ other.direction)
    return abs(cosine) > _ALIKE and abs(one.level - np.sign(cosine) * other.level) < 0.5


def _hemisphere(count: int) -> Floats:
    """Unit vectors spread evenly, on a Fibonacci spiral."""
    height, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def _levels() -> Floats:
    return np.linspace(-_REACH, _REACH, _LEVELS)


def _tally(white: Floats, direction: Floats) -> Floats:
    """For each level, the crossings in one sense, and the extrema near it."""
    maxima, minima = _extrema(direction @ white)
    spacing = 2 * _REACH / (_LEVELS - 1)
    # A faint, wide skirt draws a plane to the middle of a clear gap.
    apart = np.abs(np.arange(-100, 101)) * spacing
    nearness = np.exp(-apart / _NEAR) + 0.002 * np.exp(-apart / (10 * _NEAR))
    crossings = np.abs(np.cumsum(minima - maxima))
    crossings[[0, -1]] = 0
    return np.array([crossings, np.convolve(maxima + minima, nearness, "same")])


@compiled
def _extrema(heights: Floats) -> Floats:
    """How many maxima, and how many minima, fall at each level."""
    counts = np.zeros((2, _LEVELS))
    for i in range(1, len(heights) - 1):
        rose, rises = heights[i] > heights[i - 1], heights[i + 1] > heights[i]
        if rose != rises:
            place = round((heights[i] + _REACH) / (2 * _REACH) * (_LEVELS - 1))
            counts[int(rises), min(max(place, 0), _LEVELS - 1)] += 1
    return counts


def _plane(run: Scout, choice: _Choice, rising: bool) -> Plane:
    """The choice in the flow's own coordinates, in numbers short enough to copy."""
    spread, inverse = run.states.std(axis=0), np.linalg.inv(run.whitening)
    exact = run.whitening @ choice.direction
    leading = int(np.abs(exact * spread).argmax())
    normal = _rounded(exact / exact[leading], run)
    on_plane = run.states.mean(axis=0) + choice.level * choice.direction @ inverse
    digits = 3 - int(np.floor(np.log10((run.states @ normal).std())))
    level = round(float(on_plane @ normal), digits) + 0.0

    in_plane = np.linalg.svd(choice.direction[None])[2][1:]
    axes = default_axes(list(UNIT_VECTORS.values())[leading])
    one, other = (in_plane @ inverse @ np.array(axis) for axis in axes)
    if abs(one @ other) > _SKEWED * np.linalg.norm(one) * np.linalg.norm(other):
        axes = _rounded(run.whitening @ in_plane[0], run), _rounded(run.whitening @ in_plane[1], run)
    return Plane(normal, level, rising, axes)


def _rounded(row: Floats, run: Scout) -> Vector:
    """A linear form, with no more digits than keep it the same on the attractor to a part in a thousand."""
    allowed = 1e-3 * (run.states @ row).std() / run.states.std(axis=0)
    a, b, c = (
        round(float(value), -int(np.floor(np.log10(slack)))) + 0.0 for value, slack in zip(row, allowed, strict=True)
    )
    return a, b, c
