"""The link budget: the samples a cycle and the Ec/N0 that a link over one wire needs, from a simulated message."""

import shlex
from functools import cached_property
from itertools import islice

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.detection.cylinders import FEWEST_SAMPLES, MOST_SAMPLES, Cylinders
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.code import Code
from rtencoder.link.repair import SequenceRepairer
from rtencoder.link.training import learn_steered_run
from rtencoder.link.transmitter import Transmitter
from rtencoder.partition.model import Partition, points_of
from rtencoder.systems.signals import Signal, mean_cycle, other_signals

# Budgets.
DENSE = 64  # samples a cycle
_CYCLES, _GLANCE, _EDGE = 12_000, 1500, 64  # that are tried; that show the spectrum; and at each end that do not count
_OTHERS = 4  # signals that are tried for a remedy
_LOUDEST, _QUIETEST = 0, 32  # Ec/N0 in dB, between which the need is sought

# Chosen.
_SEED = 1 << 41  # neither a transmitter's nor the detector's
_SLIDING = 1.0007  # of the clock, so that samples fall at every phase

# Tuned on the presets.
_ALIASED = 0.002  # of the power, which an advised rate may leave out. The laser has it at 11 samples a cycle
# The Ec/N0 at which a link with no clock is tried too, and the share of blocks that it may spoil there. The jerk's
# link, which works, spoils 1.4%. That of an injected laser's intensity, which often fails with no noise, spoils 13%.
_MARGIN, _BORNE = 30, 0.04

_SPOILED = 0.008  # of the blocks. Derived: a full frame bears 2%, and an error may spoil two


class LinkBudget:
    """For messages in this `code`, at so many samples a `cycle`."""

    def __init__(self, signal: Signal, partition: Partition, code: Code, cycle: float) -> None:
        self.signal, self.code, self.cycle = signal, code, cycle
        self._partition, self._transmitter = partition, Transmitter(signal.flow, partition, code, _SEED)

    @cached_property
    def cylinders(self) -> Cylinders:
        """What the receiver's detector knows."""
        return learn_steered_run(self.signal, self._partition, self.code, self.cycle)

    @cached_property
    def dense(self) -> Floats:
        """A stretch of the signal, at DENSE samples a cycle."""
        return self._sampled(self._transmitter.random_run(_GLANCE), DENSE)[0]

    def check(self) -> None:
        """Refuse a signal or a rate at which even a clean line would lose messages, with a remedy that was tried."""
        if not FEWEST_SAMPLES <= self.cycle <= MOST_SAMPLES:
            raise RtencoderError(f"a message needs a --waveform from {FEWEST_SAMPLES} to {MOST_SAMPLES}")
        if self._is_sound():
            return
        name, flow = self.signal.name, self.signal.flow
        enough = max(self._unaliased(), 4 * FEWEST_SAMPLES)
        finer = enough if enough > self.cycle else max(self.cycle, 2 * enough)
        if finer > self.cycle and LinkBudget(self.signal, self._partition, self.code, finer)._is_sound():
            raise RtencoderError(
                f"at {self.cycle:g} samples a cycle, {name} is too coarse to carry a message even on a clean line. "
                f"Give --waveform {finer:g}"
            )
        remedy = "Nor did any other that was tried; send points, without --waveform"
        for other in islice(other_signals(self.signal), _OTHERS):
            if LinkBudget(other, self._partition, self.code, finer)._is_sound():
                remedy = f"Give --signal {shlex.quote(other.name)}" + f" --waveform {finer:g}" * (finer != self.cycle)
                break
        raise RtencoderError(
            f"{name} does not show the symbols of {flow.name} well enough to carry a message, even on a clean line. "
            + remedy
        )

    def _unaliased(self) -> int:
        """The samples a cycle that keep nearly all the power. They are taken with no filter."""
        power = np.abs(np.fft.rfft((self.dense - self.dense.mean()) * np.hanning(len(self.dense)))) ** 2
        return int(np.ceil(DENSE * np.mean(np.cumsum(power) < (1 - _ALIASED) * power.sum())))

    def _is_sound(self) -> bool:
        """A link that only just passes a clean trial would fail within a few frames, so it must bear some noise."""
        try:
            return self._carries(None) and (self.cylinders.clocked or self._carries(_MARGIN, _BORNE))
        except RtencoderError:  # the detector's own trial has failed
            return False

    @cached_property
    def needed(self) -> int:
        """The Ec/N0, in dB, from which messages come through white noise."""
        low, high = _LOUDEST, _QUIETEST
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._carries(middle) else (middle, high)
        return high

    @cached_property
    def _trial(self) -> tuple[Floats, Floats, Floats]:
        points = self._transmitter.random_run(_CYCLES)
        return points, *self._sampled(points, self.cycle * _SLIDING)

    def _carries(self, ecn0: float | None, spoiled: float = _SPOILED) -> bool:
        (points, samples, lengths), encoder = self._trial, Encoder(self._partition, 0)
        if ecn0 is not None:
            noise = np.random.default_rng(0).standard_normal(len(samples))
            samples = samples + noise * np.sqrt(samples.var() * self.cycle / 2 / 10 ** (ecn0 / 10))
        found, repairer = (
            Detector(self.cylinders, encoder, signs=(1,)).feed(samples, True),
            SequenceRepairer(self.code.graph),
        )
        read, middles = np.hstack([repairer.feed(found), repairer.flush()])[0], np.cumsum(lengths) - lengths / 2
        sent = np.searchsorted(middles, found.index)[_EDGE:-_EDGE].clip(max=len(points) - 1)
        wrong = sent[read[_EDGE:-_EDGE] != encoder.encode(points_of(points)).symbols[sent]]
        slipped = (np.diff(sent) != 1).any()  # which costs the rest of a frame
        return not slipped and len(np.unique(wrong // self.code.length)) <= spoiled * len(points) / self.code.length

    def _sampled(self, points: Floats, cycle: float) -> tuple[Floats, Floats]:
        parts = waveform(self.signal, [points], cycle, mean_cycle(self.signal.flow, self._partition))
        samples, lengths = map(np.concatenate, zip(*parts, strict=True))
        return samples, lengths
