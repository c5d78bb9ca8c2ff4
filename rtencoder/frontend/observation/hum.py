"""Finding a hum, as a line in the periodogram of the filter's innovations. Its frequency need not be known."""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import Estimate, Model
from rtencoder.frontend.observation.recorder import RecorderState, hum_indices

# A line is a hum if it has this share of all the power above the white floor. With less, the equations' own error would
# be taken for a hum; with more, a hum beside that error would be missed.
_DOMINANT_SHARE = 0.5
# A hum near the oscillator's own frequency shows mostly as sidebands, so a weaker line is tried if the misfit is bad.
_WEAK_SHARE = 0.05
_BAD_MISFIT = 2.5  # as a multiple of the usual misfit
_MIN_PEAK_TO_FLOOR = 30.0  # noise alone reaches 15 in a long record; a higher threshold would miss a faint hum
_MIN_PERIODS = 1.5  # of the hum, in the stored innovations. A slower hum is followed as an offset
_AMPLITUDE_DEVIATION = 0.05  # the uncertainty of a new hum's amplitude, in the signal's standard deviations
_SIGNIFICANT_DEVIATIONS = 3.0  # a hum whose amplitude is fewer standard deviations from 0 has gone
_SETTLING_CYCLES = 2  # the innovations of this many cycles at the start of a learning period are left out

_PADDING = 2  # the least factor by which the periodogram is zero-padded
_LOBE_BINS = 2  # the half-width of a Hann window's main lobe


def update_hum_model(model: Model, estimate: Estimate, recorder: RecorderState, cycle: float) -> None:
    """Add a hum to the filter's state if the innovations show one, or remove a hum that has gone."""
    state = recorder.state[0]
    indices = hum_indices(model, estimate)
    mean, covariance = estimate.mean, estimate.covariance
    count = min(state["samples_learned"] - round(_SETTLING_CYCLES * cycle), len(recorder.recent))
    if count <= 0:  # A new learning period began at the very sample that ended the last.
        return
    innovations = recorder.recent.take(state["samples_learned"] - np.arange(count), axis=0, mode="wrap")
    phasors = indices[1:]
    present = np.sum(mean[phasors] ** 2) > _SIGNIFICANT_DEVIATIONS**2 * covariance[phasors, phasors].sum()
    try_weak_line = state["slow_misfit"] > _BAD_MISFIT and (not present or count > len(recorder.recent) / 3)
    angle = _spectral_line(innovations / recorder.deviations, _WEAK_SHARE if try_weak_line else _DOMINANT_SHARE)
    if present and not angle:
        return
    if angle or state["humming"]:
        mean[indices] = covariance[indices] = covariance[:, indices] = 0
        state["humming"], state["samples_learned"] = bool(angle), 0
    if angle:
        mean[indices[0]] = angle
        covariance[indices, indices] = (1 / count) ** 2, *[_AMPLITUDE_DEVIATION**2] * len(phasors)


def _spectral_line(innovations: Floats, min_share: float) -> float:
    """Return the frequency of the strongest spectral line, in radians per sample, or 0 if it is no hum.

    The line must have more than `min_share` of the power above the white floor.
    """
    size = 1 << (_PADDING * len(innovations)).bit_length()
    points_per_bin = size / len(innovations)
    lobe = round(_LOBE_BINS * points_per_bin)
    power = np.sum(np.abs(np.fft.rfft(innovations * np.hanning(len(innovations))[:, None], size, axis=0)) ** 2, axis=1)
    peak, floor = int(power.argmax()), np.median(power) / np.log(2)
    share = np.sum(power[max(0, peak - lobe) : peak + lobe + 1] - floor) / max(np.sum(power - floor), 1e-300)
    found = share > min_share and power[peak] > _MIN_PEAK_TO_FLOOR * floor and peak >= _MIN_PERIODS * points_per_bin
    return float(2 * np.pi * peak / size * found)
