"""From a message to the symbols that carry it."""

import secrets
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from rtencoder.common.arrays import Bytes
from rtencoder.link.code import BLOCK_BYTES, Code
from rtencoder.link.frames import FULL_BLOCKS, Header, make_beacon, make_frames

# These constants are part of the format.
_TRAILER = bytes.fromhex("9e3779b97f4a")
_MIN_TRAILER_SYMBOLS = 128  # so that the steering and the repair can see past the last frame
_BLOCKS_PER_BEACON = 12  # while a live link is idle
# The symbols at the trailer's end that are planned but never sent, less those sent before the first frame.
_UNSENT_SYMBOLS = 48


def modulate(code: Code, message: bytes, word: int) -> Iterator[Bytes]:
    """Yield the symbols of `message`, a frame at a time, starting from `word`."""
    return _encode_parts(code, word, ((frame, True) for frame in make_frames(message)))


def converse(code: Code, messages: Iterable[bytes | None], word: int, rng: np.random.Generator) -> Iterator[Bytes]:
    """Yield the symbols of a live link's `messages`, starting from `word`.

    Each None gives a block of filler, which keeps a receiver locked. A beacon follows each message, and comes at
    intervals between them.
    """

    def parts() -> Iterator[tuple[bytes, bool]]:
        run = secrets.randbits(16)
        sent = 0
        idle = 0
        yield make_beacon(run, sent), True
        for message in messages:
            if message is None:
                idle += 1
                yield (rng.bytes(BLOCK_BYTES), False) if idle % _BLOCKS_PER_BEACON else (make_beacon(run, sent), True)
            else:
                sent = sent + 1
                idle = 0
                yield from ((part, True) for part in chain(make_frames(message), [make_beacon(run, sent)]))

    return _encode_parts(code, word, parts())


def _encode_parts(code: Code, word: int, parts: Iterable[tuple[bytes, bool]]) -> Iterator[Bytes]:
    """Yield the symbols of each part, and then of a trailer.

    A part is its bytes, and whether it starts at the anchor.
    """
    for data, anchored in chain(parts, [(_TRAILER * -(-_MIN_TRAILER_SYMBOLS // code.length), False)]):
        to_anchor = code.path_to_anchor(word) if anchored else []
        symbols, word = code.encode(data, code.anchor if anchored else word)
        yield np.array(to_anchor + symbols, dtype=np.uint8)


def message_cycles(code: Code, length: int) -> float:
    """Return the number of cycles that a message of `length` bytes takes, to within a few for each frame."""
    frames = Header(0, length, 0).frames
    blocks = (frames - 1) * (1 + FULL_BLOCKS) + 1 + Header(0, length, frames - 1).blocks
    return (
        (blocks + -(-_MIN_TRAILER_SYMBOLS // code.length)) * code.length + frames * code.graph.length - _UNSENT_SYMBOLS
    )
