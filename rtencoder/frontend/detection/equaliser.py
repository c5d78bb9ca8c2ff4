"""Estimating the channel's linear distortion: band limits, echoes and AC coupling.

Inverting the distortion would colour the noise. So the detector is given its waveforms as they would come through the
channel, as in G. D. Forney, "Maximum-likelihood sequence estimation of digital sequences in the presence of intersymbol
interference", IEEE Trans. Inf. Theory 18, 363 (1972). The impulse response h minimises |signal − h ∗ decided
waveform|², with a ridge penalty that pulls it towards a unit impulse.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtencoder.common.arrays import Floats
from rtencoder.frontend.detection.cylinders import AHEAD, BEHIND, Cylinders
from rtencoder.frontend.detection.tracking import HISTORY_CYCLES, Tracker

_FORGETTING = 0.7  # the weight that earlier measurements keep at each new one
# The variance of a tap before any measurement. With less, a strong echo would be learnt slowly; with more, the taps
# would fit the noise.
_PRIOR_VARIANCE = 0.01


class Equaliser:
    """A least-squares estimate of the channel's impulse response, from AHEAD cycles early to BEHIND cycles late."""

    def __init__(self, cylinders: Cylinders) -> None:
        self._cylinders = cylinders
        self._lags = np.arange(-AHEAD * cylinders.rate, BEHIND * cylinders.rate + 1)
        self._autocorrelation, self._cross_correlation = np.zeros((2, len(self._lags)))

    def measure(self, tracker: Tracker, most: int = HISTORY_CYCLES) -> Floats:
        """Update the estimate with a tracker's latest decided cycles, and return the waveforms to expect next."""
        stop = int(tracker.state["decided"]) * tracker.trellis.stride
        slots = np.arange(max(0, stop - (most - 40) * self._cylinders.rate), stop) % len(tracker.memory.sent)
        sent = tracker.memory.sent[slots].astype(float)
        error = np.where(sent != 0, tracker.scores.signal[slots] - sent, 0.0)
        size = len(tracker.memory.sent)
        spectrum = np.fft.rfft(sent, size)
        autocorrelation = np.fft.irfft(np.abs(spectrum) ** 2)[: len(self._lags)]
        cross_correlation = np.fft.irfft(np.fft.rfft(error, size) * spectrum.conj())[self._lags]
        self._autocorrelation = _FORGETTING * self._autocorrelation + autocorrelation
        self._cross_correlation = _FORGETTING * self._cross_correlation + cross_correlation
        return self._received_shapes(max(float(error.var()), 1e-3)) if self._autocorrelation[0] else tracker.shapes

    def _received_shapes(self, noise: float) -> Floats:
        """Solve the normal equations for the response, and return the cylinders' waveforms convolved with it."""
        lags = self._lags
        gram = self._autocorrelation[np.abs(lags[:, None] - lags)]
        regularised = gram + noise / _PRIOR_VARIANCE * np.eye(len(lags))
        response = (lags == 0) + np.linalg.solve(regularised, self._cross_correlation)
        # The tracking loops follow the delay and the gain. If the response had them too, the two could drift apart.
        slope = (lags == 1) * 1.0 - (lags == -1)
        response -= slope * (slope @ gram @ response) / (slope @ gram @ slope)
        response *= np.sqrt(self._autocorrelation[0] / (response @ gram @ response))
        return np.asarray(sliding_window_view(self._cylinders.shapes, len(lags), axis=1) @ response)
