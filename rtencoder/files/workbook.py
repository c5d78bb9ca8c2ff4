"""A spreadsheet, as the text that it would be saved as."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from rtencoder.files.compression import check_size
from rtencoder.files.extra import library

_CELL = 32  # bytes that the library takes for each cell in a sheet's rectangle, empty or not
_ADVICE = "save it as CSV"


def save_as_text(path: Path, target: Path, say: Callable[[str], None]) -> None:
    """Write the sheet with the most rows, whose numbers stay the lines'."""
    with library("python_calamine", "a spreadsheet") as calamine, open(path, "rb") as file:
        if zipfile.is_zipfile(path):
            _check_extent(path)
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheet = max(map(book.get_sheet_by_name, book.sheet_names), key=lambda sheet: sheet.height)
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
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            xml = archive.read(name)
            letters = max({found[1] for found in re.finditer(rb'c r="([A-Z]+)', xml)}, key=_number, default=b"")
            rows = max((int(found[1]) for found in re.finditer(rb' r="[A-Z]*(\d+)"', xml)), default=0)
            check_size(_CELL * rows * _number(letters), _ADVICE)


def _number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))
