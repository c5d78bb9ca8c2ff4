"""From a message to the symbols that carry it."""

from collections.abc import Iterator

import numpy as np

from rtencoder.arrays import Bytes
from rtencoder.link.code import Code
from rtencoder.link.frames import FULL_BLOCKS, Header, make_frames

_TRAILER = bytes.fromhex("9e3779b97f4a")
_TRAILING = 128  # symbols at least, for the steering and the repair to see past the last frame
_UNSENT = 48  # the end of the trailer is only planned; this is less the lead that comes before the first frame


def modulate(code: Code, message: bytes, word: int) -> Iterator[Bytes]:
    """The symbols of `message`, a frame at a time, on from `word`."""
    for frame in make_frames(message):
        way = code.bridge(word)
        symbols, word = code.encode(frame, code.anchor)
        yield np.array(way + symbols, dtype=np.uint8)
    yield np.array(code.encode(_TRAILER * -(-_TRAILING // code.length), word)[0], dtype=np.uint8)


def message_cycles(code: Code, length: int) -> float:
    """How many cycles a message of so many bytes takes, to within a few for each frame."""
    frames = Header(0, length, 0).frames
    blocks = (frames - 1) * (1 + FULL_BLOCKS) + 1 + Header(0, length, frames - 1).blocks
    return (blocks + -(-_TRAILING // code.length)) * code.length + frames * code.graph.length - _UNSENT
