"""The driver's own receiver. A frame counts as sent only once this has decoded it from the driver's samples."""

from dataclasses import replace

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.stream import Breaks
from rtencoder.link.code import Code
from rtencoder.link.frames import Header
from rtencoder.link.receiver import Demodulator
from rtencoder.link.repair import warm_up
from rtencoder.link.scanner import IntactFrame, ScanResult

# This is the least that a fit has. Exact equations have none, yet the input disturbs them.
_MIN_PROCESS_NOISE = 0.002


class Readback(Demodulator):
    """A receiver that is given the samples' means over each stride, and knows nothing of the inputs or the plans."""

    def __init__(self, oscillator: Oscillator, code: Code) -> None:
        super().__init__(oscillator.encoder.partition, code, eager=True)
        warm_up()
        fit, stride = oscillator.fit, oscillator.fit.stride
        fit_of_means = replace(
            fit, lapse=fit.lapse * stride, stride=1, cycle=fit.cycle / stride, longest=fit.longest / stride
        )
        fit_of_means = replace(fit_of_means, process_noise=max(fit.process_noise, _MIN_PROCESS_NOISE))
        self.observer = Observer(Oscillator(oscillator.encoder, oscillator.flow, fit_of_means))
        self._frames: list[IntactFrame] = []

    def feed_means(self, means: Floats, lost: int) -> None:
        """Take in the next means, (n, channels), which follow a gap of `lost` means."""
        self.feed(self.observer.feed(means, breaks=Breaks(lost)), detected=True)

    def confirm(self, header: Header, allow_corrected: bool) -> bool:
        """Return whether the frame with this header has been decoded, and if so discard it and those before it.

        A frame that needed its Reed–Solomon parity counts only with `allow_corrected`.
        """
        for index, frame in enumerate(self._frames):
            if frame.header == header and (allow_corrected or not frame.corrected):
                del self._frames[: index + 1]
                return True
        return False

    def discard_frames(self) -> None:
        """Discard the decoded frames that have not been confirmed."""
        self._frames.clear()

    def _take(self, found: ScanResult) -> None:
        if isinstance(found, IntactFrame):
            self._frames.append(found)
