"""A simulated channel for a waveform, between the oscillator and the receiver."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.systems.signals import Signal

_POWER_CYCLES = 16384  # over which the signal's power is measured


@dataclass(frozen=True, kw_only=True)
class Line:
    """Impairments, in the order in which they act.

    Attributes:
        clock_error: How fast the sampling clock runs, in parts per million.
        echo, echo_delay: The size of a copy of the signal, and how many cycles late it is.
        band: The corner of a fourth-order Butterworth low-pass filter, in multiples of the cycle rate.
        ebn0: In dB, the energy that arrives for a payload bit, over the density of white noise.
    """

    clock_error: float = 0.0
    echo: float = 0.0
    echo_delay: float = 0.5
    band: float | None = None
    ebn0: float | None = None

    def carry(
        self,
        signal: Signal,
        points: Iterable[Floats],
        samples_a_cycle: float,
        cycle: float,
        cycles_a_bit: float,
        seed: int,
        typical: Floats | None = None,
    ) -> Iterator[Floats]:
        """Yield the received samples of a trajectory with these section points. `cycle` is a nominal cycle's duration.

        The noise is set by the power of the first cycles; or, if those cannot be waited for, of `typical` points.
        """
        rate = samples_a_cycle * (1 + 1e-6 * self.clock_error)
        distort = self._distortion(rate)
        parts = ((distort(samples), lengths) for samples, lengths in waveform(signal, points, rate, cycle))
        if self.ebn0 is None:
            yield from (samples for samples, _ in parts)
            return
        first: list[Floats] = []
        cycles = 0
        distort_typical = self._distortion(rate)
        sampled = (
            (distort_typical(x), lengths)
            for x, lengths in waveform(signal, [] if typical is None else [typical], rate, cycle)
        )
        for samples, lengths in parts if typical is None else sampled:
            first.append(samples)
            if (cycles := cycles + len(lengths)) >= _POWER_CYCLES:
                break
        if cycles:
            head = np.concatenate(first)
            rng = np.random.default_rng([seed, 5])
            deviation = np.sqrt(head.var() * len(head) / cycles * cycles_a_bit / 2) * 10 ** (-self.ebn0 / 20)
            for samples in chain([head] * (typical is None), (samples for samples, _ in parts)):
                yield samples + deviation * rng.standard_normal(len(samples))

    def _distortion(self, rate: float) -> Callable[[Floats], Floats]:
        """Return a function that applies the echo and the filter to successive chunks, at `rate` samples a cycle."""
        if not self.echo and self.band is None:
            return lambda samples: samples
        from scipy.signal import butter, sosfilt

        if self.band is not None and self.band >= rate / 2:
            raise RtencoderError(f"--band must be below {rate / 2:g}, which is all that the samples can hold")
        sections = butter(4, self.band, fs=rate, output="sos") if self.band else np.array([[1.0, 0, 0, 1, 0, 0]])
        delayed: Floats = np.zeros(max(1, round(self.echo_delay * rate)))
        state = np.zeros((len(sections), 2))

        def distort(samples: Floats) -> Floats:
            nonlocal delayed, state
            both = np.concatenate([delayed, samples])
            delayed = both[len(samples) :]
            out, state = sosfilt(sections, samples + self.echo * both[: len(samples)], zi=state)
            return np.asarray(out)

        return distort
