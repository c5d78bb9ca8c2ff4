"""The front ends that need no equations: for a recording's filters, a map's iterates, and a flow's whole states."""

from itertools import product
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.frontend.states_to_points import CrossingFinder
from rtencoder.frontend.stream import UNBROKEN, Breaks
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import UNCERTAIN, UNSURE
from rtencoder.kernels.values import Located
from rtencoder.partition.model import FrontEnd
from rtencoder.partition.plane import Plane

# A symbol is flagged unless it is the same within this multiple of its crossing's estimated error. With less, an error
# that was underestimated could change a symbol with no flag; with more, right symbols would be flagged.
_ERROR_MARGIN = 2
_WARNING_ERROR = 0.01  # the user is warned of errors above this share of the attractor's width


class _CountingStream:
    """The base of a stream that starts at sample `first`, and counts its samples and its finite points."""

    def __init__(self, encoder: Encoder, first: int) -> None:
        self._encoder, self._position, self._found = encoder, first, 0

    def report(self) -> dict[str, Any]:
        """Return no fields: these streams add nothing to a server's result."""
        return {}

    def conclusion(self) -> list[str]:
        """Return no remarks. It is an error if no cycle was found."""
        if not self._found:
            raise RtencoderError("no cycles were found; is the signal constant, or in other units than the recording?")
        return []

    def _encoded(self, points: Floats, index: Ints) -> Located:
        result = self._encoder.encode(points)
        self._found += int(np.isfinite(points[:, 0]).sum())
        return Located(result.symbols, result.flags, result.ahead, points, index, np.zeros(len(index), dtype=bool))


class FilteredStream(_CountingStream):
    """A stream of samples like those of a recording without equations.

    A point is flagged if its filters span a break.
    """

    def __init__(self, encoder: Encoder, front: FrontEnd, first: int = 0) -> None:
        super().__init__(encoder, first)
        self._front, self._sampler = front, Sampler(front, first)
        self._breaks: Ints = np.zeros(0, np.int64)

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """See `SampleStream`."""
        front, length = self._front, self._front.taps.shape[1]
        if breaks.lost:
            self._position += breaks.lost
            self._sampler = Sampler(front, self._position)
        recent = self._breaks[self._breaks >= self._position - 2 * (length + front.stride)]
        self._breaks = np.union1d(recent, self._position + np.union1d(breaks.joins, breaks.spoiled))
        self._position += len(samples)
        found = self._encoded(*self._sampler.points(samples))
        first, stop = found.index - length + front.delay, found.index + front.delay + 1
        broken = np.searchsorted(self._breaks, first) < np.searchsorted(self._breaks, stop, "right")
        found.flags[broken] |= UNCERTAIN
        found.ahead[broken] |= UNSURE
        return found


class IterateStream(_CountingStream):
    """A stream of the iterates of a map of one variable. Each iterate makes a point with the one before it."""

    def __init__(self, encoder: Encoder, first: int = 0) -> None:
        super().__init__(encoder, first)
        self._previous: Floats = np.zeros(0)

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """See `SampleStream`."""
        values = np.append(self._previous[: not breaks.lost], samples)
        self._previous, self._position = values[-1:], self._position + breaks.lost + len(samples)
        points = np.column_stack([values[1:], values[:-1]])
        return self._encoded(points, np.arange(self._position - len(points), self._position))


class CrossingStream(_CountingStream):
    """A stream of an autonomous flow's states, at evenly spaced times."""

    def __init__(self, encoder: Encoder, plane: Plane, first: int = 0) -> None:
        super().__init__(encoder, first)
        self._plane = plane
        self._finder = CrossingFinder(plane)
        self._crossings = 0
        self._coarse = 0  # crossings whose error is large enough for a warning

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """See `SampleStream`.

        A symbol or prediction is flagged unless it is the same all round its point's error box.
        """
        hole = np.full((breaks.lost, samples.shape[1]), np.nan)
        points, errors, index = self._finder.crossings(np.vstack([hole, samples]), last)
        found, width = self._encoded(points, self._position + index), self._encoder.partition.frame.width
        self._crossings += len(points)
        self._coarse += int((errors > _WARNING_ERROR * width).any(axis=1).sum())
        for corner in product((-1, 1), repeat=2):
            other = self._encoder.encode(points + corner * (_ERROR_MARGIN * np.minimum(errors, width)))
            uncertain = (other.symbols != found.symbols) | (other.flags != 0)
            found.flags[uncertain & (found.flags == 0)] = UNCERTAIN
            found.ahead[other.ahead != found.ahead] |= UNSURE
        return found

    def conclusion(self) -> list[str]:
        """See `SampleStream`."""
        if not self._crossings:
            order = "x, y, z" if len(self._plane.normal) == 3 else "the variables"
            raise RtencoderError(f"the trajectory never crosses the section ({self._plane}); is it {order} in order?")
        roughly = f"{self._coarse} of {self._crossings} crossings are placed only roughly"
        return [f"warning: {roughly}; sample more finely, and evenly"] * bool(self._coarse)
