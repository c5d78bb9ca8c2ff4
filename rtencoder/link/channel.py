"""A simulated channel for section points, between the oscillator and the server."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rtencoder.common.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class PointChannel:
    """Seeded impairments. For one seed, noise and bursts do not depend on the size of the batches.

    Attributes:
        noise: The standard deviation on each coordinate, in widths.
        drop: The chance that a batch is lost.
        bursts: The chance, at each point, that a burst of outliers starts.
        burst_length: The points in a burst.
    """

    noise: float = 0.0
    drop: float = 0.0
    bursts: float = 0.0
    burst_length: int = 8
    seed: int = 0

    def carry(self, batches: Iterable[Floats], width: Floats) -> Iterator[tuple[int, Floats, bool]]:
        """Yield, for each batch, the index of its first point, its points as they arrive, and whether it arrives."""
        noise, drops, starts, outliers = (np.random.default_rng([self.seed, part]) for part in range(1, 5))
        seq = 0
        last_start = -self.burst_length
        for points in batches:
            if self.noise:
                points = points + self.noise * width * noise.standard_normal(points.shape)
            if self.bursts and len(points):
                index = seq + np.arange(len(points))
                latest = np.maximum.accumulate(np.where(starts.random(len(points)) < self.bursts, index, last_start))
                hit = index - latest < self.burst_length
                last_start = latest[-1]
                points = points.copy()
                points[hit] += width * outliers.uniform(-1, 1, points[hit].shape)
            yield seq, points, not (self.drop and drops.random() < self.drop)
            seq += len(points)
