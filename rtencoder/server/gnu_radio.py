"""Raw mode: the frames of GNU Radio's stock ZeroMQ blocks, in place of msgpack, on the in and out sockets."""

import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import msgpack
import numpy as np

from rtencoder.common.errors import RtencoderError
from rtencoder.files.binary.blocks import numbers
from rtencoder.files.binary.raw import sample_type
from rtencoder.frontend.stream import SampleReader
from rtencoder.kernels.flags import NOT_FINITE, OFF_ATTRACTOR
from rtencoder.partition.model import Partition
from rtencoder.server.service import Service
from rtencoder.wire.protocol import Message
from rtencoder.wire.refusals import Refusal

_HEADER = struct.Struct("<HBQQ")  # with pass_tags: a mark, a version, the stream offset and the number of tags
_MARK = b"\xf0\x5f\x01"
_PMT_SIZES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_ITEM_SIZES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # of uniform vectors, u8 to c64
_DAMAGE = (LookupError, RtencoderError, struct.error)
_JUDGED = 100  # points in each check of whether most are off the attractor
_MOST_TAGS = 1 << 16  # values in one frame's PMTs


class Raw(NamedTuple):
    """The options of raw mode: the input's `item` type, the output `fields`, and whether the reader expects tags."""

    item: str | None
    fields: tuple[str, ...]
    pass_tags: bool


class RawService(Service):
    """Reads points, or samples if there is a front end, as raw items. Writes a byte for each field of a point.

    The out socket has no room for an error, so each goes to `say` and is counted in the stats.
    """

    speaks_msgpack = False

    def __init__(
        self,
        partition: Partition,
        horizon: int | None,
        reader: SampleReader | None,
        raw: Raw,
        say: Callable[[str], None],
    ) -> None:
        super().__init__(partition, horizon, reader)
        self._raw, self._say, self._gaps = raw, say, 0
        self._key, usual = ("samples", "float32") if self.channels else ("points", "complex64")
        self._dtype = sample_type(raw.item or usual, say)
        if self._dtype.kind == "c" and self.channels % 2:
            raise RtencoderError("this partition reads a real signal; put a Complex to Real block before the sink")
        self._row = (self.channels or 2) * self._dtype.itemsize // (2 if self._dtype.kind == "c" else 1)
        self._judged, self._strays, self._barren, self._suspect = 0, 0, 0, False
        front = partition.front_end
        self._patience = _JUDGED * (4 * front.taps.shape[1] if front else math.inf)  # samples without a point

    def answer(self, frame: Any, control: bool = False) -> bytes:
        if control:
            return super().answer(frame, control)
        try:
            batch = self._read(bytes(frame))
            with self._lock:
                result = msgpack.unpackb(self._batch(batch))
        except Refusal as refusal:
            return self.reject(refusal)
        self._judge(result, len(frame) // self._row)
        items = np.column_stack([np.frombuffer(result[field], np.uint8) for field in self._raw.fields]).tobytes()
        return _HEADER.pack(0x5FF0, 1, result["seq"], 0) + items if self._raw.pass_tags and items else items

    def reject(self, refusal: Refusal) -> bytes:
        self.refuse(refusal)
        if (count := self.stats.errors[refusal.code]).bit_count() == 1:  # at powers of two, to limit the log
            self._say(f"error {count} of its kind: {refusal}")
        return b""

    def _judge(self, result: Message, rows: int) -> None:
        """Warn of gaps, and of results that suggest a wrong item type, since a raw frame does not state its type."""
        if lost := result.get("lost") or result.get("lost_samples"):
            self._gaps += 1
            if self._gaps.bit_count() == 1:
                self._say(f"warning: gap {self._gaps}: {lost} {self._key} were lost before point {result['seq']}")
        flags = np.frombuffer(result["flags"], np.uint8)
        self._judged += len(flags)
        self._strays += int(np.count_nonzero(flags & (OFF_ATTRACTOR | NOT_FINITE)))
        self._barren = 0 if len(flags) else self._barren + rows
        astray = self._judged >= _JUDGED and 2 * self._strays > self._judged
        if not self._suspect and (astray or self._barren > self._patience):
            self._suspect = True
            self._say(
                f"warning: {'most points are off the attractor or not finite' if astray else 'no cycles are found'}. "
                f"Items are read as {self._dtype.name}; if the sink sends another type, give --raw-type. "
                "Or else the signal is absent, in other units, or from another oscillator"
            )
        if self._judged >= _JUDGED:
            self._judged = self._strays = 0

    def _read(self, frame: bytes) -> Message:
        fields: Message = {"stream": "raw"}
        if (
            frame.startswith(_MARK)
            and len(frame) >= _HEADER.size
            and (tags := _HEADER.unpack_from(frame)[3]) < min(len(frame), _MOST_TAGS)
        ):
            fields["seq"], place = _HEADER.unpack_from(frame)[2], _HEADER.size
            try:
                for _ in range(tags):  # an offset, then a key, a value and a source
                    place = _skip(frame, place + 8, 3)
            except _DAMAGE:
                raise Refusal("bad_frame", "a stream tag cannot be read; turn pass_tags off on the sink") from None
            frame = frame[place:]
        elif _is_message(frame):
            raise Refusal("bad_frame", "this is a PMT, as a message sink sends; use a stream sink, ZMQ PUSH Sink")
        if len(frame) % self._row:
            cause = f"{len(frame)} bytes are not whole {self._dtype.name} {self._key}"
            raise Refusal("bad_frame", f"{cause}; check the sink's type against --raw-type, and pass_tags")
        with np.errstate(invalid="ignore"):
            return {**fields, self._key: numbers(frame, self._dtype).astype("<f8").tobytes()}


def _is_message(frame: bytes) -> bool:
    """Whether the frame is a PMT message: a uniform vector, or a pair of a dictionary and a uniform vector."""
    try:
        return frame.startswith((b"\x0a", b"\x07\x06", b"\x07\x07", b"\x07\x09")) and _skip(frame, 0, 1) == len(frame)
    except _DAMAGE:
        return False


def _skip(frame: bytes, place: int, count: int) -> int:
    """Return the offset after `count` serialised PMT values. They state no total length, so each is parsed."""
    for _ in range(_MOST_TAGS):
        if not count:
            break
        kind, place, count = frame[place], place + 1, count - 1
        if kind in (0x07, 0x09):  # a pair, or a dictionary's entry
            count += 2
        elif kind in (0x08, 0x0C):  # a vector or a tuple
            place, count = place + 4, count + struct.unpack_from(">I", frame, place)[0]
        elif kind == 0x02:  # a symbol
            place += 2 + struct.unpack_from(">H", frame, place)[0]
        elif kind == 0x0A:
            item, length, padding = struct.unpack_from(">BIB", frame, place)
            place += 6 + padding + length * _ITEM_SIZES[item & 0x7F]
        else:
            place += _PMT_SIZES[kind]
    if count or place > len(frame):
        raise RtencoderError("the tags run past the frame")
    return place
