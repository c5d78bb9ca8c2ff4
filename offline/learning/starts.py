"""Initial guesses at a vector field, by linear regression in delay coordinates.

The first variables are the channels themselves. The hidden ones are the leading principal components of what else a
short window of the signal holds, as in D. S. Broomhead and G. P. King, "Extracting qualitative dynamics from
experimental data", Physica D 20, 217 (1986). The hidden units are drawn beforehand, so that the other weights are the
solution of a linear problem.

No such embedding is smooth for a flow like Lorenz's, where a hidden variable acts only through its product with the
signal. Such a variable is driven by products of the others. So some guesses take, as their last variable, a quadratic
function of the first two that has gone through a low-pass filter. Some take the filtered signal as their second.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from offline.fitting.trial import PHASE_DEVIATION, CandidateModel, as_rows
from offline.learning.family import ModelStructure
from offline.learning.lessons import TrainingData
from offline.learning.network import Network
from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.equations import bare_model, with_spread

_RANDOM_UNITS = 8
_KNEE_UNITS = 4
_REGRESSION_SEGMENTS = 12
# The ridge penalty for each state in the regression. With less, units of nearly one shape cancel each other with huge
# weights; with more, the guess shrinks towards no field at all.
_RIDGE = 1e-3


class Guess(NamedTuple):
    """How an initial guess is made. The times are in cycles."""

    window: float  # the length of the delay embedding
    # Many circuits are linear but for one component, whose current depends on one voltage. So the units may begin as a
    # few knees in this variable. If it is None, they point in random directions.
    knee: int | None = None
    second_smoothing: float = 0.0  # If this is not 0, the second variable is the first, smoothed over this time.
    # If this is not 0, the last variable is a function of the first two, x and y, that is smoothed over this time.
    last_smoothing: float = 0.0
    coefficients: tuple[float, ...] = (0, 0, 1, 0, 0)  # of x, y, x², xy and y² in that function


def initial_candidate(
    structure: ModelStructure, data: TrainingData, guess: Guess, rng: np.random.Generator
) -> CandidateModel:
    """Fit a network to the time derivatives of a delay embedding. The unit of time is one radian of a cycle."""
    record = data.record
    segments = data.fitted[:_REGRESSION_SEGMENTS]
    cycle = data.cycle
    channels = record.samples.shape[1]
    lapse = 2 * np.pi / cycle
    mean, deviation = record.samples.mean(axis=0), record.samples.std(axis=0)
    half_window = max(structure.size // 2 + 1, round(guess.window * cycle / 2))
    signals = (segments[..., :channels] - mean) / deviation
    states = _delay_embedding(signals, half_window, structure.size)
    if guess.second_smoothing and channels == 1:
        states[..., 1] = _low_passed(states[..., 0], guess.second_smoothing * cycle)
    if guess.last_smoothing and structure.size > channels:
        x, y = states[..., 0], states[..., 1]
        forcing = np.dstack([x, y, x * x, x * y, y * y]) @ guess.coefficients
        states[..., -1] = _low_passed(forcing, guess.last_smoothing * cycle)
    derivatives = as_rows(states[:, 2:] - states[:, :-2]) / (2 * lapse)
    states = states[:, 1:-1]
    network = Network.zero(structure.size)
    if structure.degree > 1:
        network = network.with_degree(structure.degree)
    elif guess.knee is None:
        network = network.with_more_units(_RANDOM_UNITS, as_rows(states), rng)
    else:
        network = network.with_knees(_KNEE_UNITS, guess.knee, as_rows(states), rng)
    regressors = network.features(as_rows(states))
    normal_matrix = regressors.T @ regressors + _RIDGE * len(regressors) * np.eye(regressors.shape[1])
    network = network.with_coefficients(np.linalg.solve(normal_matrix, regressors.T @ derivatives).T)
    flow = structure.template(network)
    model = bare_model(flow, lapse, 1)._replace(
        rows=np.arange(channels), gains=deviation, offsets=mean, variances=record.noise**2, rails=record.rails
    )
    reference_runs = states, segments[:, half_window + 1 : -half_window - 1, :channels]
    return structure.with_network(
        CandidateModel(flow, with_spread(model, as_rows(states), PHASE_DEVIATION), cycle, reference_runs), network
    )


def _delay_embedding(signals: Floats, half_window: int, size: int) -> Floats:
    """States [segment, sample, variable] of `size` variables, for the samples that have half a window on each side."""
    windows = sliding_window_view(signals, 2 * half_window + 1, axis=1)  # [segment, sample, channel, place]
    flat = windows.reshape(*windows.shape[:2], -1)
    axes = np.linalg.eigh(np.cov(as_rows(flat), rowvar=False))[1][:, ::-1][:, : size + signals.shape[2]]
    smooth = (flat @ axes @ axes.T).reshape(windows.shape)[..., half_window]
    states = np.concatenate([smooth, flat @ axes], axis=2)
    measured, components = np.hsplit(as_rows(states), [signals.shape[2]])
    residuals = components - measured @ np.linalg.lstsq(measured, components, rcond=None)[0]
    hidden = np.linalg.svd(residuals, full_matrices=False)[0][:, : size - signals.shape[2]] * np.sqrt(len(residuals))
    return np.hstack([measured, hidden]).reshape(*states.shape[:2], size)


def _low_passed(signal: Floats, time_constant: float) -> Floats:
    """The `signal` [segment, sample] after a first-order low-pass filter, scaled to unit variance."""
    smoothed = lfilter([0.5, 0.5], [1, -np.exp(-1 / time_constant)], signal - signal.mean(), axis=1)
    return np.asarray((smoothed - smoothed.mean()) / smoothed.std())


def whitened(structure: ModelStructure, candidate: CandidateModel) -> CandidateModel:
    """The same field in coordinates whose hidden variables have unit variance and are uncorrelated with the others."""
    model = candidate.model
    is_measured = np.arange(structure.size) < len(candidate.model.rows)
    matrix = np.linalg.inv(np.linalg.cholesky(model.spread + 1e-8 * np.eye(structure.size)))
    matrix[is_measured] = np.eye(structure.size)[is_measured]
    shift = model.centre * ~is_measured
    model = model._replace(centre=matrix @ (model.centre - shift), spread=matrix @ model.spread @ matrix.T)
    transformed = CandidateModel(
        candidate.flow,
        model,
        candidate.cycle,
        ((candidate.reference_runs[0] - shift) @ matrix.T, candidate.reference_runs[1]),
    )
    return structure.with_network(transformed, structure.network_of(model).transformed(matrix, shift))
