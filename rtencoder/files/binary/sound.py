"""Coded sound formats, such as FLAC and MP3, read through libsndfile."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rtencoder.common.arrays import Array
from rtencoder.files.binary.blocks import Block
from rtencoder.files.extra import library

_MP3_SPEEDS = (  # kb/s, in MPEG-2 and in MPEG-1
    (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
)


def is_mp3(start: bytes) -> bool:
    """Whether this is an MP3 file: it must start with an ID3 tag, or with three consecutive frame headers."""
    if start[:3] == b"ID3" and start[3:4] in (b"\2", b"\3", b"\4"):
        return True
    place = 0
    for _ in range(3):
        header = int.from_bytes(start[place : place + 4].ljust(4, b"\0"), "big")
        version, speed, rate = header >> 19 & 3, header >> 12 & 15, header >> 10 & 3
        if header & 0xFFE60000 != 0xFFE20000 or version == 1 or speed in (0, 15) or rate == 3:  # Layer III
            return False
        bits = 1000 * _MP3_SPEEDS[version == 3][speed - 1] * (144 if version == 3 else 72)
        place += bits // ((44100, 48000, 32000)[rate] >> (2, 0, 1, 0)[version]) + (header >> 9 & 1)
    return True


@dataclass(frozen=True, kw_only=True)
class _Sound(Block):
    """A block of coded sound. It is read straight through, since seeking in it is inexact or impossible."""

    open: Callable[[], Any]

    def chunks(self, size: int) -> Iterator[Array]:
        with library("soundfile", "a file of coded sound"), self.open() as sound:
            while len(rows := sound.read(size, always_2d=True)):
                yield rows


def sound_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return the samples of a sound file, with 1 as full scale."""
    with library("soundfile", "a file of coded sound") as soundfile:

        class Straight(soundfile.SoundFile):  # type: ignore[misc, name-defined]
            def seekable(self) -> bool:  # or it would seek after each read
                return False

        about = soundfile.info(path)
    opener = partial(Straight, path)
    return [_Sound(dtype=np.dtype(float), rows=about.frames, width=about.channels, rate=about.samplerate, open=opener)]
