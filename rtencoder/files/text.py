"""Reading a text table in chunks. Every line is either read, or is an error that names it."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from rtencoder.arrays import Floats
from rtencoder.errors import RtencoderError
from rtencoder.files.dialect import encoding_of, find_layout

_HEAD = 2000  # lines from which the layout is worked out
_CHUNK = 1 << 22  # characters


class TextTable:
    """CSV, TSV or space-separated text, with or without an instrument's preamble."""

    def __init__(self, path: Path, decimal: str | None) -> None:
        self._path = path
        with open(path, "rb") as file:
            self._encoding = encoding_of(file.read(1 << 16))
        with self._open() as file:
            lines = list(islice(file, _HEAD))
        self._layout = layout = find_layout(lines, decimal)
        self.names, self.numeric = layout.names, layout.numeric
        self.note = (
            f"{layout.skipped} lines of preamble passed over; the data start on line {layout.first + 1}"
            if layout.skipped
            else ""
        )
        rows = [cells for cells in map(layout.dialect.cells, lines[layout.first :]) if len(cells) == layout.width]
        self.head: Floats = np.array(
            [[layout.dialect.number(cell) for cell in row] for row in rows], dtype=float
        ).reshape(-1, layout.width)

    def chunks(self, columns: list[int], finite: bool) -> Iterator[Floats]:
        """These columns, some rows at a time. With `finite`, even a cell that spells NaN is an error."""
        with self._open() as file:
            number = 1 + sum(1 for _ in islice(file, self._layout.first))
            while lines := file.readlines(_CHUNK):
                values = self._quickly(lines, columns)
                if values is None or (finite and not np.isfinite(values).all()):
                    values = self._carefully(lines, number, columns, finite)
                yield values
                number += len(lines)

    def _open(self) -> TextIO:
        return open(self._path, encoding=self._encoding, errors="replace")

    def _quickly(self, lines: list[str], columns: list[int]) -> Floats | None:
        """NumPy's parser, for a chunk of nothing but whole rows of numbers."""
        dialect, text = self._layout.dialect, "".join(lines)
        if dialect.decimal == ",":
            if "." in text or dialect.separator == ",":
                return None
            text = text.replace(",", ".")
        if dialect.separator and lines[0].endswith(dialect.separator + "\n"):
            text = text.replace(dialect.separator + "\n", "\n")
        with suppress(ValueError):
            if text.strip():
                values = np.loadtxt(text.split("\n"), delimiter=dialect.separator, comments=None, ndmin=2)
                return values[:, columns] if values.shape[1] == self._layout.width else None
        return None

    def _carefully(self, lines: list[str], first: int, columns: list[int], finite: bool) -> Floats:
        dialect, width, rows = self._layout.dialect, self._layout.width, []
        for number, line in enumerate(lines, first):
            cells = dialect.cells(line)
            if not cells:
                continue
            # Between runs of white space a missing cell shifts its neighbours, so no row may be short.
            if len(cells) > width or (len(cells) < width and dialect.separator is None):
                raise RtencoderError(
                    f"line {number} has {len(cells)} cells where the table has {width}: {line.strip()[:60]!r}"
                )
            row = []
            for column in columns:
                cell = cells[column] if column < len(cells) else ""
                value = dialect.number(cell)
                if value is None or (finite and not np.isfinite(value)):
                    name = f"column {self.names[column][0] if self.names[column] else column}"
                    fault = f"{cell[:40]!r} in {name} is not a number" if cell else f"the cell of {name} is missing"
                    raise RtencoderError(f"line {number}: {fault}")
                row.append(value)
            rows.append(row)
        return np.array(rows, dtype=float).reshape(-1, len(columns))
