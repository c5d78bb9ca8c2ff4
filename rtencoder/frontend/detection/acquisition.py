"""Acquisition: finding the oscillator in a stretch of samples, when only its rough rate is known.

The gain and the noise are guessed from the autocorrelation. Then two steps alternate: the cycles are decided, and the
clock, the levels and the channel's response are fitted to those decisions. The result is a lock if few cycles remain
uncertain.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.equaliser import Equaliser
from rtencoder.frontend.detection.resampling import make_filter
from rtencoder.frontend.detection.tracking import Tracker
from rtencoder.frontend.detection.trellis import sent_waveforms

# The length of the window in which a signal is sought. A shorter one would fit the levels and the channel badly; a
# longer one would miss short transmissions.
SEARCH_CYCLES = 256
# Each iteration must leave at most this share of the cycles uncertain. Noise and other oscillators leave most of them
# so, and would pass higher limits. Lower limits would refuse a weak signal before its fit had converged.
_MAX_UNCERTAIN = 1.0, 0.7, 0.7, 0.5, 0.35
_MIN_SNR = 1.5  # the least ratio of a cycle's energy to the noise's variance
_MAX_RATE_ERROR = 0.1, 0.03  # the share by which a cycle's length may differ from nominal, without a drive and with one
_MAX_GAIN_VARIATION = 0.3  # the share by which the gain in a quarter of the window may differ from the mean gain
_MIN_WORD_VARIETY = 0.25  # the window must show this share of the distinct words that chaos would show in it


@dataclass(frozen=True)
class Lock:
    """The timing, levels and waveforms with which the input carries the signal; see `tracked.STATE`.

    Some cycle starts at the position `start`.
    """

    shapes: Floats
    taps: Floats
    start: float
    spacing: float
    gain: float
    offset: float
    noise: float
    noise_along: float
    snr: float = 0.0  # a cycle's energy over the noise's variance

    def moved(self, by: int) -> "Lock":
        """Return the same lock, for samples that are numbered from `by` samples earlier."""
        return replace(self, start=self.start + by)

    def tracker(self, cylinders: Cylinders, since: float, clocked: bool, **state: float) -> Tracker:
        """Return a tracker for this lock, which starts between one and two cycles before the position `since`."""
        cycle = self.spacing * cylinders.rate
        position = self.start + (np.floor((since - self.start) / cycle) - 1) * cycle + self.spacing / 2
        levels = {"gain": self.gain, "offset": self.offset, "noise": self.noise, "noise_along": self.noise_along}
        return Tracker(
            cylinders, self.shapes, clocked, self.taps, position=position, spacing=self.spacing, **levels, **state
        )


def acquire(cylinders: Cylinders, samples: Floats, cycles: list[float], signs: tuple[int, ...]) -> Lock | None:
    """Return the best lock on these samples, or None if there is no sound one.

    Each of the nominal lengths `cycles`, in samples, is tried with each of the polarities `signs`. A symmetric signal
    is taken to have the first sign, since only chance could favour the other.
    """
    finite = np.isfinite(samples)
    if finite.sum() < 32 * min(cycles):
        return None
    with np.errstate(all="ignore"):
        offset = float(samples[finite].mean())
        centred = np.where(finite, samples - offset, 0.0)
        if not 1e-12 * abs(offset) < centred.std() < np.inf or _is_white(centred, min(cycles)):
            return None
    locks = []
    for cycle in cycles:
        guess = _first_guess(cylinders, centred, cycle, offset)
        for sign in signs if cylinders.mirror is None else signs[:1]:
            lock = _refine(cylinders, samples, replace(guess, gain=sign * guess.gain))
            if lock and abs(lock.spacing / guess.spacing - 1) < _MAX_RATE_ERROR[cylinders.clocked]:
                locks.append(lock)
    return max(locks, key=lambda lock: lock.snr, default=None)


def _is_white(centred: Floats, cycle: float) -> bool:
    """Return whether the samples look like white Gaussian noise, by their autocorrelation and their kurtosis.

    This quick test spares most searches through a line that carries only noise. The kurtosis detects pulses.
    """
    size = max(1, int(cycle / 8))
    x = centred[: len(centred) // size * size].reshape(-1, size).sum(axis=1)
    x /= x.std()
    correlation = max(abs(x[lag:] @ x[:-lag]) for lag in range(1, 9)) / len(x)
    return bool(max(correlation, (np.mean(x**4) - 3) / np.sqrt(24)) < 4.5 / np.sqrt(len(x)))


def _first_guess(cylinders: Cylinders, centred: Floats, cycle: float, offset: float) -> Lock:
    """Guess the gain and the noise from the autocorrelation, to which white noise adds only at a lag of 0."""
    taps, spacing = make_filter(cycle / min(cycle, cylinders.band)), cycle / cylinders.rate
    signal = np.lib.stride_tricks.sliding_window_view(centred, taps.shape[1])[:: max(1, round(spacing))] @ taps[0]
    lag_zero, lag_one = float(signal @ signal) / len(signal), float(signal[1:] @ signal[:-1]) / len(signal)
    power = max(lag_one, 0.1 * lag_zero)
    noise = max(lag_zero / power - 1, 0.1)
    return Lock(sent_waveforms(cylinders), taps, 0.0, spacing, power**0.5, offset, noise, noise)


def _refine(cylinders: Cylinders, samples: Floats, lock: Lock) -> Lock | None:
    """Alternately decide the cycles and fit the lock to them. Returns None if the result is not a sound lock.

    In the first iteration, cycles may start at any sample, even if the oscillator is driven.
    """
    for iteration, max_uncertain in enumerate(_MAX_UNCERTAIN):
        clocked = cylinders.clocked and iteration > 0
        tracker = lock.tracker(cylinders, 0, clocked, keep_lock_until=np.inf)
        cycles = tracker.run(samples, 0, 16 * SEARCH_CYCLES, last=True)
        cycles = cycles[np.isfinite(cycles["residual_energy"])]
        if len(cycles) < 32 or cycles["uncertain"].mean() > max_uncertain:
            return None
        lock = _fit_levels(tracker, cycles, _fit_timing(cylinders, cycles, lock, clocked))
        if lock.snr < _MIN_SNR:
            return None
        if 1 < iteration < len(_MAX_UNCERTAIN) - 1:
            lock = replace(lock, shapes=Equaliser(cylinders).measure(tracker))
    return lock if _is_steady_chaos(cylinders, cycles) else None


def _fit_timing(cylinders: Cylinders, cycles: Array, lock: Lock, clocked: bool) -> Lock:
    """Return the lock with the spacing that these cycles show, and with their phase too if there is a drive."""
    if not cylinders.clocked:
        return replace(lock, spacing=lock.spacing * cycles["samples"].sum() / cylinders.durations[cycles["word"]].sum())
    starts = cycles["start"] - clocked * lock.spacing * cycles["timing_error"]
    # The period is that of the strongest line in the starts' spectrum, which a few slipped cycles do not move.
    periods = np.median(starts[8:] - starts[:-8]) / 8 * (1 + np.arange(-40, 41) / (4 * SEARCH_CYCLES))
    lines = np.exp(2j * np.pi * starts / periods[:, None]).sum(axis=1)
    period, phase = periods[np.abs(lines).argmax()], np.angle(lines[np.abs(lines).argmax()]) / (2 * np.pi)
    numbers = np.round(starts / period - phase)
    slope, start = np.polyfit(numbers, starts, 1, w=np.cos(np.pi * (starts / period - phase - numbers)) ** 4)
    return replace(lock, start=float(start), spacing=float(slope) / cylinders.rate)


def _fit_levels(tracker: Tracker, cycles: Array, lock: Lock) -> Lock:
    """Return the lock with the gain, offset and noise that a linear regression on these cycles' waveforms gives."""
    size = float(cycles["samples"].sum())
    signal_sum = float(cycles["signal_sum"].sum())
    waveform_sum = float(cycles["waveform_sum"].sum())
    correlation = float(cycles["correlation"].sum())
    energy = float(cycles["energy"].sum())
    residual_energy = float(cycles["residual_energy"].sum())
    centred_energy = max(energy - waveform_sum**2 / size, 1e-9)
    gain = max((correlation - signal_sum * waveform_sum / size) / centred_energy, 1e-3)
    residual_energy -= (gain - 1) ** 2 * centred_energy + (signal_sum - waveform_sum) ** 2 / size
    noise = max(residual_energy / size, 1e-9) / gain**2
    noise_along = float(cycles["residual_along"].mean()) / gain**2
    offset = lock.offset + lock.gain * (signal_sum - gain * waveform_sum) / size
    return replace(
        lock,
        gain=lock.gain * gain,
        offset=offset,
        noise=noise,
        noise_along=noise_along,
        snr=tracker.model.power / noise,
    )


def _is_steady_chaos(cylinders: Cylinders, cycles: Array) -> bool:
    """Return whether the signal lasts all through the window, and is not a tone, which would fit a periodic orbit."""
    gains = np.array([part["correlation"].sum() / part["energy"].sum() for part in np.array_split(cycles, 4)])
    expected_words = (1 - (1 - cylinders.shares) ** len(cycles)).sum()
    return bool(
        np.abs(gains / gains.mean() - 1).max() < _MAX_GAIN_VARIATION
        and len(np.unique(cycles["word"])) > _MIN_WORD_VARIETY * expected_words
    )
