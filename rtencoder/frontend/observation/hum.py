"""Finding a hum, as a line in the periodogram of the filter's innovations. Its frequency need not be known."""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import Estimate, Model
from rtencoder.frontend.observation.recorder import RecorderState, hum_places

# Tuned on the oscillators of docs/fitting.md.
# The line's share of all power above the white floor. With less, it is the equations' own error. A hum near the
# oscillator's own frequency shows mostly as sidebands, so a lesser line is tried where the samples misfit badly.
_DOMINANT, _WORTH_A_TRY, _BADLY = 0.5, 0.05, 2.5
_CLEAR = 30.0  # times that floor. Noise alone reaches 15 in a long record
_SLOWEST = 1.5  # turns in the innovations at hand. A slower hum is followed as an offset
_AMPLITUDE = 0.05  # of the signal's standard deviation: a new hum's uncertainty
_GONE = 3.0  # standard deviations within which a hum is no hum
_SETTLING = 2  # cycles at the start of a spell, which do not count

_PADDING, _LOBE = 2, 2  # numerical: the least places in a bin, and the bins by which a Hann window spreads a line


def attend_to_hum(model: Model, estimate: Estimate, recorder: RecorderState, cycle: float) -> None:
    """Give the filter a hum that it lacks, or take away one that has gone."""
    state, places, (mean, covariance, *_) = recorder.state[0], hum_places(model, estimate), estimate
    count = min(state["learned"] - round(_SETTLING * cycle), len(recorder.recent))
    if count <= 0:  # A new spell began at the very sample that ended the last.
        return
    errors = recorder.recent.take(state["learned"] - np.arange(count), axis=0, mode="wrap")
    phasors = places[1:]
    present = np.sum(mean[phasors] ** 2) > _GONE**2 * covariance[phasors, phasors].sum()
    desperate = state["lasting"] > _BADLY and (not present or count > len(recorder.recent) / 3)
    angle = _line_in(errors / recorder.deviations, _WORTH_A_TRY if desperate else _DOMINANT)
    if present and not angle:
        return
    if angle or state["humming"]:
        mean[places] = covariance[places] = covariance[:, places] = 0
        state["humming"], state["learned"] = bool(angle), 0
    if angle:
        mean[places[0]] = angle
        covariance[places, places] = (1 / count) ** 2, *[_AMPLITUDE**2] * len(phasors)


def _line_in(errors: Floats, least: float) -> float:
    """Its angle for a sample, or 0."""
    size = 1 << (_PADDING * len(errors)).bit_length()
    places = size / len(errors)  # in each bin
    lobe = round(_LOBE * places)
    power = np.sum(np.abs(np.fft.rfft(errors * np.hanning(len(errors))[:, None], size, axis=0)) ** 2, axis=1)
    peak, floor = int(power.argmax()), np.median(power) / np.log(2)
    share = np.sum(power[max(0, peak - lobe) : peak + lobe + 1] - floor) / max(np.sum(power - floor), 1e-300)
    found = share > least and power[peak] > _CLEAR * floor and peak >= _SLOWEST * places
    return float(2 * np.pi * peak / size * found)
