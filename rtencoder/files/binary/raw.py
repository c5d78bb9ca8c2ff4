"""Raw samples, of a type that the user names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rtencoder.common.errors import RtencoderError
from rtencoder.files.binary.blocks import Block, Stored

# NumPy counts bytes, and takes Python's widths. Radio software counts bits, and takes C's.
_ELSEWHERE = {
    "float": "float32",
    "complex": "complex64",
    "int": "int32",
    "uint": "uint32",
    "long": "int32",
    "u8": "uint8",
    "i8": "int8",
    "f16": "float16",
    "c8": "int8 with --raw-channels 2",
    "c16": "int16 with --raw-channels 2",
    "c32": "complex64",
}


def sample_type(name: str, say: Callable[[str], None]) -> np.dtype[Any]:
    """Return the NumPy type called `name`, with a warning if radio software means another type by that name."""
    try:
        dtype = np.dtype(name.lower())
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(bool)
    if dtype.kind not in "fiuc":
        raise RtencoderError(
            f"{name!r} is not a sample type; try int8, uint8, int16, float32, complex64, or >i2 for big-endian"
        )
    if other := _ELSEWHERE.get(name.lower()):
        say(f"warning: --raw-type {name} is read as {dtype.name}; write that, or {other} as radio software means it")
    return dtype


def raw_blocks(path: Path, name: str, channels: int, say: Callable[[str], None]) -> list[Block]:
    """Return the block of a headerless file of interleaved samples, whose type is called `name`."""
    dtype = sample_type(name, say)
    rows, stray = divmod(path.stat().st_size, dtype.itemsize * channels)
    if stray:
        say(
            f"warning: the last {stray} byte(s) are left out, as less than a row of {channels} × {dtype.name}; "
            "the file was cut off, or has another type"
        )
    return [Stored(dtype=dtype, rows=rows, width=channels, source=lambda: open(path, "rb"))]
