"""A simulated link's error rates against noise, and its capacity against the gap.

Errors come in bursts: one wrong symbol spoils a whole block of bits. So the intervals of Clopper and Pearson are
taken for an effective number of trials, which the scatter between frames gives, as in E. L. Korn and B. I. Graubard,
Survey Methodology 24, 193 (1998).
"""

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import beta

from rtencoder.common.arrays import Bytes, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.common.lazy import later
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import NO_SYMBOL
from rtencoder.kernels.values import Result, as_numbers
from rtencoder.link.budget import LinkBudget
from rtencoder.link.clearance import make_graph, usable_capacity
from rtencoder.link.code import BLOCK_BYTES, Code
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.link.frames import FULL_BLOCKS, PAYLOAD, SYNC
from rtencoder.link.repair import Repairer, SequenceRepairer
from rtencoder.link.scanner import IntactFrame, Scanner
from rtencoder.link.transmitter import Transmitter
from rtencoder.partition.model import Partition, points_of
from rtencoder.systems.catalogue import SystemLike, flow_of
from rtencoder.systems.flow import Flow
from rtencoder.systems.signals import Signal, mean_cycle, signal_of

FRAMES = 40
_DISTINCT = 14  # frames. A longer trial sends them again with other noise, since steering takes longest.
_CLEAN = 1e-5  # The share of wrong symbols below which a picture need not go on to less noise.
_TAIL = 0.025  # on each side of an interval
_BITS = 8 * BLOCK_BYTES


class Rates(NamedTuple):
    """At each noise: the `rate`, the ends of its 95% confidence interval, and the counts that it comes from."""

    rate: Floats
    low: Floats
    high: Floats
    errors: Floats
    trials: Ints


@dataclass(frozen=True, eq=False)
class ErrorRates:
    """Against `noise`, which is Eb/N0 in dB for the waveform of a `signal`, and otherwise in widths.

    Attributes:
        symbols: As they are first read, before any repair.
        bits: After the repair and the block code, before the parity. A block that is no path counts as half wrong.
        frames: Those that cannot be proved intact after the parity.
    """

    noise: Floats
    signal: str
    symbols: Rates
    bits: Rates
    frames: Rates

    def plot(self) -> Any:
        """A Matplotlib figure."""
        return later("offline.plots.link", "error_rate_figure")(self)


class Trials:
    """A message of so many `frames` of random bytes, and what noise does to it."""

    def __init__(
        self,
        partition: Partition,
        flow: Flow,
        frames: int = FRAMES,
        gap: float = GAP,
        guard: float = GUARD,
        seed: int = 0,
    ) -> None:
        self.partition, self.code = partition, Code(make_graph(partition, gap, guard))
        self._flow, self._seed, self._passes = flow, seed, -(-frames // _DISTINCT)
        self._frames = -(-frames // self._passes)
        self._message, self._encoder = np.random.default_rng(seed).bytes(self._frames * PAYLOAD), Encoder(partition)
        self._states = np.concatenate(list(Transmitter(flow, partition, self.code, seed).send(self._message)))
        self._sent = self._encoder.encode(points_of(self._states)).symbols

    def as_points(self, noises: Floats) -> ErrorRates:
        """With Gaussian noise of each of these standard deviations, in widths, on both coordinates."""
        points, partition, counts = points_of(self._states), self.partition, []
        for noise, rng in zip(noises, self._generators(noises), strict=True):
            spread = noise * partition.frame.width
            results = (
                self._encoder.encode(points + spread * rng.normal(size=points.shape)) for _ in range(self._passes)
            )
            counts.append(np.hstack([self._errors(one, np.arange(len(points)), False) for one in results]))
        return self._rates(noises, "", counts)

    def as_waveform(
        self, signal: Signal, cylinders: Cylinders, levels: Floats, until_clean: bool = False
    ) -> ErrorRates:
        """With white noise at each Eb/N0 in dB, where Eb is the signal's energy, less its mean, for a message's bit."""
        (samples, middles), encoder, counts = self.samples(signal, cylinders.cycle), Encoder(self.partition, 0), []
        for level, rng in zip(levels, self._generators(levels), strict=True):
            deviation = np.sqrt(samples.var() * len(samples) / (16 * len(self._message) * 10 ** (level / 10)))
            noisy = (samples + deviation * rng.standard_normal(len(samples)) for _ in range(self._passes))
            results = (Detector(cylinders, encoder, signs=(1,)).feed(one, True) for one in noisy)
            counts.append(np.hstack([self._errors(one, np.searchsorted(middles, one.index), True) for one in results]))
            if until_clean and not counts[-1][2].any() and counts[-1][0].sum() < _CLEAN * len(self._sent):
                break
        return self._rates(levels[: len(counts)], signal.name, counts)

    def samples(self, signal: Signal, cycle: float) -> tuple[Floats, Floats]:
        """The waveform at so many samples a cycle, and the middle of each cycle in it."""
        parts = waveform(signal, [self._states], cycle, mean_cycle(self._flow, self.partition))
        samples, lengths = map(np.concatenate, zip(*parts, strict=True))
        return samples, np.cumsum(lengths) - lengths / 2

    def _generators(self, noises: Floats) -> list[np.random.Generator]:
        """One level's result does not depend on which others are asked for."""
        return [np.random.default_rng([self._seed, *np.float64(noise).tobytes()]) for noise in noises]

    @cached_property
    def _spans(self) -> list[slice]:
        """The symbols of each frame, with the word before its first block."""
        code, text, spans = self.code, self._sent.tobytes(), [slice(0, 0)]
        opening = bytes(code.graph.spelled[code.anchor] + code.encode(SYNC, code.anchor)[0])
        for _ in range(self._frames):
            if (first := text.find(opening, max(0, spans[-1].stop - code.graph.length))) < 0:
                raise RtencoderError("even with no noise the simulated transmitter misses symbols; widen the gap")
            spans.append(slice(first, first + code.graph.length + (1 + FULL_BLOCKS) * code.length))
        return spans[1:]

    @cached_property
    def _repairer(self) -> Repairer:
        """One that has read nothing. Its tables take seconds to make, so each trial takes a copy."""
        return Repairer(self.partition, self.code.graph, self.partition.horizon)

    def _errors(self, result: Result, cycles: Ints, detected: bool) -> Floats:
        """[symbols, bits or frames; frame]. The result's points are of these `cycles`, and a missed one is wrong."""
        repairer = SequenceRepairer(self.code.graph) if detected or self.partition.fit else deepcopy(self._repairer)
        mended, scanner = np.hstack([repairer.feed(result), repairer.flush()]), Scanner(self.code)
        raw, repaired = np.full((2, len(self._sent) + 1), NO_SYMBOL, dtype=np.uint8)
        raw[cycles], repaired[cycles] = result.symbols, mended[0]
        found = scanner.feed(mended) + scanner.flush()
        intact = {one.header.number for one in found if isinstance(one, IntactFrame)}
        symbols = [np.count_nonzero(raw[span] != self._sent[span]) for span in self._spans]
        bits = [self._wrong_bits(self._sent[span], repaired[span]) for span in self._spans]
        return np.array([symbols, bits, [number not in intact for number in range(self._frames)]])

    def _wrong_bits(self, sent: Bytes, read: Bytes) -> float:
        if (sent == read).all():
            return 0.0
        pairs = zip(self.code.decode(sent), self.code.decode(read), strict=True)
        return sum((int.from_bytes(a) ^ int.from_bytes(b)).bit_count() if a and b else _BITS / 2 for a, b in pairs)

    def _rates(self, noises: Floats, signal: str, counts: list[Floats]) -> ErrorRates:
        sizes = self._spans[0].stop - self._spans[0].start, _BITS * (1 + FULL_BLOCKS), 1
        return ErrorRates(noises, signal, *map(rates_of, np.swapaxes(counts, 0, 1), sizes, (1, _BITS / 2, 1)))


def rates_of(errors: Floats, size: int, burst: float) -> Rates:
    """From the errors [noise, frame] among `size` trials in each frame. They come at least a `burst` at a time."""
    trials, total = errors.shape[1] * size, errors.sum(axis=1)
    rate = total / trials
    inflation = np.maximum(burst, errors.var(axis=1) / np.maximum(size * rate * (1 - rate), 1e-300))
    wrong, right = total / inflation, (trials - total) / inflation
    low, high = beta.ppf(_TAIL, wrong, right + 1), beta.ppf(1 - _TAIL, wrong + 1, right)
    return Rates(rate, np.nan_to_num(low), np.nan_to_num(high, nan=1.0), total, np.full(len(total), trials))


def error_rates(
    partition: Partition,
    noise: ArrayLike,
    samples: float | None = None,
    signal: str | None = None,
    *,
    frames: int = FRAMES,
    system: SystemLike | None = None,
    gap: float = GAP,
    guard: float = GUARD,
    seed: int = 0,
) -> ErrorRates:
    """Of a link that sends points, with each `noise` in widths; or a waveform of `samples` a cycle, at each Eb/N0."""
    levels = _row(noise, "noise", -100 if samples else 0)
    if not isinstance(frames, int | np.integer) or frames < 1:
        raise RtencoderError(f"frames must be a whole number, 1 or more, not {frames!r:.60}")
    if signal and not samples:
        raise RtencoderError("a signal is sent as a waveform, so give its samples a cycle too")
    trials = Trials(partition, flow := flow_of(partition, system), frames, gap, guard, seed)
    if not samples:
        return trials.as_points(levels)
    link = LinkBudget(signal_of(flow, signal), partition, trials.code, samples)
    link.check()
    return trials.as_waveform(link.signal, link.cylinders, levels)


def capacities(partition: Partition, gaps: ArrayLike, guard: float = GUARD) -> Floats:
    """In bits a cycle, of the link that keeps each of these gaps from the border. It is 0 if too little is left."""
    _row(guard, "guard", 0)
    return np.array([usable_capacity(partition, gap, guard) for gap in _row(gaps, "gaps", 0).tolist()])


def _row(given: ArrayLike, name: str, least: float) -> Floats:
    values = np.atleast_1d(as_numbers(given, name)).astype(float)
    if values.ndim != 1 or not len(values) or not ((values >= least) & (values < np.inf)).all():
        raise RtencoderError(f"{name} must be one or more finite numbers, none below {least:g}")
    return values
