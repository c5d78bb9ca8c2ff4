"""The training data: a recording decimated to about 30 means a cycle, with the input that acted before each mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import welch

from offline.fitting.record import Record, block_means, decimated_record
from offline.fitting.search import fitted_and_held_out
from offline.recordings.signal import measure_recording
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.values import as_numbers

# The least number of means in a cycle, and from one maximum to the next. With fewer, they blur a spike; with more,
# learning is only slower. A driver takes single samples, so the field that it will follow must be blurred less.
_MIN_MEANS_PER_CYCLE = 22
_MIN_MEANS_PER_PEAK = 16
_MIN_DRIVEN_MEANS_PER_PEAK = 24
# A frequency belongs to the signal if its power exceeds this multiple of the noise floor. With a lower ratio, noise at
# high frequencies shortens the time scales; with a higher one, the harmonics of a spike are lost.
_SIGNAL_TO_FLOOR_RATIO = 4.0
_SPECTRUM_CYCLES = 8  # in each window of Welch's method. So short a window merges the lines of a band.


@dataclass(frozen=True, eq=False)
class TrainingData:
    """A decimated recording, and the inputs that were applied in response to its original samples.

    The input for sample n is held from sample n + `delay` to the next. Until the delay is known, `record` has no
    inputs.
    """

    record: Record
    cycle: float  # the length of a cycle, in means
    inputs: Floats | None = None  # one for each original sample, divided by `input_unit`
    input_unit: float = 0.0  # the RMS of the inputs, or 0 if there are none
    joins: Sequence[int] = ()  # the original samples at which a new run begins
    delay: int | None = None  # in original samples

    @cached_property
    def _segments(self) -> list[Floats]:
        return fitted_and_held_out(self.record.segments(self.cycle))

    @property
    def fitted(self) -> Floats:
        """The segments [segment, sample, column] for training."""
        return self._segments[0]

    @property
    def held_out(self) -> Floats:
        """The last segments, which are kept for validation."""
        return self._segments[1]

    def with_input_delay(self, delay: int) -> "TrainingData":
        """A copy whose record holds the inputs, delayed by `delay` samples and decimated.

        The change from one mean of the state to the next depends on the inputs under a triangular window that is two
        means wide. Here that window is a moving average followed by the block means.
        """
        assert self.inputs is not None
        stride = self.record.stride
        window = np.append(np.zeros(1 + delay), np.full(stride, 1 / stride))
        averaged = [np.convolve(run, window)[: len(run)] for run in np.split(self.inputs, list(self.joins))]
        means = np.concatenate(block_means(np.concatenate(averaged)[:, None], self.joins, stride))
        return replace(self, record=replace(self.record, inputs=means[:, 0]), delay=delay)


def training_data_of(samples: Floats, inputs: Floats | None, joins: Sequence[int]) -> TrainingData:
    """Decimate samples (n, channels) for training, or raise an error if they hold no oscillation."""
    cycle, peak_interval = _time_scales(samples[:, 0], measure_recording(samples, None).cycle)
    stride = min(
        cycle / _MIN_MEANS_PER_CYCLE,
        peak_interval / (_MIN_MEANS_PER_PEAK if inputs is None else _MIN_DRIVEN_MEANS_PER_PEAK),
    )
    record = decimated_record(samples, joins, max(1, int(stride)), noise_floor=0.0)
    return with_inputs(TrainingData(record, cycle / record.stride, joins=joins), inputs)


def with_inputs(data: TrainingData, inputs: Floats | None) -> TrainingData:
    """Attach the inputs, if there are any, in units of their root mean square."""
    if inputs is None:
        return data
    unit = float(np.sqrt(np.mean(inputs**2)))
    return replace(data, inputs=inputs / unit, input_unit=unit)


def _time_scales(signal: Floats, rough_cycle: float) -> tuple[float, float]:
    """Return the period at which the signal's derivative has most power, and Rice's mean time between maxima.

    Both are in samples. The derivative is taken because a double scroll's own spectrum peaks at its slow changes of
    side. The time between maxima is the shorter where there are spikes (S. O. Rice, Bell Syst. Tech. J. 24, 46, 1945).
    """
    frequency, power = welch(signal, nperseg=min(len(signal) // 4, round(_SPECTRUM_CYCLES * rough_cycle)))
    floor = max(np.median(power[len(power) // 2 :]), 1e-6 * np.mean(power))
    derivative_power = frequency**2 * power * (power > _SIGNAL_TO_FLOOR_RATIO * floor)
    if not derivative_power.any():
        return rough_cycle, rough_cycle
    cycle = 1 / frequency[derivative_power.argmax()]
    peak_interval = np.sqrt(derivative_power.sum() / (frequency**2 * derivative_power).sum())
    return float(np.clip(cycle, peak_interval, 3 * peak_interval)), float(peak_interval)


def checked_inputs(inputs: ArrayLike, count: int) -> Floats:
    """Return a caller's inputs as an array (count,), or raise an error that says why they cannot be used."""
    array = as_numbers(inputs, "inputs").astype(float)
    if array.shape not in ((count,), (count, 1)) or not np.isfinite(array).all():
        raise RtencoderError(
            f"inputs must be {count} finite numbers, one for each sample; their shape is {array.shape}"
        )
    if not np.ptp(array):
        raise RtencoderError("the input never changes, so its effect cannot be learned; record one with `probe`")
    return array.ravel()
