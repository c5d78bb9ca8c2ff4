"""One stream of samples: its front end, and its own account of where its samples stand."""

from rtencoder.arrays import Array
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.partition.model import FrontEnd
from rtencoder.wire.protocol import Message
from rtencoder.wire.sequence import Sequence


class SampleStream(Sequence):
    """One stream of samples."""

    __slots__ = ("_front", "_sampler")

    def __init__(self, front: FrontEnd) -> None:
        super().__init__()
        self._front, self._sampler = front, Sampler(front)

    def feed(self, samples: Array, seq: int | None, run: int | None) -> tuple[bytes, Message]:
        """The points that these samples complete, and what the result should say about them."""
        seq = (self.next if run == self.run else 0) if seq is None else seq
        lost, repeated, restart = self.place(seq, len(samples), run)
        if lost or restart:  # no filter may reach across the break
            self._sampler = Sampler(self._front, seq)
        points, index = self._sampler.feed(samples[repeated:])
        notes = {"lost_samples": lost, "repeated_samples": repeated, "restart": restart}
        return points.tobytes(), {"index": index.tobytes(), **{key: value for key, value in notes.items() if value}}
