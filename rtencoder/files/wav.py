"""WAV, from a file or a pipe."""

import os
import struct
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from rtencoder.errors import RtencoderError
from rtencoder.files.binary import Block

_TYPES = {(1, 8): "u1", (1, 16): "<i2", (1, 24): "V3", (1, 32): "<i4", (3, 32): "<f4", (3, 64): "<f8"}
_OPEN_ENDED = 0x7FFF0000  # a size from here up, or 0, is what a recorder puts when it cannot know


class Wave(NamedTuple):
    """What a header says. `size` is the samples' in bytes, or None if they last to the end."""

    dtype: np.dtype[Any]
    channels: int
    rate: int
    size: int | None


def is_wav(start: bytes) -> bool:
    """Whether a file with these first 12 bytes is one."""
    return start.startswith((b"RIFF", b"RF64")) and start[8:12] == b"WAVE"


def read_header(file: IO[bytes]) -> Wave:
    """Read on from byte 12 to the first sample, without seeking."""
    form = b""
    while len(header := file.read(8)) == 8:
        name, size = struct.unpack("<4sI", header)
        if name == b"data" and len(form) >= 16:
            kind, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", form)
            kind = int.from_bytes(form[24:26], "little") if kind == 0xFFFE else kind
            if (kind, bits) not in _TYPES or not channels:
                raise RtencoderError(f"WAV format {kind} with {bits} bits cannot be read; save it as PCM")
            return Wave(np.dtype(_TYPES[kind, bits]), channels, rate, size if 0 < size < _OPEN_ENDED else None)
        for first in range(0, size + size % 2, 1 << 20):
            body = file.read(min(1 << 20, size + size % 2 - first))
            form = body if name == b"fmt " else form
    raise RtencoderError("the WAV file has no samples, or is truncated")


def wav_block(path: Path) -> Block:
    """The samples of a PCM or floating-point file, as they are stored."""
    with open(path, "rb") as file:
        file.seek(12)
        wave, start = read_header(file), file.tell()
    rows = (wave.size or os.path.getsize(path) - start) // (wave.channels * wave.dtype.itemsize)
    return Block(lambda: open(path, "rb"), start, wave.dtype, rows, wave.channels, rate=wave.rate)
