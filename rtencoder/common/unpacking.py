"""Unpacking untrusted msgpack. One byte can demand 80 bytes of memory, so the values are counted first."""

from typing import Any

import msgpack

from rtencoder.common.errors import RtencoderError

MAX_VALUES = 1 << 18
_HARMLESS = 512  # bytes; data no longer than this are unpacked without counting


class TooManyValues(RtencoderError):
    """Raised when msgpack data hold more than `MAX_VALUES` values."""


def _shape(kind: int) -> tuple[int, int, int]:
    """Describe the msgpack value whose first byte is `kind`.

    Returns the size of its length field, the number of other fixed bytes, and the nested values per unit of length.
    """
    if 0xA0 <= kind < 0xC0:
        return 0, kind - 0xA0, 0
    if 0xC4 <= kind <= 0xC9:  # bins, and then extensions, which have a byte for their type
        return 1 << (kind - 0xC4) % 3, kind >= 0xC7, 0
    if 0xCA <= kind <= 0xD3:
        return 0, 1 << (kind & 3), 0
    if 0xD4 <= kind <= 0xD8:
        return 0, 1 + (1 << kind - 0xD4), 0
    if 0xD9 <= kind <= 0xDB:
        return 1 << kind - 0xD9, 0, 0
    if 0xDC <= kind <= 0xDF:
        return 2 << (kind & 1), 0, 1 + (kind >= 0xDE)
    return 0, 0, 2 if 0x80 <= kind < 0x90 else int(0x90 <= kind < 0xA0)


_SHAPES = [_shape(kind) for kind in range(256)]


def unpack(data: Any) -> Any:
    """Unpack the single msgpack value in `data`. Raises `TooManyValues`, or whatever `msgpack.unpackb` raises."""
    view, place, read, promised = memoryview(data), 0, 0, 1
    while len(view) > _HARMLESS and read < promised and place < len(view):
        kind = view[place]
        width, size, values = _SHAPES[kind]
        length = int.from_bytes(view[place + 1 : place + 1 + width]) if width else (kind & 15) * bool(values)
        place, read, promised = place + 1 + width + size + length * (not values), read + 1, promised + length * values
        if promised > MAX_VALUES:
            raise TooManyValues(f"it holds more than the limit of {MAX_VALUES} values")
    return msgpack.unpackb(data, strict_map_key=False)
