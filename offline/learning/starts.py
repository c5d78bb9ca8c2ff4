"""First guesses at a field, by regression in delay coordinates.

The first variables are the channels themselves. The hidden ones are the leading principal components of what else a
short window of the signal holds, as in D. S. Broomhead and G. P. King, "Extracting qualitative dynamics from
experimental data", Physica D 20, 217 (1986). The units are drawn beforehand, so that the rest is a linear problem.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offline.fitting.trial import PHASE, Trial, rows_of
from offline.learning.family import Family
from offline.learning.lessons import Lessons
from offline.learning.network import Network
from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.equations import bare_model, with_spread

_UNITS, _KNEES, _SEGMENTS = 8, 4, 12
_RIDGE = 1e-3  # of the number of states. Without it, units of nearly one shape cancel each other with huge weights.


def first_guess(family: Family, lessons: Lessons, window: float, knee: int | None, rng: np.random.Generator) -> Trial:
    """The `window` is a share of a cycle. The unit of time is a radian of that cycle.

    Many circuits are linear but for one part, whose current depends on one voltage. So the units may begin as a few
    knees in the variable `knee`; otherwise they point in random directions.
    """
    record, segments, cycle = lessons.record, lessons.fitted[:_SEGMENTS], lessons.cycle
    channels, lapse = record.samples.shape[1], 2 * np.pi / cycle
    mean, deviation = record.samples.mean(axis=0), record.samples.std(axis=0)
    half = max(family.size // 2 + 1, round(window * cycle / 2))
    states = _embedded((segments[..., :channels] - mean) / deviation, half, family.size)
    slopes, states = rows_of(states[:, 2:] - states[:, :-2]) / (2 * lapse), states[:, 1:-1]
    network = Network.silent(family.size)
    if knee is None:
        network = network.with_more_units(_UNITS, rows_of(states), rng)
    else:
        network = network.with_knees(_KNEES, knee, rows_of(states), rng)
    terms = network.features(rows_of(states))
    found = np.linalg.solve(terms.T @ terms + _RIDGE * len(terms) * np.eye(terms.shape[1]), terms.T @ slopes).T
    linear, outer = np.hsplit(found, [family.size + 1])
    network = Network(np.pad(linear, ((0, 0), (0, 1))), outer, network.inner)
    flow = family.template(network)
    model = bare_model(flow, lapse, 1)._replace(
        rows=np.arange(channels), gains=deviation, offsets=mean, variances=record.noise**2, rails=record.rails
    )
    known = states, segments[:, half + 1 : -half - 1, :channels]
    return family.with_network(Trial(flow, with_spread(model, rows_of(states), PHASE), cycle, known), network)


def _embedded(signals: Floats, half: int, size: int) -> Floats:
    """[segment, sample, variable], for the samples that have `half` a window on each side."""
    windows = sliding_window_view(signals, 2 * half + 1, axis=1)  # [segment, sample, channel, place]
    flat = windows.reshape(*windows.shape[:2], -1)
    axes = np.linalg.eigh(np.cov(rows_of(flat), rowvar=False))[1][:, ::-1][:, : size + signals.shape[2]]
    smooth = (flat @ axes @ axes.T).reshape(windows.shape)[..., half]
    states = np.concatenate([smooth, flat @ axes], axis=2)
    shown, others = np.hsplit(rows_of(states), [signals.shape[2]])
    rest = others - shown @ np.linalg.lstsq(shown, others, rcond=None)[0]
    hidden = np.linalg.svd(rest, full_matrices=False)[0][:, : size - signals.shape[2]] * np.sqrt(len(rest))
    return np.hstack([shown, hidden]).reshape(*states.shape[:2], size)


def whitened(family: Family, trial: Trial) -> Trial:
    """The same field, with hidden variables of unit spread that are uncorrelated with the others."""
    model, shown = trial.model, np.arange(family.size) < len(trial.model.rows)
    matrix = np.linalg.inv(np.linalg.cholesky(model.spread + 1e-8 * np.eye(family.size)))
    matrix[shown], shift = np.eye(family.size)[shown], model.centre * ~shown
    model = model._replace(centre=matrix @ (model.centre - shift), spread=matrix @ model.spread @ matrix.T)
    moved = Trial(trial.flow, model, trial.cycle, ((trial.known[0] - shift) @ matrix.T, trial.known[1]))
    return family.with_network(moved, family.network_of(model).transformed(matrix, shift))
