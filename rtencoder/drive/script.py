"""The symbols that a driver is to emit: the frames of queued messages, and random blocks between them."""

import threading
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Bytes
from rtencoder.link.code import BLOCK_BYTES, Code
from rtencoder.link.frames import Header, header_of, make_frames

_TRAILING = 160  # symbols after a frame. Derived: the readback's repair needs 128 to settle the frame's last ones


class Span(NamedTuple):
    """How many frames have been `finished` by a plan's end, and how many may have `begun`."""

    finished: int
    begun: int


class Script:
    """Frames are numbered as they are queued, and kept until they are known to have gone."""

    def __init__(self, code: Code) -> None:
        self.queued = 0
        self._code, self._rng, self._adding = code, np.random.default_rng(0), threading.Lock()
        self._messages: deque[Iterator[bytes]] = deque()
        self._frames: deque[bytes] = deque()
        self._first = 0  # the number of the first of those
        self.resume(self.idle(0), 0)

    def add(self, message: bytes) -> None:
        """Queue a message. This alone may be called by any thread, while another takes symbols."""
        if len(message) >= 1 << 32:
            next(make_frames(message))  # which says why not
        with self._adding:
            self._messages.append(make_frames(message))
            self.queued += Header(0, len(message), 0).frames

    def header(self, number: int) -> Header:
        """That of a frame which has not yet gone."""
        return header_of(self._frame(number))

    def idle(self, count: int) -> list[int]:
        """At least so many symbols that carry nothing, from which `resume` can go on."""
        code = self._code
        blocks = self._rng.bytes(BLOCK_BYTES * (1 + count // code.length))
        return code.graph.spelled[code.anchor] + code.encode(blocks, code.anchor)[0]

    def resume(self, symbols: list[int], gone: int) -> None:
        """Go on from these `idle` symbols, with the first frame that has not `gone`."""
        graph = self._code.graph
        self._symbols, self._word = list(symbols), graph.spelled.index(symbols[-graph.length :])
        self.go_back(gone)

    def go_back(self, gone: int) -> None:
        """After the symbols in hand, go on with the first frame that has not `gone`."""
        self._next = self._finished = gone  # the frame that is due; and those that lie behind the symbols in hand
        self._rest = b""  # of the frame that is under way
        self._ends: deque[int] = deque()  # of frames, among the symbols in hand

    def take(self, size: int, step: int, gone: int, queued: int) -> tuple[Bytes, Span]:
        """The next `size` symbols, of which all but `step` come again; and the frames of that step."""
        while self._first < gone:
            self._frames.popleft()
            self._first += 1
        while len(self._symbols) < size:
            self._extend(queued)
        taken, self._symbols = np.array(self._symbols[:size], dtype=np.uint8), self._symbols[step:]
        self._ends = deque(end - step for end in self._ends)
        while self._ends and self._ends[0] + _TRAILING <= 0:
            self._ends.popleft()
            self._finished += 1
        return taken, Span(self._finished, self._next)

    def _extend(self, queued: int) -> None:
        """By one block."""
        code = self._code
        if not self._rest and self._next < queued:
            self._symbols += code.bridge(self._word)
            self._rest, self._word = self._frame(self._next), code.anchor
            self._next += 1
        block, self._word = code.encode(self._rest[:BLOCK_BYTES] or self._rng.bytes(BLOCK_BYTES), self._word)
        self._symbols += block
        if len(self._rest) == BLOCK_BYTES:
            self._ends.append(len(self._symbols))
        self._rest = self._rest[BLOCK_BYTES:]

    def _frame(self, number: int) -> bytes:
        while number >= self._first + len(self._frames):
            if frame := next(self._messages[0], None):
                self._frames.append(frame)
            else:
                self._messages.popleft()
        return self._frames[number - self._first]
