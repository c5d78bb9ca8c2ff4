"""Among the values that fit about as well as the best, those whose own attractor covers the record.

Periodic windows lie densely among chaotic parameters, and one cycle's forecast cannot tell a window from the chaos
beside it. So the best fit often settles on a periodic orbit or a narrow band, though the record does not. Values are
therefore drawn from the fit's own error ellipsoid, ever wider, until their free runs are chaotic and pass near the
record's states.
"""

from bisect import insort
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from offline.fitting.judging import Forecasts, embedded, simulated
from offline.fitting.search import Best
from offline.fitting.trial import Trial, surprise
from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import run_free, states_of

# Tuned on the records of docs/fitting.md.
_REACHES, _DRAWS = (1, 3, 6, 12, 24), (3, 8)  # in standard errors of the fit; and the fewest and most draws at each
_MORE, _PARENTS = 10, 3  # times as many draws may follow, until so many are chaotic
_WORST = 1.3  # times the least innovations, beyond which values no longer fit
_FARTHEST = 0.1  # the share of the record's states whose distance from the attractor counts
_COVERED = 1.5  # times the distance that noise and the runs' sparseness explain
_CHANCE = 2.0  # times what one short run misses of its attractor, which another may miss
_PRICE = 4  # the power of the innovations that is weighed against that distance

# Derived: two runs part so far within so many cycles if λ₁ is over ln(10⁵) / 300 = 0.04.
_CYCLES = 300  # in each of the free runs, after half as many for a transient
_NUDGE, _PARTED = 1e-9, 1e-4  # between two runs at first; and at last, if they are chaotic

# Budgets.
_ASKED = 3000  # states of the record
_WORK = 1e8  # simple steps for the first draws: about 3 s


def covering(best: Best, pull: Floats) -> Iterator[Trial]:
    """Trials in the order in which to build on them. The `pull` keeps the draws short where the record is silent."""
    unknowns, tried = best.unknowns, list[_Tried]()
    base, segments = unknowns.base, best.fitted[:: 1 + len(best.fitted) // 16]
    shape = np.linalg.cholesky(np.linalg.inv(best.fisher + pull.T @ pull))
    least, blur = surprise(base.follow(segments)), _blur(base, segments)
    exact = not Forecasts(base, best.held_out).excess  # otherwise no distance is small enough to end the search
    dithered = segments.shape[2] > len(base.model.rows)  # An input pushes the record's states off the attractor.
    draws = int(np.clip(_WORK / (len(_REACHES) * _CYCLES * base.cycle * base.cost), *_DRAWS))
    for move in _moves(len(shape), draws, tried):
        trial = unknowns.trial(unknowns.start + shape @ move)
        result = trial.follow(segments)
        if not (ratio := surprise(result) / least) < _WORST:
            continue
        gap, sparseness = gaps(trial, result.states)
        if np.isfinite(gap) if dithered else exact and gap < _COVERED * np.hypot(blur, sparseness):
            yield trial
        elif np.isfinite(gap):
            insort(tried, _Tried(gap * ratio**_PRICE, move, trial), key=attrgetter("cost"))
    yield from (one.trial for one in tried)


class _Tried(NamedTuple):
    cost: float
    move: Floats
    trial: Trial


def _moves(size: int, draws: int, tried: list[_Tried]) -> Iterator[Floats]:
    """In standard errors: none; ever wider ones; and then some near the best that have been `tried` by then.

    Only one direction leads out of a window. The mean of several moves that got out keeps that, and loses the rest.
    """
    rng = np.random.default_rng(0)
    yield np.zeros(size)
    yield from (reach * rng.standard_normal(size) for reach in np.repeat(_REACHES, draws))
    for _ in range(_MORE * draws):
        if len(tried) < _PARENTS:
            yield rng.choice(_REACHES[-2:]) * rng.standard_normal(size)
    for _ in range(3 * draws if tried else 0):
        parent = np.mean([one.move for one in tried[: rng.integers(1, _PARENTS + 1)]], axis=0)
        yield rng.uniform(0.6, 1.2) * parent + (1 + 0.2 * parent.std()) * rng.standard_normal(size)


def _blur(trial: Trial, segments: Floats) -> float:
    """How far noise alone puts the filter's states from the true ones."""
    states, samples = simulated(trial, segments)
    if not len(states):
        return 0.0
    errors = embedded(trial, trial.follow(samples).states) - embedded(trial, states[:, trial.settling :])
    return float(np.median(np.linalg.norm(errors, axis=-1)))


def gaps(trial: Trial, states: Floats) -> tuple[float, float]:
    """How far the record's `states` lie from free runs, or those beyond them; and what sparseness explains.

    The first is infinite unless the runs are bounded and chaotic.
    """
    starts = np.ascontiguousarray(np.resize(states[:, -1], (4, states.shape[2])))
    count = round(_CYCLES * trial.cycle)
    starts = states_of(trial.model, run_free(trial.model, starts, count // 2)[:, -1]).copy()
    starts[1::2] = starts[::2]
    starts[1::2, :-1] *= 1 + _NUDGE  # the last coordinate may be a drive's time
    runs = embedded(trial, states_of(trial.model, run_free(trial.model, starts, count)))
    parted = np.linalg.norm(runs[1::2, -count // 8 :] - runs[::2, -count // 8 :], axis=2).max(axis=1) > _PARTED
    if not ((np.abs(runs) < 1e100).all() and parted.all()):
        return np.inf, 0.0
    seen, known, other = embedded(trial, states).reshape(-1, runs.shape[2]), np.concatenate(runs[2:]), runs[0]
    uncovered, sparseness = _distances(known, seen, other)
    # A run as short as the record misses parts of its own attractor too.
    (beyond,), (by_chance,) = _distances(seen, other), _distances(known[: len(seen)], other)
    return uncovered + max(0.0, beyond - _CHANCE * by_chance) / 2, sparseness


def _distances(known: Floats, *asked: Floats) -> list[float]:
    """For each set of places, the mean distance of the farthest ones from the `known`."""
    tree = cKDTree(known, 32, balanced_tree=False)
    found = [np.sort(tree.query(places[:: 1 + len(places) // _ASKED], eps=0.1)[0]) for places in asked]
    return [float(distances[-max(1, round(_FARTHEST * len(distances))) :].mean()) for distances in found]
