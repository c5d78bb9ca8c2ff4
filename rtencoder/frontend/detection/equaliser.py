"""The channel's linear distortion: band limits, echoes and AC coupling.

Undoing it would colour the noise. So the detector is given its waveforms as they would come through the channel, as in
G. D. Forney, "Maximum-likelihood sequence estimation of digital sequences in the presence of intersymbol interference",
IEEE Trans. Inf. Theory 18, 363 (1972). The response h makes |signal − h ∗ decided waveform|² least, with a pull to 1.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtencoder.common.arrays import Floats
from rtencoder.frontend.detection.cylinders import AHEAD, BEHIND, Cylinders
from rtencoder.frontend.detection.tracking import KEPT, Tracker

# Tuned on the laser's and Lorenz's links.
_FORGETTING = 0.7  # the weight that earlier measurements keep, at each new one
_EXPECTED = 0.01  # the variance of a tap before any is measured


class Equaliser:
    """The least-squares response, from AHEAD cycles early to BEHIND late, of a signal to its decided waveform."""

    def __init__(self, cylinders: Cylinders) -> None:
        self._cylinders = cylinders
        self._lags = np.arange(-AHEAD * cylinders.rate, BEHIND * cylinders.rate + 1)
        self._own, self._cross = np.zeros((2, len(self._lags)))

    def measure(self, tracker: Tracker, most: int = KEPT) -> Floats:
        """Take in the latest cycles that a tracker has decided, and return the waveforms to expect from now on."""
        stop = int(tracker.state["decided"]) * tracker.trellis.stride
        slots = np.arange(max(0, stop - (most - 40) * self._cylinders.rate), stop) % len(tracker.memory.sent)
        sent = tracker.memory.sent[slots].astype(float)
        error = np.where(sent != 0, tracker.scores.signal[slots] - sent, 0.0)
        size = len(tracker.memory.sent)
        spectrum = np.fft.rfft(sent, size)
        self._own = _FORGETTING * self._own + np.fft.irfft(np.abs(spectrum) ** 2)[: len(self._lags)]
        self._cross = _FORGETTING * self._cross + np.fft.irfft(np.fft.rfft(error, size) * spectrum.conj())[self._lags]
        return self._shapes(max(float(error.var()), 1e-3)) if self._own[0] else tracker.shapes

    def _shapes(self, noise: float) -> Floats:
        lags = self._lags
        gram = self._own[np.abs(lags[:, None] - lags)]
        response = (lags == 0) + np.linalg.solve(gram + noise / _EXPECTED * np.eye(len(lags)), self._cross)
        # Delay and gain are the loops' to follow. Left in the response too, they could wander off against each other.
        slope = (lags == 1) * 1.0 - (lags == -1)
        response -= slope * (slope @ gram @ response) / (slope @ gram @ slope)
        response *= np.sqrt(self._own[0] / (response @ gram @ response))
        return np.asarray(sliding_window_view(self._cylinders.shapes, len(lags), axis=1) @ response)
