"""Working out how a text table was saved: its encoding, separators, preamble and headers."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass

from rtencoder.errors import RtencoderError

COMMENTS = ("#", "%", "//", ";;", "!")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_SEPARATORS = ("\t", ";", "|", ",", None)  # None stands for runs of white space


def encoding_of(head: bytes) -> str:
    """The encoding of a file that starts with `head`. Code pages agree on digits, so one serves for all."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    if (even + odd) > 0.002 * len(head) and b"\0" in head.rstrip(b"\0"):
        raise RtencoderError("this is not a text file; for raw binary, give its type with --raw-type")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


@dataclass(frozen=True)
class Dialect:
    """How to cut a line into cells, and how to read a cell."""

    separator: str | None
    decimal: str

    def cells(self, line: str) -> list[str]:
        """The cells of a line without empty ones at its end; none for a blank line or a comment."""
        line = line.replace("\ufeff", "").rstrip("\r\n\x1a\0")
        if line.lstrip(' \t"').startswith(COMMENTS) and not line.lstrip().startswith(
            ("#N/A", "#DIV", "#VAL", "#NUM", "#REF")
        ):
            return []
        line = re.sub(r"\s+#\s.*", "", line) if "#" in line else line
        if '"' in line:
            try:
                cells = next(csv.reader([line.strip(" ")], delimiter=self.separator or " ", skipinitialspace=True))
            except csv.Error:
                cells = line.split(self.separator)
        else:
            cells = line.split(self.separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float | None:
        """The number in a cell, or None."""
        cell = cell.replace("\u2212", "-").replace("\u2013", "-")
        if self.decimal == ",":
            cell = cell.translate({ord(","): ".", ord("."): ","})
        return float(cell) if _NUMBER.fullmatch(cell) else None


@dataclass(frozen=True)
class Layout:
    """Where a table's data are. `names[c]` holds column c's cell from each header row."""

    dialect: Dialect
    first: int  # the index of the first line of data
    width: int
    numeric: tuple[int, ...]  # the columns that hold numbers
    names: tuple[tuple[str, ...], ...]
    skipped: int  # lines before the data that are neither blank, comments nor headers


def find_layout(lines: list[str], decimal: str | None) -> Layout:
    """The layout of a table that starts with `lines`."""
    dialects = [Dialect(separator, mark) for separator in _SEPARATORS for mark in ([decimal] if decimal else ".,")]
    scores = [_score(dialect, lines) for dialect in dialects]
    if max(scores)[0] == 0:
        raise RtencoderError("no rows of numbers were found" if any(map(str.strip, lines)) else "the file is empty")
    best = dialects[scores.index(max(scores))]
    # With only digits round each comma, it might part two columns or be a decimal comma.
    body = [line for line in lines if line.strip() and not line.lstrip().startswith(COMMENTS)][-200:]
    if not decimal and best.separator == "," and '"' not in body[-1]:
        commas = [Dialect(separator, ",") for separator in (";", "\t", None)]
        other = max(commas, key=lambda dialect: _score(dialect, lines))
        if _score(other, lines)[0] >= 0.9 * max(scores)[0] and "," in "".join(body[len(body) // 2 :]):
            return _one_or_two_columns(_layout(other, lines), _layout(best, lines), lines)
    return _layout(best, lines)


def _score(dialect: Dialect, lines: list[str]) -> tuple[float, int]:
    """The share of cells that are numbers towards the end of `lines`, and how many those are."""
    rows = [cells for cells in map(dialect.cells, lines) if cells]
    cells = [cell for row in rows[len(rows) // 2 :][-200:] for cell in row if cell]
    numbers = sum(dialect.number(cell) is not None for cell in cells)
    return round(numbers / max(1, len(cells)), 2), numbers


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


def _layout(dialect: Dialect, lines: list[str]) -> Layout:
    rows = {i: cells for i, cells in enumerate(map(dialect.cells, lines)) if cells}
    kinds = {i: [dialect.number(cell) is not None for cell in cells] for i, cells in rows.items()}
    tail = [kind for kind in kinds.values() if any(kind)]
    tail = tail[len(tail) // 2 :]
    width = max(Counter(map(len, tail)).items(), key=lambda item: (item[1], item[0]))[0]
    tail = [kind for kind in tail if len(kind) == width]
    numeric = tuple(c for c in range(width) if 2 * sum(kind[c] for kind in tail) >= len(tail))

    def is_data(i: int) -> bool:
        return len(rows[i]) >= width and all(kinds[i][c] for c in numeric)

    def is_header(cells: list[str]) -> bool:
        return len(cells) >= width and not any(dialect.number(cells[c]) is not None for c in numeric)

    first = next((i for i in rows if is_data(i)), None)
    if first is None or not numeric:
        raise RtencoderError("no complete row of numbers was found")
    above = [i for i in rows if i < first]
    # A damaged first row must be reported, not taken for preamble. It starts with a number, or follows a header.
    while above and not is_header(rows[above[-1]]) and any(kinds[above[-1]]):
        i, after_header = above[-1], len(above) > 1 and is_header(rows[above[-2]])
        if not (
            kinds[i][0]
            or (
                len(rows[i]) == width
                and (after_header or not rows[i][0] or len(above) == 1 == sum(not k for k in kinds[i]) < width - 1)
            )
        ):
            break
        first = above.pop()
    headers: list[list[str]] = []
    while above and is_header(rows[above[-1]]) and len(headers) < 3:
        headers.insert(0, rows[above.pop()])
    if not headers:
        headers = [
            cells for cells in _loose_headers(dialect, lines[:first]) if len(cells) == width and is_header(cells)
        ][-1:]
    names = tuple(tuple(header[c] for header in headers if header[c]) for c in range(width))
    return Layout(dialect, first, width, numeric, names, len(above))


def _loose_headers(dialect: Dialect, lines: list[str]) -> list[list[str]]:
    """The last line of text, read as a header that is commented out, or has spaces before its units."""
    texts = [line for line in lines if line.strip()][-1:]
    return [dialect.cells(re.sub(r"\s+(?=[(\[])", "", text.lstrip("#%/! \t"))) for text in texts]
