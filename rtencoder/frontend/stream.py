"""The common interface of the front ends: each is a `SampleStream`, which takes samples and returns a `Located`."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.kernels.values import Located


class Breaks(NamedTuple):
    """The known faults in a chunk of samples. Rows are counted from the chunk's first row."""

    lost: int = 0  # the number of samples that are missing before the chunk
    joins: Ints = np.zeros(0, np.int64)  # rows at which another run begins
    spoiled: Ints = np.zeros(0, np.int64)  # rows that were clipped, or made up to bridge a gap


UNBROKEN = Breaks()


class SampleStream(Protocol):
    """Finds the cycles in one stream of samples. The result does not depend on how the stream is cut."""

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """Return the cycles that `samples` (n, channels) complete. With `last`, return all the remaining cycles too."""

    def report(self) -> dict[str, Any]:
        """Return the fields that a server's result has about the stream so far, apart from its cycles."""

    def conclusion(self) -> list[str]:
        """Return remarks for the user, once the stream has ended. It is an error if no cycle was found."""


@dataclass(frozen=True)
class SampleReader:
    """A factory for the streams of one kind of samples. `library/readers.py` chooses it.

    Attributes:
        kind: Whether the rows are like those of a "recording", one "signal" of the equations, or a flow's "states".
        columns: The names of the columns.
        open: Opens a stream, given its first sample's number and a factor by which it may have been resampled.
        info: The fields with which a server describes the reader.
        notes: Remarks for the user.
    """

    kind: Literal["recording", "signal", "states"]
    columns: tuple[str, ...]
    open: Callable[[int, float], SampleStream]
    info: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def cycles_in(
    stream: SampleStream, chunks: Iterable[tuple[Floats, Breaks]], channels: int, say: Callable[[str], None]
) -> Iterator[Located]:
    """Yield the cycles of a whole stream, a chunk at a time, and then pass its concluding remarks to `say`."""
    for samples, breaks in chunks:
        yield stream.feed(samples, breaks=breaks)
    yield stream.feed(np.zeros((0, channels)), last=True)
    for remark in stream.conclusion():
        say(remark)
