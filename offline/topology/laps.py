"""The laps of a return map, measured or simulated: the stretches on which it only rises, or only falls.

The pairs (x, next x) are sorted by x. Isotonic regression gives each stretch's χ² as one lap, and dynamic programming
finds the cut with the least Σ χ² + price × laps. Recordings and flows share it. Distances are in widths.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter, percentile_filter

from rtencoder.common.arrays import Floats, Ints
from rtencoder.jit import compiled

# The price of a lap, in χ²: as for one point that misses by 5 standard deviations. At a lower price, noise would make
# laps; at a higher one, a small branch would be merged with its neighbour.
PROVED = 25.0
# An outlier lies further from its neighbours than both of these. With lower limits, the points of a cusp or a second
# leaf would be dropped; with higher ones, a missed cycle would make a lap.
_OUTLIER_SIGMAS = 8.0
_MIN_OUTLIER_DISTANCE = 0.15
# This share of the scatter is taken not to average out, since leaves are part of it. With less, a long run would turn
# the leaves into laps; with more, a long run would show no finer branch than a short one.
_SYSTEMATIC_SHARE = 0.3
_GROUPS = 250  # neighbouring pairs are pooled in up to this many groups, whose medians are fitted
_MIN_SCATTER = 0.001  # so that an exact map's χ² stays finite

# For a normal distribution:
MAD = 1.4826  # the standard deviation over the median absolute deviation
_UPPER_QUARTILE = 1.15  # the upper quartile of the absolute deviation, in standard deviations


@dataclass(frozen=True)
class Lap:
    """A lap of the return map, which holds the sorted pairs from index `first` up to `stop`."""

    first: int
    stop: int
    rising: bool


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs (x, next x), sorted by x. Outliers are left out, and `outliers` is their share."""

    x: Floats
    image: Floats
    outliers: float

    @classmethod
    def of(cls, run: Floats, has_successor: Ints | None = None) -> "Pairs":
        """The pairs in a series of x.

        If it joins several runs, `has_successor` lists the rows i whose next cycle is row i + 1.
        """
        has_successor = np.arange(len(run) - 1) if has_successor is None else has_successor
        order = has_successor[np.argsort(run[has_successor], kind="stable")]
        x, image = run[order], run[order + 1]
        scatter = MAD * np.median(_roughness(x, image))
        misses = np.abs(image - median_filter(image, 5, mode="nearest"))
        others = sliding_window_view(np.pad(image, 2, mode="edge"), 5)[:, [0, 1, 3, 4]]
        far = misses > max(_OUTLIER_SIGMAS * scatter, _MIN_OUTLIER_DISTANCE)
        # A single stray pair must not make a lap.
        lone = misses > np.maximum(_OUTLIER_SIGMAS * scatter / 2, 1.5 * np.ptp(others, axis=1))
        return cls(x[~far & ~lone], image[~far & ~lone], float(far.mean()))

    @cached_property
    def roughness(self) -> Floats:
        """The distance of each image from the line through its two neighbours, scaled to estimate its own error."""
        return _roughness(self.x, self.image)

    @cached_property
    def scatter(self) -> Floats:
        """The standard deviation of the images round each pair."""
        # Not the median, since where there are several leaves, most neighbours are still on the same one.
        local = percentile_filter(self.roughness, 75, int(np.clip(len(self.x) // 12, 15, 201)) | 1, mode="mirror")
        quartile = np.maximum(local, np.quantile(self.roughness, 0.75) / 2)
        return np.asarray(np.maximum(quartile / _UPPER_QUARTILE, _MIN_SCATTER))

    @cached_property
    def _groups(self) -> tuple[list[int], Floats, Floats]:
        """The bounds, median images and weights of groups of neighbouring pairs."""
        bounds = np.linspace(0, len(self.x), min(len(self.x), _GROUPS) + 1).astype(int)
        values = np.array([np.sort(self.image[a:b])[(b - a) // 2] for a, b in pairwise(bounds)])
        variances = np.maximum(self.scatter[bounds[:-1]], np.median(self.scatter)) ** 2
        shares = np.minimum(1, np.pi / 2 / np.diff(bounds)) + _SYSTEMATIC_SHARE**2
        return bounds.tolist(), values, 1 / (variances * shares)

    @cached_property
    def _misfits(self) -> Floats:
        """The χ² of each stretch of groups as one lap, indexed by [rising, first, stop]."""
        _, values, weights = self._groups
        return np.stack([monotone_misfits(-values, weights), monotone_misfits(values, weights)])

    def laps(self, price: float) -> list[Lap]:
        """The division into laps that minimises χ² + `price` × the number of laps."""
        bounds, misfits = self._groups[0], self._misfits.min(axis=0)
        totals, starts = np.zeros(len(bounds)), np.zeros(len(bounds), dtype=int)
        for stop in range(1, len(bounds)):
            options = totals[:stop] + misfits[:stop, stop] + price
            starts[stop], totals[stop] = options.argmin(), options.min()
        laps, stop = [], len(bounds) - 1
        while stop:
            laps.append(Lap(bounds[starts[stop]], bounds[stop], bool(self._misfits[:, starts[stop], stop].argmin())))
            stop = starts[stop]
        return laps[::-1]


def _roughness(x: Floats, image: Floats) -> Floats:
    share = (x[1:-1] - x[:-2] + 1e-12) / (x[2:] - x[:-2] + 2e-12)
    misses = image[1:-1] - (1 - share) * image[:-2] - share * image[2:]
    return np.pad(np.abs(misses) / np.sqrt(1 + share**2 + (1 - share) ** 2), 1, mode="edge")


@compiled
def monotone_misfits(values: Floats, weights: Floats) -> Floats:
    """Return the χ² of the best rising fit to `values[first:stop]`, for every stretch, indexed by [first, stop].

    The fit is isotonic regression, by pooling adjacent violators.
    """
    count = len(values)
    misfits, means, masses = np.zeros((count + 1, count + 1)), np.empty(count), np.empty(count)
    for first in range(count):
        pools, total = 0, 0.0
        for k in range(first, count):
            mean, mass = values[k], weights[k]
            while pools and means[pools - 1] > mean:
                pools -= 1
                joint = mass + masses[pools]
                total += mass * masses[pools] / joint * (mean - means[pools]) ** 2
                mean, mass = (mass * mean + masses[pools] * means[pools]) / joint, joint
            means[pools], masses[pools] = mean, mass
            pools += 1
            misfits[first, k + 1] = total
    return misfits
