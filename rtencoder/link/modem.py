"""From a message to the symbols that carry it."""

import secrets
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from rtencoder.common.arrays import Bytes
from rtencoder.link.code import BLOCK_BYTES, Code
from rtencoder.link.frames import FULL_BLOCKS, Header, make_beacon, make_frames

# The format.
_TRAILER = bytes.fromhex("9e3779b97f4a")
_TRAILING = 128  # symbols at least, for the steering and the repair to see past the last frame
_BEACONS = 12  # blocks of filler to each beacon
_UNSENT = 48  # the end of the trailer is only planned; this is less the lead that comes before the first frame


def modulate(code: Code, message: bytes, word: int) -> Iterator[Bytes]:
    """The symbols of `message`, a frame at a time, on from `word`."""
    return _encoded(code, word, ((frame, True) for frame in make_frames(message)))


def converse(code: Code, messages: Iterable[bytes | None], word: int, rng: np.random.Generator) -> Iterator[Bytes]:
    """The same for a live link. Each None is a block of filler, which keeps a receiver's lock.

    A beacon follows each message, and comes now and then between them.
    """

    def parts() -> Iterator[tuple[bytes, bool]]:
        run, sent, idle = secrets.randbits(16), 0, 0
        yield make_beacon(run, sent), True
        for message in messages:
            if message is None:
                idle += 1
                yield (rng.bytes(BLOCK_BYTES), False) if idle % _BEACONS else (make_beacon(run, sent), True)
            else:
                sent, idle = sent + 1, 0
                yield from ((part, True) for part in chain(make_frames(message), [make_beacon(run, sent)]))

    return _encoded(code, word, parts())


def _encoded(code: Code, word: int, parts: Iterable[tuple[bytes, bool]]) -> Iterator[Bytes]:
    """The symbols of each part, from the anchor if it says so; and of a trailer."""
    for data, anchored in chain(parts, [(_TRAILER * -(-_TRAILING // code.length), False)]):
        way = code.bridge(word) if anchored else []
        symbols, word = code.encode(data, code.anchor if anchored else word)
        yield np.array(way + symbols, dtype=np.uint8)


def message_cycles(code: Code, length: int) -> float:
    """How many cycles a message of so many bytes takes, to within a few for each frame."""
    frames = Header(0, length, 0).frames
    blocks = (frames - 1) * (1 + FULL_BLOCKS) + 1 + Header(0, length, frames - 1).blocks
    return (blocks + -(-_TRAILING // code.length)) * code.length + frames * code.graph.length - _UNSENT
