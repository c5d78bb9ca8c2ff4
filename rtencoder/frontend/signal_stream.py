"""One stream of a flow's signal, whose samples may be lost or restart."""

import numpy as np

from rtencoder.arrays import Floats, Ints
from rtencoder.frontend.detection.acquisition import SOUGHT
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detected, Detector
from rtencoder.kernels.encoder import Encoder

_LONGEST_HOLE = 4 * SOUGHT  # cycles of lost samples that are counted out; by then any lock has been given up


class SignalStream:
    """A detector that starts at sample `first`."""

    def __init__(self, cylinders: Cylinders, encoder: Encoder, first: int) -> None:
        self.detector, self._cycle = Detector(cylinders, encoder), cylinders.cycle
        self._skipped = first  # samples of the stream that the detector has not counted

    def feed(self, samples: Floats, seq: int, lost: int, end: bool) -> tuple[Detected, Ints]:
        """The cycles that the samples from `seq` on complete, and the sample of each."""
        hole = min(lost, int(_LONGEST_HOLE * self._cycle))
        found = self.detector.feed(np.concatenate([np.full(hole, np.nan), samples]) if hole else samples, end)
        # The part of a long hole that is not counted out is taken from its middle, among the blanks.
        index = found.index + self._skipped
        index[index >= seq - lost + hole // 2] += lost - hole
        self._skipped += lost - hole
        return found, index
