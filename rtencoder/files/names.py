"""The names of columns, and what they say about times and units."""

import re
from collections.abc import Iterable

from rtencoder.common.shown import shown

_COUNT = r"index|idx|sequence|seq|n|cycle|#|year|month|day|hour|minute"
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3, "millis": 1e-3, "micros": 1e-6}
_SECONDS |= {
    "us": 1e-6,
    "μs": 1e-6,
    "ns": 1e-9,
    "ps": 1e-12,
    "min": 60.0,
    "minutes": 60.0,
    "h": 3600.0,
    "hours": 3600.0,
}
_TIME = re.compile(rf"t|(time|zeit|temps|tiempo|tempo).*|seconds?|sec|x-axis|x_value|{_COUNT}")
_UNIT = re.compile(r"[(\[].*[)\]]|(in)?[pnuμmk]?(s|v|a|w|hz)|seconds?|volts?|amperes?|value|sequence|")
_SETTING = re.compile(r"-?\d+\.?\d*e[+-]?\d+|-?\d+\.\d+", re.IGNORECASE)  # Rigol puts two after the units
_KEY = re.compile(r".*(model|version|serial|date|length|segment|trig|interval|scale|offset|units|probe|points|rate).*")


def plain(name: str) -> str:
    """Return a name in lower case and without spaces, for comparison."""
    return shown("".join(name.casefold().split()))


def without_unit(name: str) -> str:
    """Return a name without its unit: "CH1 (V)" gives "CH1"."""
    return re.sub(r"[(\[].*[)\]]$|\s/\s?\w+$", "", name)


def aliases(names: Iterable[str]) -> set[str]:
    """The plain forms by which a column may be asked for."""
    return {plain(form) for name in names for form in (name, without_unit(name))}


def is_time(names: Iterable[str]) -> bool:
    """Whether a column so called holds times, or counts rows."""
    return any(map(_TIME.fullmatch, aliases(names)))


def is_unit(cell: str) -> bool:
    """Whether a cell is the name of a unit, or is empty."""
    return bool(_UNIT.fullmatch(plain(cell)))


def names_a_unit(names: tuple[str, ...]) -> str | None:
    """Return the unit of time that a column's names mention, or None."""
    words = (word for name in names for word in re.split(r"[\W_]+", name.casefold()))
    return next((word for word in words if word in _SECONDS), None)


def seconds_in_unit(names: tuple[str, ...]) -> float | None:
    """Return the seconds in one unit of a time column, or None if it counts rows or has another unit."""
    if unit := names_a_unit(names):
        return _SECONDS[unit]
    counts = any(re.fullmatch(_COUNT, alias) for alias in aliases(names))
    other_unit = any(name != without_unit(name) for name in names)
    return None if counts or other_unit or (names and not is_time(names)) else 1.0


def by_fitness(headers: list[list[str]]) -> list[list[str]]:
    """Sort the header rows by how likely they are to hold names: names, then units, then an instrument's settings."""

    def rank(row: list[str]) -> tuple[bool, bool]:
        setting = bool(_KEY.fullmatch(plain(row[0]))) and row is not headers[-1] and not is_time(row[:1])
        return setting, all(is_unit(cell) or _SETTING.fullmatch(cell) for cell in row)

    def leads(row: list[str]) -> bool:
        return is_time(row[:1]) or plain(row[0]) in ("source", "channel", "x")

    return sorted(headers, key=lambda row: (*rank(row), not leads(row), -headers.index(row)))
