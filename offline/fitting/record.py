"""A recording prepared for fitting: decimated by block means and cut into segments, of which the last are held out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from offline.recordings.signal import measure_recording
from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.rails import rails_of

# The RMS change from one mean to the next, as a fraction of the signal's standard deviation. A sine then has at least
# 64 means a cycle. With a larger change the means blur the waveform; with a smaller one the fit is only slower.
_MAX_CHANGE_PER_MEAN = 0.1
# The filter restarts in each segment. In a longer segment one loss of lock spoils more data; in a shorter one the
# settling of the filter wastes more.
_MAX_SEGMENT_CYCLES = 12
_MIN_SEGMENT_CYCLES = 4
_WANTED_SEGMENTS = 8
_MIN_SEGMENTS = 4
# The least noise, as a fraction of the signal's standard deviation: about how well equations describe a real circuit.
# With less, the fit bends to what the equations leave out; with more, the filter makes too little use of the samples.
_NOISE_FLOOR = 0.03
_AUTOCOVARIANCE_SAMPLES = 1 << 20
_NOISE_OVERESTIMATE = 1.18  # `measure_recording` overstates white noise by about √(0.7 × 2).


@dataclass(frozen=True, eq=False)
class Record:
    """A decimated recording, with an estimate of its measurement noise.

    For a fit of given equations the noise has a floor. With too small a noise, the Kalman filter would track every
    detail that the equations leave out, and the fit would bend to those details at the cost of the next cycle's
    forecast.
    """

    samples: Floats  # (n, channels): each row is the mean of `stride` recorded samples
    noise: Floats  # (channels,): the standard deviation of the measurement noise in a mean
    stride: int
    run_bounds: Ints  # the first row of each uninterrupted run, followed by n
    inputs: Floats | None = None  # (n,): the input that acted between the previous mean and this one, if recorded

    @cached_property
    def rails(self) -> Floats:
        """The levels [channel, low and high] at which the recorder clips."""
        return rails_of(self.samples)

    @property
    def runs(self) -> list[Floats]:
        """The samples of each run, with the input as a last column if there is one."""
        columns = self.samples if self.inputs is None else np.column_stack([self.samples, self.inputs])
        return [columns[first:stop] for first, stop in pairwise(self.run_bounds)]

    def segments(self, cycle: float) -> Floats:
        """Cut the runs into equal segments [segment, sample, column], in order. `cycle` is in samples.

        No segment spans the join between two runs.
        """
        lengths = np.diff(self.run_bounds)
        typical_run = float(np.median(np.repeat(lengths, lengths)))  # the run that a typical sample lies in
        wanted_size = np.clip(
            len(self.samples) / _WANTED_SEGMENTS, _MIN_SEGMENT_CYCLES * cycle, _MAX_SEGMENT_CYCLES * cycle
        )
        size = int(0.97 * typical_run / max(1, round(typical_run / wanted_size)))
        parts = [run[: len(run) // size * size].reshape(-1, size, run.shape[1]) for run in self.runs if size]
        if size < (_MIN_SEGMENT_CYCLES - 1) * cycle or sum(map(len, parts)) < _MIN_SEGMENTS:
            raise RtencoderError(
                f"the recording is too short to fit: it has {len(self.samples) / cycle:.0f} cycles in "
                f"{len(lengths)} run(s), and needs 40, in runs of {_MIN_SEGMENT_CYCLES} or more"
            )
        return np.concatenate(parts)


def read_record(samples: Floats, joins: Sequence[int]) -> Record:
    """Decimate samples (n, channels) for fitting, or raise an error if they hold no oscillation.

    A new run begins at each of the sample indices `joins`.
    """
    measure_recording(samples, None)
    return decimated_record(samples, joins, min(map(_decimation_factor, samples.T)), _NOISE_FLOOR)


def decimated_record(samples: Floats, joins: Sequence[int], stride: int, noise_floor: float) -> Record:
    """Decimate by `stride`. The noise is taken to be at least `noise_floor` times the signal's standard deviation."""
    signal = measure_recording(samples, None)
    runs = block_means(samples, joins, stride)
    means = np.concatenate(runs)
    noise = measure_recording(means, max(8, signal.cycle / stride)).noise if stride > 1 else signal.noise
    noise = np.maximum(noise / _NOISE_OVERESTIMATE, noise_floor * means.std(axis=0))
    return Record(means, noise, stride, np.cumsum([0, *map(len, runs)]))


def block_means(samples: Floats, joins: Sequence[int], stride: int) -> list[Floats]:
    """For each run, return the means of consecutive blocks of `stride` samples."""
    return [
        run[: len(run) // stride * stride].reshape(-1, stride, run.shape[1]).mean(axis=1)
        for run in np.split(samples, list(joins))
    ]


def correlation_time(signal: Floats) -> float:
    """The lag, in samples, at which the autocorrelation has fallen to a half. For a sine it is a sixth of a period."""
    covariance = _autocovariance(signal)
    variance = min(covariance[0], (4 * covariance[1] - covariance[2]) / 3)  # without the white noise at lag 0
    lag = max(1, int((covariance < variance / 2).argmax()))
    return max(0.5, float(lag - (variance / 2 - covariance[lag]) / (covariance[lag - 1] - covariance[lag])))


def _decimation_factor(signal: Floats) -> int:
    """The largest decimation factor over which the signal hardly changes, apart from its white noise."""
    covariance = _autocovariance(signal)
    return max(
        1,
        int((2 * (covariance[1] - covariance[1:]) > _MAX_CHANGE_PER_MEAN**2 * covariance[0]).argmax()),
        int(correlation_time(signal) / 100),
    )


def _autocovariance(signal: Floats) -> Floats:
    centred = signal[:_AUTOCOVARIANCE_SAMPLES] - signal[:_AUTOCOVARIANCE_SAMPLES].mean()
    size = 1 << (2 * len(centred)).bit_length()
    return np.fft.irfft(np.abs(np.fft.rfft(centred, size)) ** 2)[: len(centred)]
