"""Deciding which of a file's columns are times, and which are the signals to read."""

from collections.abc import Callable, Sequence

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.common.shown import shown
from rtencoder.equations.definition import letters
from rtencoder.files.binary.blocks import BinaryTable
from rtencoder.files.clock import is_straight, rises_steadily
from rtencoder.files.names import aliases, is_time, plain, without_unit
from rtencoder.files.text.table import STAMPS, TextTable


def _counts_down(values: Floats) -> bool:
    """Whether the values fall by equal steps, unlike a signal that merely decreases."""
    steps = np.diff(values)
    return len(steps) >= 16 and is_straight(-values) and bool(np.mean(np.abs(steps / steps.mean() - 1) < 0.1) > 0.9)


class Columns:
    """The columns of a `source`, from which `count` are to be read: a `waveform`'s channels, or coordinates."""

    def __init__(self, source: TextTable | BinaryTable, count: int, waveform: bool) -> None:
        self._source, self._count, self._waveform = source, count, waveform
        self.times = [column for column in source.numeric if self._is_time(column)]
        self.signals = [column for column in source.numeric if column not in self.times]

    def choose(self, wanted: Sequence[str], usual: Sequence[str], say: Callable[[str], None]) -> list[int]:
        """Return the columns that are `wanted`, or else those with the `usual` names, or else the first signals."""
        likely = usual, [without_unit(name) for name in usual], () if self._waveform else letters(self._count)
        names = wanted or next((names for names in likely if names and all(map(self._has_one, names))), ())
        if usual and not names and self._waveform and self._count < len(self.signals) and any(self._source.names):
            say(f"warning: no column is called {', '.join(usual)}; check the one that is taken, or give --column")
        columns = [column for name in names for column in self._find(name, say)] if names else self._first()
        for column in columns:
            named = is_time(self._source.names[column])
            if column in self.times and (named or (self._waveform and is_straight(self._head(column)))):
                raise RtencoderError(f"{self.name(column)} holds times, not a signal; the columns are {self}")
        if not wanted and len(self._source.numeric) > self._count:
            say(f"reading {' and '.join(map(self.name, columns))}, of {self}")
        return columns

    def set_aside(self, name: str, say: Callable[[str], None]) -> list[int]:
        """Return the single column called `name`, as a list, and exclude it from the default choice of signals."""
        if len(found := self._find(name, say)) > 1:
            raise RtencoderError(f"{name!r} stands for {len(found)} columns; give the index of one: {self}")
        self.signals = [column for column in self.signals if column not in found]
        return found

    def time_of(self, columns: list[int]) -> int | None:
        """Return the time column for `columns`: the nearest one before them, or else after them, or None."""
        others = [column for column in self.times if column not in columns]
        return min(others, key=lambda column: (column > columns[0], abs(column - columns[0])), default=None)

    def name(self, column: int) -> str:
        """Return a column's name for use in messages."""
        names = self._source.names[column]
        timely = (name for name in names if column in self.times and is_time([name]))
        return shown((*timely, *names, f"column {column}")[0])

    def __str__(self) -> str:
        names = self._source.names
        return ", ".join(
            f"{c}{' ' + repr(self.name(c)) if names[c] else ''}{' (time)' * (c in self.times)}"
            for c in self._source.numeric[:16]
        )

    def _first(self) -> list[int]:
        if len(self.signals) < self._count:
            lone = " A signal's samples are no section points; they need `encode` or `receive` with --waveform."
            raise RtencoderError(
                f"{self._count} column(s) of data are needed, not counting times, and the columns are {self}."
                + lone * (len(self.signals) == 1 and not self._waveform)
            )
        if not self._waveform and len(self.signals) > self._count:
            advice = "twice, for x and for y" if self._count == 2 else f"for each of {', '.join(letters(self._count))}"
            trajectory = " (or --states, for a flow's trajectory)" * (len(self.signals) >= 3)
            raise RtencoderError(f"give --column {advice}{trajectory}; the columns are {self}")
        return self.signals[: self._count]

    def _find(self, name: str, say: Callable[[str], None]) -> list[int]:
        names = self._source.names
        found = [c for c, own in enumerate(names) if name in own[:1]]
        found = found or [c for c, own in enumerate(names) if name in own]
        found = found or [c for c, own in enumerate(names) if plain(name) in aliases(own)]
        if name.isdecimal() and any(own[0].isdecimal() for own in names if own):
            taken = f"a name, that of column {found[0]}" if found else "an index, since no column is so named"
            say(f"--column {name} is taken as {taken}; the columns are {self}")
        if not found and name.isdecimal() and int(name) < len(names):
            found = [int(name)]
        if not found:
            raise RtencoderError(f"there is no column {name!r}; the columns are {self}")
        if len(found) > 1 and (isinstance(self._source, TextTable) or len({names[c] for c in found}) > 1):
            raise RtencoderError(f"several columns are called {name!r}; give an index: {self}")
        return [c for c in found if c not in self.times] or found

    def _has_one(self, name: str) -> bool:
        return sum(plain(name) in aliases(self._source.names[c]) for c in self.signals) == 1

    def _head(self, column: int) -> Floats:
        values = self._source.head[:, column]
        return np.asarray(values[np.isfinite(values)])

    def _is_time(self, column: int) -> bool:
        """Whether a column holds times: its name says so and it seldom runs back, or it rises like a clock."""
        values, names, numeric = self._head(column), self._source.names[column], self._source.numeric
        steps = np.diff(values)
        if is_time(names):
            return (
                names == (STAMPS,) or (steps < 0).sum() <= 0.1 * len(steps) or (len(steps) > 9 and is_straight(-values))
            )
        if len(numeric) <= self._count:  # unnamed coordinates may well lie on a line
            return self._waveform and is_straight(values)
        if is_straight(values) or _counts_down(values):
            return True
        # A finely sampled signal can rise for long too, but not by equal steps, and it is seldom put first.
        return rises_steadily(values) and bool(
            np.mean(np.abs(steps / np.median(steps) - 1) < 0.02) > 0.8
            or (column == numeric[0] and np.mean(steps > 0) > 0.98)
        )
