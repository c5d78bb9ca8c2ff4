"""Finding the oscillator in a stretch of samples, with nothing known but its rough rate.

The gain and the noise are guessed from the autocorrelation. Then, by turns, the cycles are decided, and the clock, the
levels and the line's response are fitted to those decisions. It is a lock if few cycles are left uncertain.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.equaliser import Equaliser
from rtencoder.frontend.detection.resampling import make_filter
from rtencoder.frontend.detection.tracking import Tracker
from rtencoder.frontend.detection.trellis import own_shapes

# Tuned on the laser's and Lorenz's links.
SOUGHT = 256  # cycles in which a signal is looked for
# Each round must leave fewer than this share of the cycles uncertain. Noise and other oscillators leave most.
_MOST_UNCERTAIN = 1.0, 0.7, 0.7, 0.5, 0.35
_FAINTEST = 1.5  # a cycle's power over a sample's noise
_OFF_RATE = 0.1, 0.03  # how far from nominal a cycle's length may be, without a drive and with one
_UNEVEN = 0.3  # the most by which a quarter's gain may differ from the whole's
_VARIED = 0.25  # the least share of the different words that a run of this length should show


@dataclass(frozen=True)
class Lock:
    """How the input carries the signal; see `tracked.STATE`. A cycle starts at `start`."""

    shapes: Floats
    taps: Floats
    start: float
    spacing: float
    gain: float
    offset: float
    noise: float
    noise_along: float
    fit: float = 0.0  # a cycle's power over a sample's noise

    def moved(self, by: int) -> "Lock":
        """The same, for samples that are counted from `by` earlier."""
        return replace(self, start=self.start + by)

    def tracker(self, cylinders: Cylinders, since: float, clocked: bool, **state: float) -> Tracker:
        """A tracker that starts between one and two cycles before `since`."""
        cycle = self.spacing * cylinders.rate
        place = self.start + (np.floor((since - self.start) / cycle) - 1) * cycle + self.spacing / 2
        levels = {"gain": self.gain, "offset": self.offset, "noise": self.noise, "noise_along": self.noise_along}
        return Tracker(cylinders, self.shapes, clocked, self.taps, place=place, spacing=self.spacing, **levels, **state)


def acquire(cylinders: Cylinders, samples: Floats, cycles: list[float], signs: tuple[int, ...]) -> Lock | None:
    """The best lock on these samples, with about one of these lengths of a cycle, if there is a sound one.

    A symmetric signal is taken to have the first sign, since only chance could favour the other.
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
            lock = _refined(cylinders, samples, replace(guess, gain=sign * guess.gain))
            if lock and abs(lock.spacing / guess.spacing - 1) < _OFF_RATE[cylinders.clocked]:
                locks.append(lock)
    return max(locks, key=lambda lock: lock.fit, default=None)


def _is_white(centred: Floats, cycle: float) -> bool:
    """A quick test, which spares most searches through a line with only noise on it. Pulses show in the kurtosis."""
    size = max(1, int(cycle / 8))
    x = centred[: len(centred) // size * size].reshape(-1, size).sum(axis=1)
    x /= x.std()
    correlation = max(abs(x[lag:] @ x[:-lag]) for lag in range(1, 9)) / len(x)
    return bool(max(correlation, (np.mean(x**4) - 3) / np.sqrt(24)) < 4.5 / np.sqrt(len(x)))


def _first_guess(cylinders: Cylinders, centred: Floats, cycle: float, offset: float) -> Lock:
    """Levels from the autocorrelation, to which white noise adds only at a lag of 0."""
    taps, spacing = make_filter(cycle / min(cycle, cylinders.band)), cycle / cylinders.rate
    signal = np.lib.stride_tricks.sliding_window_view(centred, taps.shape[1])[:: max(1, round(spacing))] @ taps[0]
    whole, shared = float(signal @ signal) / len(signal), float(signal[1:] @ signal[:-1]) / len(signal)
    power = max(shared, 0.1 * whole)
    noise = max(whole / power - 1, 0.1)
    return Lock(own_shapes(cylinders), taps, 0.0, spacing, power**0.5, offset, noise, noise)


def _refined(cylinders: Cylinders, samples: Floats, lock: Lock) -> Lock | None:
    """Decide the cycles, fit the lock to them, and again. At first the cycles may start anywhere, even with a drive."""
    for turn, most_uncertain in enumerate(_MOST_UNCERTAIN):
        clocked = cylinders.clocked and turn > 0
        tracker = lock.tracker(cylinders, 0, clocked, kept_until=np.inf)
        cycles = tracker.run(samples, 0, 16 * SOUGHT, last=True)
        cycles = cycles[np.isfinite(cycles["residue"])]
        if len(cycles) < 32 or cycles["uncertain"].mean() > most_uncertain:
            return None
        lock = _levelled(tracker, cycles, _timed(cylinders, cycles, lock, clocked))
        if lock.fit < _FAINTEST:
            return None
        if 1 < turn < len(_MOST_UNCERTAIN) - 1:
            lock = replace(lock, shapes=Equaliser(cylinders).measure(tracker))
    return lock if _is_steady_chaos(cylinders, cycles) else None


def _timed(cylinders: Cylinders, cycles: Array, lock: Lock, clocked: bool) -> Lock:
    if not cylinders.clocked:
        return replace(lock, spacing=lock.spacing * cycles["samples"].sum() / cylinders.durations[cycles["word"]].sum())
    starts = cycles["start"] - clocked * lock.spacing * cycles["late"]
    # The strongest line in the starts' spectrum, which a few slipped cycles do not move.
    periods = np.median(starts[8:] - starts[:-8]) / 8 * (1 + np.arange(-40, 41) / (4 * SOUGHT))
    lines = np.exp(2j * np.pi * starts / periods[:, None]).sum(axis=1)
    period, phase = periods[np.abs(lines).argmax()], np.angle(lines[np.abs(lines).argmax()]) / (2 * np.pi)
    numbers = np.round(starts / period - phase)
    slope, start = np.polyfit(numbers, starts, 1, w=np.cos(np.pi * (starts / period - phase - numbers)) ** 4)
    return replace(lock, start=float(start), spacing=float(slope) / cylinders.rate)


def _levelled(tracker: Tracker, cycles: Array, lock: Lock) -> Lock:
    """The lock with the levels that these cycles show."""
    size, total, expected, match, energy, residue = (
        float(cycles[name].sum()) for name in ("samples", "total", "expected", "match", "energy", "residue")
    )
    spread = max(energy - expected**2 / size, 1e-9)
    gain = max((match - total * expected / size) / spread, 1e-3)
    residue -= (gain - 1) ** 2 * spread + (total - expected) ** 2 / size
    noise, noise_along = max(residue / size, 1e-9) / gain**2, float(cycles["along"].mean()) / gain**2
    offset = lock.offset + lock.gain * (total - gain * expected) / size
    return replace(
        lock,
        gain=lock.gain * gain,
        offset=offset,
        noise=noise,
        noise_along=noise_along,
        fit=tracker.model.power / noise,
    )


def _is_steady_chaos(cylinders: Cylinders, cycles: Array) -> bool:
    """Whether the signal lasts all through the window, and is no mere tone, which would fit a periodic orbit."""
    gains = np.array([part["match"].sum() / part["energy"].sum() for part in np.array_split(cycles, 4)])
    expected = (1 - (1 - cylinders.shares) ** len(cycles)).sum()
    return bool(
        np.abs(gains / gains.mean() - 1).max() < _UNEVEN and len(np.unique(cycles["word"])) > _VARIED * expected
    )
