"""A recording as the fit takes it: thinned, and cut into segments, of which the last are held out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from offline.recordings.signal import measure_recording
from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.rails import rails_of

# Tuned on the records of docs/fitting.md.
_CHANGE = 0.1  # of the signal's standard deviation, from one mean to the next. A sine then has 64 a cycle, or more
_SEGMENT = 12, 4  # cycles, as a rule and at least. The filter starts anew in each, so one slip spoils little
_SEGMENTS = 8  # at least, where the cycles allow
_TRUSTED = 0.03  # of the signal's standard deviation: about how well equations describe a real circuit
_LOOKED_AT = 1 << 20  # samples

_CAUTIOUS = 1.18  # by which `measure_recording` overstates white noise. Derived: about √(0.7 × 2)


@dataclass(frozen=True, eq=False)
class Record:
    """Means of `stride` samples each, as (n, channels); their noise; and where runs begin and end.

    The noise is never taken to be very small. The filter would then heed each wiggle that the equations leave out,
    and the fit would bend to those, at the cost of the next cycle's forecast.
    """

    samples: Floats
    noise: Floats
    stride: int
    bounds: Ints
    inputs: Floats | None = None  # on the way to each mean, if they were recorded

    @cached_property
    def rails(self) -> Floats:
        """[channel, low and high], at which it is clipped."""
        return rails_of(self.samples)

    @property
    def runs(self) -> list[Floats]:
        """The samples of each run, with the input as a last column if there is one."""
        columns = self.samples if self.inputs is None else np.column_stack([self.samples, self.inputs])
        return [columns[first:stop] for first, stop in pairwise(self.bounds)]

    def segments(self, cycle: float) -> Floats:
        """[segment, sample, channel], in order. None spans a join."""
        lengths = np.diff(self.bounds)
        usual = float(np.median(np.repeat(lengths, lengths)))  # the run that a typical sample lies in
        wanted = np.clip(len(self.samples) / _SEGMENTS, _SEGMENT[1] * cycle, _SEGMENT[0] * cycle)
        size = int(0.97 * usual / max(1, round(usual / wanted)))
        parts = [run[: len(run) // size * size].reshape(-1, size, run.shape[1]) for run in self.runs if size]
        if size < (_SEGMENT[1] - 1) * cycle or sum(map(len, parts)) < _SEGMENT[1]:
            raise RtencoderError(
                f"the recording is too short to fit: it has {len(self.samples) / cycle:.0f} cycles in "
                f"{len(lengths)} run(s), and needs 40, in runs of {_SEGMENT[1]} or more"
            )
        return np.concatenate(parts)


def read_record(samples: Floats, joins: Sequence[int]) -> Record:
    """Or say why the samples hold no oscillation. A new run begins at each of `joins`."""
    measure_recording(samples, None)
    return thinned_record(samples, joins, min(map(_stride, samples.T)), _TRUSTED)


def thinned_record(samples: Floats, joins: Sequence[int], stride: int, trusted: float) -> Record:
    """With this stride, and a noise of at least the `trusted` share of the signal's standard deviation."""
    signal, runs = measure_recording(samples, None), means_of(samples, joins, stride)
    thinned = np.concatenate(runs)
    noise = measure_recording(thinned, max(8, signal.cycle / stride)).noise if stride > 1 else signal.noise
    return Record(
        thinned, np.maximum(noise / _CAUTIOUS, trusted * thinned.std(axis=0)), stride, np.cumsum([0, *map(len, runs)])
    )


def means_of(samples: Floats, joins: Sequence[int], stride: int) -> list[Floats]:
    """For each run, the means of so many samples at a time."""
    return [
        run[: len(run) // stride * stride].reshape(-1, stride, run.shape[1]).mean(axis=1)
        for run in np.split(samples, list(joins))
    ]


def memory(signal: Floats) -> float:
    """The lag, in samples, at which the autocorrelation has fallen to a half: a sixth of a sine's period."""
    likeness = _autocovariance(signal)
    top = min(likeness[0], (4 * likeness[1] - likeness[2]) / 3)  # without the white noise at lag 0
    lag = max(1, int((likeness < top / 2).argmax()))
    return max(0.5, float(lag - (top / 2 - likeness[lag]) / (likeness[lag - 1] - likeness[lag])))


def _stride(signal: Floats) -> int:
    """The most samples over which the signal hardly changes, beyond its white noise."""
    likeness = _autocovariance(signal)
    return max(
        1, int((2 * (likeness[1] - likeness[1:]) > _CHANGE**2 * likeness[0]).argmax()), int(memory(signal) / 100)
    )


def _autocovariance(signal: Floats) -> Floats:
    centred = signal[:_LOOKED_AT] - signal[:_LOOKED_AT].mean()
    size = 1 << (2 * len(centred)).bit_length()
    return np.fft.irfft(np.abs(np.fft.rfft(centred, size)) ** 2)[: len(centred)]
