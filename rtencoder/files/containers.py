"""Files of named arrays: MAT, HDF5 and TDMS; and sound that is coded."""

import logging
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from rtencoder.arrays import Array
from rtencoder.files.binary import Block, Sliced, sliced
from rtencoder.files.compression import check_size
from rtencoder.files.extra import library

_RATES, _STEPS = ("fs", "rate", "sample_rate", "samplerate"), ("dt", "tinterval", "xinc", "wf_increment")
_MP3_SPEEDS = (  # kb/s, in MPEG-2 and in MPEG-1
    (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
)
_COMPRESSED = 15  # the type of such an element of a MAT file


def is_mat4(start: bytes, size: int) -> bool:
    """It has no signature, but its first array's header must make sense."""
    for order in "<>" if len(start) > 20 else "":
        kind, rows, width, imaginary, length = struct.unpack_from(f"{order}5I", start)
        name = start[20 : 20 + length]
        if kind // 100 == 10 * (order == ">") and kind % 100 < 53 and imaginary < 2 and 0 < rows * width < size:
            return name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier()
    return False


def mat_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """The arrays of a MAT file before version 7.3, those in structures and cells too."""
    with library("scipy.io", "a MAT file") as io:
        check_size(_expanded(path), "save it with -v7.3")
        content = io.loadmat(path, appendmat=False, simplify_cells=True)
        return _with_rate([block for key, value in content.items() for block in _flattened(key, value)])


def _expanded(path: Path) -> int:
    """The bytes that the compressed arrays say that they hold."""
    total = 0
    with open(path, "rb") as file:
        order = {b"IM": "<II", b"MI": ">II"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            (kind, size), start = struct.unpack(order, tag), file.tell()
            if kind == _COMPRESSED:
                total += struct.unpack(order, zlib.decompressobj().decompress(file.read(1024), 8))[1]
            file.seek(start + size)
    return total


def _flattened(name: str, value: Any) -> Iterator[Block]:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel())
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flattened(f"{name}.{key}", part)
    elif not name.startswith("__"):
        yield from sliced(np.atleast_1d(value), name, name.rpartition(".")[2])


def hdf5_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """The datasets that the file itself holds."""
    blocks: list[Block] = []
    with library("h5py", "HDF5, or a MAT file of version 7.3") as h5py:

        def visit(name: str, item: Any) -> None:
            if not isinstance(item, h5py.Dataset) or not item.size or item.external or item.is_virtual:
                return
            if name.startswith("#") or item.attrs.get("MATLAB_class") in (b"char", b"logical"):
                return
            check_size(math.prod(item.chunks or ()) * item.dtype.itemsize, "save it in smaller chunks")
            rate = _rate_among({**item.parent.attrs, **item.attrs})
            for field in item.dtype.names or ():
                blocks.extend(sliced(_Field(item, field), f"{name}/{field}", field, name, rate=rate))
            array = item if item.shape else np.atleast_1d(item[()])
            blocks.extend(sliced(array, name, name.rpartition("/")[2], f"/{name}", rate=rate))

        h5py.File(path, "r").visititems(visit)
        return _with_rate(blocks)


class _Field:
    """One field of a compound dataset."""

    def __init__(self, dataset: Any, name: str) -> None:
        self.shape, self.size, self.dtype = dataset.shape, dataset.size, dataset.dtype[name]
        self._values = dataset.fields(name)

    def __getitem__(self, part: Any) -> Any:
        return self._values[part]


def tdms_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """The channels, with their scaling."""
    with library("nptdms", "a TDMS file") as nptdms:
        nptdms.log.log_manager.console_handler.setLevel(logging.CRITICAL)
        complaints, logger = BufferingHandler(100), logging.getLogger("nptdms")
        logger.addHandler(complaints)
        try:
            channels = [one for group in nptdms.TdmsFile.open(path).groups() for one in group.channels()]
        finally:
            logger.removeHandler(complaints)
        for complaint in complaints.buffer[:1]:
            say(f"warning: {complaint.getMessage()}")
        return [
            Sliced(
                dtype=one.dtype,
                rows=len(one),
                names=(f"{one.group_name}/{one.name}", one.name),
                rate=_rate_among(one.properties),
                read=one.__getitem__,
            )
            for one in channels
            if len(one) and one.dtype.kind in "fiuc"
        ]


def is_mp3(start: bytes) -> bool:
    """It has a tag, or else only its frames' headers to show for it, so three must follow each other."""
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
    """Coded sound, read straight through. To seek in it is inexact, or impossible."""

    open: Callable[[], Any]

    def chunks(self, size: int) -> Iterator[Array]:
        with library("soundfile", "a file of coded sound"), self.open() as sound:
            while len(rows := sound.read(size, always_2d=True)):
                yield rows


def sound_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """The samples, with 1 as full scale."""
    with library("soundfile", "a file of coded sound") as soundfile:

        class Straight(soundfile.SoundFile):  # type: ignore[misc, name-defined]
            def seekable(self) -> bool:  # or it would seek after each read
                return False

        about = soundfile.info(path)
    opener = partial(Straight, path)
    return [_Sound(dtype=np.dtype(float), rows=about.frames, width=about.channels, rate=about.samplerate, open=opener)]


def _with_rate(blocks: list[Block]) -> list[Block]:
    rate = _rate_among({block.names[1]: next(block.chunks(1)) for block in blocks if block.rows == 1})
    return [replace(block, rate=block.rate or rate) for block in blocks]


def _rate_among(values: dict[str, Any]) -> float | None:
    for key, value in values.items():
        with suppress(TypeError, ValueError):
            if key.lower() in _RATES + _STEPS and 0 < (number := float(np.asarray(value).item())) < math.inf:
                return number if key.lower() in _RATES else 1 / number
    return None
