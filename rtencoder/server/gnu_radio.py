"""Raw mode: the frames of GNU Radio's stock ZeroMQ blocks, in place of msgpack, on the in and out sockets."""

import struct
from collections.abc import Callable
from time import perf_counter_ns
from typing import Any

import numpy as np

from rtencoder.errors import RtencoderError
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.partition.model import Partition
from rtencoder.server.service import Service
from rtencoder.wire.protocol import Message
from rtencoder.wire.refusals import Refusal

_HEADER = struct.Struct("<HBQQ")  # with pass_tags: a mark, a version, the stream offset and the number of tags
_MARK = b"\xf0\x5f\x01"
_PMT_SIZES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_ITEM_SIZES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # of uniform vectors, u8 to c64


class RawService(Service):
    """Takes complex64 points, or float32 samples if there is a front end; gives a byte for each field.

    The out socket has no room for an error, so each goes to `say` and is counted in the stats.
    """

    speaks_msgpack = False

    def __init__(
        self,
        partition: Partition,
        horizon: int | None,
        fields: tuple[str, ...],
        pass_tags: bool,
        say: Callable[[str], None],
        cylinders: Cylinders | None = None,
    ) -> None:
        super().__init__(partition, horizon, cylinders)
        self._key, self._item = ("samples", 4 * self.channels) if self.channels else ("points", 8)
        self._fields, self._pass_tags, self._say = fields, pass_tags, say

    def answer(self, frame: Any, control: bool = False) -> bytes:
        if control:
            return super().answer(frame, control)
        start = perf_counter_ns()
        try:
            batch = {"dtype": "f4", "stream": "raw", **self._read(bytes(frame))}
            with self._lock:
                result = self._batch(batch, start)
                items = np.column_stack([np.frombuffer(result[field], np.uint8) for field in self._fields]).tobytes()
                self.stats.service_ns.append(perf_counter_ns() - start)
        except Refusal as refusal:
            return self.reject(refusal)
        return _HEADER.pack(0x5FF0, 1, result["seq"], 0) + items if self._pass_tags and items else items

    def reject(self, refusal: Refusal) -> bytes:
        self.refuse(refusal)
        if (count := self.stats.errors[refusal.code]).bit_count() == 1:  # ever more rarely, so as not to flood the log
            self._say(f"error {count} of its kind: {refusal}")
        return b""

    def _read(self, frame: bytes) -> Message:
        fields: Message = {}
        if (
            frame.startswith(_MARK)
            and len(frame) >= _HEADER.size
            and (tags := _HEADER.unpack_from(frame)[3]) < len(frame)
        ):
            fields["seq"], place = _HEADER.unpack_from(frame)[2], _HEADER.size
            try:
                for _ in range(tags):  # an offset, then a key, a value and a source
                    place = _skip(frame, place + 8, 3)
            except (LookupError, RtencoderError, struct.error):
                raise Refusal("bad_frame", "a stream tag cannot be read; turn pass_tags off on the sink") from None
            frame = frame[place:]
        if len(frame) % self._item:
            kind = "complex64 points" if self._key == "points" else "float32 samples"
            raise Refusal("bad_frame", f"{len(frame)} bytes are not whole {kind}; check the sink's type and pass_tags")
        return {**fields, self._key: frame}


def _skip(frame: bytes, place: int, count: int) -> int:
    """Pass over `count` serialised PMT values. They carry no total length, so each must be walked."""
    while count:
        kind, place, count = frame[place], place + 1, count - 1
        if kind in (0x07, 0x09):  # a pair, or a dictionary's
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
    if place > len(frame):
        raise RtencoderError("the tags run past the frame")
    return place
