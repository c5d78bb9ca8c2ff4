"""Reading a text table line by line. A line is read, reported as left out, or named in an error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.files.text.dialect import STAMP
from rtencoder.files.text.layout import Layout, key_of

_LONGEST_FOOTER = 100  # the most lines that look like rows but may still be a footer
_TELLING = 20  # the rows needed to judge how long a cell should be


@dataclass
class _Lines:
    """A count of lines that were not read as rows, and a description of the first."""

    count: int = 0
    first: str = ""

    def add(self, what: str, count: int = 1) -> None:
        self.count, self.first = self.count + count, self.first or what


class Rows:
    """Parses lines into rows of `columns` and `time`. How a bad line is treated depends on whether rows follow it."""

    def __init__(
        self, layout: Layout, sample: list[list[str]], columns: list[int], time: int | None, finite: bool
    ) -> None:
        self._layout, self._sample, self._columns, self._time, self._finite = layout, sample, columns, time, finite
        self._begun = False
        self._before, self._amid, self._since = _Lines(), _Lines(), _Lines()
        self._fault = ""  # the first fault since the last row; an error if more rows follow
        # Lines since the last row that are rows too, unless they prove to be a footer.
        self._pending: list[list[float]] = []
        self._notes: list[str] = []
        self.ended = False  # whether another table has begun

    def resume(self) -> list[list[float]]:
        """Note that a valid row has arrived, and return the pending rows that it confirms as data."""
        if self._fault and self._begun:
            raise RtencoderError(self._fault)
        rows, passed = self._pending, self._amid if self._begun else self._before
        if self._since.count > len(rows):
            passed.add(self._since.first, self._since.count - len(rows))
        self._begun, self._since, self._fault, self._pending = True, _Lines(), "", []
        return rows

    def read(self, lines: list[str], first: int, cut: bool = False) -> Floats:
        """Return the rows in `lines`, which are numbered from `first`. With `cut`, the line has no newline."""
        rows: list[list[float]] = []
        for number, line in enumerate(lines, first):
            cells = self._layout.dialect.cells(line) or [""] * (line == '""')  # as pandas writes a lone missing cell
            if cells and self._begun and self._heads_other_columns(cells):
                self.ended = True
                self._notes.append(f"warning: from line {number} on, the columns are others, and are not read")
                break
            if cells and (row := self._row(cells, line, number, cut)):
                if self._since.count or not self._begun:
                    rows += self.resume()
                rows.append(row)
        return np.array(rows, dtype=float).reshape(-1, len(self._columns) + (self._time is not None))

    def finish(self, say: Callable[[str], None]) -> None:
        """Report the lines that were left out, or raise an error if there were only bad lines."""
        if self._since.count and not self._begun:
            raise RtencoderError(self._fault or self._since.first)
        if self._before.count:
            say(f"{self._before.count} incomplete line(s) at the start are left out; {self._before.first}")
        if self._amid.count:
            say(f"warning: {self._amid.count} line(s) amid the data are left out, the rest joined; {self._amid.first}")
        if self._since.count:
            say(
                "warning: " * bool(self._fault)
                + f"the last {self._since.count} line(s) are left out; {self._since.first}"
            )
        for note in self._notes:
            say(note)

    def _row(self, cells: list[str], line: str, number: int, cut: bool) -> list[float] | None:
        layout, dialect = self._layout, self._layout.dialect
        values = [dialect.number(cells[c], layout.dress[c]) if c < len(cells) else None for c in self._columns]
        row = [value for value in values if value is not None and not (self._finite and math.isnan(value))]
        whole = len(row) == len(values) and self._fits(cells, line)
        wordy = not cells[0][:1].isdigit() and bool(cells[0]) and dialect.number(cells[0]) is None
        quoted = f"line {number}: {line.strip()[:60]!r}" if wordy or cut or not (whole and cells[0]) else ""
        if wordy and (key_of(cells[0]) in layout.keys or (not whole and self._is_prose(cells))):
            self._since.add(quoted)
        elif cut and (not whole or self._is_cut(cells, quoted)):
            self._since.add(f"{quoted} has no line end, and is cut off")
        elif not whole:
            self._refuse(cells, values, number, quoted, wordy)
        else:
            row += [] if self._time is None else [self._when(cells, line, self._time)]
            if not (
                (wordy or not cells[0]) and 0 in layout.numeric and len(self._pending) < _LONGEST_FOOTER and self._begun
            ):
                return row
            self._since.add(quoted)
            self._pending.append(row)
        return None

    def _heads_other_columns(self, cells: list[str]) -> bool:
        names, first = self._layout.names, cells[0]
        if first not in names[0] or len(cells) < self._layout.width or key_of(first) not in self._layout.keys:
            return False
        return any(cells[c] not in names[c] for c in self._columns)

    def _fits(self, cells: list[str], line: str) -> bool:
        """Whether the line has an acceptable number of cells. A missing or extra cell would shift its neighbours."""
        layout = self._layout
        if len(cells) < layout.width:
            separator = layout.dialect.separator
            return bool(separator and (self._begun or layout.headed or line.count(separator) >= layout.width - 1))
        return len(cells) <= max(layout.width, layout.headed if layout.dialect.separator else 0)

    def _is_prose(self, cells: list[str]) -> bool:
        """Whether a line that starts with a word has nothing of a row's shape."""
        layout = self._layout
        return len(cells) != layout.width > 1 and all(layout.dialect.number(cell) is None for cell in cells[:2])

    def _is_cut(self, cells: list[str], quoted: str) -> bool:
        last = len(cells) - 1
        if last not in self._columns or len(self._sample) < _TELLING:
            return False
        lengths = [len(row[last]) for row in self._sample[:-1] if last < len(row)] or [0]
        if len(cells) < self._layout.width or len(cells[last]) < min(lengths) - (
            "." in cells[last] and len(set(lengths)) > 2
        ):
            return True
        if len(cells[last]) < median_low(lengths):
            self._notes.append(f"{quoted} is read, but has no line end, and may be cut off")
        return False

    def _refuse(self, cells: list[str], values: list[float | None], number: int, quoted: str, wordy: bool) -> None:
        """Record a bad line, or raise an error for it.

        A line of words, or one with a missing cell, is only recorded, since it may prove to lie before or after the
        data.
        """
        layout, bad = self._layout, [k for k, value in enumerate(values) if value is None or math.isnan(value)]
        if len(cells) > layout.width or not bad or (len(cells) < layout.width and not layout.dialect.separator):
            fault = (
                f"line {number} has {len(cells)} cells where the table has {layout.width}: {quoted.partition(': ')[2]}"
            )
            odd = len(cells) < layout.width or not self._begun
        else:
            column = self._columns[bad[0]]
            name, cell = (*layout.names[column], column)[0], cells[column] if column < len(cells) else ""
            what = (
                f"{cell[:40]!r} in column {name} is not a number" if cell else f"the cell of column {name} is missing"
            )
            if any(layout.dress[column]) and layout.dialect.number(cell) is not None:
                what = f"{cell[:40]!r} has another label or unit than the rest of column {name}"
            fault, odd = f"line {number}: {what}", not cell
        if not (odd or (wordy and self._begun)):
            raise RtencoderError(self._fault if self._fault and self._begun else fault)
        self._since.add(quoted if wordy else fault)
        self._fault = self._fault or fault

    def _when(self, cells: list[str], line: str, column: int) -> float:
        """Return the row's time, or NaN. A `column` past the last stands for the row's time of day."""
        if column < self._layout.width:
            value = self._layout.dialect.number(cells[column]) if column < len(cells) else None
            return math.nan if value is None else value
        return time_of_day(line, self._layout.dialect.decimal)


def time_of_day(line: str, decimal: str) -> float:
    """Return the time of day in a line, in seconds since midnight, or NaN if it has none."""
    found = STAMP.search(line.replace(decimal, "."))
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else math.nan
