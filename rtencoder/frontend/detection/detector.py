"""The detector: it turns a stream of one signal into a point for each cycle, however the stream is cut.

It searches for a lock with `acquisition.py`, follows the lock with `tracking.py`, and searches again when it is lost.
"""

import math
from typing import Any

import numpy as np

from rtencoder.common.arrays import Array, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.detection.acquisition import SEARCH_CYCLES, acquire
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

# All of these are counted in cycles.
_LOOK_BACK_CYCLES = 2 * SEARCH_CYCLES  # a new lock also decodes this far back
_MAX_HELD_CYCLES = 128  # this many are held back while the fit is bad, since a new lock may read them better
# It may take this long to notice that the signal has gone. With less, noise after the signal's end could be given out
# as symbols with no flag; with more, the output is delayed.
_LOSS_DELAY = 12
_FAULT_MARGIN = 4  # this many on each side of a poor fit are uncertain too
_FIRST_MEASUREMENT = 512  # the channel is measured again after this many, and then at doubling intervals
_MAX_MEASUREMENT_INTERVAL = 8192
_MAX_GAP_CYCLES = 4 * SEARCH_CYCLES  # lost samples are filled with NaN for at most this long; no lock outlasts that

_BLOCK_SAMPLES = 1 << 18  # samples that are processed at a time
_BLANK = -1  # the word of a cycle that could not be read


class Detector:
    """A `SampleStream` that starts at sample `first`.

    If the input may have been `resampled` by some factor, that rate is tried too. So is each polarity in `signs`.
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
        self.words: Ints = np.zeros(0, np.int64)  # the word of each cycle in the latest result; -1 if it was not read
        self._uncounted = first  # samples of the stream that never entered the buffer
        self._cylinders, self._nominal_cycles, self._signs = cylinders, cycles, signs
        self._points = np.vstack([cylinders.points, [np.nan, np.nan]])
        self._encoder, self._encoded = encoder, encoder.encode(self._points)
        self._hold_cycles = max(_LOSS_DELAY, encoder.horizon)
        self._samples, self._origin = np.zeros(0), 0
        self._cycle = cycles[0]
        self._emitted_until = 0.0  # the position up to which cycles have been given out
        self._search_start = 0  # where the next search starts
        self._tracker: Tracker | None = None
        self._held, self._still_suspect = np.zeros(0, CYCLE), 0
        self._parts: list[tuple[Array, ...]] = []

    def feed(self, samples: Floats, last: bool = False, breaks: Breaks = UNBROKEN) -> Located:
        """See `SampleStream`. A cycle's `index` is its first sample. It finds joins and clicks by itself."""
        gap = min(breaks.lost, int(_MAX_GAP_CYCLES * self._cylinders.cycle))
        middle = self._origin + len(self._samples) + gap // 2
        found = self._take(np.append(np.full(gap, np.nan), samples) if gap else samples.ravel(), last)
        # The part of a long gap that was not filled is put back into the indices at the gap's middle, among the blanks.
        found.index += self._uncounted + (breaks.lost - gap) * (found.index >= middle)
        self._uncounted += breaks.lost - gap
        return found

    def report(self) -> dict[str, Any]:
        """Return the measurements of the line."""
        return {"line": self.meter.report()}

    def conclusion(self) -> list[str]:
        """Return the measurements of the line as a sentence for the user. It is an error if no cycle was read."""
        if not self.meter.cycles:
            raise RtencoderError(NO_SIGNAL)
        return [describe_line(self.meter.report())]

    def _take(self, samples: Floats, last: bool) -> Located:
        """Buffer the samples, search or track as far as they allow, and return the cycles that are settled."""
        self._parts = [self._blanks(np.zeros(0))]
        for first in range(0, max(1, len(samples)), _BLOCK_SAMPLES):
            self._samples = np.concatenate([self._samples, samples[first : first + _BLOCK_SAMPLES]])
            ending = last and first + _BLOCK_SAMPLES >= len(samples)
            while self._follow(self._tracker, ending) if self._tracker else self._search(ending):
                pass
            spent = int(self._emitted_until - (SEARCH_CYCLES + 8) * max(self._nominal_cycles)) - self._origin
            if spent > 0:
                self._samples, self._origin = self._samples[spent:], self._origin + spent
        self.words, starts, flags, ahead, points = map(np.concatenate, zip(*self._parts, strict=True))
        index = np.maximum(0, np.round(starts)).astype(np.int64)
        return Located(self._encoded.symbols[self.words], flags, ahead, points, index, np.zeros(len(index), dtype=bool))

    def _search(self, last: bool) -> bool:
        """Search one window for a lock. Returns whether there is more to do."""
        size, end = math.ceil(SEARCH_CYCLES * max(self._nominal_cycles)), self._origin + len(self._samples)
        short = self._search_start + size + size // 4 > end
        if short and (not last or self._search_start + size // 4 >= end):
            if last:
                self._emit_blanks(end)
            return False
        # A signal that starts just inside a window would spoil the fit, so a later window must confirm it.
        for first in [max(self._origin, end - size)] if short else [self._search_start, self._search_start + size // 4]:
            window = self._samples[first - self._origin :][:size]
            lock = acquire(self._cylinders, window, self._nominal_cycles, self._signs)
            if lock is None:
                break
        self._search_start = end if short else self._search_start + size // 2
        if lock is None:
            self._emit_blanks(self._search_start - _LOOK_BACK_CYCLES * self._cycle)
            return True
        self._cycle = lock.spacing * self._cylinders.rate
        state = {"adapt": 1, "keep_lock_until": first + size / 2, "usual_step": usual_step(window, self._cycle)}
        self._tracker = lock.moved(first).tracker(
            self._cylinders, self._emitted_until, self._cylinders.clocked, **state
        )
        self._equaliser, self._next_measurement = Equaliser(self._cylinders), _FIRST_MEASUREMENT
        self._placer, self._still_suspect = Placer(self._cylinders, self._encoder), 0
        self.meter.locked(
            min(self._nominal_cycles, key=lambda cycle: abs(cycle - self._cycle)), lock.taps, lock.gain < 0
        )
        return True

    def _follow(self, tracker: Tracker, last: bool) -> bool:
        """Run the tracker until the channel is due to be measured. Returns whether there is more to do."""
        cycles = tracker.run(self._samples, self._origin, self._next_measurement, last)
        if len(cycles) and cycles["start"][0] < self._emitted_until:
            cycles = cycles[cycles["start"] + cycles["end"] > 2 * self._emitted_until]
        self._held = np.concatenate([self._held, self._placer.place(cycles)], dtype=CYCLE)
        misfit = self._held["misfit"]
        due = tracker.state["cycles"] >= self._next_measurement and not tracker.lost
        calm = np.flatnonzero(_count_within(misfit, 0, self._hold_cycles)[: -self._hold_cycles] == 0)
        settled = max(calm[-1] + 1 if len(calm) else 0, len(misfit) - self._hold_cycles - _MAX_HELD_CYCLES)
        if tracker.lost:
            self._emit(settled + int(np.append(misfit[settled:], True).argmax()))
            self._tracker, self._held = None, self._held[:0]
            self._search_start = max(self._search_start, int(self._emitted_until))
            return True
        self._emit(len(misfit) if last and not due else settled)
        if due:
            tracker.set_waveforms(self._equaliser.measure(tracker))
            self._next_measurement += min(self._next_measurement, _MAX_MEASUREMENT_INTERVAL)
        return bool(due)

    def _emit(self, count: int) -> None:
        """Give out the first `count` held cycles, with flags that take the later held cycles into account."""
        if not count:
            return
        cycles, misfit = self._held, self._held["misfit"]
        words = np.where(misfit, _BLANK, cycles["word"])
        suspect = misfit | cycles["poor_fit"]
        uncertain = cycles["uncertain"] | (_count_within(suspect, _FAULT_MARGIN, 0) > 0)
        uncertain[: self._still_suspect] = True
        # A word fixes only a few future symbols, so its point's predictions are checked against the symbols read next.
        # Those are taken before the flags below are added, which look beyond the held cycles and so would depend on how
        # the stream is cut.
        read = self._encoded.symbols[words] | uncertain * np.uint8(UNSURE)
        read = np.append(read, [np.uint8(UNSURE)] * self._hold_cycles)
        uncertain |= _count_within(cycles["unproved"], 0, _LOSS_DELAY) + _count_within(suspect, 0, _FAULT_MARGIN) > 0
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
        margin_left = recent[-1] + 1 + _FAULT_MARGIN - count if len(recent) else 0
        self._still_suspect = max(0, self._still_suspect - count, margin_left)
        self._emitted_until, self._held = float(cycles["end"][count - 1]), cycles[count:]

    def _emit_blanks(self, until: float) -> None:
        """Give out a blank for each cycle's worth of samples up to `until`, so that time can still be counted."""
        count = max(0, int((until - self._emitted_until) / self._cycle))
        self._parts.append(self._blanks(self._emitted_until + self._cycle * np.arange(count)))
        self._emitted_until += count * self._cycle

    def _blanks(self, starts: Floats) -> tuple[Array, ...]:
        """Return the words, starts, flags, predictions and points of unread cycles that begin at `starts`."""
        words = np.full(len(starts), _BLANK)
        return words, starts, self._encoded.flags[words], self._encoded.ahead[words], self._points[words]


def _count_within(mask: Array, before: int, after: int) -> Ints:
    """Return, for each index i, how many entries of `mask` are true from i − `before` to i + `after`."""
    sums = np.cumsum(np.concatenate([np.zeros(before + 1, bool), mask, np.zeros(after, bool)]))
    return np.asarray(sums[before + after + 1 :] - sums[: len(mask)])
