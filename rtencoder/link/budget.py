"""The link budget: the samples a cycle and the Ec/N0 that a link over one wire needs, from a simulated message.

Ec/N0 is the signal's energy in one cycle, over the spectral density of white noise.
"""

import shlex
from functools import cached_property
from itertools import islice

import numpy as np

from rtencoder.common.arrays import Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.detection.cylinders import FEWEST_SAMPLES, MOST_SAMPLES, Cylinders
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.code import Code
from rtencoder.link.repair import SequenceRepairer
from rtencoder.link.training import learn_steered_run
from rtencoder.link.transmitter import Transmitter
from rtencoder.partition.model import Partition
from rtencoder.systems.signals import Signal, mean_cycle, other_signals

DENSE_RATE = 64  # samples a cycle, for the signal's spectrum
_TRIAL_CYCLES = 12_000
_SPECTRUM_CYCLES = 1500
_EDGE_CYCLES = 64  # at each end of a trial, whose errors do not count
_MAX_OTHER_SIGNALS = 4  # that are tried as a remedy
# The range of Ec/N0, in dB, in which the required value is sought.
_LOWEST_ECN0 = 0
_HIGHEST_ECN0 = 32

_SEED = 1 << 41  # neither a transmitter's nor the detector's
_CLOCK_SKEW = 1.0007  # so that samples fall at every phase

# The share of the power that may be aliased at the rate that is advised. The laser reaches it at 11 samples a cycle.
_ALIASED_POWER = 0.002
# A link with no clock is also tried at this Ec/N0, in dB, where it may have this block error rate. The jerk's link,
# which works, has 1.4%. That of an injected laser's intensity, which often fails with no noise, has 13%.
_MARGIN_ECN0 = 30
_MARGIN_BLOCK_ERROR_RATE = 0.04
# The parity of a full frame corrects 2% of its blocks, and one symbol error may spoil two blocks.
_MAX_BLOCK_ERROR_RATE = 0.008


class LinkBudget:
    """What a link needs to carry messages in `code` on `signal`, at `cycle` samples a cycle."""

    def __init__(self, signal: Signal, partition: Partition, code: Code, cycle: float) -> None:
        self.signal = signal
        self.code = code
        self.cycle = cycle
        self._partition = partition
        self._transmitter = Transmitter(signal.flow, partition, code, _SEED)

    @cached_property
    def cylinders(self) -> Cylinders:
        """The trained model of the receiver's detector."""
        return learn_steered_run(self.signal, self._partition, self.code, self.cycle)

    @cached_property
    def dense_signal(self) -> Floats:
        """A stretch of the signal, at DENSE_RATE samples a cycle."""
        return self._sampled(self._transmitter.random_run(_SPECTRUM_CYCLES), DENSE_RATE)[0]

    def check(self) -> None:
        """Refuse a signal or a rate at which even a clean line would lose messages, with a remedy that was tried."""
        if not FEWEST_SAMPLES <= self.cycle <= MOST_SAMPLES:
            raise RtencoderError(f"a message needs a --waveform from {FEWEST_SAMPLES} to {MOST_SAMPLES}")
        if self._is_reliable():
            return
        name, flow = self.signal.name, self.signal.flow
        enough = max(self._unaliased_rate(), 4 * FEWEST_SAMPLES)
        finer = enough if enough > self.cycle else max(self.cycle, 2 * enough)
        if finer > self.cycle and LinkBudget(self.signal, self._partition, self.code, finer)._is_reliable():
            raise RtencoderError(
                f"at {self.cycle:g} samples a cycle, {name} is too coarse to carry a message even on a clean line. "
                f"Give --waveform {finer:g}"
            )
        remedy = "Nor did any other that was tried; send points, without --waveform"
        for other in islice(other_signals(self.signal), _MAX_OTHER_SIGNALS):
            if LinkBudget(other, self._partition, self.code, finer)._is_reliable():
                remedy = f"Give --signal {shlex.quote(other.name)}" + f" --waveform {finer:g}" * (finer != self.cycle)
                break
        raise RtencoderError(
            f"{name} does not show the symbols of {flow.name} well enough to carry a message, even on a clean line. "
            + remedy
        )

    def _unaliased_rate(self) -> int:
        """Return the samples a cycle at which little of the power is aliased, with no anti-aliasing filter."""
        samples = self.dense_signal
        power = np.abs(np.fft.rfft((samples - samples.mean()) * np.hanning(len(samples)))) ** 2
        return int(np.ceil(DENSE_RATE * np.mean(np.cumsum(power) < (1 - _ALIASED_POWER) * power.sum())))

    def _is_reliable(self) -> bool:
        """Return whether the link passes a trial with no noise and, if it has no clock, one with a little noise.

        A link that only just passes a clean trial would fail within a few frames.
        """
        try:
            return self._passes_trial(None) and (
                self.cylinders.clocked or self._passes_trial(_MARGIN_ECN0, _MARGIN_BLOCK_ERROR_RATE)
            )
        except RtencoderError:  # the detector's own trial has failed
            return False

    @cached_property
    def required_ecn0(self) -> int:
        """The least Ec/N0, in dB, at which messages come through white noise. It is found by bisection."""
        low, high = _LOWEST_ECN0, _HIGHEST_ECN0
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._passes_trial(middle) else (middle, high)
        return high

    @cached_property
    def _trial(self) -> tuple[Bytes, Floats, Floats]:
        """The symbols of a random message, its samples, and the length of each cycle in samples.

        The symbols are those that the sender wants. With a narrow gap, one of its points may lie just across the
        border, and the receiver's repair is then right to disagree with the encoder.
        """
        symbols, states = self._transmitter.random_plan(_TRIAL_CYCLES)
        return symbols, *self._sampled(states, self.cycle * _CLOCK_SKEW)

    def _passes_trial(self, ecn0: float | None, max_block_error_rate: float = _MAX_BLOCK_ERROR_RATE) -> bool:
        """Return whether a trial at this Ec/N0 in dB, or with no noise, has no slip and few enough block errors."""
        symbols, samples, lengths = self._trial
        encoder = Encoder(self._partition, 0)
        if ecn0 is not None:
            noise = np.random.default_rng(0).standard_normal(len(samples))
            samples = samples + noise * np.sqrt(samples.var() * self.cycle / 2 / 10 ** (ecn0 / 10))
        found = Detector(self.cylinders, encoder, signs=(1,)).feed(samples, True)
        repairer = SequenceRepairer(self.code.graph)
        read = np.hstack([repairer.feed(found), repairer.flush()])[0]
        middles = np.cumsum(lengths) - lengths / 2
        sent = np.searchsorted(middles, found.index)[_EDGE_CYCLES:-_EDGE_CYCLES].clip(max=len(symbols) - 1)
        wrong = sent[read[_EDGE_CYCLES:-_EDGE_CYCLES] != symbols[sent]]
        slipped = (np.diff(sent) != 1).any()  # which costs the rest of a frame
        return (
            not slipped
            and len(np.unique(wrong // self.code.length)) <= max_block_error_rate * len(symbols) / self.code.length
        )

    def _sampled(self, points: Floats, cycle: float) -> tuple[Floats, Floats]:
        """Return the waveform through section states, at `cycle` samples a cycle, and the length of each cycle."""
        parts = waveform(self.signal, [points], cycle, mean_cycle(self.signal.flow, self._partition))
        samples, lengths = map(np.concatenate, zip(*parts, strict=True))
        return samples, lengths
