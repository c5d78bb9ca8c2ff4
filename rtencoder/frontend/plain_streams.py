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

# Tuned on sampled runs of Lorenz's flow.
_MARGIN = 2  # times a crossing's estimated error, within which its symbol must not change
_COARSE = 0.01  # widths of error that earn a warning


class _Counting:
    """A stream that starts at sample `first`, and counts its samples and its finite points."""

    def __init__(self, encoder: Encoder, first: int) -> None:
        self._encoder, self._position, self._found = encoder, first, 0

    def report(self) -> dict[str, Any]:
        """Nothing."""
        return {}

    def conclusion(self) -> list[str]:
        """Nothing, unless there was no cycle."""
        if not self._found:
            raise RtencoderError("no cycles were found; is the signal constant, or in other units than the recording?")
        return []

    def _encoded(self, points: Floats, index: Ints) -> Located:
        result = self._encoder.encode(points)
        self._found += int(np.isfinite(points[:, 0]).sum())
        return Located(result.symbols, result.flags, result.ahead, points, index, np.zeros(len(index), dtype=bool))


class FilteredStream(_Counting):
    """Samples like those of a recording that had no equations. A point whose filters span a break is flagged."""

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


class IterateStream(_Counting):
    """The values of a map of one variable. Each makes a point with the one before it."""

    def __init__(self, encoder: Encoder, first: int = 0) -> None:
        super().__init__(encoder, first)
        self._previous: Floats = np.zeros(0)

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """See `SampleStream`."""
        values = np.append(self._previous[: not breaks.lost], samples)
        self._previous, self._position = values[-1:], self._position + breaks.lost + len(samples)
        points = np.column_stack([values[1:], values[:-1]])
        return self._encoded(points, np.arange(self._position - len(points), self._position))


class CrossingStream(_Counting):
    """An autonomous flow's states at even times."""

    def __init__(self, encoder: Encoder, plane: Plane, first: int = 0) -> None:
        super().__init__(encoder, first)
        self._plane, self._finder, self._crossings, self._coarse = plane, CrossingFinder(plane), 0, 0

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """Flag each symbol, and mark each prediction, that is not the same all round the point's box of error."""
        hole = np.full((breaks.lost, samples.shape[1]), np.nan)
        points, errors, index = self._finder.crossings(np.vstack([hole, samples]), last)
        found, width = self._encoded(points, self._position + index), self._encoder.partition.frame.width
        self._crossings += len(points)
        self._coarse += int((errors > _COARSE * width).any(axis=1).sum())
        for corner in product((-1, 1), repeat=2):
            other = self._encoder.encode(points + corner * (_MARGIN * np.minimum(errors, width)))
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
