"""Reading .npy, .npz, WAV and raw binary files in chunks."""

import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtencoder.arrays import Array, Floats
from rtencoder.errors import RtencoderError

_ROWS = 1 << 18


@dataclass(frozen=True)
class Block:
    """A stored array of rows × columns. `source()` opens what holds it, `offset` bytes in."""

    source: Callable[[], Any]
    offset: int
    dtype: np.dtype[Any]
    rows: int
    width: int
    by_column: bool = False
    name: str = ""
    rate: float | None = None  # rows a second

    def chunks(self) -> Iterator[Array]:
        """(rows, width) at a time; a complex column counts as two."""
        size = self.dtype.itemsize
        with ExitStack() as stack:
            files: list[IO[bytes]] = [
                stack.enter_context(self.source()) for _ in range(self.width if self.by_column else 1)
            ]
            for column, file in enumerate(files):
                file.seek(self.offset + column * self.rows * size)
            for first in range(0, self.rows, _ROWS):
                count = min(_ROWS, self.rows - first)
                wanted = count * size * self.width // len(files)
                parts = [file.read(wanted) for file in files]
                if any(len(part) < wanted for part in parts):
                    raise RtencoderError(f"the file is truncated: it should hold {self.rows} rows")
                yield np.hstack([numbers(part, self.dtype).reshape(count, -1) for part in parts])


def numbers(data: bytes, dtype: np.dtype[Any]) -> Array:
    """Stored values as real numbers."""
    if dtype.kind == "V":  # 24-bit PCM
        padded = np.zeros((len(data) // 3, 4), dtype=np.uint8)
        padded[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
        return np.asarray(padded.view("<i4") >> 8)
    values = np.frombuffer(data, dtype)
    return values.view(values.real.dtype) if dtype.kind == "c" else values


class BinaryTable:
    """Stored arrays side by side."""

    note = ""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks, self.rate = blocks, blocks[0].rate
        self._widths = [block.width * (2 if block.dtype.kind == "c" else 1) for block in blocks]
        self.names = tuple(
            (b.name,) if b.name else () for b, width in zip(blocks, self._widths, strict=True) for _ in range(width)
        )
        self.numeric = tuple(range(len(self.names)))
        self.head: Floats = next(self.chunks(list(self.numeric), False), np.zeros((0, len(self.names))))[:2000]

    def chunks(self, columns: list[int], finite: bool) -> Iterator[Floats]:
        """These columns, some rows at a time."""
        row = 0
        for parts in zip(*(block.chunks() for block in self._blocks), strict=True):
            values = np.hstack(parts)[:, columns].astype(float)
            if finite and not np.isfinite(values).all():
                raise RtencoderError(
                    f"row {row + np.argwhere(~np.isfinite(values))[0, 0]} (from 0) is not a finite number"
                )
            yield values
            row += len(values)


def npy_block(source: Callable[[], Any], name: str = "") -> Block:
    """The array in a .npy file or in a member of a .npz."""
    with source() as file:
        try:
            old = np.lib.format.read_magic(file) == (1, 0)
            shape, by_column, dtype = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )(file)
        except Exception as error:  # the header is Python text, and fails in as many ways
            raise RtencoderError(f"the .npy header is damaged: {error}") from error
        offset = file.tell()
    if dtype.kind not in "fiuc":
        raise RtencoderError(f"the array holds {dtype} values, which are not plain numbers")
    if len(shape) > 2 or (len(shape) == 2 and shape[1] > max(shape[0], 64)):
        raise RtencoderError(
            f"the array has the shape {shape}, but needs one row for each point or sample; transpose it"
        )
    rows, width = (*shape, 1, 1)[:2]
    if width < 1:
        raise RtencoderError(f"the array has the shape {shape}, with no column")
    return Block(source, offset, dtype, rows, width, by_column, name)


def npz_blocks(path: Path, wanted: list[str]) -> list[Block]:
    """The arrays of a .npz that have the length of the `wanted` one, or of the longest."""

    @contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    blocks, faults = [], [RtencoderError("the archive holds no arrays; save a spreadsheet as CSV")]
    for name in names:
        try:
            blocks.append(npy_block(lambda name=name: member(name), name[:-4]))  # type: ignore[misc]
        except RtencoderError as fault:  # such as a text note beside the data
            faults.append(RtencoderError(f"{name}: {fault}"))
    if not blocks:
        raise faults[-1]
    rows = max(blocks, key=lambda block: (block.name.casefold() in map(str.casefold, wanted), block.rows)).rows
    return [block for block in blocks if block.rows == rows]


def sample_type(name: str) -> np.dtype[Any]:
    """The type that a user has named."""
    try:
        dtype = np.dtype(name.lower())
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(bool)
    if dtype.kind not in "fiuc":
        raise RtencoderError(
            f"{name!r} is not a sample type; try int8, uint8, int16, float32, complex64, or >i2 for big-endian"
        )
    return dtype


def raw_block(path: Path, name: str, channels: int) -> Block:
    """A file of nothing but interleaved samples of one type."""
    dtype = sample_type(name)
    rows = os.path.getsize(path) / (dtype.itemsize * channels)
    if rows != math.floor(rows):
        raise RtencoderError(
            f"{os.path.getsize(path)} bytes are not a whole number of rows of {channels} × {dtype.name}"
        )
    return Block(lambda: open(path, "rb"), 0, dtype, int(rows), channels)
