"""The plainest batch and its result, read and written in compiled code, for `compiled_loop.py`.

Nothing is refused or reported here. A frame with anything unusual in it is left to `service.py`.
"""

import msgpack

from rtencoder.arrays import Bytes
from rtencoder.jit import compiled
from rtencoder.wire.protocol import MAX_FRAME, MAX_POINTS, MAX_SEQ, VERSION

NO_RUN = -1
HEADER_ROOM = 2048  # bytes of a result, apart from its three bins
_NIL, _FALSE, _TRUE, _BIN8, _BIN32, _FLOAT32, _UINT8, _UINT64, _INT64, _STR8 = (
    b"\xc0\xc2\xc3\xc4\xc6\xca\xcc\xcf\xd3\xd9"
)
_FIXMAP, _FIXSTR, _NEGATIVE = 0x80, 0xA0, 0xE0


def _word(text: str) -> int:
    """A packed string of up to 7 letters, as one big-endian int64."""
    return int.from_bytes(msgpack.packb(text).rjust(8, b"\0"), signed=True)


_V, _POINTS, _DTYPE, _STREAM, _SEQ = map(_word, ("v", "points", "dtype", "stream", "seq"))
_RUN, _TAG, _END, _F8, _F4 = map(_word, ("run", "tag", "end", "f8", "f4"))
_HORIZON, _SYMBOLS, _FLAGS, _AHEAD = map(_word, ("horizon", "symbols", "flags", "ahead"))


@compiled
def _number(frame: Bytes, start: int, stop: int) -> int:
    value = 0
    for place in range(start, min(stop, len(frame))):
        value = value << 8 | frame[place]
    return value


@compiled
def _value(frame: Bytes, start: int) -> tuple[int, int]:
    """Where the content of the value at `start` begins and ends; past the frame for a container or an extension."""
    if start < len(frame):
        kind, body = _number(frame, start, start + 1), start + 1
        if kind < _FIXMAP or kind >= _NEGATIVE or kind in (_NIL, _FALSE, _TRUE):
            return start, body
        if _FIXSTR <= kind < _NIL:
            return body, body + kind - _FIXSTR
        if _FLOAT32 <= kind <= _INT64:
            return body, body + (1 << (kind & 3))
        if _BIN8 <= kind <= _BIN32 or kind == _STR8:
            content = body + (1 if kind == _STR8 else 1 << (kind & 3))
            return content, content + _number(frame, body, content)
    return start, len(frame) + 1


@compiled
def _can_echo(frame: Bytes, start: int, body: int, stop: int) -> bool:
    """Whether a tag is short and, if it is text, surely UTF-8."""
    if stop - start > 64:
        return False
    if _FIXSTR <= frame[start] < _NIL or frame[start] == _STR8:
        for place in range(body, stop):
            if frame[place] > 127:
                return False
    return True


@compiled
def _is(frame: Bytes, start: int, stop: int, packed: Bytes) -> bool:
    if stop - start != len(packed):
        return False
    for k in range(len(packed)):  # noqa: SIM110 - Numba has no generator expressions
        if frame[start + k] != packed[k]:
            return False
    return True


@compiled
def _put(out: Bytes, place: int, source: Bytes, start: int, stop: int) -> int:
    for k in range(stop - start):
        out[place + k] = source[start + k]
    return place + stop - start


@compiled
def _put_entry(out: Bytes, place: int, key: int, value: int, size: int) -> int:
    """Write a key from `_word`, and then `size` bytes of `value`."""
    for k in range(7, -1, -1):
        if key >> 8 * k:
            out[place], place = key >> 8 * k, place + 1
    for k in range(size - 1, -1, -1):
        out[place], place = value >> 8 * k, place + 1
    return place


@compiled
def read_batch(frame: Bytes, name: Bytes, seq: int, run: int, out: Bytes) -> tuple[int, int, int, int]:
    """Read `frame` if it is the batch due at `seq` in the stream with this packed `name`, and open its result in `out`.

    Returns where its points start, how many there are, the size of one float, and how much of `out` is written.
    For any other frame the count is -1.
    """
    other = (0, -1, 0, 0)
    if not (0 < len(frame) <= MAX_FRAME and _FIXMAP <= frame[0] <= _FIXMAP + 8):
        return other
    first, last, size = 0, 0, 8
    versioned, named, running = False, len(name) == 1, run == NO_RUN
    stop, place, echoed = 1, 1, 0
    for _ in range(frame[0] - _FIXMAP):
        entry, start = stop, _value(frame, stop)[1]
        body, stop = _value(frame, start)
        if stop > len(frame) or start - entry > 8:
            return other
        key, kind = _number(frame, entry, start), frame[start]
        number = _number(frame, body, stop) if kind < _FIXMAP or _UINT8 <= kind <= _UINT64 else -1
        if key == _V and number == VERSION:
            versioned = True
        elif key == _POINTS and _BIN8 <= kind <= _BIN32:
            first, last = body, stop
        elif key == _DTYPE and kind == _FIXSTR + 2 and _number(frame, start, stop) in (_F8, _F4):
            size = frame[stop - 1] - ord("0")
        elif key == _STREAM and _is(frame, start, stop, name):
            named = True
        elif (
            (key == _RUN and number == run != NO_RUN)
            or (key == _END and kind == _FALSE)
            or (key == _TAG and _can_echo(frame, start, body, stop))
        ):
            place, echoed, running = _put(out, place, frame, entry, stop), echoed + 1, running or key == _RUN
        elif not (key == _SEQ and number == seq <= MAX_SEQ):
            return other
    count, odd = divmod(last - first, 2 * size)
    if not (versioned and named and running and first and stop == len(frame)) or odd or count > MAX_POINTS:
        return other
    out[0] = _FIXMAP + echoed + 7
    return first, count, size, place


@compiled
def lay_out_result(out: Bytes, place: int, name: Bytes, seq: int, count: int, horizon: int) -> tuple[int, int, int]:
    """Write the result's other seven entries from `place` on. Returns where to put its symbols, flags and ahead."""
    place = _put_entry(out, place, _V, VERSION, 1)
    place = _put(out, _put_entry(out, place, _STREAM, 0, 0), name, 0, len(name))
    place = _put_entry(out, _put_entry(out, place, _SEQ, _UINT64, 1), 0, seq, 8)
    place = _put_entry(out, place, _HORIZON, horizon, 1)
    symbols = _put_entry(out, place, _SYMBOLS, _BIN32 << 32 | count, 5)
    flags = _put_entry(out, symbols + count, _FLAGS, _BIN32 << 32 | count, 5)
    return symbols, flags, _put_entry(out, flags + count, _AHEAD, _BIN32 << 32 | count * horizon, 5)
