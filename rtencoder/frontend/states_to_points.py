"""Finding where an evenly sampled trajectory of an autonomous flow crosses the section."""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.partition.plane import Plane

_STENCIL = 8  # samples through which a polynomial is laid; a polynomial through two fewer gives the error estimate
_BISECTIONS = 40  # of the interval in which the polynomial crosses the plane


class SectionCrossings(NamedTuple):
    """The crossings of a trajectory. A stretch of states that are not finite gives one whose point is not finite."""

    points: Floats  # (n, 2)
    errors: Floats  # (n, 2): about how far off each coordinate may be
    samples: Ints  # the number of the sample nearest each crossing


class CrossingFinder:
    """Finds the crossings of a trajectory that arrives in chunks. The result does not depend on how it is cut."""

    def __init__(self, plane: Plane) -> None:
        self._plane = plane
        self._kept = np.zeros((0, 3))  # the latest states, as a point's two coordinates and the height above the plane
        self._origin = 0  # the index of the first of them in the trajectory
        self._done = 0  # the samples before this have been looked at

    def crossings(self, states: Floats, last: bool = False) -> SectionCrossings:
        """Return the crossings that `states` (n, variables) complete. The `last` chunk brings out all that remain."""
        with np.errstate(invalid="ignore", over="ignore"):
            charted = (states[:, None] * self._plane.chart[[0, 1, -1]]).sum(axis=2) - [0, 0, self._plane.height]
        rows = np.concatenate([self._kept, charted])
        first = self._done - self._origin
        stop = len(rows) if last else max(first, len(rows) - _STENCIL)
        finite = np.isfinite(rows).all(axis=1)
        rises = np.append((rows[:-1, 2] < 0) & (rows[1:, 2] >= 0) & finite[:-1] & finite[1:], False)
        breaks = ~finite & np.append(True, finite[:-1])
        before = first + np.flatnonzero((rises | breaks)[first:stop])
        with np.errstate(invalid="ignore", over="ignore"):
            fine, fraction = _interpolated(rows, before, _STENCIL)
            errors = np.abs(fine - _interpolated(rows, before, _STENCIL - 2)[0])
        if len(rows) < _STENCIL:  # both polynomials are the same one
            errors[:] = np.inf
        found = SectionCrossings(fine, errors, (self._origin + before + (fraction > 0.5)).astype(np.int64))
        dropped = max(0, stop - _STENCIL)
        self._kept = rows[dropped:]
        self._done = self._origin + stop
        self._origin += dropped
        return found


def _interpolated(rows: Floats, before: Ints, size: int) -> tuple[Floats, Floats]:
    """Return the points at which the height is 0 between each row in `before` and the next row.

    A polynomial is laid through `size` rows. The second result is the fraction of the interval at which each point
    lies.
    """
    size = min(size, len(rows))
    first = np.clip(before - (size // 2 - 1), 0, len(rows) - size)
    stencils, nodes = rows[first[:, None] + np.arange(size)], np.arange(size)
    for order in range(1, size):  # Newton's divided differences
        stencils[:, order:] = (stencils[:, order:] - stencils[:, order - 1 : -1]) / order

    def polynomial(fraction: Floats) -> Floats:
        value = np.zeros((len(before), 3))
        for node in nodes[::-1]:
            value = value * (before - first + fraction - node)[:, None] + stencils[:, node]
        return value

    fraction = np.zeros(len(before))
    for bisection in range(1, _BISECTIONS):
        further = fraction + 0.5**bisection
        fraction = np.where(polynomial(further)[:, 2] < 0, further, fraction)
    return polynomial(fraction)[:, :2], fraction
