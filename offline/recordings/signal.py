"""A first look at a waveform: its noise and its cycle, or the reason that it has none."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from rtencoder.arrays import Floats
from rtencoder.errors import RtencoderError

MIN_CYCLES = 40
_MIN_SAMPLES = 5  # a cycle
_WILD = 100  # times the usual range


@dataclass(frozen=True, eq=False)
class Signal:
    """Samples (n, channels), each channel's white noise, and the length of a cycle in samples."""

    samples: Floats
    noise: Floats
    cycle: float


def examine(samples: Floats, cycle: float | None) -> Signal:
    """Measure the noise, and the cycle unless it is given."""
    if len(samples) < _MIN_SAMPLES * 16:
        raise RtencoderError(f"the recording is too short: {len(samples)} samples cannot hold {MIN_CYCLES} cycles")
    if (np.ptp(samples, axis=0) == 0).any():
        raise RtencoderError("the signal is constant: no cycles were found")
    low, high = np.percentile(samples, [1, 99], axis=0)
    if len(wild := np.argwhere((np.abs(samples - low) > _WILD * (high - low)) & (high > low))):
        raise RtencoderError(
            f"sample {wild[0, 0]} is {samples[tuple(wild[0])]:g}, far outside the signal, as an overrange reading is; "
            f"there are {len(wild)} such, and the recording must be cut or mended there"
        )
    frequency, power = welch(samples, nperseg=min(len(samples) // 2, 1 << 16), axis=0)
    floor = np.median(power[len(power) // 2 :], axis=0)
    noise = np.maximum(np.sqrt(0.7 * floor), 1e-3 * np.ptp(samples, axis=0))  # no trace is trusted beyond 10 bits
    if noise[0] > 0.7 * samples[:, 0].std():
        raise RtencoderError("the signal is noise: its spectrum is flat, and no cycles were found")
    # Weighted by frequency, the cycle stands out from subharmonics and drift.
    cycle = cycle or 1 / frequency[1 + (frequency * (power[:, 0] - 8 * floor[0]))[1:].argmax()]
    if cycle < _MIN_SAMPLES:
        raise RtencoderError(
            f"too few samples a cycle: {cycle:.2g}, where {_MIN_SAMPLES} are needed"
            + ("; periods are given in samples, not in seconds" if cycle < 2 else "")
        )
    if len(samples) < MIN_CYCLES * cycle / 4:  # the spectrum's peak may be a subharmonic, so the sections count again
        raise RtencoderError(
            f"the recording is too short: about {len(samples) / cycle:.0f} cycles, where {MIN_CYCLES} are needed"
        )
    return Signal(samples, noise, float(cycle))
