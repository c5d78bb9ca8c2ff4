"""One reader for every kind of file of points or samples."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.files import compression
from rtencoder.files.clock import WIDE, Clock, is_straight, resample
from rtencoder.files.columns import Columns
from rtencoder.files.formats import Reading, open_file
from rtencoder.files.names import names_a_unit, seconds_in_unit
from rtencoder.files.text.table import STAMPS, TextTable

__all__ = ["Reading", "Table"]

_REMEMBERED = 4096  # the most spoiled rows that are remembered from earlier chunks


class Table:
    """A file's chosen columns. Unless the user names them, they are the `usual` ones, or the first `count` signals.

    The column named by `beside` is read after those. Anything that is left out, repaired or doubtful is reported once
    to `say`.
    """

    def __init__(
        self,
        path: Path,
        reading: Reading,
        count: int,
        usual: Sequence[str] = (),
        waveform: bool = True,
        say: Callable[[str], None] = lambda note: None,
        beside: str | None = None,
    ) -> None:
        self._path, self._waveform, self._tell, self._said = path, waveform, say, set[str]()
        with self._naming_the_file():
            self._opened = open_file(path, reading, self._say)
            self._source = source = self._opened.source
            self._all = Columns(source, count, waveform)
            extra = self._all.set_aside(beside, self._say) if beside else []
            self.columns = self._all.choose(reading.columns, usual, self._say) + extra
            if extra and extra[0] in self.columns[:-1]:
                raise RtencoderError(f"{self._all.name(extra[0])} cannot be both a signal and the input")
            self._doubt_the_first_row()
            if len(rates := sorted({rate for column in self.columns if (rate := source.rate_of(column))})) > 1:
                raise RtencoderError(
                    f"the columns have {rates[0]:g} and {rates[-1]:g} samples a second, and cannot be read side by side"
                )
        self.format, self.names = self._opened.format, [self._all.name(column) for column in self.columns]
        self.all_names = [self._all.name(column) for column in source.numeric]
        self._time = self._all.time_of(self.columns) if waveform or count >= 3 else None
        self.stated_rate = self.rate = (
            rates[0] if rates else None
        )  # rows a second; from the times, once they have been read
        self._sign = 1.0  # of the times
        self.spoiled: Ints = np.zeros(0, np.int64)  # the latest rows that are clipped, or lie at a gap
        self.joins: Ints = np.zeros(0, np.int64)  # the rows of the latest chunk, or of `read`, that begin a new run

    def chunks(self, finite: bool = False, rate: float | None = None) -> Iterator[Floats]:
        """Yield the chosen columns in chunks of rows. With `finite`, NaN and infinity are errors.

        Uneven time steps are resampled: at `rate` if that is near their mean rate, or else keeping the number of rows.
        """
        with self._naming_the_file():
            for rows in self._rows(finite) if self._time is None else self._timed(self._time, finite, rate):
                yield rows
                self.spoiled, self.joins = self.spoiled[-_REMEMBERED:], self.joins[:0]

    def read(self, finite: bool = False) -> Floats:
        """Return all rows of the chosen columns as one array."""
        parts: list[Floats] = [np.zeros((0, len(self.columns)))]
        joins = [self.joins]
        for rows in self.chunks(finite):
            parts.append(rows)
            joins.append(self.joins)
        self.joins = np.concatenate(joins)
        return np.concatenate(parts)

    def _timed(self, time: int, finite: bool, rate: float | None) -> Iterator[Floats]:
        names, head = self._source.own_names(time), self._source.head
        self._sign = -1.0 if is_straight(-head[np.isfinite(head[:, time]), time]) else 1.0
        if self._sign < 0:
            self._say(
                f"warning: {self._all.name(time)} counts down; the rows are read in the file's order all the same"
            )
        clock, unit = Clock(self._sign * head[:, time], head[:, self.columns[0]]), seconds_in_unit(names)
        if clock.burst and np.median(np.diff(head[:, time])):  # times that stand still may only be rounded
            self._say("the time stamps come in bursts, as from a buffer; the samples are taken as evenly spaced")
        if clock.uneven and names != (STAMPS,):  # a stamp tells when a row arrived, not when it was taken
            self.rate = self.stated_rate = None  # the resampled rows have their own rate, whatever the preamble says
            step = yield from self._resampled(clock, finite, rate and unit and 1 / (rate * unit))
        else:
            for rows in self._rows(finite):
                self.joins = clock.add(rows[:, -1])
                self._mark(self.joins)
                yield np.ascontiguousarray(rows[:, :-1])
            broken = clock.gaps or clock.restarts or clock.burst or clock.count < 2
            step = clock.step if broken else clock.elapsed / (clock.count - 1)
            if not clock.burst and (clock.jitters or clock.odd > max(3, 0.05 * clock.count)):
                self._say(
                    f"warning: {clock.odd} steps in time are uneven; the samples are still taken as evenly spaced"
                )
        if unit and 0 < step < (np.inf if names_a_unit(names) else 1):  # or else it may count rows, or a board's ticks
            self.rate = float(f"{1 / (step * unit):.10g}")
        if clock.gaps or clock.restarts:
            faults = [f"has {clock.gaps} gap(s)"] * (clock.gaps > 0) + [f"runs back {clock.restarts} time(s)"] * (
                clock.restarts > 0
            )
            self._say(
                f"warning: {self._all.name(time)} {' and '.join(faults)}, first after sample "
                f"{clock.first_break - 1}; each stretch is taken as a run of its own"
            )

    def _doubt_the_first_row(self) -> None:
        """Warn if the first value of a headerless text is an outlier: it may be a header, or a garbled serial line."""
        head = self._source.head[:, self.columns[0]]
        rest = head[1:][np.isfinite(head[1:])]
        if isinstance(self._source, TextTable) and len(rest) > 100 and not self._source.names[self.columns[0]]:
            low, high = rest.min(), rest.max()
            if not 2 * low - high <= head[0] <= 2 * high - low and np.isfinite(head[0]):
                self._say(
                    f"warning: the first value, {head[0]:g}, is far from the rest; if it is no sample, delete its line"
                )

    def _mark(self, breaks: Ints) -> None:
        self.spoiled = np.union1d(self.spoiled, breaks)

    def _rows(self, finite: bool) -> Iterator[Floats]:
        """Yield chunks of the chosen columns, with any time as a last column. Overrange values in text are clipped."""
        count, clipped, limits = 0, 0, None
        for rows in self._source.chunks(self.columns, finite, self._time):
            values = rows[:, : len(self.columns)]
            if self._waveform and isinstance(self._source, TextTable) and (over := np.isinf(values)).any():
                limits = limits or self._finite_range()
                np.clip(values, *limits, out=values)
                self._mark(count + np.flatnonzero(over.any(axis=1)))
                clipped += int(over.sum())
            count += len(rows)
            rows[:, len(self.columns) :] *= self._sign
            yield rows
        if clipped:
            self._say(f"warning: {clipped} value(s) are overrange (∞), and are clipped to the range of the rest")

    def _finite_range(self) -> tuple[Floats, Floats]:
        low, high = np.full(len(self.columns), np.inf), np.full(len(self.columns), -np.inf)
        for rows in self._source.chunks(self.columns, False):
            low = np.minimum(low, rows.min(axis=0, where=np.isfinite(rows), initial=np.inf))
            high = np.maximum(high, rows.max(axis=0, where=np.isfinite(rows), initial=-np.inf))
        if (low > high).any():
            raise RtencoderError("every value is overrange")
        return low, high

    def _resampled(self, clock: Clock, finite: bool, wanted: float | None) -> Generator[Floats, None, float]:
        for rows in self._rows(finite):
            clock.add(rows[:, -1])
        step = clock.elapsed / (clock.count - 1)
        step = wanted if wanted and 1 / WIDE < wanted / step < WIDE else step
        wide = bool(clock.longest > WIDE * step)
        self._say(
            f"{'warning: ' * wide}the steps in time are uneven, so the signal is resampled at steps of {step:.6g}"
            + f"; the longest gap, of {clock.longest:.3g}, is bridged by a straight line" * wide
        )
        for rows, joins in resample(self._rows(finite), clock, step):
            self.joins = joins[np.diff(joins, prepend=-2) > 1]  # a wide gap is bridged by many rows
            self._mark(joins)
            yield rows
        return step

    def _say(self, note: str) -> None:
        if note not in self._said:
            self._said.add(note)
            self._tell(note)

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RtencoderError(f"cannot read {error.filename or self._path}: {error.strerror or error}") from error
        except (RtencoderError, UnicodeError, *compression.FAULTS) as error:
            raise RtencoderError(f"{self._path}: {error}") from None
