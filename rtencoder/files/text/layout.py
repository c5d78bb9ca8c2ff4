"""Where a text table's data are, and what its preamble and headers say of them."""

import re
from collections import Counter
from dataclasses import dataclass

from rtencoder.common.errors import RtencoderError
from rtencoder.files.names import by_fitness, is_time
from rtencoder.files.text.dialect import STAMP, Dialect, Dress, find_dialects

_STEP = re.compile(r"\W*(?:Delta_X|Sample Interval)\W[\s,;:\"]*(?:\w+:)?(\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?)")


@dataclass(frozen=True)
class Layout:
    """The layout of a text table. `names[c]` holds every name of column c, the best first."""

    dialect: Dialect
    first: int  # the index of the first line of data
    width: int
    numeric: tuple[int, ...]  # the columns that hold numbers
    names: tuple[tuple[str, ...], ...]
    dress: tuple[Dress, ...]
    skipped: int  # lines before the data that are neither blank, comments nor headers
    keys: frozenset[str]  # the first cells of the lines before the data, which will also start any later segment
    headed: int  # the number of cells in the last header
    stamped: bool  # whether each row has a time of day


def key_of(cell: str) -> str:
    """Return a line's first cell without its digits or value, which may differ between segments."""
    return re.sub(r"\d+|[:=].*", "", cell).strip()


def stated_rate(lines: list[str], column: int) -> float | None:
    """Return the sample rate, if an instrument's preamble gives the time step. LabVIEW gives one for each channel."""
    steps = [found[1].replace(",", ".") for found in map(_STEP.match, lines) if found]
    for line in (line for line in lines if line.startswith("Delta_X")):
        cells = line.split(line[len("Delta_X") :][:1] or None)
        if sum(bool(cell.strip()) for cell in cells) > 2:
            own = cells[column] if 0 < column < len(cells) else ""
            steps = [found[1].replace(",", ".")] if (found := _STEP.match(f"Delta_X {own}")) else []
            break
    if lines[0].rstrip(",").endswith("Start,Increment") and len(lines) > 1:
        steps += re.findall(r",(\d+\.?\d*(?:e[+-]?\d+)?),?$", lines[1], re.IGNORECASE)
    return 1 / float(steps[0]) if steps and float(steps[0]) else None


def find_layout(lines: list[str], decimal: str | None) -> Layout:
    """The layout of a table that starts with `lines`."""
    start = 0
    if lines and lines[0].startswith("LabVIEW Measurement"):  # the rows of its header can pass for data
        start = next((i for i, line in enumerate(lines) if line.startswith("X_Value")), 0)
    dialect, rival = find_dialects(lines[start:], decimal)
    parted = _layout(dialect, lines, start)
    return _one_or_two_columns(_layout(rival, lines, start), parted, lines) if rival else parted


def _one_or_two_columns(joined: Layout, parted: Layout, lines: list[str]) -> Layout:
    if parted.width == joined.width:
        return parted
    if any(parted.names) or any(joined.names):
        return parted if any(parted.names) else joined
    firsts = [cells[0] for cells in map(parted.dialect.cells, lines[parted.first :]) if cells]
    if (
        len(firsts) > 2
        and all(cell.isdecimal() for cell in firsts)
        and [int(c) - int(firsts[0]) for c in firsts] == list(range(len(firsts)))
    ):
        return parted  # a running index
    raise RtencoderError(
        f"line {parted.first + 1}: {lines[parted.first].strip()!r} may hold a decimal comma, or a comma between "
        "columns; say which with --decimal , or --decimal ."
    )


class _Rows:
    """A table's first lines split into cells, with the width and numeric columns that most of the later ones have."""

    def __init__(self, dialect: Dialect, lines: list[str], start: int) -> None:
        self.cells = {i: cells for i, cells in enumerate(map(dialect.cells, lines)) if cells and i >= start}
        self.kinds = {i: [dialect.number(cell) is not None for cell in cells] for i, cells in self.cells.items()}
        tail = [i for i, kind in self.kinds.items() if any(kind)]
        tail = tail[len(tail) // 2 :]
        if not tail:
            raise RtencoderError("no rows of numbers were found")
        self.width = max(Counter(len(self.kinds[i]) for i in tail).items(), key=lambda item: (item[1], item[0]))[0]
        self.tail = [i for i in tail if len(self.kinds[i]) == self.width]
        self.numeric = tuple(
            c for c in range(self.width) if 2 * sum(self.kinds[i][c] for i in self.tail) >= len(self.tail)
        )

    def is_data(self, i: int) -> bool:
        whole = len(self.cells[i]) >= self.width and all(self.kinds[i][c] for c in self.numeric)
        return whole and not self._numbers_columns(i)

    def is_header(self, i: int) -> bool:
        wordy = len(self.cells[i]) >= self.width and not any(self.kinds[i][c] for c in self.numeric)
        return wordy or self._numbers_columns(i)

    def _numbers_columns(self, i: int) -> bool:
        """Whether line `i` is a header of column numbers, as an oscilloscope or pandas writes."""
        first, *rest = cells = self.cells[i]
        if len(cells) < max(2, self.width) or not all(cell.isdecimal() or cell[:1].isalpha() for cell in rest):
            return False
        if not self.kinds[i][0] and first:
            return 0 in self.numeric and is_time([first]) and all(len(cell) < 3 or cell[0].isalpha() for cell in rest)
        if i != next(iter(self.cells)) or not all("." in self.cells[k][-1] for k in self.tail[:20]):
            return False
        counted = cells if first else rest
        return counted == list(map(str, range(len(counted)))) and (len(counted) > 2 or not first) and 0 in self.numeric


def _layout(dialect: Dialect, lines: list[str], start: int) -> Layout:
    rows = _Rows(dialect, lines, start)
    cells, kinds, width = rows.cells, rows.kinds, rows.width
    first = next(filter(rows.is_data, cells), None)
    if first is None or not rows.numeric:
        raise RtencoderError("no complete row of numbers was found")
    above = [i for i in cells if i < first]
    # A damaged first row must be reported, not taken for preamble. It starts with a number, or follows a header.
    while above and not rows.is_header(i := above[-1]) and any(kinds[i]):
        after_header = len(above) > 1 and rows.is_header(above[-2])
        alone = len(above) == 1 == kinds[i].count(False) < width - 1
        if not (kinds[i][0] or (len(cells[i]) == width and (after_header or not cells[i][0] or alone))):
            break
        first = above.pop()
    steps = [i for i in above if lines[i].startswith("Step Information")]  # SPICE has one between header and data
    above, headers = [i for i in above if i not in steps], list[list[str]]()
    while above and rows.is_header(above[-1]) and len(headers) < 3:
        headers.insert(0, cells[above.pop()])
    headed, headers = (
        len(headers[-1]) if headers else 0,
        by_fitness(headers or _loose_header(dialect, lines[:first], rows)),
    )
    usual = [cells[i] for i in rows.tail[:50]]
    dress = tuple(Counter(dialect.dress(row[c]) for row in usual).most_common(1)[0][0] for c in range(width))
    names = [[header[c] for header in headers] + _own_names(rows, c, dress[c]) for c in range(width)]
    keys = {key_of(row[0]) for row in map(dialect.cells, lines[:first]) if row and dialect.number(row[0]) is None}
    keys = {key for key in keys if any(map(str.isalpha, key))}
    return Layout(
        dialect,
        first,
        width,
        rows.numeric,
        tuple(tuple(filter(None, column)) for column in names),
        dress,
        len(above) + len(steps) + sum(bool(line.strip()) for line in lines[:start]),
        frozenset(keys - {Counter(key_of(row[0]) for row in usual).most_common(1)[0][0]}),
        headed,
        all(STAMP.search(lines[i]) for i in rows.tail[:50]),
    )


def _own_names(rows: _Rows, column: int, dress: Dress) -> list[str]:
    """Return names for a column from within the rows.

    They are a label in its cell or in the cell before, and the Source among the settings that Tektronix puts beside it.
    """
    before = "".join(rows.cells[rows.tail[-1]][max(0, column - 2) : column])
    before = re.sub(r"^[-+.\d]*[,;]?", "", before)
    side = [row[column - 4 : column - 2] for row in list(rows.cells.values())[:20] if 4 <= column < len(row)]
    return [dress[0], before[:-1] * before.endswith((":", "=")), *(name for key, name in side if key == "Source")]


def _loose_header(dialect: Dialect, lines: list[str], rows: _Rows) -> list[list[str]]:
    """Try the last line of text as a header that is commented out, or that has spaces before its units."""
    texts = [line for line in lines if line.strip()][-1:]
    found = [dialect.cells(re.sub(r"\s+(?=[(\[])", "", text.lstrip("#%/! \t"))) for text in texts]
    return [
        row for row in found if len(row) == rows.width and all(dialect.number(row[c]) is None for c in rows.numeric)
    ]
