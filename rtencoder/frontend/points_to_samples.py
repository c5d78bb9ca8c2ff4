"""What an oscilloscope would see of a flow."""

from collections.abc import Iterable, Iterator

import numpy as np

from rtencoder.arrays import Floats
from rtencoder.systems.flow import Flow


def waveform(flow: Flow, chunks: Iterable[Floats], samples_a_cycle: float) -> Iterator[Floats]:
    """The first coordinate, at a steady rate, along a run that is given as chunks of its section points.

    A driven flow's first sample is on its section. A symmetric one is shown as the half-turn leaves it.
    """
    clock, taken, interval = 0.0, 0, None
    for points in chunks:
        for first in range(0, len(points), 256):
            paths, durations = flow.trace(points[first : first + 256])
            interval = interval or float(durations.mean()) / samples_a_cycle
            ends = clock + np.cumsum(durations)
            times = (ends - durations)[:, None] + durations[:, None] * np.linspace(0, 1, paths.shape[1])
            wanted = np.arange(taken, int(np.ceil(ends[-1] / interval - 1e-9))) * interval
            yield np.interp(wanted, times.ravel(), paths[..., 0].ravel())
            clock, taken = float(ends[-1]), taken + len(wanted)
