"""Conversion of a spreadsheet to tab-separated text."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from rtencoder.common.errors import RtencoderError
from rtencoder.files.compression import check_size
from rtencoder.files.extra import library

_CELL = 32  # bytes that the library takes for each cell in a sheet's rectangle, empty or not
_SPARSE = 1 << 20  # cells; a larger sheet must be mostly full
_ODS_PART = re.compile(rb"<\w+:(table|table-row|(?:covered-)?table-cell)((?:[\s/][^>]*)?)>")
_REPEATED = re.compile(rb"-repeated\s*=\s*[\"'](\d+)")
_ADVICE = "save it as CSV"


def save_as_text(path: Path, target: Path, say: Callable[[str], None]) -> None:
    """Write the sheet with the most rows to `target` as text. Each row's number becomes its line number."""
    with library("python_calamine", "a spreadsheet") as calamine, open(path, "rb") as file:
        if zipfile.is_zipfile(path):
            _check_extent(path)
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheet = max(map(book.get_sheet_by_name, book.sheet_names), key=lambda sheet: sheet.height)
        if not zipfile.is_zipfile(path):
            _check_cells(sheet.total_height * sheet.total_width, path.stat().st_size)
        if len(book.sheet_names) > 1:
            say(f"reading the sheet {sheet.name!r}, the longest of {len(book.sheet_names)}")
        with open(target, "w", encoding="utf-8") as text:
            for row in sheet.to_python(skip_empty_area=False):
                text.write("\t".join(map(_printed, row)) + "\n")


def _printed(cell: object) -> str:
    return " ".join(str(cell).split()).removesuffix(".0" * isinstance(cell, float))


def _check_extent(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), _ADVICE)
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                xml = archive.read(name)
                letters = max({found[1] for found in re.finditer(rb'c r="([A-Z]+)', xml)}, key=_number, default=b"")
                rows = max((int(found[1]) for found in re.finditer(rb' r="[A-Z]*(\d+)"', xml)), default=0)
                _check_cells(rows * _number(letters), len(xml))
            elif name == "content.xml":
                _check_cells(_ods_cells(xml := archive.read(name)), len(xml))


def _check_cells(count: int, size: int) -> None:
    """Refuse a sheet whose rectangle of `count` cells is too large, or is mostly empty.

    `size` is the number of bytes that describe the sheet. A cell with a value takes at least 4.
    """
    if count > _SPARSE and count > size / 4:
        raise RtencoderError(
            f"a stray cell far from the table makes the sheet {count} cells large; delete it, or {_ADVICE}"
        )
    check_size(_CELL * count, _ADVICE)


def _ods_cells(xml: bytes) -> int:
    """Count the cells in all sheets of an ODS file, with repeated rows and cells but without trailing empty ones."""
    total = row = column = rows = columns = 0
    for kind, attributes in (found.groups() for found in _ODS_PART.finditer(xml + b"<table:table>")):
        count = int(repeated[1]) if (repeated := _REPEATED.search(attributes)) else 1
        if kind == b"table":
            total, row, rows, columns = total + rows * columns, 0, 0, 0
        elif kind == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value" in attributes or not attributes.endswith(b"/"):
                rows, columns = row, max(columns, column)
    return total


def _number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))
