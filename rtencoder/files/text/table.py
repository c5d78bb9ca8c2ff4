"""Reading a text table in chunks."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.files.binary.blocks import HEAD, WIDEST
from rtencoder.files.compression import Opener
from rtencoder.files.names import is_unit
from rtencoder.files.text.dialect import COMMENTS, STAMP, find_dialects
from rtencoder.files.text.layout import find_layout, key_of, stated_rate
from rtencoder.files.text.lines import passages
from rtencoder.files.text.rows import Rows, time_of_day

STAMPS = "time of day"  # the name of a last column, which is made of the rows' stamps
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_DIAL = 43_200  # seconds in 12 hours; a time of day wraps after 12 or 24 hours
# In characters: the most examined for the layout, the most in a sideways table, and the length of a long line.
_MOST_HEAD, _MOST_SIDEWAYS, _LONG = 1 << 19, 1 << 26, 1 << 13
_TOO_LONG = "its lines are too long; save it with one row for each sample"


def _long_rows(lines: list[str], decimal: str | None, say: Callable[[str], None]) -> list[Floats]:
    """The numbers of each long line, which may start with a label."""
    long = [(number, line) for number, line in enumerate(lines, 1) if len(line) > _LONG]
    dialect, rows = find_dialects([line[:1000] for _, line in long], decimal)[0], list[Floats]()
    if skipped := sum(bool(line.strip()) for line in lines) - len(long):
        say(f"{skipped} short line(s) are passed over")
    for number, line in long:
        separator = dialect.separator or " "
        first, _, rest = line.strip().partition(separator)
        text = (line if dialect.number(first) is not None else rest).strip().removesuffix(separator)
        try:
            with warnings.catch_warnings(action="error"):  # an older NumPy only warns, and stops short
                rows.append(np.fromstring(text.replace(dialect.decimal, "."), sep=separator))
        except (ValueError, DeprecationWarning):
            rows.append(np.zeros(0))
        if not len(rows[-1]) or (dialect.separator and len(rows[-1]) != text.count(separator) + 1):
            raise RtencoderError(f"line {number} is a long row in which some cell is missing, or is no number")
    return rows


class TextTable:
    """CSV, TSV or space-separated text, with or without an instrument's preamble."""

    def __init__(self, source: Opener, encoding: str, decimal: str | None, say: Callable[[str], None]) -> None:
        self._source, self._encoding, self._say = source, encoding, say
        lines, size, whole = list[str](), 0, False
        for text in passages(source, encoding, 1 << 16):
            lines, size = lines + text.removesuffix("\n").split("\n"), size + len(text)
            if len(lines) > HEAD or (size > _MOST_HEAD and len(lines) > WIDEST):
                break
            if size > _MOST_SIDEWAYS:
                raise RtencoderError(_TOO_LONG)
        else:
            whole = True
        self.sideways: list[Floats] = []  # the rows, if each row is a whole signal
        if size > _MOST_HEAD and size > _LONG * len(lines):  # examining each cell would take minutes
            if not whole:
                raise RtencoderError(_TOO_LONG)
            self.sideways = _long_rows(lines, decimal, say)
            return
        self._layout = layout = find_layout(lines[:HEAD], decimal)
        dialect, body = layout.dialect, lines[layout.first : HEAD]
        self._preamble, self.names, self.numeric = lines[:40], layout.names, layout.numeric
        kept = [
            (line, cells)
            for line, cells in zip(body, map(dialect.cells, body), strict=True)
            if layout.width <= len(cells) <= max(layout.width, layout.headed) and key_of(cells[0]) not in layout.keys
        ]
        self._sample = [cells[: layout.width] for _, cells in kept]
        self.head: Floats = np.array([list(map(dialect.number, row)) for row in self._sample], dtype=float)
        self.head = self.head.reshape(-1, layout.width)
        if whole and len(layout.numeric) > max(WIDEST, len(body)) and len(kept) == sum(map(bool, body)):
            self.sideways = list(self.head[:, list(layout.numeric)])
            return
        if layout.stamped:
            self.names, self.numeric = (*self.names, (STAMPS,)), (*self.numeric, layout.width)
            self.head = np.column_stack([self.head, [time_of_day(line, dialect.decimal) for line, _ in kept]])
        self._remark(decimal)

    def rate_of(self, column: int) -> float | None:
        """Rows a second, if the preamble gives this column's step."""
        return stated_rate(self._preamble, column)

    def own_names(self, column: int) -> tuple[str, ...]:
        """Return a column's names. In a text table, each name belongs to one column."""
        return self.names[column]

    def chunks(self, columns: list[int], finite: bool, time: int | None = None) -> Iterator[Floats]:
        """Yield chunks of `columns`, followed by the `time` column. With `finite`, a NaN in a cell is an error."""
        latest = np.nan
        for rows in self._chunks(columns, finite, time):
            if time == self._layout.width and (known := np.isfinite(rows[:, -1])).any():
                times = np.append(rows[known, -1][0] if np.isnan(latest) else latest, rows[known, -1])
                rows[known, -1] += _DIAL * np.maximum(0, np.round(-np.diff(times) / _DIAL)).cumsum()
                latest = rows[known, -1][-1]
            yield rows

    def _chunks(self, columns: list[int], finite: bool, time: int | None) -> Iterator[Floats]:
        rows, number = Rows(self._layout, self._sample, columns, time, finite), 1
        taken = columns if time is None else [*columns, time]
        for text in passages(self._source, self._encoding):
            if number <= self._layout.first:
                *preamble, text = text.split("\n", self._layout.first + 1 - number)
                number += len(preamble)
            end = text.rfind("\n") + 1
            values = self._quickly(text[:end], taken)
            if values is None or (finite and np.isnan(values[:, : len(columns)]).any()):
                yield rows.read(text[:end].split("\n"), number)
            else:
                confirmed = rows.resume()
                yield np.vstack([confirmed, values]) if confirmed else values
            number += text.count("\n")
            if rows.ended:
                break
            if text[end:]:
                yield rows.read([text[end:]], number, cut=True)
        rows.finish(self._say)

    def _quickly(self, text: str, columns: list[int]) -> Floats | None:
        """Parse a chunk with NumPy's fast parser. Return None unless it holds only whole rows of numbers."""
        layout, separator = self._layout, self._layout.dialect.separator
        if layout.dialect.dressed or not text or text.isspace():
            return None
        if layout.dialect.decimal == ",":
            if "." in text or separator == ",":
                return None
            text = text.replace(",", ".")
        if separator and text[: text.find("\n")].endswith(separator):
            text = text.replace(separator + "\n", "\n")
        with suppress(ValueError):
            if len(layout.numeric) < layout.width:
                return self._among_words(text, columns)
            values = np.loadtxt(text.split("\n"), delimiter=separator, comments=None, ndmin=2)
            return values[:, columns] if values.shape[1] == layout.width else None
        return None

    def _among_words(self, text: str, columns: list[int]) -> Floats | None:
        """Parse a chunk as `_quickly` does, for a table with text columns. Each row's shape is checked separately."""
        layout, separator, lines = self._layout, self._layout.dialect.separator, text.split("\n")[:-1]
        odd = '"' in text or any(f"\n{start}" in f"\n{text}" for start in (*COMMENTS, *layout.keys))
        if odd or not separator or {line.count(separator) for line in lines} != {layout.width - 1}:
            return None
        own = [column for column in columns if column < layout.width]
        values = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2, usecols=own)
        if own == columns:
            return values
        stamps = np.array([float(part) for stamp in STAMP.findall(text) for part in stamp]).reshape(-1, 3)
        return np.column_stack([values, stamps @ [3600, 60, 1]])  # raises ValueError unless each row has one stamp

    def _remark(self, decimal: str | None) -> None:
        layout = self._layout
        if layout.skipped:
            self._say(f"{layout.skipped} line(s) of preamble passed over; the data start on line {layout.first + 1}")
        if layout.dialect.dressed:
            commas = "; commas part the columns, unless you give --decimal ," * (layout.width == 2 and not decimal)
            self._say(
                f"numbers are taken from among time stamps, labels or units{commas * (layout.dialect.separator == ',')}"
            )
        cells = [row[column] for row in self._sample for column in layout.numeric if "," in row[column]]
        if cells and not decimal and all(map(_THOUSANDS.fullmatch, cells)):
            self._say(
                f"warning: {cells[0]} is read with a decimal comma; if that parts thousands, save the file without it"
            )
        repeats = 3 * sum(a[0] == b[0] for a, b in pairwise(self._sample)) > len(self._sample)  # as a shared time does
        for column in (column for column in range(layout.width) if repeats or column not in layout.numeric):
            tags = [row[column] for row in self._sample]
            turns = sum(a != b for a, b in pairwise(tags)) / len(tags or [0])
            if len(set(tags)) <= 8 < len(tags) and turns > (0.95 if column in layout.numeric else 0.5):
                kinds = ", ".join(sorted(set(tags)))[:80]
                self._say(f"warning: rows of several kinds ({kinds}) take turns, and are read as one series")
            elif column and len(units := {tag.rstrip(",;") for tag in tags} - {""}) > 1 and all(map(is_unit, units)):
                self._say(
                    f"warning: the numbers have several units ({', '.join(sorted(units))[:80]}), and are not converted"
                )
