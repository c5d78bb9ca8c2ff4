"""Places where a stream's points are likely to fall. They decide where a table is refined, but never an answer.

A partition file holds no sample of its attractor. But its periodic points lie densely on the attractor, and the lines
between neighbouring points lie close to it. Neighbours are found along the Z-order curve.
"""

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.kernels.layout import PAD, SCALE, SIDE
from rtencoder.partition.model import Partition

_CURVES = 4  # Z-order curves. Each has a different origin, and so joins neighbours that the others separate
_LONGEST_LINE = 0.05  # widths. A longer line is a jump of the curve
# A line's weight is this power of its length, since periodic points crowd at the border and a run's points do not.
_LENGTH_EXPONENT = 0.5
_NOISE_RANGE = (5e-4, 0.03)  # widths
_NOISY_STRIDE = 3  # one place in this many gets noise


def likely_places(partition: Partition, count: int) -> Ints:
    """Likely places (2, count) in the table's integer coordinates, the same at each call."""
    rng, points = np.random.default_rng(0), partition.frame.to_unit(partition.orbits.points).clip(-0.25, 1.25).T
    orders = np.stack([np.argsort(_morton(points + rng.random((2, 1)) + 0.25)) for _ in range(_CURVES)])
    starts = points[:, orders.ravel()]
    lines = points[:, np.roll(orders, 1, axis=1).ravel()] - starts
    lengths = np.hypot(*lines)
    lines[:, lengths > _LONGEST_LINE] = 0
    shares = np.cumsum(np.where(lengths > _LONGEST_LINE, 0, lengths) ** _LENGTH_EXPONENT + 1e-9)
    counts = np.diff(np.rint(shares * count / shares[-1]).astype(np.int64), prepend=0)
    places = np.repeat(starts, counts, axis=1) + rng.random(count) * np.repeat(lines, counts, axis=1)
    noisy = places[:, ::_NOISY_STRIDE]  # for leaves that have no periodic point, and for measured points
    sigmas = _NOISE_RANGE[0] * (_NOISE_RANGE[1] / _NOISE_RANGE[0]) ** rng.random(noisy.shape[1])
    noisy += sigmas * rng.standard_normal(noisy.shape)
    return np.asarray((places * SCALE + PAD).clip(0, SIDE - 1).astype(np.int32))


def _morton(points: Floats) -> Ints:
    """The Z-order keys of coordinates (2, n) from 0 to 4: their first 16 bits, interleaved."""
    bits = (points * (1 << 14)).astype(np.int64)
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        bits = (bits | bits << shift) & mask
    return np.asarray(bits[0] << 1 | bits[1])
