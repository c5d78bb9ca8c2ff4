"""Why a message did not come over one wire.

The signal's spectrum is matched to the oscillator's own plus white noise, at many cycle rates. That shows a wrong rate,
and the noise, even where the detector never locked.
"""

import math
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.link.budget import DENSE_RATE, LinkBudget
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

_EXCERPT_CYCLES = 4096
_MIN_CYCLES = 64  # that are needed for a spectrum
_RAIL_TOLERANCE = 2e-3  # the share of the signal's range within which a sample counts as at its extreme
# Clipping is named if this share of the samples is at the extremes. With less, flat peaks would pass for clipping; with
# more, clipping would be blamed on something else.
_CLIPPED_SHARE = 0.01
_BAND_EDGES = np.geomspace(0.03, 8, 97)  # in multiples of the cycle rate
# A spectrum is the oscillator's up to this mean misfit of the bands' logarithms. With more, other signals would pass
# for it; with less, an echo or a filter would make it seem another's.
_MAX_SPECTRAL_MISFIT = 0.42
_FAINTEST_ECN0 = -8  # dB, below which the spectrum shows nothing
# A wrong rate is named if the best rate differs by this share, and leaves at most this share of the nominal rate's
# misfit. Looser tests would blame the rate for chance differences, and stricter ones would miss a wrong rate.
_RATE_TOLERANCE = 0.025
_MISFIT_RATIO = 0.6
_AMPLE_MARGIN = 6  # dB above the required Ec/N0, from which noise is not blamed
_PAYLOAD_BITS_PER_BLOCK = 8 * PAYLOAD / (1 + FULL_BLOCKS)  # in a long message


class Excerpt:
    """Keeps the loudest stretch of a stream with `cycle` samples a cycle, in constant memory."""

    def __init__(self, cycle: float) -> None:
        self._size = min(round(_EXCERPT_CYCLES * cycle), 1 << 21)
        self._parts = list[Floats]()
        self._loudest: Floats = np.zeros(0)

    def add(self, samples: Floats) -> None:
        """Take in the next samples, leaving out any that are huge or not finite."""
        self._parts.append(samples[np.abs(samples) < 1e100])
        while sum(map(len, self._parts)) >= self._size:
            stretch, rest = np.split(np.concatenate(self._parts), [self._size])
            self._loudest = max(self._loudest, stretch.copy(), key=_energy)
            self._parts = [rest]

    @property
    def samples(self) -> Floats:
        """The samples of the loudest stretch so far."""
        return max(self._loudest, np.concatenate([self._loudest[:0], *self._parts]), key=_energy)


def _energy(samples: Floats) -> float:
    return float(samples.var()) * len(samples) if len(samples) else 0.0


class Outcome(NamedTuple):
    """What a receiver made of a stream."""

    framed: bool  # whether any frame began
    cut_short: bool = False  # whether the only fault was that the signal stopped
    cycles_a_bit: float | None = None  # of the message, if any of its frames was intact


def outcome_of(receiver: Receiver) -> Outcome:
    """Return the outcome of a receiver that has been flushed."""
    framed = bool(receiver.header or receiver.damaged or receiver.cut_short)
    per_bit = receiver.cycles_a_bit if receiver.header else None
    return Outcome(framed, receiver.cut_short and not receiver.damaged, per_bit)


def cause_without_samples(outcome: Outcome, line: Message | None) -> str:
    """Return the likely cause of a loss, from only a server's results and its report on the `line`."""
    if outcome.cut_short:
        return CUT_SHORT
    if line and not line["cycles"]:
        return NO_SIGNAL
    if outcome.framed:
        return "too much was lost or noisy, or the receiver joined late. A larger --guard at both ends bears more noise"
    return "Do the partition, --gap and --guard match the transmitter's? If they do, there is too much noise"


class _SpectrumMatch(NamedTuple):
    """The misfit of a spectrum to the oscillator's, at `cycle` samples a cycle and an Ec/N0 of `ecn0` dB."""

    misfit: float
    cycle: float
    ecn0: float


def cause_of_loss(
    excerpt: Excerpt, budget: LinkBudget, resampled: float, outcome: Outcome, line: Message | None
) -> str:
    """Return the likely cause of a loss, from the receiver's outcome, its detector's report, and the samples."""
    assert line
    if len(samples := excerpt.samples) < _MIN_CYCLES * budget.cycle or not np.ptp(samples):
        return NO_SIGNAL
    nominal = min(_match_spectrum(samples, budget, [budget.cycle * factor]) for factor in {1, resampled})
    best = _match_spectrum(samples, budget, list(budget.cycle * np.geomspace(1 / 8, 8, 417)))
    off_rate = (
        best.misfit < min(_MAX_SPECTRAL_MISFIT, _MISFIT_RATIO * nominal.misfit)
        and abs(best.cycle / nominal.cycle - 1) > _RATE_TOLERANCE
    )
    if off_rate and not outcome.framed and best.ecn0 > _FAINTEST_ECN0 + _AMPLE_MARGIN:
        return f"the settings differ: the signal has about {best.cycle:.3g} samples a cycle. Check --waveform"
    if not line["cycles"] and nominal.ecn0 < _FAINTEST_ECN0:
        return f"{NO_SIGNAL} If so, it is drowned in noise; this link needs an Ec/N0 of {budget.required_ecn0} dB"
    framing_cause = CUT_SHORT if outcome.cut_short else BROKEN if outcome.framed else OTHER_CODE
    level = line.get("ecn0_db", nominal.ecn0)
    clipped = _clipped_share(samples, budget.dense_signal)
    if (
        line["cycles"]
        and level > budget.required_ecn0 + _AMPLE_MARGIN
        and (framing_cause != BROKEN or clipped < _CLIPPED_SHARE)
    ):
        return framing_cause
    if clipped > _CLIPPED_SHARE:
        return f"the signal is clipping: {clipped:.0%} of its samples are at a limit. Turn the volume or the gain down"
    if not line["cycles"] and nominal.misfit > _MAX_SPECTRAL_MISFIT:
        return f"the settings differ, or this is something else: {NO_SIGNAL}"
    # The noise is low, so whatever harms the signal has the signal's own spectrum.
    if nominal.ecn0 > budget.required_ecn0 + _AMPLE_MARGIN:
        return (
            "strong reverberation: the signal has little noise, but its shape is smeared. Bring the microphone "
            "nearer, or use a cable; echoes may last 3 cycles"
        )
    if level > budget.required_ecn0 + 1:
        return framing_cause
    per_bit = 10 * math.log10(outcome.cycles_a_bit or budget.code.length / _PAYLOAD_BITS_PER_BLOCK)
    return (
        f"too much noise: Ec/N0 is {level:.0f} dB, and this link needs {budget.required_ecn0} dB, which is an Eb/N0 of "
        f"{budget.required_ecn0 + per_bit:.0f} dB. A larger --guard at both ends needs less"
    )


def _clipped_share(samples: Floats, clean: Floats) -> float:
    """Return the share of `samples` at the extremes of their range, beyond what a `clean` signal has there.

    The signal may be inverted, so the smaller share of the two polarities is returned.
    """
    received, expected = (
        np.array([np.mean(side >= side.max() - _RAIL_TOLERANCE * np.ptp(side)) for side in (x, -x)])
        for x in (samples, clean)
    )
    return float(min((received - 3 * ends).clip(0).sum() for ends in (expected, expected[::-1])))


def _match_spectrum(samples: Floats, budget: LinkBudget, cycles: list[float]) -> _SpectrumMatch:
    """Return the best match of the samples' spectrum to the oscillator's, over `cycles` and levels of white noise.

    Each of `cycles` is a number of samples a cycle. The logarithms of the bands' powers are compared, at any gain.
    """
    frequencies, received = _cumulative_spectrum(samples, 1, budget.cycle)
    clean_frequencies, clean = _cumulative_spectrum(budget.dense_signal, DENSE_RATE, DENSE_RATE)
    edges = _BAND_EDGES[0.4 * budget.cycle > _BAND_EDGES] / budget.cycle
    logarithms = np.log(np.diff(np.interp(edges, frequencies, received)) + 1e-300)
    levels = np.arange(_FAINTEST_ECN0 - 4.0, 50)
    matches = []
    for cycle in cycles:
        bands = np.diff(np.interp(edges * cycle, clean_frequencies, clean))
        residuals = logarithms - np.log(bands + np.diff(edges) * cycle / 10 ** (levels[:, None] / 10))
        misfits = np.abs(residuals - np.median(residuals, axis=1, keepdims=True)).mean(axis=1)
        matches.append(_SpectrumMatch(float(misfits.min()), cycle, float(levels[misfits.argmin()])))
    return min(matches)


def _cumulative_spectrum(samples: Floats, rate: float, cycle: float) -> tuple[Floats, Floats]:
    """Return frequencies, and the share of the power below each. The resolution is 1 / 64 of the cycle rate."""
    from scipy.signal import welch  # slow to import, and wanted only after a loss

    frequencies, power = welch(samples, rate, nperseg=round(_MIN_CYCLES * cycle))
    return frequencies + frequencies[1] / 2, np.cumsum(power) / power.sum()
