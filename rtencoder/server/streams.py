"""What the server remembers of each stream."""

import time

from rtencoder.frontend.sample_stream import SampleStream
from rtencoder.kernels.checks import new_memory
from rtencoder.wire.refusals import Refusal
from rtencoder.wire.sequence import Sequence

MAX_STREAMS = 4096
MAX_DETECTORS = 64  # streams of a signal, each of which holds a few megabytes
IDLE_SECONDS = 600


class Stream(Sequence):
    """A stream's place, and the memory that its checks need."""

    __slots__ = ("memory", "seen", "waveform")

    def __init__(self) -> None:
        super().__init__()
        self.memory = new_memory()
        self.waveform: SampleStream | None = None
        self.seen = 0  # time.perf_counter_ns() of its latest batch


class Streams(dict[str, Stream]):
    """The open streams by name. Looking one up opens it."""

    def __missing__(self, name: str) -> Stream:
        if len(self) >= MAX_STREAMS:
            self._close_idle()
        if len(self) >= MAX_STREAMS:
            raise Refusal(
                "too_many_streams",
                f"{MAX_STREAMS} streams are open, which is the limit; close some with `end`",
            )
        self[name] = Stream()
        return self[name]

    def admit_detector(self, name: str) -> None:
        """Refuse a stream that would need one detector too many."""
        if (name in self and self[name].waveform) or self._detectors() < MAX_DETECTORS:
            return
        self._close_idle()
        if self._detectors() >= MAX_DETECTORS:
            raise Refusal(
                "too_many_streams", f"{MAX_DETECTORS} waveforms are open, which is the limit; close some with `end`"
            )

    def _detectors(self) -> int:
        return sum(stream.waveform is not None for stream in self.values())

    def _close_idle(self) -> None:
        stale = time.perf_counter_ns() - IDLE_SECONDS * 10**9
        for idle in [key for key, stream in self.items() if stream.seen < stale]:
            del self[idle]
