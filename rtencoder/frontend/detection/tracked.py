"""The records and tables that the tracker's kernels pass to each other."""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bools, Bytes, Floats
from rtencoder.frontend.detection.decisions import Survivor
from rtencoder.frontend.detection.readout import COMPONENTS
from rtencoder.frontend.detection.trellis import Singles
from rtencoder.jit import lean

# The least noise variance that is assumed, since the waveforms are known no better. With less, their own errors would
# count as evidence; with more, a quiet line would get needless flags.
NOISE_FLOOR = 1e-4

# The tracker's state. Positions are in input samples, and levels are in the signal's standard deviations.
STATE = np.dtype(
    [
        (name, "f8")
        for name in (
            "position",  # where the detector's next sample lies in the input
            "spacing",  # input samples per detector sample
            "gain",  # the input is offset + gain × signal
            "offset",
            "noise",  # the variance of the residual, which is the signal less the decided waveform
            "noise_along",  # the residual's variance along the waveforms, which is larger if the noise is coloured
            "readout_noise",  # the residual's variance beyond what a word's own noiseless cycles have
            "base",  # the total that has been subtracted from the scores
            "bad_cycles",  # a running count of the cycles that fitted badly, less half of those that fitted well
            "level",  # the signal's recent mean
            "evidence",  # the recent log-likelihood ratio of the waveforms against that constant level, in nats
            "adapt",  # 1 if the tracking loops run, and otherwise 0
            "first_spacing",  # the spacing at which the lock was acquired
            "usual_step",  # see `clicks.py`; 0 if clicks are not to be mended
            "keep_lock_until",  # the lock is not given up before this position
        )
    ]
    + [
        (name, "i8")
        for name in (
            "step",  # the number of trellis steps taken
            "decided",  # the step at which the last decided cycle ends
            "word",  # that cycle's word, or -1
            "cycles",  # the number of cycles decided
            "clicks_checked_until",  # the first input sample that has not been searched for clicks
        )
    ]
)

# The record of a decided cycle.
CYCLE = np.dtype(
    [
        ("start", "f8"),  # positions in the input
        ("end", "f8"),
        ("word", "i8"),
        ("samples", "i8"),  # the cycle's length in detector samples
        ("timing_error", "f8"),  # by how many detector samples the cycle was sampled too late
        ("residual_energy", "f8"),  # the squared distance of the signal from the word's waveform
        ("residual_along", "f8"),  # the part of that energy which lies along the word's contrast
        ("correlation", "f8"),  # the inner product of the signal and the waveform
        ("energy", "f8"),  # the waveform's energy
        ("signal_sum", "f8"),
        ("waveform_sum", "f8"),
        ("components", "f4", COMPONENTS),  # the residual's projections on the readout's principal axes
        ("unexplained", "f8"),  # the residual's energy outside those axes
        ("noise", "f8"),  # the state's `readout_noise`
        ("point", "f8", 2),  # the section point, which `placing.py` fills in
        ("uncertain", "?"),  # a path with another symbol here was nearly as good
        ("slipped", "?"),  # so was a path with a cycle more or less; or this path does not continue the last one
        ("unproved", "?"),  # noise alone might have looked like the cycles up to this one
        ("poor_fit", "?"),  # the cycle fits worse than the line's noise explains, or something in it was mended
        ("misfit", "?"),  # the cycle, or the window that it ends, is not this oscillator's signal
    ],
    align=True,
)

# The fields of CYCLE that are kept for the latest cycles.
CYCLE_SUMS = np.dtype([(name, "f8") for name in ("samples", "signal_sum", "waveform_sum", "correlation", "energy")])


class WordModels(NamedTuple):
    """The models of the words, with which a decided cycle is compared.

    Waveforms are [word, sample], as in `Trellis`.
    """

    symbols: Bytes
    durations: Floats  # [word]: the mean length of its cycles, in detector samples
    spreads: Floats  # [word]: the mean squared distance of its noiseless cycles from its waveform
    margins: Floats  # [word]: the squared distance by which a path must beat a rival even without noise
    sent: Singles  # the waveforms before the channel
    slopes: Singles  # the time derivatives of the waveforms after the channel
    contrasts: Singles  # each waveform less the mean of all, scaled to unit length
    axes: Singles  # see `Readout`
    minor_energies: Floats  # see `Readout`
    spread: float  # the mean of `spreads`
    power: float  # the mean energy of a cycle's waveform
    slope_power: float  # the mean energy of its time derivative
    peak: float  # the largest magnitude in any waveform
    rate: int  # detector samples per mean cycle


class TrackerMemory(NamedTuple):
    """The arrays that a tracker keeps for its stream, apart from the trellis's scores."""

    state: Array  # one STATE record
    path: Survivor
    positions: Floats  # [step]: where the step ends in the input
    raw: Singles  # [sample]: the same as `Scores.signal`, but neither clipped nor made finite
    sent: Singles  # [sample]: the decided waveform, or 0 where the cycle is unproved
    mended: Bools  # [sample]: whether a click or a jump of the clock was mended there
    recent: Array  # a CYCLE_SUMS record for each cycle of the window over which the fit is judged


@lean
def distance_per_nat(state: Any) -> float:
    """Return 2σ², the squared distance that is worth one nat of log-likelihood in the current noise."""
    return float(2 * max(state.noise, state.noise_along, NOISE_FLOOR))
