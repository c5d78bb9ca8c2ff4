"""The observer: it turns a fitted oscillator's samples into encoded section points, however the stream is cut.

`matching.py` guesses the state, and the Kalman filter of `following.py` tracks it. When the misfit grows too large, a
new lock is sought: first with the fit's recorder, and then with an unknown one.

The filter runs on block means, each of `fit.stride` input samples. Times are counted in those means until a row is
returned.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.observation import following
from rtencoder.frontend.observation.hum import update_hum_model
from rtencoder.frontend.observation.oscillator import GOOD_LOCK_MISFIT, JOINED, Oscillator
from rtencoder.frontend.observation.recorder import is_settled, recorder_errors
from rtencoder.frontend.rails import clipped_phrase, constant_signal_warning
from rtencoder.frontend.stream import UNBROKEN, Breaks
from rtencoder.kernels.flags import NO_SYMBOL
from rtencoder.kernels.values import Located

_QUICK_RETRIES = 8  # after this many failures, a lock is sought only once per trial's length, and not once per cycle
# A new lock must hold for this long before any of its points is given. A shorter trial would pass false locks; a longer
# one delays the first points.
_TRIAL_CYCLES = 4.0
# A lock with an unknown recorder is preferred only if its squared innovations are smaller by this factor. With less,
# its extra freedom alone would win; with more, a real change of recorder would be passed over.
_MIN_IMPROVEMENT = 2.0
_OTHER_GAINS = 0.88, 0.94, 1.06, 1.12  # these are tried too, if the signal has a large offset
_LARGE_OFFSET = 2.0  # in the signal's standard deviations

# The user is warned if these shares of the cycles are lost, or of the samples are clipped.
_LOST_WARNING_SHARE = 0.1
_CLIPPED_WARNING_SHARE = 0.002
NOT_FOLLOWED = (
    "Is it the fitted oscillator's signal, from the same channel, in the recording's units and at its rate? "
    "If the oscillator has changed, fit it again"
)

_BLOCK_MEANS = 1 << 14  # block means that are processed at a time


class Observer:
    """A `SampleStream` that starts at sample `first`. Its first cycle is spent finding the state, and gives no point.

    While the signal is lost, it gives one point of NaNs for each mean cycle.
    """

    def __init__(self, oscillator: Oscillator, first: int = 0) -> None:
        self._oscillator, self._cycle = oscillator, oscillator.limits.cycle
        self._cycles = self._lost_cycles = 0
        self._mean_count = self._clipped = 0
        self._flat_stretches: list[list[int]] = []  # the first and last sample of each stretch of constant signal
        self._begin(first, False)

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """See `SampleStream`."""
        found = self._oscillator.encode(self.rows(samples, last, breaks))
        self._cycles += len(found.symbols)
        self._lost_cycles += int(np.count_nonzero(found.symbols == NO_SYMBOL))
        return found

    def rows(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Floats:
        """Return the cycles that `feed` would encode, as rows with the columns of `following.py`.

        The filter starts afresh at each break.
        """
        parts = [self._restart_after(breaks.lost)] if breaks.lost else []
        for number, run in enumerate(np.split(samples, breaks.joins)):
            if number:
                parts.append(self._restart_after(0))
            parts.append(self._take(run))
        return np.concatenate([*parts, self._finish()] if last else parts)

    def recorder_faults(self) -> tuple[float, Floats, Floats] | None:
        """Return the result of `recorder_errors`, or None while the signal is lost or the estimates are unsettled."""
        lock = self._lock
        if lock and is_settled(self._oscillator.limits, lock.recorder):
            return recorder_errors(self._oscillator.model, lock.estimate)
        return None

    def report(self) -> dict[str, Any]:
        """Return no fields: an observer adds nothing to a server's result."""
        return {}

    def conclusion(self) -> list[str]:
        """See `SampleStream`."""
        cycles, lost = self._cycles, self._lost_cycles
        if cycles == lost:
            cause = constant_signal_warning(self._flat_stretches).capitalize() if self._flat_stretches else NOT_FOLLOWED
            raise RtencoderError(f"no cycle in the signal follows the fitted equations. {cause}")
        flat_cycles = sum(last - first for first, last in self._flat_stretches) / self._oscillator.fit.cycle
        remarks = {
            f"the signal was lost for {lost} of {cycles} cycles, which are flagged. {NOT_FOLLOWED}": (
                lost - flat_cycles > _LOST_WARNING_SHARE * cycles
            ),
            f"{constant_signal_warning(self._flat_stretches)}; those cycles are flagged": flat_cycles > 0,
            clipped_phrase(self._clipped / self._mean_count): self._clipped > _CLIPPED_WARNING_SHARE * self._mean_count,
        }
        return [f"warning: {remark}" for remark, applies in remarks.items() if applies]

    def _restart_after(self, lost: int) -> Floats:
        """End the current run and return its last rows. The next run begins after `lost` missing samples."""
        rows = self._finish()
        self._begin(self._first + self._clock * self._oscillator.fit.stride + len(self._remainder) + lost, True)
        return rows

    def _begin(self, first: int, joined: bool) -> None:
        """Begin a run at the input sample `first`. It is `joined` if it follows a break."""
        self._first, self._joined = first, joined
        self._lock: following.FilterLock | None = None
        self._buffer: Floats = np.zeros((0, len(self._oscillator.fit.channels)))  # block means not yet consumed
        self._remainder: Floats = self._buffer  # input samples that do not yet fill a block
        self._failures = 0  # consecutive failures to find a lock
        self._clock = 0  # the number of the first mean in the buffer
        self._last_point_time = 0.0

    def _take(self, samples: Floats) -> Floats:
        """Average the samples into block means, filter as many as possible, and return the rows of the points found."""
        parts: list[Floats] = [np.zeros((0, self._oscillator.columns))]
        stride = self._oscillator.fit.stride
        for first in range(0, len(samples), _BLOCK_MEANS * stride):
            piece = np.concatenate([self._remainder, samples[first : first + _BLOCK_MEANS * stride]])
            whole = len(piece) // stride * stride
            with np.errstate(invalid="ignore", over="ignore"):
                means = np.add.reduceat(piece[:whole], np.arange(0, whole, stride)) / stride if stride > 1 else piece
            self._remainder, self._buffer = piece[whole:], np.concatenate([self._buffer, means])
            while len(self._buffer) >= (1 if self._lock else _TRIAL_CYCLES * self._cycle):
                parts.append(self._track(self._lock) if self._lock else self._acquire())
        return np.concatenate(parts)

    def _follow(self, lock: following.FilterLock, means: Floats) -> tuple[Floats, int]:
        """Run a lock's filter over `means`. Returns the rows of its points, and the reason for which it stopped."""
        oscillator, out = self._oscillator, np.empty((len(means) + 2, self._oscillator.columns))
        count, reason = following.follow(oscillator.model, oscillator.section, oscillator.limits, lock, means, out)
        return out[:count].copy(), reason

    def _acquire(self) -> Floats:
        """Try for a lock at the start of the buffer. If that fails, skip some cycles and return blank rows for them."""
        trial = self._buffer[: math.ceil(_TRIAL_CYCLES * self._cycle)]
        guesses = self._oscillator.matcher.states_before(trial) if np.isfinite(trial).all() else ()
        squares, lock, rows = self._best_lock(guesses, trial, False)
        if not lock or lock.watch["misfit"] > GOOD_LOCK_MISFIT * self._oscillator.limits.usual:
            other = self._best_lock([*guesses, *self._guesses_at_other_gains(trial)], trial, True)
            squares, lock, rows = other if _MIN_IMPROVEMENT * other[0] < squares else (squares, lock, rows)
        if lock:
            self._lock = lock
            self._failures = 0
            lock.recorder.state["may_learn"] = 1
            is_new = rows[:, following.TIME] > max(self._last_point_time, self._cycle - 1)
            return self._consume(len(trial), rows[is_new])
        self._failures += 1
        step = math.ceil(self._cycle) if self._failures < _QUICK_RETRIES else len(trial)
        self._note_if_flat(trial[:step])
        times = np.arange(self._last_point_time + self._cycle, self._clock + step, self._cycle)
        return self._consume(step, self._blank_rows(times))

    def _guesses_at_other_gains(self, trial: Floats) -> list[Floats]:
        """Return more guesses at the state if the signal has a large offset, which a slight gain moves far."""
        oscillator = self._oscillator
        if not np.isfinite(trial).all() or (np.abs(oscillator.middles) < _LARGE_OFFSET * oscillator.deviations).all():
            return []
        return [oscillator.matcher.states_before(trial / gain)[0] for gain in _OTHER_GAINS]

    def _best_lock(
        self, guesses: Iterable[Floats], trial: Floats, another_recorder: bool
    ) -> tuple[float, following.FilterLock | None, Floats]:
        """Filter `trial` from each guess, and return the best one's sum of squared innovations, its lock and its rows.

        The lock is None if every one was lost.
        """
        best: tuple[float, following.FilterLock | None, Floats] = math.inf, None, trial
        for state in guesses:
            lock = self._oscillator.new_lock(state, self._clock, another_recorder)
            rows, reason = self._follow(lock, trial)
            if reason != following.LOST and (squares := float(lock.watch["squares"][0])) < best[0]:
                best = squares, lock, rows
        return best

    def _note_if_flat(self, means: Floats) -> None:
        """Record the extent of `means` if some channel is constant all through them, for the final warning."""
        if (means == means[0]).all(axis=0).any():
            first, last = (self._first + (self._clock + k) * self._oscillator.fit.stride for k in (0, len(means)))
            if self._flat_stretches and self._flat_stretches[-1][1] == first:
                self._flat_stretches[-1][1] = last
            elif len(self._flat_stretches) < _BLOCK_MEANS:
                self._flat_stretches.append([first, last])

    def _track(self, lock: following.FilterLock) -> Floats:
        """Filter the buffer with an established lock, and return the rows of the points found."""
        rows, reason = self._follow(lock, self._buffer)
        clock = lock.crossing["clock"]
        if reason == following.LOST:  # a blank replaces any unfinished point, so that the loss always shows
            rows, self._lock = np.concatenate([rows, self._blank_rows(clock - 1)]), None
        elif reason == following.LOOK_FOR_HUM:
            update_hum_model(self._oscillator.model, lock.estimate, lock.recorder, self._cycle)
        self._clipped += int(lock.watch["clipped"][0])
        lock.watch["clipped"] = 0
        return self._consume(int(clock[0]) - self._clock, rows)

    def _finish(self) -> Floats:
        """Return the last rows of a run: the point that is being smoothed, or blanks if there is no lock."""
        if not self._lock:
            times = np.arange(self._last_point_time + self._cycle, self._clock + len(self._buffer), self._cycle)
            return self._consume(len(self._buffer), self._blank_rows(times))
        row = np.empty((1, self._oscillator.columns))
        return self._consume(0, row[: following.emit_point(self._oscillator.model, self._lock, row[0])])

    def _consume(self, count: int, rows: Floats) -> Floats:
        """Drop `count` means from the buffer, and return the `rows` that they gave, with times in input samples."""
        self._buffer = self._buffer[count:]
        self._clock += count
        self._mean_count += count
        self._last_point_time = float(rows[-1, following.TIME]) if len(rows) else self._last_point_time
        stride = self._oscillator.fit.stride
        rows[:, following.TIME] = self._first + np.maximum(0, (rows[:, following.TIME] + 0.5) * stride - 0.5)
        if self._joined and len(rows):  # the first point after a break does not follow from the one before
            rows[0, following.SUSPECT], self._joined = JOINED, False
        return rows

    def _blank_rows(self, times: Floats) -> Floats:
        """Return rows of NaNs at these times, which stand for cycles that were not observed."""
        rows = np.full((len(times), self._oscillator.columns), np.nan)
        rows[:, following.TIME] = times
        return rows
