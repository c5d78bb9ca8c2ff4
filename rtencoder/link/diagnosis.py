"""Why a message did not come over one wire.

The signal's spectrum is matched to the oscillator's own plus white noise, at many cycle rates. That shows a wrong rate,
and the noise, even where the detector never locked.
"""

import math
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.link.budget import DENSE, LinkBudget
from rtencoder.link.frames import FULL_BLOCKS, PAYLOAD
from rtencoder.link.receiver import Receiver
from rtencoder.wire.line import NO_SIGNAL
from rtencoder.wire.protocol import Message

CUT_SHORT = "the signal is cut short: it stops in the middle of the message"
OTHER_CODE = (
    "the settings differ: the symbols come through, but hold no frame. Do the partition, --gap and --guard match "
    "the transmitter's, and was it given a --message?"
)
BROKEN = "the signal broke off or slipped within a frame, as when a recorder drops a buffer"

# Tuned on the laser and Lorenz, with the faults of tests/support/faults.py.
_EXCERPT, _LEAST = 4096, 64  # cycles
_FLAT, _CLIPPED = 2e-3, 0.01  # of the range, within which a sample is at its end; and the share that is clipping
_BANDS = np.geomspace(0.03, 8, 97)  # their edges, in multiples of the cycle rate
_LIKE = 0.42  # the mean misfit of the bands' logarithms, up to which a spectrum is the oscillator's
_FAINTEST = -8  # Ec/N0 in dB, below which the spectrum shows nothing
_OFF_RATE, _BETTER = 0.025, 0.6  # the share by which a rate must differ, and of the misfit that it may leave
_AMPLE = 6  # dB above the need
_LONG_MESSAGE = 8 * PAYLOAD / (1 + FULL_BLOCKS)  # bits a block


class Excerpt:
    """The loudest stretch of a stream, in constant memory."""

    def __init__(self, cycle: float) -> None:
        self._size, self._parts = min(round(_EXCERPT * cycle), 1 << 21), list[Floats]()
        self._loudest: Floats = np.zeros(0)

    def add(self, samples: Floats) -> None:
        """The next ones."""
        self._parts.append(samples[np.abs(samples) < 1e100])
        while sum(map(len, self._parts)) >= self._size:
            stretch, rest = np.split(np.concatenate(self._parts), [self._size])
            self._loudest, self._parts = max(self._loudest, stretch.copy(), key=_energy), [rest]

    @property
    def samples(self) -> Floats:
        """Of that stretch."""
        return max(self._loudest, np.concatenate([self._loudest[:0], *self._parts]), key=_energy)


def _energy(samples: Floats) -> float:
    return float(samples.var()) * len(samples) if len(samples) else 0.0


class Outcome(NamedTuple):
    """Whether any frame began; whether the only fault was that the signal stopped; and a message's cycles a bit."""

    framed: bool
    cut_short: bool = False
    cycles_a_bit: float | None = None


def outcome_of(receiver: Receiver) -> Outcome:
    """Once it has been flushed."""
    framed = bool(receiver.header or receiver.damaged or receiver.cut_short)
    per_bit = receiver.cycles_a_bit if receiver.header else None
    return Outcome(framed, receiver.cut_short and not receiver.damaged, per_bit)


def cause_without_samples(outcome: Outcome, line: Message | None) -> str:
    """For a server's results, which show less."""
    if outcome.cut_short:
        return CUT_SHORT
    if line and not line["cycles"]:
        return NO_SIGNAL
    if outcome.framed:
        return "too much was lost or noisy, or the receiver joined late. A larger --guard at both ends bears more noise"
    return "Do the partition, --gap and --guard match the transmitter's? If they do, there is too much noise"


class _Match(NamedTuple):
    """A spectrum as the oscillator's, at so many samples a `cycle`, in white noise."""

    misfit: float
    cycle: float
    ecn0: float


def cause_of_loss(
    excerpt: Excerpt, budget: LinkBudget, resampled: float, outcome: Outcome, line: Message | None
) -> str:
    """From what the receiver and its detector have met, and an excerpt of the samples."""
    assert line
    if len(samples := excerpt.samples) < _LEAST * budget.cycle or not np.ptp(samples):
        return NO_SIGNAL
    nominal = min(_match(samples, budget, [budget.cycle * factor]) for factor in {1, resampled})
    best = _match(samples, budget, list(budget.cycle * np.geomspace(1 / 8, 8, 417)))
    off_rate = best.misfit < min(_LIKE, _BETTER * nominal.misfit) and abs(best.cycle / nominal.cycle - 1) > _OFF_RATE
    if off_rate and not outcome.framed and best.ecn0 > _FAINTEST + _AMPLE:
        return f"the settings differ: the signal has about {best.cycle:.3g} samples a cycle. Check --waveform"
    if not line["cycles"] and nominal.ecn0 < _FAINTEST:
        return f"{NO_SIGNAL} If so, it is drowned in noise; this link needs an Ec/N0 of {budget.needed} dB"
    not_the_line = CUT_SHORT if outcome.cut_short else BROKEN if outcome.framed else OTHER_CODE
    level, clipped = line.get("ecn0_db", nominal.ecn0), _clipped(samples, budget.dense)
    if line["cycles"] and level > budget.needed + _AMPLE and (not_the_line != BROKEN or clipped < _CLIPPED):
        return not_the_line
    if clipped > _CLIPPED:
        return f"the signal is clipping: {clipped:.0%} of its samples are at a limit. Turn the volume or the gain down"
    if not line["cycles"] and nominal.misfit > _LIKE:
        return f"the settings differ, or this is something else: {NO_SIGNAL}"
    if nominal.ecn0 > budget.needed + _AMPLE:  # so what harms it has its own spectrum
        return (
            "strong reverberation: the signal has little noise, but its shape is smeared. Bring the microphone "
            "nearer, or use a cable; echoes may last 3 cycles"
        )
    if level > budget.needed + 1:
        return not_the_line
    per_bit = 10 * math.log10(outcome.cycles_a_bit or budget.code.length / _LONG_MESSAGE)
    return (
        f"too much noise: Ec/N0 is {level:.0f} dB, and this link needs {budget.needed} dB, which is an Eb/N0 of "
        f"{budget.needed + per_bit:.0f} dB. A larger --guard at both ends needs less"
    )


def _clipped(samples: Floats, clean: Floats) -> float:
    """The share that lies at the ends of its range, beyond what does anyway, either way up."""
    heard, own = (
        np.array([np.mean(side >= side.max() - _FLAT * np.ptp(side)) for side in (x, -x)]) for x in (samples, clean)
    )
    return float(min((heard - 3 * ends).clip(0).sum() for ends in (own, own[::-1])))


def _match(samples: Floats, budget: LinkBudget, cycles: list[float]) -> _Match:
    """The best of these lengths of a cycle, with any gain and noise, by the bands' logarithms."""
    (frequencies, heard), (own_frequencies, own) = (
        _spectrum(samples, 1, budget.cycle),
        _spectrum(budget.dense, DENSE, DENSE),
    )
    edges = _BANDS[0.4 * budget.cycle > _BANDS] / budget.cycle
    logarithms = np.log(np.diff(np.interp(edges, frequencies, heard)) + 1e-300)
    levels, matches = np.arange(_FAINTEST - 4.0, 50), []
    for cycle in cycles:
        bands = np.diff(np.interp(edges * cycle, own_frequencies, own))
        misses = logarithms - np.log(bands + np.diff(edges) * cycle / 10 ** (levels[:, None] / 10))
        misfits = np.abs(misses - np.median(misses, axis=1, keepdims=True)).mean(axis=1)
        matches.append(_Match(float(misfits.min()), cycle, float(levels[misfits.argmin()])))
    return min(matches)


def _spectrum(samples: Floats, rate: float, cycle: float) -> tuple[Floats, Floats]:
    """Frequencies, and the share of the power below each. Its resolution is 1 / 64 of the cycle rate."""
    from scipy.signal import welch  # slow to import, and wanted only after a loss

    frequencies, power = welch(samples, rate, nperseg=round(_LEAST * cycle))
    return frequencies + frequencies[1] / 2, np.cumsum(power) / power.sum()
