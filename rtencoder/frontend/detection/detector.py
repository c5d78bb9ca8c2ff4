"""One stream of a signal, in; a point for each cycle, out. Nothing depends on how the stream is cut.

It searches for a lock with `acquisition.py`, follows it with `tracking.py`, and searches again when that is lost.
"""

import math
from typing import Any

import numpy as np

from rtencoder.common.arrays import Array, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.detection.acquisition import SOUGHT, acquire
from rtencoder.frontend.detection.clicks import usual_step
from rtencoder.frontend.detection.cylinders import FEWEST_SAMPLES, MOST_SAMPLES, Cylinders
from rtencoder.frontend.detection.equaliser import Equaliser
from rtencoder.frontend.detection.meter import Meter
from rtencoder.frontend.detection.placing import Placer
from rtencoder.frontend.detection.tracked import CYCLE
from rtencoder.frontend.detection.tracking import Tracker
from rtencoder.frontend.stream import UNBROKEN, Breaks
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import UNCERTAIN, UNSURE
from rtencoder.kernels.values import Located
from rtencoder.wire.line import NO_SIGNAL, describe_line

# Tuned on the laser's and Lorenz's links, in cycles.
LOOK_BACK = 2 * SOUGHT  # before a lock, that are still decoded
_HELD_IN_FAULT = 128  # that are held while the fit is bad, since a new lock may read them better
_LOSS_DELAY = 12  # that it may take to notice that the signal has gone
_BESIDE_FAULT = 4  # on each side of a poor fit, that are uncertain too
_MEASURED = 512, 8192  # before the channel is first measured again, and at most between two measurements

# Layout.
_PIECE = 1 << 18  # samples taken in at a time
_LONGEST_HOLE = 4 * SOUGHT  # cycles of lost samples that are counted out; no lock outlasts them
_BLANK = -1  # the word of a cycle that could not be read


class Detector:
    """A `SampleStream` from sample `first` on.

    If the input may have been `resampled` by some factor, that rate is tried too. So is each of `signs`.
    """

    def __init__(
        self,
        cylinders: Cylinders,
        encoder: Encoder,
        resampled: float = 1.0,
        signs: tuple[int, ...] = (1, -1),
        first: int = 0,
    ) -> None:
        other = cylinders.cycle * resampled
        cycles = [cylinders.cycle] + [other] * (resampled != 1 and FEWEST_SAMPLES <= other <= MOST_SAMPLES)
        self.meter = Meter(cylinders)
        self.words: Ints = np.zeros(0, np.int64)  # of the latest result's cycles; -1 for one that was not read
        self._uncounted = first  # samples of the stream that are not among those that it has taken
        self._cylinders, self._cycles, self._signs = cylinders, cycles, signs
        self._points = np.vstack([cylinders.points, [np.nan, np.nan]])
        self._encoder, self._encoded = encoder, encoder.encode(self._points)
        self._hold = max(_LOSS_DELAY, encoder.horizon)
        self._samples, self._origin = np.zeros(0), 0
        self._cycle = cycles[0]
        self._given = 0.0  # the place up to which cycles have been given out
        self._sought = 0  # where the next search starts
        self._tracker: Tracker | None = None
        self._held, self._still_suspect = np.zeros(0, CYCLE), 0
        self._parts: list[tuple[Array, ...]] = []

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """See `SampleStream`. A cycle's `index` is its first sample. It finds joins and clicks by itself."""
        hole = min(breaks.lost, int(_LONGEST_HOLE * self._cylinders.cycle))
        middle = self._origin + len(self._samples) + hole // 2
        found = self._take(np.append(np.full(hole, np.nan), samples) if hole else samples.ravel(), last)
        # The part of a long hole that is not counted out is taken from its middle, among the blanks.
        found.index += self._uncounted + (breaks.lost - hole) * (found.index >= middle)
        self._uncounted += breaks.lost - hole
        return found

    def report(self) -> dict[str, Any]:
        """The line's measurements."""
        return {"line": self.meter.report()}

    def conclusion(self) -> list[str]:
        """The same, for a person."""
        if not self.meter.cycles:
            raise RtencoderError(NO_SIGNAL)
        return [describe_line(self.meter.report())]

    def _take(self, samples: Floats, last: bool) -> Located:
        self._parts = [self._blanks(np.zeros(0))]
        for first in range(0, max(1, len(samples)), _PIECE):
            self._samples = np.concatenate([self._samples, samples[first : first + _PIECE]])
            ending = last and first + _PIECE >= len(samples)
            while self._follow(self._tracker, ending) if self._tracker else self._search(ending):
                pass
            spent = int(self._given - (SOUGHT + 8) * max(self._cycles)) - self._origin
            if spent > 0:
                self._samples, self._origin = self._samples[spent:], self._origin + spent
        self.words, starts, flags, ahead, points = map(np.concatenate, zip(*self._parts, strict=True))
        index = np.maximum(0, np.round(starts)).astype(np.int64)
        return Located(self._encoded.symbols[self.words], flags, ahead, points, index, np.zeros(len(index), dtype=bool))

    def _search(self, last: bool) -> bool:
        """Look through one window. Returns whether there is more to do."""
        size, end = math.ceil(SOUGHT * max(self._cycles)), self._origin + len(self._samples)
        short = self._sought + size + size // 4 > end
        if short and (not last or self._sought + size // 4 >= end):
            if last:
                self._leave_blank(end)
            return False
        # A signal that starts just inside a window would spoil the fit, so a later one must confirm it.
        for first in [max(self._origin, end - size)] if short else [self._sought, self._sought + size // 4]:
            window = self._samples[first - self._origin :][:size]
            lock = acquire(self._cylinders, window, self._cycles, self._signs)
            if lock is None:
                break
        self._sought = end if short else self._sought + size // 2
        if lock is None:
            self._leave_blank(self._sought - LOOK_BACK * self._cycle)
            return True
        self._cycle = lock.spacing * self._cylinders.rate
        state = {"adapt": 1, "kept_until": first + size / 2, "usual_step": usual_step(window, self._cycle)}
        self._tracker = lock.moved(first).tracker(self._cylinders, self._given, self._cylinders.clocked, **state)
        self._equaliser, self._due = Equaliser(self._cylinders), _MEASURED[0]
        self._placer, self._still_suspect = Placer(self._cylinders, self._encoder), 0
        self.meter.locked(min(self._cycles, key=lambda cycle: abs(cycle - self._cycle)), lock.taps, lock.gain < 0)
        return True

    def _follow(self, tracker: Tracker, last: bool) -> bool:
        """Run the lock until the channel is due to be measured. Returns whether there is more to do."""
        cycles = tracker.run(self._samples, self._origin, self._due, last)
        if len(cycles) and cycles["start"][0] < self._given:
            cycles = cycles[cycles["start"] + cycles["end"] > 2 * self._given]
        self._held = np.concatenate([self._held, self._placer.place(cycles)], dtype=CYCLE)
        misfit = self._held["misfit"]
        due = tracker.state["cycles"] >= self._due and not tracker.lost
        calm = np.flatnonzero(_count_within(misfit, 0, self._hold)[: -self._hold] == 0)
        settled = max(calm[-1] + 1 if len(calm) else 0, len(misfit) - self._hold - _HELD_IN_FAULT)
        if tracker.lost:
            self._give(settled + int(np.append(misfit[settled:], True).argmax()))
            self._tracker, self._held = None, self._held[:0]
            self._sought = max(self._sought, int(self._given))
            return True
        self._give(len(misfit) if last and not due else settled)
        if due:
            tracker.hear(self._equaliser.measure(tracker))
            self._due += min(self._due, _MEASURED[1])
        return bool(due)

    def _give(self, count: int) -> None:
        """Give out the first of the held cycles, with what the later ones say of them."""
        if not count:
            return
        cycles, misfit = self._held, self._held["misfit"]
        words = np.where(misfit, _BLANK, cycles["word"])
        suspect = misfit | cycles["poor_fit"]
        uncertain = cycles["uncertain"] | (_count_within(suspect, _BESIDE_FAULT, 0) > 0)
        uncertain[: self._still_suspect] = True
        # A word fixes only so much of the future, so its point's predictions are held against what was read next.
        # That is taken without the warning below, which looks further on than is held, and would depend on the cuts.
        read = self._encoded.symbols[words] | uncertain * np.uint8(UNSURE)
        read = np.append(read, [np.uint8(UNSURE)] * self._hold)
        uncertain |= _count_within(cycles["unproved"], 0, _LOSS_DELAY) + _count_within(suspect, 0, _BESIDE_FAULT) > 0
        flags = np.where(misfit, self._encoded.flags[_BLANK], uncertain * np.uint8(UNCERTAIN))
        ahead = self._encoded.ahead[words[:count]]
        unsure = uncertain[:count].copy()
        for k, column in enumerate(ahead.T, 1):
            unsure |= read[k : k + count] >= UNSURE  # a cycle may have been missed there
            column |= (unsure | (column != read[k : k + count])) * np.uint8(UNSURE)
        points = np.where(misfit[:count, None], np.nan, cycles["point"][:count])
        self._parts.append((words[:count], cycles["start"][:count], flags[:count], ahead, points))
        self.meter.add(cycles[:count])
        recent = np.flatnonzero(suspect[:count])
        self._still_suspect = max(
            0, self._still_suspect - count, recent[-1] + 1 + _BESIDE_FAULT - count if len(recent) else 0
        )
        self._given, self._held = float(cycles["end"][count - 1]), cycles[count:]

    def _leave_blank(self, until: float) -> None:
        """Give out a blank for each cycle's worth of samples, so that time can still be counted."""
        count = max(0, int((until - self._given) / self._cycle))
        self._parts.append(self._blanks(self._given + self._cycle * np.arange(count)))
        self._given += count * self._cycle

    def _blanks(self, starts: Floats) -> tuple[Array, ...]:
        words = np.full(len(starts), _BLANK)
        return words, starts, self._encoded.flags[words], self._encoded.ahead[words], self._points[words]


def _count_within(mask: Array, before: int, after: int) -> Ints:
    """For each place, how many are marked from so many `before` it to so many `after`."""
    sums = np.cumsum(np.concatenate([np.zeros(before + 1, bool), mask, np.zeros(after, bool)]))
    return np.asarray(sums[before + after + 1 :] - sums[: len(mask)])
