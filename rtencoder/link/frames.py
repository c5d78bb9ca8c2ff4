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

# These constants define the format.
SYNC = bytes.fromhex("1acffc1d5a93")
BEACON = bytes.fromhex("d4b2906e7c35")  # in place of SYNC, it opens one block that counts a live link's messages
PARITY = 10  # blocks
_HEADER = struct.Struct(">III")
_OVERHEAD = _HEADER.size + 4
HEADER_BLOCKS = _HEADER.size // BLOCK_BYTES
FULL_BLOCKS = 255  # each byte of a block belongs to another codeword, so a spoiled block costs each only one
PAYLOAD = BLOCK_BYTES * (FULL_BLOCKS - PARITY) - _OVERHEAD
WHITENING = np.frombuffer(hashlib.shake_128(b"rtencoder").digest(BLOCK_BYTES * FULL_BLOCKS), np.uint8)

MIN_BLOCKS = PARITY + -(-_OVERHEAD // BLOCK_BYTES)

Blocks = list[bytes | None]


@dataclass(frozen=True)
class Header:
    """Identifies a frame and its message. Every frame carries all of it, so a receiver can join at any frame."""

    checksum: int  # of the whole message, which it also identifies
    length: int  # of the whole message
    number: int  # of the frame, from 0

    @property
    def frames(self) -> int:
        """The number of frames in the message."""
        return max(1, -(-self.length // PAYLOAD))

    @property
    def span(self) -> range:
        """The message's bytes that this frame carries."""
        return range(self.number * PAYLOAD, min(self.length, (self.number + 1) * PAYLOAD))

    @property
    def blocks(self) -> int:
        """The number of blocks in the frame after its SYNC. Only a message's last frame is short."""
        return -(-(len(self.span) + _OVERHEAD) // BLOCK_BYTES) + PARITY


def as_message(given: object) -> bytes:
    """Convert a caller's message to bytes, or raise an error. `bytes` itself would take 5 for five zeros."""
    if isinstance(given, bytes | bytearray | memoryview) or (isinstance(given, np.ndarray) and given.dtype == np.uint8):
        return bytes(given)
    if isinstance(given, list | tuple) and all(isinstance(one, int) and 0 <= one < 256 for one in given):
        return bytes(given)
    raise RtencoderError(f"a message is bytes, not {type(given).__name__}; encode a text first, with text.encode()")


def make_frames(message: bytes) -> Iterator[bytes]:
    """Yield the frames of a message, each starting with SYNC."""
    if len(message) >= 1 << 32:
        raise RtencoderError("a message must be smaller than 4 GiB")
    checksum = zlib.crc32(message)
    for number in range(Header(checksum, len(message), 0).frames):
        header = Header(checksum, len(message), number)
        content = _HEADER.pack(checksum, len(message), number) + message[header.span.start : header.span.stop]
        body = (content + _crc(content)).ljust(BLOCK_BYTES * (header.blocks - PARITY), b"\0")
        codewords = [_codec().encode(body[lane::BLOCK_BYTES]) for lane in range(BLOCK_BYTES)]
        yield SYNC + _whiten(np.array(codewords, dtype=np.uint8).T.tobytes())


def header_of(frame: bytes) -> Header:
    """Return the header of a frame from `make_frames`."""
    return Header(*_HEADER.unpack_from(_whiten(frame[len(SYNC) :])))


def claimed_header(blocks: Blocks) -> Header | None:
    """Return the header in a frame's first blocks, before any error correction; or None if it is impossible."""
    header = Header(*_HEADER.unpack_from(_dewhitened(blocks[:HEADER_BLOCKS])))
    return header if header.number < header.frames and all(blocks[:HEADER_BLOCKS]) else None


def read_without_parity(blocks: Blocks) -> tuple[Header, bytes, int] | None:
    """Return what `read_frame` would, from only the blocks before the parity; or None if any has an error."""
    return _parse_body(_dewhitened(blocks), 0)


def read_frame(blocks: Blocks) -> tuple[Header, bytes, int] | None:
    """Decode the blocks after a SYNC, of which None is an erasure.

    Returns the header, the payload and the number of blocks that were corrected; or None if the frame cannot be proved
    intact.
    """
    data = _dewhitened(blocks)
    erased = [i for i, block in enumerate(blocks) if block is None]
    words = []
    corrected = set()
    for lane in range(BLOCK_BYTES):
        if (word := _correct(data[lane::BLOCK_BYTES], erased)) is None:
            return None
        words.append(list(word[0]))
        corrected.update(word[1])
    return _parse_body(np.array(words, dtype=np.uint8).T.tobytes(), len(corrected))


def make_beacon(run: int, count: int) -> bytes:
    """Return a beacon, which says that a transmitter has sent `count` messages.

    `run` is the random number that the transmitter drew when it started. Both numbers wrap at 2¹⁶.
    """
    content = struct.pack(">HH", run & 0xFFFF, count & 0xFFFF)
    return BEACON + _whiten(content + _crc(content)[:2])


def read_beacon(block: bytes | None) -> tuple[int, int] | None:
    """Return the run and the count in the block after a BEACON, or None if the block is not intact."""
    content = _dewhitened([block])
    return struct.unpack(">HH", content[:4]) if block and content[4:] == _crc(content[:4])[:2] else None


def _parse_body(body: bytes, corrected: int) -> tuple[Header, bytes, int] | None:
    """Return the header and payload of a frame's body, with `corrected`; or None if its checksum fails."""
    header = Header(*_HEADER.unpack_from(body))
    end = _HEADER.size + len(header.span)
    intact = header.number < header.frames and body[end : end + 4] == _crc(body[:end])
    return (header, body[_HEADER.size : end], corrected) if intact else None


def _crc(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "big")


def _whiten(data: bytes) -> bytes:
    """XOR with a fixed pseudo-random sequence, so that a file of zeros makes a varied path. It hides nothing."""
    return (np.frombuffer(data, np.uint8) ^ WHITENING[: len(data)]).tobytes()


def _dewhitened(blocks: Blocks) -> bytes:
    """Join the blocks, with zeros for each erasure, and undo the whitening."""
    return _whiten(b"".join(block or bytes(BLOCK_BYTES) for block in blocks))


def _correct(codeword: bytes, erased: list[int]) -> tuple[bytes, list[int]] | None:
    """Return a Reed–Solomon codeword's data and the positions that were wrong or erased; or None if it fails."""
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
