"""Among the parameter values that fit about as well as the best, find those whose attractor covers the recording.

Periodic windows lie densely among chaotic parameters, and one cycle's forecast cannot tell a window from the chaos
beside it. So the best fit often settles on a periodic orbit or a narrow band, though the recording does not. Values are
therefore drawn from the fit's own error ellipsoid, ever wider, until their free runs are chaotic and pass near the
recorded states.
"""

from bisect import insort
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from offline.fitting.judging import ForecastErrors, simulate_segments, whitened_states
from offline.fitting.search import FitResult
from offline.fitting.trial import CandidateModel, robust_innovation_scale
from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import run_free, states_of

_DRAW_RADII = 1, 3, 6, 12, 24  # in standard errors of the fit
_DRAWS_PER_RADIUS = 3, 8  # at least and at most
_EXTRA_DRAWS_FACTOR = 10  # This many times more draws may follow, until `_AVERAGED_DRAWS` are chaotic.
_AVERAGED_DRAWS = 3
# A draw is rejected if its innovations exceed this multiple of the best fit's. With a higher ratio the partition may be
# built on equations that do not fit; with a lower one no draw may get out of a periodic window.
_MAX_INNOVATION_RATIO = 1.3
# An attractor covers the recording within this multiple of the distance that noise and sampling explain. With a higher
# ratio a narrow band passes; with a lower one good draws fail, and the search runs to its end.
_COVERAGE_RATIO = 1.5
_TAIL_FRACTION = 0.1  # Only this fraction of the points, the farthest, counts towards a distance.
_UNVISITED_ALLOWANCE = 2.0  # The recording may miss this multiple of what an equally short free run misses.
_INNOVATION_EXPONENT = 4  # A draw's cost is its mismatch times this power of its innovation ratio.

# Two runs separate this far within this many cycles if λ₁ exceeds ln(10⁵) / 300 = 0.04 a cycle.
_RUN_CYCLES = 300  # after half as many for a transient
_INITIAL_SEPARATION = 1e-9
_CHAOTIC_SEPARATION = 1e-4

_MAX_QUERY_POINTS = 3000
_MAX_WORK = 1e8  # for the first draws, in steps of Lorenz's flow: about 3 s


def chaotic_candidates(best: FitResult, prior_weight: Floats) -> Iterator[CandidateModel]:
    """Yield chaotic candidates near the best fit, in the order in which to try to build a partition on them.

    Those that cover the recording come as soon as they are found, and the others follow, best first. `prior_weight`
    keeps the draws small in the directions that the recording does not identify.
    """
    unknowns = best.unknowns
    chaotic_draws: list[_ScoredDraw] = []
    base = unknowns.base
    segments = best.fitted[:: 1 + len(best.fitted) // 16]
    covariance_root = np.linalg.cholesky(np.linalg.inv(best.fisher + prior_weight.T @ prior_weight))
    best_innovations = robust_innovation_scale(base.run_filter(segments))
    state_error = _state_error_from_noise(base, segments)
    # If the equations have an error of their own, no distance is small enough to end the search early.
    equations_exact = not ForecastErrors(base, best.held_out).excess_error
    # An input pushes the recorded states off the attractor, so then any chaotic draw will do.
    has_input = segments.shape[2] > len(base.model.rows)
    draws = int(np.clip(_MAX_WORK / (len(_DRAW_RADII) * _RUN_CYCLES * base.cycle * base.cost), *_DRAWS_PER_RADIUS))
    for displacement in _displacements(len(covariance_root), draws, chaotic_draws):
        candidate = unknowns.candidate_at(unknowns.base_vector + covariance_root @ displacement)
        result = candidate.run_filter(segments)
        if not (ratio := robust_innovation_scale(result) / best_innovations) < _MAX_INNOVATION_RATIO:
            continue
        mismatch, sampling_distance = attractor_mismatch(candidate, result.states)
        if has_input:
            accepted = bool(np.isfinite(mismatch))
        else:
            accepted = equations_exact and mismatch < _COVERAGE_RATIO * np.hypot(state_error, sampling_distance)
        if accepted:
            yield candidate
        elif np.isfinite(mismatch):
            draw = _ScoredDraw(mismatch * ratio**_INNOVATION_EXPONENT, displacement, candidate)
            insort(chaotic_draws, draw, key=attrgetter("cost"))
    yield from (one.candidate for one in chaotic_draws)


class _ScoredDraw(NamedTuple):
    """A chaotic draw that does not cover the recording. A lower `cost` is better."""

    cost: float
    displacement: Floats
    candidate: CandidateModel


def _displacements(size: int, draws: int, chaotic_draws: list[_ScoredDraw]) -> Iterator[Floats]:
    """Yield displacements from the best fit, in standard errors.

    The first is zero, the next are ever wider, and the last lie near the best entries of `chaotic_draws`, which the
    caller fills meanwhile. Only one direction leads out of a periodic window. The mean of several displacements that
    got out keeps that direction, and averages the others away.
    """
    rng = np.random.default_rng(0)
    yield np.zeros(size)
    yield from (radius * rng.standard_normal(size) for radius in np.repeat(_DRAW_RADII, draws))
    for _ in range(_EXTRA_DRAWS_FACTOR * draws):
        if len(chaotic_draws) < _AVERAGED_DRAWS:
            yield rng.choice(_DRAW_RADII[-2:]) * rng.standard_normal(size)
    for _ in range(3 * draws if chaotic_draws else 0):
        centre = np.mean([one.displacement for one in chaotic_draws[: rng.integers(1, _AVERAGED_DRAWS + 1)]], axis=0)
        yield rng.uniform(0.6, 1.2) * centre + (1 + 0.2 * centre.std()) * rng.standard_normal(size)


def _state_error_from_noise(candidate: CandidateModel, segments: Floats) -> float:
    """The median error of the filter's states that noise alone causes, in whitened coordinates."""
    states, samples = simulate_segments(candidate, segments)
    if not len(states):
        return 0.0
    errors = whitened_states(candidate, candidate.run_filter(samples).states) - whitened_states(
        candidate, states[:, candidate.settling_samples :]
    )
    return float(np.median(np.linalg.norm(errors, axis=-1)))


def attractor_mismatch(candidate: CandidateModel, states: Floats) -> tuple[float, float]:
    """Return the mismatch between the recorded `states` and the candidate's attractor, and the part due to sampling.

    The mismatch is the distance of the recorded states from free runs, plus a penalty for parts of the attractor that
    the recording never visits. It is infinite unless the runs are bounded and chaotic. The second value is the distance
    of one free run from the others, which their finite length explains. Both are in whitened coordinates.
    """
    starts = np.ascontiguousarray(np.resize(states[:, -1], (4, states.shape[2])))
    count = round(_RUN_CYCLES * candidate.cycle)
    starts = states_of(candidate.model, run_free(candidate.model, starts, count // 2)[:, -1]).copy()
    starts[1::2] = starts[::2]
    starts[1::2, :-1] *= 1 + _INITIAL_SEPARATION  # the last coordinate may be a drive's time
    runs = whitened_states(candidate, states_of(candidate.model, run_free(candidate.model, starts, count)))
    separated = (
        np.linalg.norm(runs[1::2, -count // 8 :] - runs[::2, -count // 8 :], axis=2).max(axis=1) > _CHAOTIC_SEPARATION
    )
    if not ((np.abs(runs) < 1e100).all() and separated.all()):
        return np.inf, 0.0
    recorded = whitened_states(candidate, states).reshape(-1, runs.shape[2])
    attractor = np.concatenate(runs[2:])
    independent_run = runs[0]
    uncovered, sampling_distance = _tail_distances(attractor, recorded, independent_run)
    # A run as short as the record misses parts of its own attractor too.
    unvisited = _tail_distances(recorded, independent_run)[0]
    by_chance = _tail_distances(attractor[: len(recorded)], independent_run)[0]
    return uncovered + max(0.0, unvisited - _UNVISITED_ALLOWANCE * by_chance) / 2, sampling_distance


def _tail_distances(reference: Floats, *point_sets: Floats) -> list[float]:
    """For each set of points, the mean distance to the nearest `reference` point among those that lie farthest."""
    tree = cKDTree(reference, 32, balanced_tree=False)
    found = [np.sort(tree.query(points[:: 1 + len(points) // _MAX_QUERY_POINTS], eps=0.1)[0]) for points in point_sets]
    return [float(distances[-max(1, round(_TAIL_FRACTION * len(distances))) :].mean()) for distances in found]
