"""A message as frames of bytes: header, payload, checksum and Reed-Solomon parity. See docs/messages.md."""

import hashlib
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from reedsolo import ReedSolomonError, RSCodec

from rtencoder.common.errors import RtencoderError
from rtencoder.link.code import BLOCK_BYTES

# The format.
SYNC = bytes.fromhex("1acffc1d5a93")
BEACON = bytes.fromhex("d4b2906e7c35")  # in place of SYNC, it opens one block that counts a live link's messages
PARITY = 10  # blocks
_HEADER = struct.Struct(">III")
_OVERHEAD = _HEADER.size + 4
HEADER_BLOCKS = _HEADER.size // BLOCK_BYTES
FULL_BLOCKS = 255  # each byte of a block belongs to another codeword, so a spoiled block costs each only one
PAYLOAD = BLOCK_BYTES * (FULL_BLOCKS - PARITY) - _OVERHEAD
WHITENING = np.frombuffer(hashlib.shake_128(b"rtencoder").digest(BLOCK_BYTES * FULL_BLOCKS), np.uint8)

SHORTEST = PARITY + -(-_OVERHEAD // BLOCK_BYTES)

Blocks = list[bytes | None]


@dataclass(frozen=True)
class Header:
    """Which frame of which message. Every frame says it all, so a receiver can join at any."""

    checksum: int  # of the whole message, which it also identifies
    length: int  # of the whole message
    number: int

    @property
    def frames(self) -> int:
        """How many the message has."""
        return max(1, -(-self.length // PAYLOAD))

    @property
    def span(self) -> range:
        """The message's bytes that this frame carries."""
        return range(self.number * PAYLOAD, min(self.length, (self.number + 1) * PAYLOAD))

    @property
    def blocks(self) -> int:
        """The size of the frame after its SYNC. Only a message's last frame is short."""
        return -(-(len(self.span) + _OVERHEAD) // BLOCK_BYTES) + PARITY


def as_message(given: object) -> bytes:
    """A caller's message. `bytes` itself would take the number 5 for five zeros."""
    if isinstance(given, bytes | bytearray | memoryview) or (isinstance(given, np.ndarray) and given.dtype == np.uint8):
        return bytes(given)
    if isinstance(given, list | tuple) and all(isinstance(one, int) and 0 <= one < 256 for one in given):
        return bytes(given)
    raise RtencoderError(f"a message is bytes, not {type(given).__name__}; encode a text first, with text.encode()")


def make_frames(message: bytes) -> Iterator[bytes]:
    """The frames of a message, each starting with SYNC."""
    if len(message) >= 1 << 32:
        raise RtencoderError("a message must be smaller than 4 GiB")
    checksum = zlib.crc32(message)
    for number in range(Header(checksum, len(message), 0).frames):
        header = Header(checksum, len(message), number)
        sealed = _HEADER.pack(checksum, len(message), number) + message[header.span.start : header.span.stop]
        body = (sealed + _seal(sealed)).ljust(BLOCK_BYTES * (header.blocks - PARITY), b"\0")
        words = [_codec().encode(body[lane::BLOCK_BYTES]) for lane in range(BLOCK_BYTES)]
        yield SYNC + _whiten(np.array(words, dtype=np.uint8).T.tobytes())


def header_of(frame: bytes) -> Header:
    """That of a frame as it was made."""
    return Header(*_HEADER.unpack_from(_whiten(frame[len(SYNC) :])))


def claimed_header(blocks: Blocks) -> Header | None:
    """What a frame's first blocks say before any correction, if it makes sense."""
    header = Header(*_HEADER.unpack_from(_joined(blocks[:HEADER_BLOCKS])))
    return header if header.number < header.frames and all(blocks[:HEADER_BLOCKS]) else None


def read_unspoiled(blocks: Blocks) -> tuple[Header, bytes, int] | None:
    """What `read_frame` gives, from the blocks before the parity, if none of them needs it."""
    return _opened(_joined(blocks), 0)


def read_frame(blocks: Blocks) -> tuple[Header, bytes, int] | None:
    """The header and payload after a SYNC, and how many blocks were corrected; None if they cannot be proved intact."""
    data, erased = _joined(blocks), [i for i, block in enumerate(blocks) if block is None]
    words, corrected = [], set()
    for lane in range(BLOCK_BYTES):
        if (word := _correct(data[lane::BLOCK_BYTES], erased)) is None:
            return None
        words.append(list(word[0]))
        corrected.update(word[1])
    return _opened(np.array(words, dtype=np.uint8).T.tobytes(), len(corrected))


def make_beacon(run: int, count: int) -> bytes:
    """It says that the transmitter which drew the number `run` has sent so many messages. Both wrap at 2¹⁶."""
    said = struct.pack(">HH", run & 0xFFFF, count & 0xFFFF)
    return BEACON + _whiten(said + _seal(said)[:2])


def read_beacon(block: bytes | None) -> tuple[int, int] | None:
    """The run and the count in the block after a BEACON, if it is intact."""
    said = _joined([block])
    return struct.unpack(">HH", said[:4]) if block and said[4:] == _seal(said[:4])[:2] else None


def _opened(body: bytes, corrected: int) -> tuple[Header, bytes, int] | None:
    header = Header(*_HEADER.unpack_from(body))
    end = _HEADER.size + len(header.span)
    sound = header.number < header.frames and body[end : end + 4] == _seal(body[:end])
    return (header, body[_HEADER.size : end], corrected) if sound else None


def _seal(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "big")


def _whiten(data: bytes) -> bytes:
    """Mix in a fixed noise, so that a file of zeros makes as varied a path as any. It hides nothing."""
    return (np.frombuffer(data, np.uint8) ^ WHITENING[: len(data)]).tobytes()


def _joined(blocks: Blocks) -> bytes:
    return _whiten(b"".join(block or bytes(BLOCK_BYTES) for block in blocks))


def _correct(codeword: bytes, erased: list[int]) -> tuple[bytes, list[int]] | None:
    """A codeword's data, and the places that were wrong or erased."""
    if len(erased) > PARITY:
        return None
    try:
        data, _, places = _codec().decode(codeword, erase_pos=erased)
    except (ReedSolomonError, ZeroDivisionError):
        return None
    return bytes(data), list(places)


@cache
def _codec() -> RSCodec:
    return RSCodec(PARITY)
