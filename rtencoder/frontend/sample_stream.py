"""One stream of samples: its front end, and its own account of where its samples stand."""

import numpy as np

from rtencoder.arrays import Array, Floats
from rtencoder.frontend.detection.acquisition import SOUGHT
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.values import Result
from rtencoder.partition.model import FrontEnd
from rtencoder.wire.protocol import Message
from rtencoder.wire.sequence import Sequence

Section = tuple[bytes, Message, Result | None]  # points, what to say about them, and their result if it is made

_LONGEST_HOLE = 4 * SOUGHT  # cycles of lost samples that are counted out; by then any lock has been given up


class SampleStream(Sequence):
    """Samples, which may be lost, repeated or restarted like points."""

    __slots__ = ()

    def feed(self, samples: Array, seq: int | None, run: int | None, end: bool) -> Section:
        """The points that these samples complete."""
        seq = (self.next if run == self.run else 0) if seq is None else seq
        lost, repeated, restart = self.place(seq, len(samples), run)
        points, notes, result = self._section(samples[repeated:], seq, lost, restart, end)
        breaks = {"lost_samples": lost, "repeated_samples": repeated, "restart": restart}
        return points, notes | {key: value for key, value in breaks.items() if value}, result

    def _section(self, samples: Array, seq: int, lost: int, restart: bool, end: bool) -> Section:
        raise NotImplementedError


class RecordingStream(SampleStream):
    """For a partition that was built from a recording."""

    __slots__ = ("_front", "_sampler")

    def __init__(self, front: FrontEnd) -> None:
        super().__init__()
        self._front, self._sampler = front, Sampler(front)

    def _section(self, samples: Array, seq: int, lost: int, restart: bool, end: bool) -> Section:
        if lost or restart:  # no filter may reach across the break
            self._sampler = Sampler(self._front, seq)
        points, index = self._sampler.feed(samples)
        return points.tobytes(), {"index": index.tobytes()}, None


class SignalStream(SampleStream):
    """For a partition that was built from equations."""

    __slots__ = ("_cylinders", "_detector", "_encoder", "_skipped")

    def __init__(self, cylinders: Cylinders, encoder: Encoder) -> None:
        super().__init__()
        self._cylinders, self._encoder = cylinders, encoder
        self._detector: Detector | None = None
        self._skipped = 0  # samples of the stream that the detector has not counted

    def _section(self, samples: Array, seq: int, lost: int, restart: bool, end: bool) -> Section:
        values: Floats = samples[:, 0]
        hole = min(lost, int(_LONGEST_HOLE * self._cylinders.cycle))
        if restart or self._detector is None:
            self._detector, self._skipped, lost, hole = Detector(self._cylinders, self._encoder), seq, 0, 0
        found = self._detector.feed(np.concatenate([np.full(hole, np.nan), values]) if hole else values, end)
        # The part of a long hole that is not counted out is taken from its middle, among the blanks.
        index = found.index + self._skipped
        index[index >= seq - lost + hole // 2] += lost - hole
        self._skipped += lost - hole
        return found.points.tobytes(), {"index": index.tobytes(), "line": self._detector.meter.report()}, found
