"""The driver's own receiver. A frame has gone only once this has read it from the driver's samples."""

from dataclasses import replace

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.stream import Breaks
from rtencoder.link.code import Code
from rtencoder.link.frames import Header
from rtencoder.link.receiver import Demodulator
from rtencoder.link.repair import warm_up
from rtencoder.link.scanner import Found, IntactFrame

_PROCESS_NOISE = 0.002  # the least that a fit has. Exact equations have none, yet the input moves them. Chosen


class Readback(Demodulator):
    """It takes the means that the observer would make of the samples, and knows nothing of the inputs or the plans."""

    def __init__(self, oscillator: Oscillator, code: Code) -> None:
        super().__init__(oscillator.encoder.partition, code, eager=True)
        warm_up()
        fit, stride = oscillator.fit, oscillator.fit.stride
        means = replace(fit, lapse=fit.lapse * stride, stride=1, cycle=fit.cycle / stride, longest=fit.longest / stride)
        means = replace(means, process_noise=max(fit.process_noise, _PROCESS_NOISE))
        self.observer = Observer(Oscillator(oscillator.encoder, oscillator.flow, means))
        self._frames: list[IntactFrame] = []

    def hear(self, means: Floats, lost: int) -> None:
        """The next means, after so many that were not kept."""
        self.feed(self.observer.feed(means, breaks=Breaks(lost)), detected=True)

    def claim(self, header: Header, mended: bool) -> bool:
        """Whether this frame has been read since the last claim; if `mended`, even with the parity's help."""
        for place, frame in enumerate(self._frames):
            if frame.header == header and (mended or not frame.corrected):
                del self._frames[: place + 1]
                return True
        return False

    def forget(self) -> None:
        """What has not been claimed."""
        self._frames.clear()

    def _take(self, found: Found) -> None:
        if isinstance(found, IntactFrame):
            self._frames.append(found)
