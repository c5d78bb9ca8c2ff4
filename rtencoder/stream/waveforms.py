"""Batches of samples: each stream's front end, and its own account of where its samples stand."""

import math

import numpy as np

from rtencoder.kernels.sampler import Sampler
from rtencoder.partition.model import FrontEnd
from rtencoder.stream.protocol import MAX_POINTS, Message, Refusal
from rtencoder.stream.sequence import Sequence

_TYPES = {"f8": "<f8", "f4": "<f4", "i2": "<i2"}


def read_samples(batch: Message, front: FrontEnd | None) -> np.typing.NDArray[np.generic]:
    """A batch's samples, as (n, channels), in the units of the partition's recording."""
    if front is None:
        raise Refusal("no_front_end", "this partition was not built from a recording, so it takes points, not samples")
    data, name, gain, offset = batch["samples"], batch.get("dtype", "f8"), batch.get("gain", 1), batch.get("offset", 0)
    if "points" in batch:
        raise Refusal("bad_samples", "a batch holds `points` or `samples`, not both")
    if not all(type(value) in (int, float) and math.isfinite(value) for value in (gain, offset)):
        raise Refusal("bad_field", "`gain` and `offset` must be finite numbers")
    if type(name) is not str or name not in _TYPES:
        raise Refusal("bad_dtype", '`dtype` must be "f8", "f4" or "i2"')
    if type(data) is list and all(type(value) in (int, float) for value in data):
        data, name = np.array(data, dtype="<f8").tobytes(), "f8"
    if type(data) is not bytes or len(data) % (int(name[1]) * front.channels):
        raise Refusal(
            "bad_samples", f"`samples` must be a bin of {name}, or an array of numbers, {front.channels} an instant"
        )
    samples = np.frombuffer(data, _TYPES[name]).reshape(-1, front.channels)
    if len(samples) > 2 * MAX_POINTS:
        raise Refusal("too_large", f"the batch has {len(samples)} samples and the limit is {2 * MAX_POINTS}; split it")
    with np.errstate(all="ignore"):
        return samples if (gain, offset) == (1, 0) else samples.astype(float) * gain + offset


class Waveform(Sequence):
    """One stream of samples."""

    __slots__ = ("_front", "_sampler")

    def __init__(self, front: FrontEnd) -> None:
        super().__init__()
        self._front, self._sampler = front, Sampler(front)

    def feed(self, samples: np.typing.NDArray[np.generic], seq: int | None, run: int | None) -> tuple[bytes, Message]:
        """The points that these samples complete, and what the result should say about them."""
        seq = (self.next if run == self.run else 0) if seq is None else seq
        lost, repeated, restart = self.place(seq, len(samples), run)
        if lost or restart:  # no filter may reach across the break
            self._sampler = Sampler(self._front, seq)
        points, index = self._sampler.feed(samples[repeated:])
        notes = {"lost_samples": lost, "repeated_samples": repeated, "restart": restart}
        return points.tobytes(), {"index": index.tobytes(), **{key: value for key, value in notes.items() if value}}
