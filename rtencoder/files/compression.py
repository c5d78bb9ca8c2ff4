"""Compressed files. Text is streamed; anything else is unpacked first, within a limit."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from rtencoder.common.errors import RtencoderError

LIMIT = 512 << 20  # bytes, once expanded
FAULTS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError)

Opener = Callable[[], Any]


def unpacker(path: Path, start: bytes) -> tuple[str, str, Opener] | None:
    """For a single compressed file, return the method, the inner file's name and a function that opens it."""
    if start.startswith(b"\x1f\x8b\x08") and start[3:4] < b"\x20":
        return "gzip", path.stem, lambda: gzip.open(path)
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return "bzip2", path.stem, lambda: bz2.open(path)
    if start.startswith(b"\xfd7zXZ\0"):
        return "xz", path.stem, lambda: lzma.open(path)
    names = [name for name in members(path, start) if not name.endswith("/") and not name.startswith("__MACOSX")]
    if len(names) == 1 and not names[0].endswith(".npy"):
        return "zip", Path(names[0]).name, lambda: _member(path, names[0])
    return None


def members(path: Path, start: bytes) -> list[str]:
    """The names in a zip archive; none in any other file."""
    if not start.startswith(b"PK\x03\x04"):
        return []
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


class Salvaged(io.RawIOBase):
    """A stream that reads a compressed file, and ends with a warning if the file is truncated."""

    def __init__(self, source: Opener, say: Callable[[str], None]) -> None:
        self._file, self._say = source(), say

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return int(self._file.readinto1(buffer))
        except EOFError:
            self._say("warning: the compressed file is truncated, and is read as far as it goes")
            return 0

    def close(self) -> None:
        self._file.close()
        super().close()


def unpack(source: Opener, target: Path) -> None:
    """Copy the stream that `source` opens to the file `target`, within the size limit."""
    with source() as packed, open(target, "wb") as file:
        while data := packed.read(1 << 22):
            check_size(file.tell() + len(data), "unpack it first")
            file.write(data)


def check_size(size: int, advice: str) -> None:
    """Raise an error if `size` bytes exceed the limit for content that cannot be streamed."""
    if size > LIMIT:
        raise RtencoderError(f"it expands beyond {LIMIT >> 20} MiB, the limit for what cannot be streamed; {advice}")


def _member(path: Path, name: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        try:
            return archive.open(name)  # it outlives the archive
        except RuntimeError as error:  # a password, or a rare method
            raise RtencoderError(f"{error}; unpack it first") from None
