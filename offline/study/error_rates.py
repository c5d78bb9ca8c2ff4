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
# The most distinct frames in a trial. A longer trial sends them again with other noise, since steering the oscillator
# is the slowest part.
_DISTINCT = 14
_CLEAN = 1e-5  # Once the share of wrong symbols is below this, a plot need not go on to weaker noise.
_TAIL = 0.025  # the probability in each tail, outside the confidence interval
_BITS = 8 * BLOCK_BYTES


class Rates(NamedTuple):
    """The error `rate` at each noise level, the ends of its 95% confidence interval, and the counts behind it."""

    rate: Floats
    low: Floats
    high: Floats
    errors: Floats
    trials: Ints


@dataclass(frozen=True, eq=False)
class ErrorRates:
    """A link's error rates at each level of `noise`.

    For the waveform of a `signal`, the noise is Eb/N0 in dB. For points, it is a standard deviation in widths.

    Attributes:
        symbols: The error rate of the symbols as they are first read, before any repair.
        bits: The bit error rate after the repair and the block code, but before the parity. A block that cannot be
            decoded counts as half wrong.
        frames: The share of frames that cannot be proved intact after the parity.
    """

    noise: Floats
    signal: str
    symbols: Rates
    bits: Rates
    frames: Rates

    def plot(self) -> Any:
        """Return a Matplotlib figure of the error rates against the noise."""
        return later("offline.plots.link", "error_rate_figure")(self)


class Trials:
    """A simulated transmission of `frames` frames of random bytes, whose errors can be counted under added noise."""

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
        """Return the error rates of section points with Gaussian noise on both coordinates.

        `noises` holds the standard deviations, in widths.
        """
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
        """Return the error rates of the signal's waveform with white noise, at each Eb/N0 of `levels`, in dB.

        Eb is the energy of the signal, less its mean, for each bit of the message. With `until_clean`, the trials stop
        at the first level that loses no frame and almost no symbols.
        """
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
        """Return the waveform at `cycle` samples a mean cycle, and the position of each cycle's middle, in samples."""
        parts = waveform(signal, [self._states], cycle, mean_cycle(self._flow, self.partition))
        samples, lengths = map(np.concatenate, zip(*parts, strict=True))
        return samples, np.cumsum(lengths) - lengths / 2

    def _generators(self, noises: Floats) -> list[np.random.Generator]:
        """Return a generator seeded by each noise level, so that its result does not depend on the other levels."""
        return [np.random.default_rng([self._seed, *np.float64(noise).tobytes()]) for noise in noises]

    @cached_property
    def _spans(self) -> list[slice]:
        """The slice of the sent symbols that each frame occupies, including the word before its first block."""
        code, text, spans = self.code, self._sent.tobytes(), [slice(0, 0)]
        opening = bytes(code.graph.spelled[code.anchor] + code.encode(SYNC, code.anchor)[0])
        for _ in range(self._frames):
            if (first := text.find(opening, max(0, spans[-1].stop - code.graph.length))) < 0:
                raise RtencoderError("even with no noise the simulated transmitter misses symbols; widen the gap")
            spans.append(slice(first, first + code.graph.length + (1 + FULL_BLOCKS) * code.length))
        return spans[1:]

    @cached_property
    def _repairer(self) -> Repairer:
        """A repairer that has read nothing. Its tables take seconds to make, so each trial takes a copy."""
        return Repairer(self.partition, self.code.graph, self.partition.horizon)

    def _errors(self, result: Result, cycles: Ints, detected: bool) -> Floats:
        """Count each frame's wrong symbols, its wrong bits, and whether it was lost, as an array (3, frames).

        `cycles` gives the sent cycle to which each point of the `result` belongs. A cycle that was missed is wrong.
        """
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
        """Count the bits that differ once both runs of symbols are decoded. An undecodable block is half wrong."""
        if (sent == read).all():
            return 0.0
        pairs = zip(self.code.decode(sent), self.code.decode(read), strict=True)
        return sum((int.from_bytes(a) ^ int.from_bytes(b)).bit_count() if a and b else _BITS / 2 for a, b in pairs)

    def _rates(self, noises: Floats, signal: str, counts: list[Floats]) -> ErrorRates:
        sizes = self._spans[0].stop - self._spans[0].start, _BITS * (1 + FULL_BLOCKS), 1
        return ErrorRates(noises, signal, *map(rates_of, np.swapaxes(counts, 0, 1), sizes, (1, _BITS / 2, 1)))


def rates_of(errors: Floats, size: int, burst: float) -> Rates:
    """Return error rates with confidence intervals, from the counts `errors` (noise level, frame).

    Each frame holds `size` trials. Errors are taken to come at least `burst` at a time.
    """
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
    """Simulate a link, and return its error rates at each level of `noise`.

    By default the link sends points, and the noise is a standard deviation in widths. With `samples`, it sends a
    waveform of that many samples a cycle, and the noise is Eb/N0 in dB.
    """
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
    """Return the link's capacity, in bits a cycle, at each of the `gaps` that it may keep from the border.

    The capacity is 0 where too little is left to carry a message.
    """
    _row(guard, "guard", 0)
    return np.array([usable_capacity(partition, gap, guard) for gap in _row(gaps, "gaps", 0).tolist()])


def _row(given: ArrayLike, name: str, least: float) -> Floats:
    """Return `given` as a 1-D array, and raise unless it holds finite numbers of at least `least`."""
    values = np.atleast_1d(as_numbers(given, name)).astype(float)
    if values.ndim != 1 or not len(values) or not ((values >= least) & (values < np.inf)).all():
        raise RtencoderError(f"{name} must be one or more finite numbers, none below {least:g}")
    return values
