"""Where in its cylinder a cycle's point lies, as far as the waveform shows.

Within one cylinder the point is nearly linear in the waveform. So it is regressed on the waveform's principal
components, each weighed against the noise as by Wiener's filter.
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bools, Floats

# Tuned on free runs of the presets, for no wrong symbol and few flags.
COMPONENTS = 8
MAIN = 3  # of them stand for the state and the timing. What is left shows the noise
_FEWEST, _EACH = 12, 3  # cycles from which a word's readout is learnt, and for each of its terms
_UNLEVEL = 0.005  # the error of the gain and the offset, to which it is made blind
_WIDER = 16.0  # times its variances that a word is taken to have, where it is uncertain itself
_STRANGE = 3.0  # times the furthest of those cycles, in squares, from which one is not of its word's kind


class Readout(NamedTuple):
    """A row for each word. Waveforms are taken from the word's own, and points are in widths."""

    axes: Floats  # [word, component, sample]
    variances: Floats  # [word, component]
    slopes: Floats  # [word, component, 2]
    centres: Floats
    misses: Floats  # the worst, each as if its cycle had been left out
    leftovers: Floats  # the mean energy beyond the MAIN components
    furthest: Floats  # [word, 2]: the most energy beyond all components, and the most within them, in variances


class PointEstimates(NamedTuple):
    """Each cycle's point if its word is right; and if that is uncertain, with the standard error that noise adds."""

    points: Floats
    loose: Floats
    errors: Floats
    usual: Bools  # false for a cycle that is not of its word's kind


def learn_readout(waveforms: Floats, shape: Floats, points: Floats, longest: int) -> Readout:
    """One word's row, from its cycles. Its axes are padded to the `longest` word's."""
    count, axes, variances = len(points), np.zeros((COMPONENTS, longest)), np.full(COMPONENTS, 1e-12)
    gains, offsets = _UNLEVEL * np.random.default_rng(0).standard_normal((2, count, 1))
    waveforms, used = waveforms * (1 + gains) + offsets - shape, min(COMPONENTS, len(shape) * 3 // 4, count // _EACH)
    axes[:used, : len(shape)] = np.linalg.svd(waveforms, full_matrices=False)[2][:used]
    parts, energies = waveforms @ axes[:, : len(shape)].T, (waveforms**2).sum(axis=1)
    variances += (parts**2).mean(axis=0)
    terms = np.column_stack([np.ones(count), parts / np.sqrt(variances)])
    inverse = np.linalg.pinv(terms)
    fit, leverage = inverse @ points, (terms * inverse.T).sum(axis=1)
    misses = np.hypot(*(points - terms @ fit).T) / np.maximum(1 - leverage, 1e-9)
    furthest = [(energies - (parts**2).sum(axis=1)).max(), (parts**2 / variances).sum(axis=1).max()]
    return Readout(
        axes,
        variances,
        fit[1:] / np.sqrt(variances)[:, None],
        fit[0],
        min(misses.max(), np.hypot(*(points - fit[0]).T).max()),
        (energies - (parts[:, :MAIN] ** 2).sum(axis=1)).mean(),
        np.array(furthest) if count >= _FEWEST else np.full(2, -np.inf),
    )


def placed(readout: Readout, cycles: Array) -> PointEstimates:
    """The points of CYCLEs."""
    words, noise = cycles["word"], cycles["noise"][:, None]
    parts = np.nan_to_num(cycles["parts"], posinf=0, neginf=0).astype(float)
    variances, slopes, furthest = readout.variances[words], readout.slopes[words], _STRANGE * readout.furthest[words]
    kept = np.stack([variances / (variances + noise / wider) for wider in (1, _WIDER)])
    points, loose = readout.centres[words] + ((kept * parts)[..., None] * slopes).sum(axis=2)
    usual = cycles["unexplained"] < furthest[:, 0] + (2 * cycles["samples"] + 20) * noise[:, 0]
    usual &= (parts**2 / (variances + noise)).sum(axis=1) < furthest[:, 1]
    return PointEstimates(points, loose, np.sqrt((kept[1] * noise * (slopes**2).sum(axis=2)).sum(axis=1)), usual)
