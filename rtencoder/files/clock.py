"""Whether a column of times shows even sampling."""

import numpy as np

from rtencoder.arrays import Floats


class Clock:
    """Counts the places where time skips a sample or runs back. `head`, the first times, gives the usual step."""

    def __init__(self, head: Floats) -> None:
        steps = np.sort(np.diff(head[np.isfinite(head)]))
        self._step = steps[: 1 + len(steps) * 98 // 100].mean() if len(steps) else np.inf  # without any gaps
        self._last: Floats = np.zeros(0)
        self._count = self.jumps = self.first_jump = 0

    def add(self, times: Floats) -> None:
        """Take in the next times."""
        steps = np.diff(np.concatenate([self._last, times]))
        # Times printed with too few digits stand still, and then leap.
        longest = np.inf if (steps == 0).any() else 1.9 * self._step
        found = np.flatnonzero((steps < 0) | (steps > longest))
        if len(found) and not self.jumps:
            self.first_jump = self._count + int(found[0])
        self.jumps, self._count = self.jumps + len(found), self._count + len(steps)
        self._last = times[-1:] if len(times) else self._last
