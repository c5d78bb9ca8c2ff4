"""Among the values that fit about as well as the best, those whose own attractor covers the record.

Periodic windows lie densely among chaotic parameters, and one cycle's forecast cannot tell a window from the chaos
beside it. So the best fit often settles on a periodic orbit or a narrow band, though the record does not.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from offline.fitting.descent import pinning
from offline.fitting.judging import Forecasts, embedded, simulated
from offline.fitting.search import Best
from offline.fitting.trial import Trial, surprise
from rtencoder.arrays import Floats
from rtencoder.frontend.observation.kalman import run_free
from rtencoder.systems.stepper import LANES, STATE

_REACHES, _DRAWS = (1, 3, 6, 12, 24), 10  # in standard errors of the fit; and the draws at each
_WORST = 1.3  # times the least innovations, beyond which values no longer fit
_CYCLES = 400  # in each of the free runs, of which the first half is a transient
_FARTHEST = 0.1  # the share of the record's states whose distance from the attractor counts
_COVERED = 1.5  # times the distance that noise and the runs' sparseness explain
_CHANCE = 2.0  # times what one short run misses of its attractor, which another may miss
_PRICE = 4  # the power of the innovations that is weighed against that distance
_ASKED = 3000  # states of the record
_WORK = 6e7  # simple steps: about 5 s


def covering(best: Best) -> Iterator[Trial]:
    """Trials in the order in which to build on them."""
    unknowns, rng, tried = best.unknowns, np.random.default_rng(0), []
    base, pull, segments = unknowns.base, pinning(unknowns, best.fisher), best.fitted[:: 1 + len(best.fitted) // 16]
    shape = np.linalg.cholesky(np.linalg.inv(best.fisher + pull.T @ pull))
    least, blur = surprise(base.follow(segments)), _blur(base, segments)
    exact = not Forecasts(base, best.held_out).excess  # otherwise no distance is small enough to end the search
    draws = int(np.clip(_WORK / (len(_REACHES) * _CYCLES * base.cycle * base.cost), 2, _DRAWS))
    for reach in (0, *np.repeat(_REACHES, draws)):
        trial = unknowns.trial(unknowns.start + reach * shape @ rng.standard_normal(len(shape)))
        result = trial.follow(segments)
        if not (ratio := surprise(result) / least) < _WORST:
            continue
        gap, sparseness = _gaps(trial, result.states)
        if exact and gap < _COVERED * np.hypot(blur, sparseness):
            yield trial
        elif np.isfinite(gap):
            tried.append((gap * ratio**_PRICE, trial))
    yield from (trial for _, trial in sorted(tried, key=lambda pair: pair[0]))


def _blur(trial: Trial, segments: Floats) -> float:
    """How far noise alone puts the filter's states from the true ones."""
    states, samples = simulated(trial, segments)
    if not len(states):
        return 0.0
    errors = embedded(trial, trial.follow(samples).states) - embedded(trial, states[:, trial.settling :])
    return float(np.median(np.linalg.norm(errors, axis=-1)))


def _gaps(trial: Trial, states: Floats) -> tuple[float, float]:
    """How far the record's `states` lie from free runs, or those beyond them; and what sparseness explains."""
    starts = np.ascontiguousarray(np.resize(states[:, -1], (LANES, STATE)))
    count = round(_CYCLES * trial.cycle)
    runs = embedded(trial, run_free(trial.model, starts, count)[:, count // 2 :, :STATE])
    if not (np.abs(runs) < 1e100).all():
        return np.inf, 0.0
    seen, known, other = embedded(trial, states).reshape(-1, runs.shape[2]), np.concatenate(runs[1:]), runs[0]
    uncovered, sparseness = _distances(known, seen, other)
    # A run as short as the record misses parts of its own attractor too.
    (beyond,), (by_chance,) = _distances(seen, other), _distances(known[: len(seen)], other)
    return uncovered + max(0.0, beyond - _CHANCE * by_chance) / 2, sparseness


def _distances(known: Floats, *asked: Floats) -> list[float]:
    """For each set of places, the mean distance of the farthest ones from the `known`."""
    tree = cKDTree(known, 32, balanced_tree=False)
    found = [np.sort(tree.query(places[:: 1 + len(places) // _ASKED], eps=0.1)[0]) for places in asked]
    return [float(distances[-max(1, round(_FARTHEST * len(distances))) :].mean()) for distances in found]
