"""A batch whose points or samples are an array too long to build. They are read an item at a time."""

from array import array
from itertools import islice
from types import SimpleNamespace
from typing import Any

import msgpack

_KEYS = {msgpack.packb(key): key for key in ("points", "samples")}
_MOST_KEYS, _PIECE = 1024, 1 << 16
_EMPTY_BIN = b"\xc4\0"


def split(frame: Any) -> tuple[bytes, str, memoryview] | None:
    """The frame with an empty bin in place of its array; that array's key; and the array. None if it has none."""
    view, reader = memoryview(frame), _reader(memoryview(frame))
    try:
        for _ in range(min(reader.read_map_header(), _MOST_KEYS)):
            entry = reader.tell()
            reader.skip()
            start = reader.tell()
            reader.skip()
            if start - entry < 9 and (key := _KEYS.get(bytes(view[entry:start]))) and view[start] in b"\xdc\xdd":
                return b"".join([view[:start], _EMPTY_BIN, view[reader.tell() :]]), key, view[start : reader.tell()]
    except (ValueError, msgpack.UnpackException):
        pass
    return None


def length(packed: memoryview) -> int:
    """Of an array from `split`."""
    return int.from_bytes(packed[1 : _start(packed)])


def floats(packed: memoryview, width: int) -> bytes | None:
    """Its numbers as f8, if each item is a number or, for a `width` of 2, a pair of them."""
    values = array("d")

    # A pair goes straight into `values`, and leaves None, which a pair round it then fails on.
    limits = dict.fromkeys(("max_map_len", "max_str_len", "max_bin_len", "max_ext_len"), 0)
    reader = _reader(packed[_start(packed) :], max_array_len=2 * (width - 1), list_hook=values.fromlist, **limits)
    try:
        while items := list(islice(reader, 1 << 14)):
            if width == 1:
                values.fromlist(items)
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
    return values.tobytes() if len(values) == width * length(packed) else None


def _start(packed: memoryview) -> int:
    return 3 if packed[0] == 0xDC else 5


def _reader(view: memoryview, **options: Any) -> Any:
    """An unpacker that copies only a piece at a time."""
    pieces = (bytes(view[first : first + _PIECE]) for first in range(0, len(view), _PIECE))
    file = SimpleNamespace(read=lambda size: next(pieces, b""))
    return msgpack.Unpacker(file, read_size=_PIECE, max_buffer_size=len(view) + 2 * _PIECE, **options)
