"""WAV, from a file or a pipe. A sound library would need to seek, and is not in the base install."""

import re
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from rtencoder.common.errors import RtencoderError
from rtencoder.files.binary.blocks import Block, Stored, as_far_as_it_goes

# Sample types, by WAV format code and bytes per sample.
_TYPES = {(1, 1): "u1", (1, 2): "<i2", (1, 3): "V3", (1, 4): "<i4", (1, 8): "<i8", (3, 4): "<f4", (3, 8): "<f8"}
STALE = "warning: the WAV header ends the samples after {} bytes, as if the recorder had been stopped; all are read"
_EXTENSIBLE = 0xFFFE
_OPEN_ENDED = 0x7FFF0000  # a recorder that cannot know the size writes 0, or at least this


class CodedWave(RtencoderError):
    """Raised for a WAV file whose samples are neither PCM nor floats."""


class Wave(NamedTuple):
    """The fields of a WAV header. `size` is the samples' length in bytes, or None if they run to the end."""

    dtype: np.dtype[Any]
    channels: int
    rate: int
    size: int | None


def is_wav(start: bytes) -> bool:
    """Whether a file with these first 12 bytes is a WAV file."""
    return start.startswith((b"RIFF", b"RF64", b"BW64")) and start[8:12] == b"WAVE"


def read_header(file: IO[bytes]) -> Wave:
    """Parse a WAV header from byte 12 up to the first sample, without seeking."""
    chunks = {b"fmt ": b"", b"ds64": b""}
    while len(header := file.read(8)) == 8:
        name, size = struct.unpack("<4sI", header)
        if name == b"data" and len(chunks[b"fmt "]) >= 16:
            known = int.from_bytes(chunks[b"ds64"][8:16], "little") if size >= _OPEN_ENDED else size
            return _wave(chunks[b"fmt "], known or None)
        for first in range(0, size + size % 2, 1 << 20):
            body = file.read(min(1 << 20, size + size % 2 - first))
            if name in chunks:
                chunks[name] = body
    raise RtencoderError("the WAV file has no samples, or is truncated")


def _wave(form: bytes, size: int | None) -> Wave:
    tag, channels, rate, _, block, bits = struct.unpack_from("<HHIIHH", form)
    kind = int.from_bytes(form[24:26], "little") if tag == _EXTENSIBLE else tag
    if kind not in (1, 3):
        raise CodedWave(f"WAV of format {kind} is coded; send it as PCM")
    stored, odd = divmod(block, channels or 1)
    if not channels or odd or 8 * stored < bits or (kind, stored) not in _TYPES:
        raise RtencoderError(f"the WAV header is damaged: {channels} channel(s) of {bits} bits, in {block} bytes")
    loose = (tag, bits, stored) == (1, 24, 4)  # as ALSA writes it, in the low bytes
    return Wave(np.dtype("V4" if loose else _TYPES[kind, stored]), channels, rate, size)


def are_samples(following: bytes) -> bool:
    """Whether the 8 bytes after the stated end of the samples are more samples, and not a chunk or a tag."""
    named = re.match(rb"[A-Za-z_][\w ]{3}...[\0-\x03]|ID3|TAG|APETAGEX", following, re.DOTALL)
    return len(following) == 8 and not named


def wav_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """The samples of a PCM or floating-point file, as they are stored."""
    with open(path, "rb") as file:
        file.seek(12)
        wave, start, end = read_header(file), file.tell(), path.stat().st_size
        if wave.size and file.seek(start + wave.size + wave.size % 2) < end and are_samples(file.read(8)):
            say(STALE.format(wave.size))
            wave = wave._replace(size=None)
    rows = (wave.size or end - start) // (wave.channels * wave.dtype.itemsize)
    block = Stored(
        dtype=wave.dtype, rows=rows, width=wave.channels, rate=wave.rate, source=partial(open, path, "rb"), offset=start
    )
    return [as_far_as_it_goes(block, end, say)]
