"""One stream of a flow's signal, whose samples may be lost or restart."""

from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.detection.acquisition import SOUGHT
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detected, Detector
from rtencoder.frontend.observation.observer import Observed, Observer, Oscillator
from rtencoder.kernels.encoder import Encoder

_LONGEST_HOLE = 4 * SOUGHT  # cycles of lost samples that are counted out. Derived: no lock outlasts them


class DetectedStream:
    """A detector that starts at sample `first`."""

    def __init__(self, cylinders: Cylinders, encoder: Encoder, first: int) -> None:
        self._detector, self._cycle = Detector(cylinders, encoder), cylinders.cycle
        self._skipped = first  # samples of the stream that the detector has not counted

    def feed(self, samples: Floats, seq: int, lost: int, end: bool) -> tuple[Detected, dict[str, Any]]:
        """The cycles that the samples from `seq` on complete, and what a result says of them."""
        hole = min(lost, int(_LONGEST_HOLE * self._cycle))
        found = self._detector.feed(np.concatenate([np.full(hole, np.nan), samples]) if hole else samples, end)
        # The part of a long hole that is not counted out is taken from its middle, among the blanks.
        index = found.index + self._skipped
        index[index >= seq - lost + hole // 2] += lost - hole
        self._skipped += lost - hole
        return found, {"index": index.tobytes(), "line": self._detector.meter.report()}


class ObservedStream:
    """An observer that starts at sample `first`."""

    def __init__(self, oscillator: Oscillator, first: int) -> None:
        self._observer, self._channels = Observer(oscillator, first), len(oscillator.fit.channels)

    def feed(self, samples: Floats, seq: int, lost: int, end: bool) -> tuple[Observed, dict[str, Any]]:
        """The same, for samples whose channels are interleaved."""
        found = self._observer.feed(samples.reshape(-1, self._channels), end, lost=lost)
        return found, {"index": found.index.tobytes()}


SignalStream = DetectedStream | ObservedStream
