"""The one way in for samples: every front end is a `SampleStream`, and gives a `Located`."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.kernels.values import Located


class Breaks(NamedTuple):
    """What is known to be wrong with a chunk of samples. Rows count from the chunk's first."""

    lost: int = 0  # samples that are missing before it
    joins: Ints = np.zeros(0, np.int64)  # rows at which another run begins
    spoiled: Ints = np.zeros(0, np.int64)  # rows that were clipped, or made up to bridge a gap


UNBROKEN = Breaks()


class SampleStream(Protocol):
    """Finds the cycles in one stream of samples. The result does not depend on how the stream is cut."""

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """The cycles that `samples` (n, channels) settle; with `last`, all that are left."""

    def report(self) -> dict[str, Any]:
        """What a server's result says of the stream so far, beside its cycles."""

    def conclusion(self) -> list[str]:
        """What to tell the user once the stream has ended. It is an error if no cycle was found."""


@dataclass(frozen=True)
class SampleReader:
    """What the streams of one kind of samples share. `library/readers.py` chooses it.

    Attributes:
        kind: Whether the rows are like a "recording"'s, one "signal" of the equations, or a flow's "states".
        columns: Their names.
        open: A stream, from its first sample's number, and a factor by which it may have been resampled.
        info: What a server says of it.
        notes: What its user should know.
    """

    kind: Literal["recording", "signal", "states"]
    columns: tuple[str, ...]
    open: Callable[[int, float], SampleStream]
    info: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def cycles_in(
    stream: SampleStream, chunks: Iterable[tuple[Floats, Breaks]], channels: int, say: Callable[[str], None]
) -> Iterator[Located]:
    """Those of a whole stream, a chunk at a time."""
    for samples, breaks in chunks:
        yield stream.feed(samples, breaks=breaks)
    yield stream.feed(np.zeros((0, channels)), last=True)
    for remark in stream.conclusion():
        say(remark)
