"""msgpack in compiled code: reading a plain batch, and writing any result.

Nothing is refused here. A frame with anything unusual in it is left for `service.py` to parse.
"""

from typing import NamedTuple

import msgpack
import numpy as np

from rtencoder.common.arrays import Bytes
from rtencoder.jit import compiled, lean
from rtencoder.server.ledger import NO_RUN, NO_SEQ
from rtencoder.wire.protocol import MAX_FRAME, MAX_SEQ, VERSION

_NIL, _FALSE, TRUE, _BIN8, BIN, _FLOAT32, _UINT8, INTEGER, _INT64, _STR8, TEXT, _MAP16 = (
    b"\xc0\xc2\xc3\xc4\xc6\xca\xcc\xcf\xd3\xd9\xdb\xde"
)
_FIXMAP, _FIXSTR, _NEGATIVE = 0x80, 0xA0, 0xE0
OPENED, ENTRIES = 3, 2  # the length of an empty result, and the offset of the byte that counts its entries

_WRITTEN = "v stream seq horizon symbols flags ahead index restart epoch consumers sample_seq sample_count"
_WRITTEN += " lost lost_samples repeated repeated_samples"
_KEYS = np.array([list(msgpack.packb(key).ljust(20, b"\0")) for key in _WRITTEN.split()], np.uint8)
V, STREAM, SEQ, HORIZON, SYMBOLS, FLAGS, AHEAD, INDEX, RESTART, EPOCH, CONSUMERS, SAMPLE_SEQ, SAMPLE_COUNT = range(13)
LOST, REPEATED = 13, 15  # each is followed by the matching key for samples


def _word(text: str) -> int:
    """Return the msgpack encoding of a string of up to 7 characters, as one big-endian int64."""
    return int.from_bytes(msgpack.packb(text).rjust(8, b"\0"), signed=True)


_V, _POINTS, _SAMPLES, _DTYPE, _STREAM, _SEQ = map(_word, ("v", "points", "samples", "dtype", "stream", "seq"))
_RUN, _TAG, _END, _F8, _F4, _I2 = map(_word, ("run", "tag", "end", "f8", "f4", "i2"))


class BatchHeader(NamedTuple):
    """The fields of a plain batch. For any other frame, `size` is 0."""

    name: Bytes
    run: int
    seq: int
    data: Bytes
    size: int  # of one number, in bytes
    of_samples: bool
    written: int  # bytes of the result so far, which hold the echoed fields


@lean
def _number(frame: Bytes, start: int, stop: int) -> int:
    value = 0
    for place in range(start, min(stop, len(frame))):
        value = value << 8 | frame[place]
    return value


@lean
def _value(frame: Bytes, start: int) -> tuple[int, int]:
    """Return the start and end of the content of the msgpack value at `start`.

    For a container, an extension or another unsupported type, the end is past the end of the frame.
    """
    if start < len(frame):
        kind, body = _number(frame, start, start + 1), start + 1
        if kind < _FIXMAP or kind >= _NEGATIVE or kind == _NIL or _FALSE <= kind <= TRUE:
            return start, body
        if _FIXSTR <= kind < _NIL:
            return body, body + kind - _FIXSTR
        if _FLOAT32 <= kind <= _INT64:
            return body, body + (1 << (kind & 3))
        if _BIN8 <= kind <= BIN or kind == _STR8:
            content = body + (1 if kind == _STR8 else 1 << (kind & 3))
            return content, content + _number(frame, body, content)
    return start, len(frame) + 1


@lean
def copy(out: Bytes, place: int, source: Bytes) -> int:
    """Copy `source` into `out` at offset `place`, and return the offset of its end."""
    for k in range(len(source)):
        out[place + k] = source[k]
    return place + len(source)


@lean
def open_result(out: Bytes) -> int:
    """Start a result as an empty msgpack map, and return the offset of its end."""
    out[0], out[1], out[ENTRIES] = _MAP16, 0, 0
    return OPENED


@lean
def put(out: Bytes, place: int, key: int, kind: int, number: int) -> int:
    """Write a map entry at `place`, and return the offset of its end.

    The value is TRUE, the INTEGER `number`, or the header of a BIN or TEXT of length `number`.
    """
    out[ENTRIES] += 1
    for k in range(1 + _KEYS[key, 0] - _FIXSTR):
        out[place], place = _KEYS[key, k], place + 1
    out[place], size = kind, 0 if kind == TRUE else 8 if kind == INTEGER else 4
    for k in range(size):
        out[place + size - k] = number >> 8 * k
    return place + size + 1


@compiled
def read_batch(frame: Bytes, out: Bytes) -> BatchHeader:
    """Parse `frame` as a plain batch, and start its result in `out` with the fields that are echoed."""
    name, data, run, seq, size = frame[:0], frame[:0], NO_RUN, NO_SEQ, 8
    plain = 0 < len(frame) <= MAX_FRAME and _FIXMAP <= frame[0] <= _FIXMAP + 8
    versioned, payload, stop, written = False, 0, 1, open_result(out)
    for _ in range(frame[0] - _FIXMAP if plain else 0):
        entry, start = stop, _value(frame, stop)[1]
        body, stop = _value(frame, start)
        if stop > len(frame) or start - entry > 8:
            break
        key, kind = _number(frame, entry, start), frame[start]
        number = _number(frame, body, stop) if kind < _FIXMAP or _UINT8 <= kind <= INTEGER else -1
        text, echoed = _FIXSTR <= kind < _NIL or kind == _STR8, False
        if key == _V and number == VERSION:
            versioned = True
        elif (key == _POINTS or key == _SAMPLES) and _BIN8 <= kind <= BIN and not payload:  # noqa: SIM109
            payload, data = key, frame[body:stop]
        elif key == _DTYPE and kind == _FIXSTR + 2:
            word = _number(frame, start, stop)
            size = 8 if word == _F8 else 4 if word == _F4 else 2
            plain &= size > 2 or word == _I2
        elif key == _STREAM and text and not len(name):
            name = frame[body:stop]  # it must match an open stream's name, so it needs no check for UTF-8
        elif key == _SEQ and 0 <= number <= MAX_SEQ:
            seq = number
        elif key == _RUN and 0 <= number <= MAX_SEQ:
            run, echoed = number, True
        else:
            echoed = (key == _END and kind == _FALSE) or (key == _TAG and stop - start <= 64)
            plain &= echoed
            for place in range(body, stop if text and echoed else 0):
                plain &= frame[place] < 128
        if echoed:
            written, out[ENTRIES] = copy(out, written, frame[entry:stop]), out[ENTRIES] + 1
    else:
        if plain and versioned and payload and stop == len(frame):
            return BatchHeader(name, run, seq, data, size, payload == _SAMPLES, written)
    return BatchHeader(name, run, seq, data, 0, False, written)
