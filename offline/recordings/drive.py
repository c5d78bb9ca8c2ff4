"""A periodic drive, found by the sharp line that it leaves in the spectrum."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar

from offline.recordings.signal import MIN_CYCLES, Recording
from rtencoder.common.arrays import Floats

# The cycles over which the front end averages the drive's phase. With fewer, the chaos jitters the phase; with more,
# the phase lags behind a drive that drifts.
MEMORY = 32.0
# A spectral line is sharp if it has this many times the median power round it. With a lower ratio, a broad peak of the
# chaos would pass; with a higher one, a weak drive would be missed.
_MIN_PEAK_RATIO = 25
# A line is steady if its complex amplitude changes by less than this share from one block to the next. A larger limit
# would pass a free oscillation, whose phase diffuses; a smaller one would reject a true drive amid strong chaos.
_MAX_PHASOR_CHANGE = 0.22
_BLOCK_CYCLES = 16
_MAX_CYCLES_EXAMINED = 512  # over more, a drift would blur the line


class Drive(NamedTuple):
    """A spectral line, amplitude × cos(2π (sample - crest) / period). Its phase can be tracked if it is `steady`."""

    period: float
    amplitude: float
    crest: float
    steady: bool


def find_drives(signal: Recording) -> list[Drive]:
    """The steady ones among the strongest sharp line and the lines of which it could be a harmonic."""
    x = signal.samples[: round(_MAX_CYCLES_EXAMINED * signal.cycle), 0]
    power = np.abs(np.fft.rfft((x - x.mean()) * np.hanning(len(x)))[: len(x) // 5]) ** 2
    power = power[: round(16 * len(x) / signal.cycle)]
    sharp = (power > _MIN_PEAK_RATIO * median_filter(power, 31, mode="mirror")) * power
    # Beside a stronger line of too few cycles, it is a harmonic, which would count each cycle twice.
    if not sharp[MIN_CYCLES:].any() or power[MIN_CYCLES // 4 : MIN_CYCLES].max() > sharp[MIN_CYCLES:].max():
        return []
    strongest = len(x) / (MIN_CYCLES + sharp[MIN_CYCLES:].argmax())
    periods = [strongest * times for times in (1, 2, 3) if strongest * times < len(x) / MIN_CYCLES]
    return [drive for drive in (measure_drive(signal, period, refine=True) for period in periods) if drive.steady]


def measure_drive(signal: Recording, period: float, refine: bool = False) -> Drive:
    """Measure the spectral line with this period, in samples; or, with `refine`, the strongest line close to it."""
    x = signal.samples[: round(_MAX_CYCLES_EXAMINED * period), 0]
    x, cycles = x - x.mean(), len(x) / period

    def demodulated(count: float) -> Floats:
        return np.asarray(x * np.exp(2j * np.pi * count / len(x) * np.arange(len(x))))

    if refine:
        cycles = minimize_scalar(lambda count: -abs(demodulated(count).sum()), bounds=(cycles - 0.7, cycles + 0.7)).x
        period = len(x) / cycles
    period = float(period)
    size = round(_BLOCK_CYCLES * period)
    blocks = 2 * demodulated(cycles)[: len(x) // size * size].reshape(-1, size).mean(axis=1)
    if len(blocks) < 2:
        return Drive(period, 0.0, 0.0, False)
    amplitude, steps = float(np.abs(blocks).mean()), blocks[1:] - blocks[:-1]
    steady = bool(np.sqrt(np.mean(np.abs(steps) ** 2) / 2) < _MAX_PHASOR_CHANGE * amplitude)
    return Drive(period, amplitude, float(np.angle(blocks[:4].sum()) / (2 * np.pi) * period), steady)


def drive_filter(drive: Drive, time: float, length: int) -> Floats:
    """FIR taps that extract the drive from the last two periods, as a unit sine rising through 0 at sample `time`."""
    ages = np.arange(length)[::-1]
    window = np.sin(np.pi / 2 * np.clip((ages + 0.5) / drive.period, 0, 2)) ** 2
    wave = np.sin(2 * np.pi * (drive.crest - time + ages) / drive.period)
    return np.asarray(2 * window * (wave - window @ wave / window.sum()) / (window.sum() * drive.amplitude))
