"""Estimating where in its cylinder a cycle's point lies, from the cycle's waveform.

Within one cylinder, the point is nearly linear in the waveform. So the point is regressed on the waveform's principal
components, each of which is weighted against the noise as in a Wiener filter.
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bools, Floats

COMPONENTS = 8
MAIN_COMPONENTS = 3  # these stand for the state and the timing, and the remaining energy measures the noise
_MIN_CYCLES = 12  # if a word had fewer cycles in training, every cycle of it counts as an outlier
_CYCLES_PER_COMPONENT = 3  # training cycles that each term of the regression needs
_LEVEL_JITTER = 0.005  # random errors of gain and offset in training, which make the readout insensitive to them
_UNCERTAIN_VARIANCE_RATIO = 16.0  # if the word itself is uncertain, its variances are taken to be this much larger
# The outlier threshold, as a multiple of the largest squared distance seen in training. With less, ordinary cycles
# would be flagged; with more, the regression would be trusted where it has seen no data.
_OUTLIER_RATIO = 3.0


class Readout(NamedTuple):
    """The regressions, with a row for each word.

    A waveform is measured from its word's mean waveform. Points are in units of the attractor's width.
    """

    axes: Floats  # [word, component, sample]: the principal axes
    variances: Floats  # [word, component]: the variance along each axis
    slopes: Floats  # [word, component, 2]: the regression's coefficients
    centres: Floats  # [word, 2]: the regression's intercept
    worst_errors: Floats  # [word]: the largest leave-one-out error of a point in training
    minor_energies: Floats  # [word]: the mean energy outside the main components
    # [word, 2]: the largest energy outside all components, and the largest squared Mahalanobis distance within them.
    largest_distances: Floats


class PointEstimates(NamedTuple):
    """The estimates of each cycle's point, in units of the attractor's width."""

    points: Floats  # (n, 2): the estimate if the cycle's word is right
    loose_points: Floats  # (n, 2): the estimate with a wider prior, for a word that is uncertain
    errors: Floats  # the standard error that noise adds to `loose_points`
    typical: Bools  # false for a cycle that is an outlier among its word's cycles


def learn_readout(waveforms: Floats, shape: Floats, points: Floats, longest: int) -> Readout:
    """Fit one word's row of a `Readout` to the `waveforms` (n, samples) and `points` (n, 2) of its cycles.

    `shape` is the word's mean waveform. The axes are padded to `longest` samples, the length of the longest word.
    """
    count = len(points)
    axes = np.zeros((COMPONENTS, longest))
    variances = np.full(COMPONENTS, 1e-12)
    gains, offsets = _LEVEL_JITTER * np.random.default_rng(0).standard_normal((2, count, 1))
    waveforms = waveforms * (1 + gains) + offsets - shape
    used = min(COMPONENTS, len(shape) * 3 // 4, count // _CYCLES_PER_COMPONENT)
    axes[:used, : len(shape)] = np.linalg.svd(waveforms, full_matrices=False)[2][:used]
    components, energies = waveforms @ axes[:, : len(shape)].T, (waveforms**2).sum(axis=1)
    variances += (components**2).mean(axis=0)
    terms = np.column_stack([np.ones(count), components / np.sqrt(variances)])
    inverse = np.linalg.pinv(terms)
    fit, leverage = inverse @ points, (terms * inverse.T).sum(axis=1)
    errors = np.hypot(*(points - terms @ fit).T) / np.maximum(1 - leverage, 1e-9)
    largest_distances = [(energies - (components**2).sum(axis=1)).max(), (components**2 / variances).sum(axis=1).max()]
    return Readout(
        axes,
        variances,
        fit[1:] / np.sqrt(variances)[:, None],
        fit[0],
        min(errors.max(), np.hypot(*(points - fit[0]).T).max()),
        (energies - (components[:, :MAIN_COMPONENTS] ** 2).sum(axis=1)).mean(),
        np.array(largest_distances) if count >= _MIN_CYCLES else np.full(2, -np.inf),
    )


def estimate_points(readout: Readout, cycles: Array) -> PointEstimates:
    """Estimate the points of CYCLE records from their principal components."""
    words, noise = cycles["word"], cycles["noise"][:, None]
    components = np.nan_to_num(cycles["components"], posinf=0, neginf=0).astype(float)
    variances, slopes = readout.variances[words], readout.slopes[words]
    limits = _OUTLIER_RATIO * readout.largest_distances[words]
    wiener_gains = np.stack([variances / (variances + noise / ratio) for ratio in (1, _UNCERTAIN_VARIANCE_RATIO)])
    points, loose_points = readout.centres[words] + ((wiener_gains * components)[..., None] * slopes).sum(axis=2)
    typical = cycles["unexplained"] < limits[:, 0] + (2 * cycles["samples"] + 20) * noise[:, 0]
    typical &= (components**2 / (variances + noise)).sum(axis=1) < limits[:, 1]
    errors = np.sqrt((wiener_gains[1] * noise * (slopes**2).sum(axis=2)).sum(axis=1))
    return PointEstimates(points, loose_points, errors, typical)
