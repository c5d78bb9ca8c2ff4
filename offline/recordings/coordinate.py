"""The one number that says most about a cycle's state: the mix of its samples that best foretells the next cycle.

Where the flow contracts strongly, that number obeys a map of the line. Its level sets lie along the stable direction,
so the leaves of the attractor fall on top of each other, and a fold is an extremum. With s a cycle's samples, the
weights w make Σ |s[k + 1] − g(w · s[k])| least, where g is a broken line that is fitted too. The method is our own.
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats, Ints

# The weights are sought among this many principal components of the samples. With fewer, the mix that makes the leaves
# coincide may be out of reach; with more, the weights would fit noise.
_PRINCIPAL_COMPONENTS = 4
_GAUSS_NEWTON_STEPS = 8
_SCREENING_POINTS = 400  # on which the starting directions are compared
_MAX_KNOTS = 24  # of the piecewise linear function g


class _Forecast(NamedTuple):
    """A piecewise linear fit of the next cycle: the mean residual norm, and each row's residual and slope."""

    loss: float
    residuals: Floats
    slopes: Floats


def state_coordinate(shapes: Floats, has_successor: Ints) -> Floats:
    """The weights w for the columns of `shapes` (cycle, coefficient), such that `shapes @ w` best predicts.

    `has_successor` lists the rows i whose next cycle is row i + 1.
    """
    centred = shapes - shapes.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :_PRINCIPAL_COMPONENTS]
    states = centred @ axes
    starts = np.zeros((13, axes.shape[1]))
    angles = np.pi * np.arange(12) / 12
    starts[:12, :2] = np.column_stack([np.cos(angles), np.sin(angles)])
    starts[12, 2] = 1
    starts /= np.sqrt(states.std(axis=0) + 1e-9 * states.std())  # halfway to equal sizes, since small ones are noisy
    pairs = np.stack([states[has_successor], states[has_successor + 1]], axis=1)
    order = np.argsort([_forecast(pairs[: _SCREENING_POINTS - 1], start).loss for start in starts])
    return np.asarray(axes @ min((_gauss_newton(pairs, starts[k]) for k in order[:2]), key=lambda pair: pair[0])[1])


def _gauss_newton(pairs: Floats, weights: Floats) -> tuple[float, Floats]:
    """Lower the mean residual norm, which a few missed cycles do not sway. Returns that loss and the weights."""
    current = _forecast(pairs, weights)
    for _ in range(_GAUSS_NEWTON_STEPS):
        row_weights, across = _robust_weights(current.residuals), np.linalg.svd(weights[None])[2][1:]
        regressors = pairs[:, 0] @ across.T
        gram = (regressors.T * (row_weights * (current.slopes**2).sum(axis=1))) @ regressors
        right_side = regressors.T @ (row_weights * (current.slopes * current.residuals).sum(axis=1))
        step = np.linalg.lstsq(gram, right_side, rcond=None)[0] @ across
        for size in (4, 1, 0.25):  # the line follows the coordinate, so the plain step is often far too short
            if (tried := _forecast(pairs, weights + size * step)).loss < 0.998 * current.loss:
                current, weights = tried, weights + size * step
                break
        else:
            break
    return current.loss, weights


def _robust_weights(residuals: Floats) -> Floats:
    """Row weights for iteratively reweighted least squares, which make it minimise about the mean residual norm."""
    sizes = np.linalg.norm(residuals, axis=1)
    return np.asarray(1 / (sizes + np.median(sizes) + 1e-12))


def _forecast(pairs: Floats, weights: Floats) -> _Forecast:
    """Fit the next state as a piecewise linear function of `state @ weights`. `pairs` is (n, this and next, state)."""
    coordinate, targets = pairs[:, 0] @ weights, pairs[:, 1]
    count = int(np.clip(1.3 * np.sqrt(len(coordinate)), 6, _MAX_KNOTS))
    knots = np.unique(np.quantile(coordinate, np.linspace(0, 1, count)))
    if len(knots) < 2:
        return _Forecast(np.inf, targets, 0 * targets)
    piece, rows = np.clip(np.searchsorted(knots, coordinate) - 1, 0, len(knots) - 2), np.arange(len(coordinate))
    lengths, basis = np.diff(knots)[piece], np.zeros((len(coordinate), len(knots)))
    basis[rows, piece + 1] = (coordinate - knots[piece]) / lengths
    basis[rows, piece] = 1 - basis[rows, piece + 1]
    row_weights: Floats = np.ones(len(coordinate))
    for _ in range(2):
        weighted = basis.T * row_weights / row_weights.mean()
        values = np.linalg.solve(weighted @ basis + 1e-9 * np.eye(len(knots)), weighted @ targets)
        residuals = targets - basis @ values
        row_weights = _robust_weights(residuals)
    slopes = np.diff(values, axis=0)[piece] / lengths[:, None]
    return _Forecast(float(np.linalg.norm(residuals, axis=1).mean()), residuals, slopes)
