"""Reading a batch's points or samples item by item, when their msgpack array is too long to unpack as a list."""

from array import array
from itertools import islice
from types import SimpleNamespace
from typing import Any

import msgpack

_KEYS = {msgpack.packb(key): key for key in ("points", "samples")}
_MOST_KEYS, _PIECE = 1024, 1 << 16
_EMPTY_BIN = b"\xc4\0"


def split(frame: Any) -> tuple[bytes, str, memoryview] | None:
    """Split a frame into (the frame with an empty bin for its array, the array's key, the packed array).

    Returns None if the frame has no such array of points or samples.
    """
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
    """Return the number of items in a packed array from `split`."""
    return int.from_bytes(packed[1 : _start(packed)])


def floats(packed: memoryview, width: int) -> bytes | None:
    """Return a packed array as float64 bytes, or None unless each item is a number, or a pair if `width` is 2."""
    values = array("d")

    # The hook appends each pair to `values` and returns None, so a pair nested in another pair raises TypeError.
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
