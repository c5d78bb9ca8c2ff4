"""A fitted oscillator's samples in; its section points, encoded, out. Nothing depends on how the stream is cut.

`matching.py` guesses the state, and the Kalman filter of `following.py` holds it. The misfit is the square of the
innovations' running mean, scaled to be 1 if they are white. Where it grows too large, the lock is sought anew.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from rtencoder.common.arrays import Bools, Floats
from rtencoder.frontend.observation import following as at
from rtencoder.frontend.observation.equations import fitted_model, section_of, states_at
from rtencoder.frontend.observation.kalman import new_estimate, restart, run_free, samples_of
from rtencoder.frontend.observation.matching import Matcher
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import UNCERTAIN, UNSURE
from rtencoder.kernels.values import Located
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import Flow
from rtencoder.systems.stepper import STATE

# Tuned on the records of docs/fitting.md.
_EAGER = 8  # failures after which a lock is sought once a trial, and not once a cycle
_TRIAL = 4.0  # cycles that a new lock must hold before any of its points is given
_MATCHED, _KNOWN = 1.5, (32, 8)  # cycles that are matched; and the runs, of so many cycles, that they are sought in
_LOST = 12.0  # times the recording's usual misfit. On the measured circuits, the largest is 4 times the usual
_DROWNED = 0.5  # of a channel's standard deviation: noise at which the signal counts as gone
_PATIENCE = 2.0  # times the longest cycle, with no crossing, after which the lock is lost

# Layout.
_PIECE = 1 << 14  # means taken at a time
_JOINED = 2  # in place of 1, for a suspect point that begins a later run
_ROUND = np.exp(2j * np.pi * np.arange(8) / 8)  # the places on an ellipse whose symbols are compared


@dataclass(slots=True, eq=False)
class Observed(Located):
    """A result, with each point, its sample, and how badly the samples round it fit: 1 if only by white noise.

    While the signal is lost, there is a point that is not finite for each mean cycle.
    """

    misfit: Floats
    joined: Bools  # whether it is the first of a later run


class Oscillator:
    """What the observers of one fitted partition share."""

    def __init__(self, partition: Partition, flow: Flow, horizon: int | None = None) -> None:
        assert partition.fit
        self.fit, self.flow, self.encoder = partition.fit, flow, Encoder(partition, horizon)
        self.model, self.section = fitted_model(flow, self.fit), section_of(flow)
        cycle, points = self.fit.cycle / self.fit.stride, partition.orbits.points
        starts = states_at(flow, points[np.arange(_KNOWN[0]) * len(points) // _KNOWN[0]])
        runs = run_free(self.model, starts, round(_KNOWN[1] * cycle))
        samples = samples_of(self.model, runs)
        self.matcher = Matcher(runs[..., :STATE], samples, round(_MATCHED * cycle))
        self.deviations = np.nanstd(samples, axis=(0, 1))  # of each channel
        loudest = np.maximum((_DROWNED * self.deviations) ** 2, 4 * self.model.variances)
        patience = _PATIENCE * self.fit.longest / self.fit.stride
        self.limits = at.Limits(cycle, patience, self.fit.misfit, _LOST * self.fit.misfit, loudest)
        self._warm_up()

    def _warm_up(self) -> None:
        """So that nothing compiles in mid-stream."""
        estimate, memory, out = new_estimate(self.model, 2), at.new_memory(self.model, 0), np.empty((1, at.COLUMNS))
        restart(self.model, estimate, self.model.centre)
        at.follow(self.model, self.section, self.limits, estimate, memory, np.zeros((0, len(self.model.rows))), out)
        at.release(estimate, memory, out[0])

    def encode(self, rows: Floats) -> Observed:
        """Flag each symbol, and mark each prediction, that is not the same all round its point's error ellipse."""
        fit, width = self.fit, self.encoder.partition.frame.width
        xx, yy = (fit.sigmas**2 * rows[:, [at.XX, at.YY]].clip(0) + (fit.border_error * width) ** 2 + 1e-300).T
        slant = fit.sigmas**2 * rows[:, at.XY] / np.sqrt(xx)
        rest = np.sqrt((yy - slant**2).clip(0))
        rim = np.dstack(
            [np.outer(_ROUND.real, np.sqrt(xx)), np.outer(_ROUND.real, slant) + np.outer(_ROUND.imag, rest)]
        )
        places = self.flow.wrapped(rows[:, :2] + np.concatenate([0 * rim[:1], rim]))
        found, shape = self.encoder.encode(places.reshape(-1, 2)), places.shape[:2]
        symbols, flags = found.symbols.reshape(shape), found.flags[: len(rows)]
        ahead, suspect = found.ahead.reshape(*shape, self.encoder.horizon), rows[:, at.SUSPECT] > 0
        flags[(symbols != symbols[0]).any(axis=0) | suspect] |= UNCERTAIN
        ahead[0, ((ahead ^ ahead[0]) & (UNSURE - 1)).any(axis=0) | suspect[:, None]] |= UNSURE
        index = np.rint(rows[:, at.TIME]).astype(np.int64)
        return Observed(
            symbols[0], flags, ahead[0], places[0], index, rows[:, at.MISFIT], rows[:, at.SUSPECT] == _JOINED
        )


class Observer:
    """One stream, which starts at sample `first`. Its first cycle goes on finding the state, and gives no point."""

    def __init__(self, oscillator: Oscillator, first: int = 0) -> None:
        self._of, self._cycle = oscillator, oscillator.limits.cycle
        self._estimate = new_estimate(oscillator.model, 2)
        self._begin(first, False)

    def feed(self, samples: Floats, last: bool = False, joins: Iterable[int] = (), lost: int = 0) -> Observed:
        """The points that `samples` (n, channels) settle; with `last`, all that are left.

        Before each of the rows `joins`, a run ends and another begins. So it does after `lost` samples.
        """
        parts = [self._skip(lost)] if lost else []
        for number, run in enumerate(np.split(samples, list(joins))):
            if number:
                parts.append(self._skip(0))
            parts.append(self._take(run))
        return self._of.encode(np.concatenate([*parts, self._finish()] if last else parts))

    def _skip(self, lost: int) -> Floats:
        """End the run, and begin another after so many samples."""
        rows = self._finish()
        self._begin(self._first + self._clock * self._of.fit.stride + len(self._rest) + lost, True)
        return rows

    def _begin(self, first: int, joined: bool) -> None:
        self._first, self._joined = first, joined
        self._memory: Floats | None = None  # while it has a lock
        self._held: Floats = np.zeros((0, len(self._of.fit.channels)))  # means
        self._rest: Floats = self._held  # samples that are short of a mean
        self._failures = 0  # to find a lock, in a row
        self._clock = 0  # the number of the first mean that is held
        self._given = 0.0  # the time of the latest point

    def _take(self, samples: Floats) -> Floats:
        parts: list[Floats] = [np.zeros((0, at.COLUMNS))]
        stride = self._of.fit.stride
        for first in range(0, len(samples), _PIECE * stride):
            piece = np.concatenate([self._rest, samples[first : first + _PIECE * stride]])
            whole = len(piece) // stride * stride
            with np.errstate(invalid="ignore", over="ignore"):
                means = np.add.reduceat(piece[:whole], np.arange(0, whole, stride)) / stride
            self._rest, self._held = piece[whole:], np.concatenate([self._held, means])
            while len(self._held) >= (1 if self._memory is not None else _TRIAL * self._cycle):
                parts.append(self._seek() if self._memory is None else self._hold(self._memory))
        return np.concatenate(parts)

    def _run(self, memory: Floats, means: Floats) -> tuple[Floats, bool]:
        of, out = self._of, np.empty((len(means) + 2, at.COLUMNS))
        count, lost = at.follow(of.model, of.section, of.limits, self._estimate, memory, means, out)
        return out[:count].copy(), lost

    def _seek(self) -> Floats:
        """Try for a lock at the first mean in hand. Failing that, let some cycles go."""
        trial, locks = self._held[: math.ceil(_TRIAL * self._cycle)], []
        for state in self._of.matcher.states_before(trial) if np.isfinite(trial).all() else ():
            self._estimate, memory = new_estimate(self._of.model, 2), at.new_memory(self._of.model, self._clock)
            restart(self._of.model, self._estimate, state)
            rows, lost = self._run(memory, trial)
            locks += [] if lost else [(memory[at.SQUARES], memory, self._estimate, rows)]
        if locks:
            _, self._memory, self._estimate, rows = min(locks, key=itemgetter(0))
            self._failures = 0
            return self._passed(len(trial), rows[rows[:, at.TIME] > max(self._given, self._cycle - 1)])
        self._failures += 1
        step = math.ceil(self._cycle) if self._failures < _EAGER else len(trial)
        return self._passed(step, self._blanks(np.arange(self._given + self._cycle, self._clock + step, self._cycle)))

    def _hold(self, memory: Floats) -> Floats:
        rows, lost = self._run(memory, self._held)
        if lost:  # the point in hand goes with it, and the loss shows even if there is none
            rows, self._memory = np.concatenate([rows, self._blanks(memory[[at.CLOCK]] - 1)]), None
        return self._passed(int(memory[at.CLOCK]) - self._clock, rows)

    def _finish(self) -> Floats:
        if self._memory is None:
            times = np.arange(self._given + self._cycle, self._clock + len(self._held), self._cycle)
            return self._passed(len(self._held), self._blanks(times))
        row = np.empty((1, at.COLUMNS))
        return self._passed(0, row[: at.release(self._estimate, self._memory, row[0])])

    def _passed(self, count: int, rows: Floats) -> Floats:
        """Let go of so many means, which gave these rows. Their times become the stream's samples."""
        self._held, self._clock = self._held[count:], self._clock + count
        self._given = float(rows[-1, at.TIME]) if len(rows) else self._given
        rows[:, at.TIME] = self._first + np.maximum(0, (rows[:, at.TIME] + 0.5) * self._of.fit.stride - 0.5)
        if self._joined and len(rows):  # it does not follow from the one before
            rows[0, at.SUSPECT], self._joined = _JOINED, False
        return rows

    def _blanks(self, times: Floats) -> Floats:
        rows = np.full((len(times), at.COLUMNS), np.nan)
        rows[:, at.TIME] = times
        return rows
