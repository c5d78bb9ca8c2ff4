"""What a locked detector knows and remembers, in the forms that kernels can pass to each other."""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bools, Bytes, Floats
from rtencoder.frontend.detection.decisions import Survivor
from rtencoder.frontend.detection.readout import COMPONENTS
from rtencoder.frontend.detection.trellis import Singles
from rtencoder.jit import lean

FLOOR = 1e-4  # of the noise: waveforms are not known any better. Tuned on the presets' signals

# Times are in samples of the input, and levels in the signal's standard deviations.
STATE = np.dtype(
    [
        (name, "f8")
        for name in (
            "place",  # of the next sample
            "spacing",
            "gain",  # the input is offset + gain × signal
            "offset",
            "noise",  # the residue's variance
            "noise_along",  # its variance along the waveforms, which is more if it is not white
            "readout_noise",  # its variance beyond what a word's own cycles have
            "base",  # what has been taken off the scores
            "bad_cycles",  # that have lately fitted badly, less half of those that fitted
            "level",  # the recent mean
            "evidence",  # nats that the waveforms lately explain better than that level alone
            "adapt",  # 1 if the loops run, else 0
            "first_spacing",
            "usual_step",  # see `clicks.py`; 0 if they are left alone
            "kept_until",  # before this place, the lock is not given up
        )
    ]
    + [(name, "i8") for name in ("step", "decided", "word", "cycles", "cleared")]  # the last, of clicks
)

# The layout of a decided cycle.
CYCLE = np.dtype(
    [
        ("start", "f8"),
        ("end", "f8"),
        ("word", "i8"),
        ("samples", "i8"),  # of the detector's
        ("late", "f8"),  # by how many of those the cycle was sampled too late
        ("residue", "f8"),  # its squared distance from the word's waveform
        ("along", "f8"),  # the part of that which lies along the waveform
        ("match", "f8"),  # the product of the signal and the waveform
        ("energy", "f8"),  # the waveform's
        ("total", "f8"),  # the sum of the signal
        ("expected", "f8"),  # and of the waveform
        ("parts", "f4", COMPONENTS),  # of the residue, along the readout's axes
        ("unexplained", "f8"),  # the residue's energy beyond those
        ("noise", "f8"),  # the state's `readout_noise`
        ("point", "f8", 2),  # for the detector to fill in
        ("uncertain", "?"),  # another path was nearly as good
        ("slipped", "?"),  # one with a cycle more or less; or this path does not follow from the last
        ("unproved", "?"),  # noise alone might have looked like the cycles up to it
        ("poor_fit", "?"),  # it fits worse than the line's noise explains, or something in it was mended
        ("misfit", "?"),  # it, or the window that it ends, is not this oscillator's signal
    ],
    align=True,
)


class Reference(NamedTuple):
    """What a decided cycle is measured against. Waveforms are [word, sample], as in `Trellis`."""

    symbols: Bytes
    durations: Floats
    spreads: Floats
    margins: Floats
    sent: Singles
    slopes: Singles
    contrasts: Singles  # what sets a word's waveform apart from the others', of length 1
    axes: Singles  # these two are the readout's
    leftovers: Floats
    spread: float  # the mean of `spreads`
    power: float  # of the waveforms in a cycle
    slope_power: float
    peak: float
    rate: int


class Memory(NamedTuple):
    """A stream's arrays, beside its scores."""

    state: Array  # one STATE
    path: Survivor
    places: Floats  # [step]: where it ends in the input
    raw: Singles  # as `Scores.signal`, but neither clipped nor made finite
    sent: Singles  # the decided waveform beside it; 0 where it is unproved
    mended: Bools  # beside those: whether a click or a jump of the clock was mended there
    recent: Floats  # [cycle of the window]: samples, and sums of signal, waveform, their product, its square


@lean
def one_nat(state: Any) -> float:
    """The squared distance that is worth so much."""
    return float(2 * max(state.noise, state.noise_along, FLOOR))
