"""A fitted oscillator's samples in; its section points, encoded, out. Nothing depends on how the stream is cut.

`matching.py` guesses the state, and the Kalman filter of `following.py` holds it. Where the samples misfit too
far, the lock is sought anew: first as if the recorder were the fit's, and then as if it were another.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.observation import following as at
from rtencoder.frontend.observation.hum import attend_to_hum
from rtencoder.frontend.observation.oscillator import CALM, JOINED, Oscillator
from rtencoder.frontend.observation.recorder import (
    faults_of,
    is_settled,
)
from rtencoder.frontend.rails import clipped_phrase, held_phrase
from rtencoder.frontend.stream import UNBROKEN, Breaks
from rtencoder.kernels.flags import NO_SYMBOL
from rtencoder.kernels.values import Located

# Tuned on the records of docs/fitting.md.
_EAGER = 8  # failures after which a lock is sought once a trial, and not once a cycle
_TRIAL = 4.0  # cycles that a new lock must hold before any of its points is given
_BETTER = 2.0  # times smaller that its squared innovations must then be
_OTHER_GAINS, _RIDING = (0.88, 0.94, 1.06, 1.12), 2.0  # that are tried, where the mean is so many standard deviations

_MOST_LOST, _MOST_CLIPPED = 0.1, 0.002  # the shares of cycles and of samples from which the user is told. Chosen
NOT_FOLLOWED = (
    "Is it the fitted oscillator's signal, from the same channel, in the recording's units and at its rate? "
    "If the oscillator has changed, fit it again"
)

# Layout.
_PIECE = 1 << 14  # means taken at a time


class Observer:
    """A `SampleStream` from sample `first` on. Its first cycle goes on finding the state, and gives no point.

    While the signal is lost, there is a point that is not finite for each mean cycle.
    """

    def __init__(self, oscillator: Oscillator, first: int = 0) -> None:
        self._of, self._cycle = oscillator, oscillator.limits.cycle
        self._cycles = self._lost_cycles = 0
        self._means = self._clipped = 0
        self._held_at: list[list[int]] = []  # the first and last sample of each stretch in which nothing moved
        self._begin(first, False)

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """See `SampleStream`."""
        found = self._of.encode(self.rows(samples, last, breaks))
        self._cycles += len(found.symbols)
        self._lost_cycles += int(np.count_nonzero(found.symbols == NO_SYMBOL))
        return found

    def rows(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Floats:
        """The same cycles before they are encoded, in the layout of `following.py`. Each break ends a run."""
        parts = [self._skip(breaks.lost)] if breaks.lost else []
        for number, run in enumerate(np.split(samples, breaks.joins)):
            if number:
                parts.append(self._skip(0))
            parts.append(self._take(run))
        return np.concatenate([*parts, self._finish()] if last else parts)

    def recorder_faults(self) -> tuple[float, Floats, Floats] | None:
        """See `faults_of`; or None, while the signal is lost or they are not yet settled."""
        lock = self._lock
        return faults_of(self._of.model, lock.estimate) if lock and is_settled(self._of.limits, lock.recorder) else None

    def report(self) -> dict[str, Any]:
        """Nothing."""
        return {}

    def conclusion(self) -> list[str]:
        """See `SampleStream`."""
        cycles, lost = self._cycles, self._lost_cycles
        if cycles == lost:
            cause = held_phrase(self._held_at).capitalize() if self._held_at else NOT_FOLLOWED
            raise RtencoderError(f"no cycle in the signal follows the fitted equations. {cause}")
        held = sum(last - first for first, last in self._held_at) / self._of.fit.cycle
        remarks = {
            f"the signal was lost for {lost} of {cycles} cycles, which are flagged. {NOT_FOLLOWED}": (
                lost - held > _MOST_LOST * cycles
            ),
            f"{held_phrase(self._held_at)}; those cycles are flagged": held > 0,
            clipped_phrase(self._clipped / self._means): self._clipped > _MOST_CLIPPED * self._means,
        }
        return [f"warning: {remark}" for remark, applies in remarks.items() if applies]

    def _skip(self, lost: int) -> Floats:
        """End the run, and begin another after so many samples."""
        rows = self._finish()
        self._begin(self._first + self._clock * self._of.fit.stride + len(self._rest) + lost, True)
        return rows

    def _begin(self, first: int, joined: bool) -> None:
        self._first, self._joined = first, joined
        self._lock: at.Hold | None = None
        self._held: Floats = np.zeros((0, len(self._of.fit.channels)))  # means
        self._rest: Floats = self._held  # samples that are short of a mean
        self._failures = 0  # to find a lock, in a row
        self._clock = 0  # the number of the first mean that is held
        self._given = 0.0  # the time of the latest point

    def _take(self, samples: Floats) -> Floats:
        parts: list[Floats] = [np.zeros((0, self._of.columns))]
        stride = self._of.fit.stride
        for first in range(0, len(samples), _PIECE * stride):
            piece = np.concatenate([self._rest, samples[first : first + _PIECE * stride]])
            whole = len(piece) // stride * stride
            with np.errstate(invalid="ignore", over="ignore"):
                means = np.add.reduceat(piece[:whole], np.arange(0, whole, stride)) / stride if stride > 1 else piece
            self._rest, self._held = piece[whole:], np.concatenate([self._held, means])
            while len(self._held) >= (1 if self._lock else _TRIAL * self._cycle):
                parts.append(self._hold(self._lock) if self._lock else self._seek())
        return np.concatenate(parts)

    def _run(self, lock: at.Hold, means: Floats) -> tuple[Floats, int]:
        of, out = self._of, np.empty((len(means) + 2, self._of.columns))
        count, why = at.follow(of.model, of.section, of.limits, lock, means, out)
        return out[:count].copy(), why

    def _seek(self) -> Floats:
        """Try for a lock at the first mean in hand. Failing that, let some cycles go."""
        trial = self._held[: math.ceil(_TRIAL * self._cycle)]
        guesses = self._of.matcher.states_before(trial) if np.isfinite(trial).all() else ()
        squares, lock, rows = self._best_lock(guesses, trial, False)
        if not lock or lock.watch["misfit"] > CALM * self._of.limits.usual:
            other = self._best_lock([*guesses, *self._guesses_at_other_gains(trial)], trial, True)
            squares, lock, rows = other if _BETTER * other[0] < squares else (squares, lock, rows)
        if lock:
            self._lock, self._failures, lock.recorder.state["free"] = lock, 0, 1
            return self._passed(len(trial), rows[rows[:, at.TIME] > max(self._given, self._cycle - 1)])
        self._failures += 1
        step = math.ceil(self._cycle) if self._failures < _EAGER else len(trial)
        self._note_if_held(trial[:step])
        return self._passed(step, self._blanks(np.arange(self._given + self._cycle, self._clock + step, self._cycle)))

    def _guesses_at_other_gains(self, trial: Floats) -> list[Floats]:
        """A signal that rides on a large offset is moved far by a slight gain."""
        if not np.isfinite(trial).all() or (np.abs(self._of.middles) < _RIDING * self._of.deviations).all():
            return []
        return [self._of.matcher.states_before(trial / gain)[0] for gain in _OTHER_GAINS]

    def _best_lock(
        self, guesses: Iterable[Floats], trial: Floats, another_recorder: bool
    ) -> tuple[float, at.Hold | None, Floats]:
        """Its squared innovations, the lock, and its rows."""
        best: tuple[float, at.Hold | None, Floats] = math.inf, None, trial
        for state in guesses:
            lock = self._of.new_lock(state, self._clock, another_recorder)
            rows, why = self._run(lock, trial)
            if why != at.LOST and (squares := float(lock.watch["squares"][0])) < best[0]:
                best = squares, lock, rows
        return best

    def _note_if_held(self, means: Floats) -> None:
        if (means == means[0]).all(axis=0).any():
            first, last = (self._first + (self._clock + k) * self._of.fit.stride for k in (0, len(means)))
            if self._held_at and self._held_at[-1][1] == first:
                self._held_at[-1][1] = last
            elif len(self._held_at) < _PIECE:
                self._held_at.append([first, last])

    def _hold(self, lock: at.Hold) -> Floats:
        rows, why = self._run(lock, self._held)
        clock = lock.memory["clock"]
        if why == at.LOST:  # the point in hand goes with it, and the loss shows even if there is none
            rows, self._lock = np.concatenate([rows, self._blanks(clock - 1)]), None
        elif why == at.LOOK_FOR_HUM:
            attend_to_hum(self._of.model, lock.estimate, lock.recorder, self._cycle)
        self._clipped, lock.watch["clipped"] = self._clipped + int(lock.watch["clipped"][0]), 0
        return self._passed(int(clock[0]) - self._clock, rows)

    def _finish(self) -> Floats:
        if not self._lock:
            times = np.arange(self._given + self._cycle, self._clock + len(self._held), self._cycle)
            return self._passed(len(self._held), self._blanks(times))
        row = np.empty((1, self._of.columns))
        return self._passed(0, row[: at.release(self._of.model, self._lock, row[0])])

    def _passed(self, count: int, rows: Floats) -> Floats:
        """Let go of so many means, which gave these rows. Their times become the stream's samples."""
        self._held, self._clock, self._means = self._held[count:], self._clock + count, self._means + count
        self._given = float(rows[-1, at.TIME]) if len(rows) else self._given
        rows[:, at.TIME] = self._first + np.maximum(0, (rows[:, at.TIME] + 0.5) * self._of.fit.stride - 0.5)
        if self._joined and len(rows):  # it does not follow from the one before
            rows[0, at.SUSPECT], self._joined = JOINED, False
        return rows

    def _blanks(self, times: Floats) -> Floats:
        rows = np.full((len(times), self._of.columns), np.nan)
        rows[:, at.TIME] = times
        return rows
