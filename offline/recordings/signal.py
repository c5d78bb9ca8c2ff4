"""A first look at a waveform: its noise and its cycle, or the reason that it has none.

The noise is the floor of the upper half of Welch's spectrum, and the cycle is its peak.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import welch
from scipy.spatial import cKDTree

from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.values import as_numbers

# With fewer cycles, a map has too few pairs to locate a fold; a higher limit would refuse short, clean recordings.
MIN_CYCLES = 40
# With fewer samples, a crossing cannot be interpolated; a higher limit would refuse smooth, coarsely sampled signals.
_MIN_SAMPLES_PER_CYCLE = 5
# A sample this many times the usual range away is an overrange reading. A smaller factor would refuse real, rare
# spikes; a larger one would let such a reading set the scale.
_OVERRANGE_FACTOR = 100


class Iterates(RtencoderError):
    """Raised when the samples are the iterates of a map, with no waveform between them."""

    def __init__(self) -> None:
        super().__init__(
            "each value follows from the last one or two, as a map's iterates do; no flow can be fitted to them"
        )


@dataclass(frozen=True, eq=False)
class Recording:
    """Samples (n, channels), each channel's white noise, and the length of a cycle in samples."""

    samples: Floats
    noise: Floats
    cycle: float
    joins: tuple[int, ...] = ()  # the samples at which a separate run begins

    def run_at(self, samples: Ints) -> Ints:
        """The number of the run of each of these samples."""
        return np.searchsorted(np.array(self.joins, dtype=np.int64), samples, side="right")


def checked_samples(
    samples: ArrayLike, columns: tuple[str, ...] | None, joins: Sequence[int]
) -> tuple[Floats, tuple[str, ...]]:
    """Validate a caller's samples. Returns them as (n, channels), with the channels' names."""
    array = as_numbers(samples, "samples").astype(float)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or not np.isfinite(array).all():
        raise RtencoderError(f"samples must be finite, in 1 to 3 columns; their shape is {array.shape}")
    if columns and len(columns) != array.shape[1]:
        raise RtencoderError(f"{len(columns)} names are given for {array.shape[1]} column(s)")
    if len(joins) and (np.asarray(joins).dtype.kind not in "iu" or (np.diff([0, *joins, len(array)]) <= 0).any()):
        raise RtencoderError(f"joins must be the numbers of samples, rising from 1 to {len(array) - 1} at most")
    return array, columns or tuple(f"column {c}" for c in range(array.shape[1]))


def measure_recording(samples: Floats, cycle: float | None) -> Recording:
    """Measure the noise, and the cycle unless it is given."""
    if len(samples) < _MIN_SAMPLES_PER_CYCLE * 16:
        raise RtencoderError(f"the recording is too short: {len(samples)} samples cannot hold {MIN_CYCLES} cycles")
    if (np.ptp(samples, axis=0) == 0).any():
        raise RtencoderError("the signal is constant: no cycles were found")
    low, high = np.percentile(samples, [1, 99], axis=0)
    if len(wild := np.argwhere((np.abs(samples - low) > _OVERRANGE_FACTOR * (high - low)) & (high > low))):
        raise RtencoderError(
            f"sample {wild[0, 0]} is {samples[tuple(wild[0])]:g}, far outside the signal, as an overrange reading is; "
            f"there are {len(wild)} such, and the recording must be cut or mended there"
        )
    frequency, power = welch(samples, nperseg=min(len(samples) // 2, 1 << 16), axis=0)
    floor = np.median(power[len(power) // 2 :], axis=0)
    noise = np.maximum(np.sqrt(0.7 * floor), 1e-3 * np.ptp(samples, axis=0))  # no trace is trusted beyond 10 bits
    if noise[0] > 0.7 * samples[:, 0].std():
        if _follows_a_map(samples[:, 0]):
            raise Iterates
        raise RtencoderError("the signal is noise: its spectrum is flat, and no cycles were found")
    # Weighted by frequency, the cycle stands out from subharmonics and drift.
    cycle = cycle or 1 / frequency[1 + (frequency * (power[:, 0] - 8 * floor[0]))[1:].argmax()]
    if cycle < _MIN_SAMPLES_PER_CYCLE:
        if _follows_a_map(samples[:, 0]):
            raise Iterates
        raise RtencoderError(
            f"too few samples a cycle: {cycle:.2g}, where {_MIN_SAMPLES_PER_CYCLE} are needed"
            + ("; periods are given in samples, not in seconds" if cycle < 2 else "")
        )
    if len(samples) < MIN_CYCLES * cycle / 4:  # the spectrum's peak may be a subharmonic, so the sections count again
        raise RtencoderError(
            f"the recording is too short: about {len(samples) / cycle:.0f} cycles, where {MIN_CYCLES} are needed"
        )
    return Recording(samples, noise, float(cycle))


def _follows_a_map(values: Floats) -> bool:
    """Whether the nearest earlier pair of values foretells the next far better than any linear rule does."""
    rows = np.lib.stride_tricks.sliding_window_view(values[:4000] - values[:4000].mean(), 3)
    past, wanted = rows[:, :2], rows[:, 2]
    near = np.median(np.abs(wanted - wanted[cKDTree(past).query(past, [2])[1][:, 0]]))
    return bool(near < np.median(np.abs(wanted - past @ np.linalg.lstsq(past, wanted, rcond=None)[0])) / 4)
