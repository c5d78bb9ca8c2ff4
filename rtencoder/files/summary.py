"""What was read from a recording, for `inspect --recording`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from rtencoder.common.shown import shown
from rtencoder.files.table import Reading, Table

_OVERRANGE = 1e37  # SCPI instruments write 9.9e37


def summarise_recording(path: Path, reading: Reading) -> dict[str, Any]:
    """Read the whole file as a build would. The figures are those of the first column chosen."""
    notes: list[str] = []
    table = Table(path, reading, 1, say=notes.append)
    count, unsound, ends, low, high = 0, 0, list[float](), math.inf, -math.inf
    for rows in filter(len, table.chunks()):
        values, sound = rows[:, 0], np.abs(rows[:, 0]) < _OVERRANGE
        count, unsound, ends = count + len(values), unsound + int((~sound).sum()), [[*ends, values[0]][0], values[-1]]
        low, high = values.min(where=sound, initial=low), values.max(where=sound, initial=high)
    if unsound:
        notes.append(f"warning: {unsound} value(s) are overrange or not finite, and a build would refuse them")
    figures = zip(("first", "last", "min", "max"), (*(ends or [math.nan] * 2), low, high), strict=True)
    return {
        "format": table.format,
        "columns": table.all_names,
        "column": table.names[0],
        "rate": table.rate and float(table.rate),
        "samples": count,
        **{key: float(value) if math.isfinite(value) else None for key, value in figures},
        "notes": notes,
    }


def describe_recording(summary: dict[str, Any]) -> str:
    """Format the result of `summarise_recording` as a table of text."""
    first, last, low, high = (
        "none" if summary[key] is None else f"{summary[key]:.7g}" for key in ("first", "last", "min", "max")
    )
    rows = [
        ("format", summary["format"]),
        ("columns", ", ".join(summary["columns"])),
        ("read", summary["column"]),
        ("rate", f"{summary['rate']:.7g} samples a second" if summary["rate"] else "not stated"),
        ("samples", f"{summary['samples']}, the first {first} and the last {last}"),
        ("range", f"{low} to {high}"),
        *(("note", note) for note in summary["notes"]),
    ]
    return "\n".join(f"{name:9}{shown(value)}" for name, value in rows)
