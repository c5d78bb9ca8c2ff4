"""A recording as the learner takes it: about 30 means a cycle, with the input that acted on the way to each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import welch

from offline.fitting.record import Record, means_of, thinned_record
from offline.fitting.search import fitted_and_held_out
from offline.recordings.signal import measure_recording
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.values import as_numbers

# Means in a cycle, and from one maximum to the next, at least. With fewer, they blur a spike; with more, learning is
# only slower. A driver takes single samples, so the field that it will follow must blur less.
_MEANS_A_CYCLE, _MEANS_A_TURN, _DRIVEN_MEANS_A_TURN = 22, 16, 24
_ABOVE_NOISE = 4.0  # times the spectrum's floor, from which a frequency counts as the signal's
_SPECTRUM_CYCLES = 8  # of the spectrum's peak in each window. So short a one merges the lines of a band.


@dataclass(frozen=True, eq=False)
class Lessons:
    """The `record`, and the `inputs` that were returned for its samples, in their `input_unit`.

    The input for sample n is held from sample n + `delay` to the next. Until the delay is known, the input is left out.
    """

    record: Record
    cycle: float  # in means
    inputs: Floats | None = None
    input_unit: float = 0.0
    joins: Sequence[int] = ()
    delay: int | None = None

    @cached_property
    def _segments(self) -> list[Floats]:
        return fitted_and_held_out(self.record.segments(self.cycle))

    @property
    def fitted(self) -> Floats:
        """[segment, sample, column], to learn from."""
        return self._segments[0]

    @property
    def held_out(self) -> Floats:
        """The last segments, which no descent sees."""
        return self._segments[1]

    def with_delay(self, delay: int) -> "Lessons":
        """From one mean to the next, the state moves by the inputs under a triangle that is two means wide."""
        assert self.inputs is not None
        stride = self.record.stride
        window = np.append(np.zeros(1 + delay), np.full(stride, 1 / stride))
        acting = [np.convolve(run, window)[: len(run)] for run in np.split(self.inputs, list(self.joins))]
        means = np.concatenate(means_of(np.concatenate(acting)[:, None], self.joins, stride))
        return replace(self, record=replace(self.record, inputs=means[:, 0]), delay=delay)


def lessons_of(samples: Floats, inputs: Floats | None, joins: Sequence[int]) -> Lessons:
    """Or say why the samples (n, channels) hold no oscillation."""
    cycle, turn = _time_scales(samples[:, 0], measure_recording(samples, None).cycle)
    stride = min(cycle / _MEANS_A_CYCLE, turn / (_MEANS_A_TURN if inputs is None else _DRIVEN_MEANS_A_TURN))
    record = thinned_record(samples, joins, max(1, int(stride)), trusted=0.0)
    return with_inputs(Lessons(record, cycle / record.stride, joins=joins), inputs)


def with_inputs(lessons: Lessons, inputs: Floats | None) -> Lessons:
    """In units of their root mean square."""
    if inputs is None:
        return lessons
    unit = float(np.sqrt(np.mean(inputs**2)))
    return replace(lessons, inputs=inputs / unit, input_unit=unit)


def _time_scales(signal: Floats, rough: float) -> tuple[float, float]:
    """In samples: the period at which the signal's slope has most power, and Rice's mean time between maxima.

    The slope is taken since a double scroll's own spectrum peaks at its slow changes of side. The second is shorter
    where there are spikes (S. O. Rice, Bell Syst. Tech. J. 24, 46, 1945).
    """
    frequency, power = welch(signal, nperseg=min(len(signal) // 4, round(_SPECTRUM_CYCLES * rough)))
    floor = max(np.median(power[len(power) // 2 :]), 1e-6 * np.mean(power))
    slope = frequency**2 * power * (power > _ABOVE_NOISE * floor)
    if not slope.any():
        return rough, rough
    cycle, turn = 1 / frequency[slope.argmax()], np.sqrt(slope.sum() / (frequency**2 * slope).sum())
    return float(np.clip(cycle, turn, 3 * turn)), float(turn)


def checked_inputs(inputs: ArrayLike, count: int) -> Floats:
    """A caller's inputs, one for each of so many samples."""
    array = as_numbers(inputs, "inputs").astype(float)
    if array.shape not in ((count,), (count, 1)) or not np.isfinite(array).all():
        raise RtencoderError(
            f"inputs must be {count} finite numbers, one for each sample; their shape is {array.shape}"
        )
    if not np.ptp(array):
        raise RtencoderError("the input never changes, so its effect cannot be learned; record one with `probe`")
    return array.ravel()
