"""Analysis of a column of times: the sampling step, the gaps, and whether the steps are even."""

from collections.abc import Iterator

import numpy as np

from rtencoder.common.arrays import Bools, Floats, Ints

WIDE = 8  # an uneven step longer than this many resampled steps is a gap
_GAP = 1.97  # a gap, in usual steps; rounding alone can make a step nearly twice as long
# The fewest leaps that show time stamps to be in bursts; and the multiple of the usual leap that is still a gap.
_BURSTS, _LATE = 4, 4
_OFF, _OFTEN = 0.05, 0.05  # steps are uneven if they differ from the usual step by this fraction, this often


def rises_steadily(values: Floats) -> bool:
    """Whether the values could be times, allowing for gaps, restarts and uneven steps."""
    steps = np.diff(values)
    return bool(len(steps) >= 16 and np.mean(steps < 0) < 0.05 and np.mean(steps > 0) > 0.5)


def is_straight(values: Floats) -> bool:
    """Whether the values rise along a straight line, to within 2% of their range."""
    if len(values) < 3 or values[0] == values[-1] or (np.diff(values) < 0).any():
        return False
    return bool(np.abs(values - np.linspace(values[0], values[-1], len(values))).max() <= 0.02 * np.ptp(values))


class Clock:
    """Tracks a column of times. Its first values, `head`, give the usual step and show whether steps are `uneven`.

    If rows were stamped as a buffer released them, `burst` is the longest usual leap in time. The `signal` in the rows
    of `head` distinguishes such leaps from real gaps.
    """

    def __init__(self, head: Floats, signal: Floats) -> None:
        head, signal = head[np.isfinite(head)], signal[np.isfinite(head)]
        steps = np.diff(head)
        self.step = _usual_step(head)
        odd = self._odd(head) & (steps < 50 * self.step)
        varied = odd.sum() > max(3, _OFTEN * len(odd))
        # An error in one time lengthens a step and shortens the next; a solver's steps change slowly.
        centred = np.clip(steps, 0, 3 * self.step) - self.step
        self.jitters = bool(varied and centred[1:] @ centred[:-1] < -0.3 * centred @ centred)
        whole = np.abs(steps[odd] / self.step - np.round(steps[odd] / self.step)) < _OFF  # samples that were missed
        self.uneven = bool(varied and not self.jitters and not (whole & (steps[odd] > self.step)).all())
        self.burst = 0.0
        if len(leaps := _leaps_between_bursts(head, signal)):
            self.step, self.burst = (
                float(np.polyfit(leaps, head[leaps], 1)[0]),
                float(np.quantile(steps[leaps - 1], 0.9)),
            )
            self.uneven = False
        self.gaps = self.restarts = self.odd = self.count = 0
        self.first_break, self.longest, self.elapsed = 0, 0.0, 0.0
        self._last: Floats = np.zeros(0)
        self._standing = 1  # the number of rows that share the latest time

    def add(self, times: Floats) -> Ints:
        """Take in the next times. Returns the numbers of the rows that follow a gap or a restart."""
        known = self.filled(np.concatenate([self._last, times]))
        steps, first = np.diff(known), self.count + 1 - len(self._last)
        self.count, self._last = self.count + len(times), known[-1:]
        if not len(steps):
            return np.zeros(0, np.int64)
        low, high = steps.min(), steps.max()
        self.longest, self.elapsed = max(self.longest, high), self.elapsed + self.advances(steps).sum()
        if (1 - _OFF) * self.step < low and high < (1 + _OFF) * self.step:
            return np.zeros(0, np.int64)
        gaps = steps > _LATE * self.burst if self.burst else self._gaps(steps) & (not self.uneven)
        breaks = first + np.flatnonzero(gaps | (steps < 0))
        if len(breaks) and not self.gaps + self.restarts:
            self.first_break = int(breaks[0])
        self.gaps, self.restarts = self.gaps + int(gaps.sum()), self.restarts + int((steps < 0).sum())
        self.odd += int((self._odd(known) & ~gaps).sum())
        return breaks

    def advances(self, steps: Floats) -> Floats:
        """Return the steps, with the usual step in place of each backward one."""
        return np.where(steps < 0, self.step, steps)

    def filled(self, times: Floats) -> Floats:
        """Return the times, with an interpolated value for each that could not be read."""
        sound = np.isfinite(times)
        if sound.all():
            return times
        line = self.step * np.arange(len(times))
        return line + (np.interp(line, line[sound], (times - line)[sound]) if sound.any() else 0)

    def _gaps(self, steps: Floats) -> Bools:
        """Return which steps are gaps. Times printed with too few digits repeat and then leap, which is not a gap."""
        moves, gaps = np.flatnonzero(steps), np.zeros(len(steps), dtype=bool)
        stood = np.diff(moves, prepend=-self._standing, append=len(steps))
        self._standing = int(stood[-1])
        rows = np.maximum(stood[:-1], stood[1:])
        gaps[moves] = steps[moves] > np.where(rows > 1, 2.2 * rows + 1, 4 if self.jitters else _GAP) * self.step
        return gaps

    def _odd(self, times: Floats) -> Bools:
        """Which steps are further from the usual one than rounding could make them."""
        steps = np.diff(times)
        return np.asarray((steps > 0) & (np.abs(steps - self.step) > _OFF * self.step + 1.01 * _rounding(times)[1:]))


def _leaps_between_bursts(times: Floats, signal: Floats) -> Ints:
    """Return the rows that follow a leap in time, if the stamps come in bursts; otherwise an empty array.

    In bursts, time stands nearly still between the leaps, and the signal runs smoothly across them.
    """
    with np.errstate(invalid="ignore"):  # an overrange sample is infinite
        steps, bends = np.diff(times), np.abs(np.diff(signal, 2))
    leaps = 1 + np.flatnonzero(steps > 1.5 * steps.mean()) if len(steps) and steps.min() >= 0 else np.zeros(0, np.int64)
    inner = leaps[(leaps > 1) & (leaps < len(times) - 1)]
    if len(inner) < _BURSTS or steps[leaps - 1].sum() < 0.6 * steps.sum() or not np.isfinite(bends).all():
        return leaps[:0]
    drift = times[leaps] - np.polyval(np.polyfit(leaps, times[leaps], 1), leaps)
    across, within = np.maximum(bends[inner - 2], bends[inner - 1]), np.delete(bends, np.append(inner - 2, inner - 1))
    smooth = len(within) and np.median(across) <= 2 * np.quantile(within, 0.75)
    steady = np.abs(drift).max() < 2 * np.quantile(steps[leaps - 1], 0.9) and np.mean(np.diff(leaps) == 1) < 0.2
    return leaps if smooth and steady else leaps[:0]


def _usual_step(times: Floats) -> float:
    steps = np.diff(times)
    if not (steps > 0).any():
        return np.inf
    middle = np.median(steps[steps > 0])
    if np.mean(np.abs(steps / middle - 1) < _OFF) > 0.8:  # then a double step is a lost sample, not rounding
        return float(middle)
    return float(steps[(steps >= 0) & (steps < 2.5 * middle)].mean())


def _rounding(times: Floats) -> Floats:
    """Return the size of the last digit of each time, whether it was rounded to fixed decimals, digits or bits."""
    sizes = 10.0 ** np.floor(np.log10(np.maximum(np.abs(times), 1e-300)))
    some = slice(None, None, 1 + len(times) // 500)

    def coarsest(scale: Floats) -> Floats:
        for digits in range(12):
            units = times[some] / scale[some] * 10.0**digits
            if (np.abs(units - np.round(units)) < 1e-4).all():
                return np.asarray(scale / 10.0**digits)
        return 0 * scale

    with np.errstate(all="ignore"):
        single = times.astype(np.float32)
        bits = np.spacing(np.abs(single if (single[some] == times[some]).all() else times))
        worth = np.maximum(coarsest(sizes), coarsest(np.full(len(times), sizes.max(initial=1e-300))))
    return np.asarray(np.maximum(worth, 2 * bits))


def resample(chunks: Iterator[Floats], clock: Clock, step: float) -> Iterator[tuple[Floats, Ints]]:
    """Resample rows, whose last column is the time, at even steps.

    Yields the new rows without the time, and the indices of those that bridge a gap or a restart.

    The interpolation is linear, since an ODE solver puts its points where the signal bends.
    """
    held: Floats = np.zeros((0, 0))
    elapsed, made = 0.0, 0
    for rows in filter(len, chunks):
        rows = np.vstack([held, rows]) if len(held) else rows
        steps = np.diff(clock.filled(rows[:, -1]))
        times = elapsed + np.append(0, clock.advances(steps).cumsum())
        due, broken = int(times[-1] / step + 1e-6) + 1, np.append(False, (steps < 0) | (steps > WIDE * step))
        for first in range(made, due, 1 << 18):
            wanted = step * np.arange(first, min(due, first + (1 << 18)))
            values = np.column_stack([np.interp(wanted, times, column) for column in rows.T[:-1]])
            yield values, first + np.flatnonzero(broken.take(np.searchsorted(times, wanted), mode="clip"))
        held, elapsed, made = rows[-1:], times[-1], due
