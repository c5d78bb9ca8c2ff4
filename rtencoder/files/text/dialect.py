"""The dialect of a text table: its separator, its decimal mark, and any text that a serial log puts round numbers."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from rtencoder.common.errors import RtencoderError

COMMENTS = ("#", "%", "//", ";;", "!")
STAMP = re.compile(r"(?<![\d:])(\d\d?):(\d\d):(\d\d(?:\.\d+)?)(?![\d:])")  # a time of day

_DIGITS = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_FORTRAN = re.compile(r"(?<=\.\d)(\d*)[dD](?=[+-]\d+$)")
_NUMBER = re.compile(rf"{_DIGITS}|[+-]?(?:nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_DRESSED = re.compile(
    r"(?!\([^:=]*\)$)"  # a spreadsheet's negative number
    r"(?:\[?(?:[\d./-]{8,10}[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?Z?(?:\]:?|\s*(?:->|>|\|)|:?(?=\s))\s*)?"
    r"(?:b'|[<>\[({$])?\s*"
    r"(?:\"?(?P<label>[^\W\d]\w*(?: [^\W\d]\w*| \d(?=\s*[:=]\s))*(?: ?[(\[][^)\]]*[)\]])?)\"?\s*[:=]\s*)?"
    rf"(?P<number>{_DIGITS}|nan|-?inf)\s?(?P<unit>[a-zµ°%]{{1,4}})?(?:\\r|\\n|['>\])}};])*",
    re.IGNORECASE,
)
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "∞": "inf"})
_SWAP = str.maketrans(",.", ".,")
_SEPARATORS = ("\t", ";", "|", ",", None)  # None stands for runs of white space

Dress = tuple[str, str]  # a label and a unit


@dataclass(frozen=True)
class Dialect:
    """How to split a line into cells and read them. If `dressed`, a cell may have a time stamp, label or unit."""

    separator: str | None
    decimal: str
    dressed: bool = False

    def cells(self, line: str) -> list[str]:
        """The cells of a line without empty ones at its end; none for a blank line or a comment."""
        line = line.replace("\ufeff", "").rstrip("\r\n\x1a\0")
        if line.lstrip(' \t"').startswith(COMMENTS) and not line.lstrip().startswith(
            ("#N/A", "#DIV", "#VAL", "#NUM", "#REF")
        ):
            return []
        if line.startswith(("-----", "=====")) and not line.strip("-= \t"):  # a rule under a header
            return []
        line = re.sub(r"\s+#\s.*", "", line) if "#" in line else line
        if line.startswith('"') if self.dressed else '"' in line:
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

    def number(self, cell: str, dress: Dress | None = None) -> float | None:
        """The number in a cell, or None. It must have this `dress`, if one is given."""
        cell = self._usual(cell)
        if not self.dressed:
            return float(cell) if _NUMBER.fullmatch(cell) else None
        found = _DRESSED.fullmatch(cell)
        return float(found["number"]) if found and dress in (None, _dress(found)) else None

    def dress(self, cell: str) -> Dress:
        """Return the label and the unit round a cell's number. Either may be empty."""
        found = self.dressed and _DRESSED.fullmatch(self._usual(cell))
        return _dress(found) if found else ("", "")

    def _usual(self, cell: str) -> str:
        cell = _FORTRAN.sub(r"\1e", cell) if "D" in cell or "d" in cell else cell
        cell = cell if cell.isascii() else cell.translate(_SIGNS)
        return cell.translate(_SWAP) if self.decimal == "," else cell


def _dress(found: re.Match[str]) -> Dress:
    return found["label"] or "", found["unit"] or ""


def find_dialects(lines: list[str], decimal: str | None) -> tuple[Dialect, Dialect | None]:
    """Return the dialect that reads `lines` best, and a rival dialect if its commas might be decimal commas."""
    body = [line for line in lines if line.strip() and not line.lstrip().startswith(COMMENTS)]
    body = [line[:1000] for line in body[len(body) // 2 :][-200:]]
    separators = _evident(lines, body) or _SEPARATORS
    scores = {
        dialect: _score(dialect, body)
        for dressed in (False, True)
        for separator in separators
        for mark in decimal or ".,"[: 2 - (dressed and len(separators) > 1)]
        if not (dialect := Dialect(separator, mark, dressed)).dressed or separator != mark
    }
    best = max((dialect for dialect in scores if not dialect.dressed), key=scores.__getitem__)
    dressed = max((dialect for dialect in scores if dialect.dressed), key=scores.__getitem__)
    # The dressed dialect must read many more numbers: a few more may be only preamble, or a mistyped number.
    if scores[dressed][1] >= scores[best][1] + max(1, 0.8 * len(body)) and scores[dressed][0] >= scores[best][0]:
        return dressed, None
    if not scores[best][1]:
        raise RtencoderError("no rows of numbers were found" if any(map(str.strip, lines)) else "the file is empty")
    if not decimal and best.separator == "," and '"' not in body[-1] and "," in "".join(body):
        other = max((Dialect(separator, ",") for separator in (";", "\t", None)), key=scores.__getitem__)
        if scores[other][0] >= 0.9 * scores[best][0]:
            return best, other
    return best, None


def _evident(lines: list[str], body: list[str]) -> tuple[str, ...]:
    """Return a tab or semicolon if it is clearly the separator of a table that also has commas, or else ().

    It must occur equally often in nearly every row, and in a header too.
    """
    for separator in "\t;" if any("," in line for line in body) else "":
        counts = Counter(line.strip().strip(separator).count(separator) for line in body)
        count, rows = counts.most_common(1)[0]
        headers = (line for line in lines[:100] if line[:1].isalpha() and line not in body and "," not in line)
        if count and rows > 0.9 * len(body) and any(line.strip().count(separator) == count for line in headers):
            return (separator,)
    return ()


def _score(dialect: Dialect, lines: list[str]) -> tuple[float, int]:
    """Return the fraction of cells that the dialect reads as numbers, and their count."""
    cells = [cell for row in map(dialect.cells, lines) for cell in row if cell]
    numbers = sum(dialect.number(cell) is not None for cell in cells)
    return round(numbers / max(1, len(cells)), 2), numbers
