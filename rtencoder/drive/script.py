"""The symbols that a driver is to emit: the frames of queued messages, and random blocks between them."""

import threading
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Bytes
from rtencoder.link.code import BLOCK_BYTES, Code
from rtencoder.link.frames import Header, header_of, make_frames

# A frame counts as finished this many symbols after its end. The readback's repair needs 128 to settle its last ones.
_SETTLING_SYMBOLS = 160


class FrameCounts(NamedTuple):
    """How many frames have been `finished` by the end of a plan, and how many may have `begun`."""

    finished: int
    begun: int


class SymbolQueue:
    """The queue of symbols to emit. Frames are numbered in order, and kept until the readback confirms them."""

    def __init__(self, code: Code) -> None:
        self.queued = 0
        self._code = code
        self._rng = np.random.default_rng(0)
        self._lock = threading.Lock()
        self._messages: deque[Iterator[bytes]] = deque()
        self._frames: deque[bytes] = deque()
        self._first_frame = 0  # the number of the first frame in `_frames`
        self.resume(self.idle_symbols(0), 0)

    def add(self, message: bytes) -> None:
        """Queue a message. This is the only method that any thread may call while another takes symbols."""
        if len(message) >= 1 << 32:
            next(make_frames(message))  # which raises the error for a message that is too long
        with self._lock:
            self._messages.append(make_frames(message))
            self.queued += Header(0, len(message), 0).frames

    def header(self, number: int) -> Header:
        """Return the header of a frame that has not yet been confirmed."""
        return header_of(self._frame(number))

    def idle_symbols(self, count: int) -> list[int]:
        """Return at least `count` symbols of random blocks, from which `resume` can continue."""
        code = self._code
        blocks = self._rng.bytes(BLOCK_BYTES * (1 + count // code.length))
        return code.graph.spelled[code.anchor] + code.encode(blocks, code.anchor)[0]

    def resume(self, symbols: list[int], confirmed: int) -> None:
        """Replace the buffered symbols by these idle ones, and go on with the first frame that is not `confirmed`."""
        graph = self._code.graph
        self._symbols = list(symbols)
        self._word = graph.spelled.index(symbols[-graph.length :])
        self.rewind(confirmed)

    def rewind(self, confirmed: int) -> None:
        """After the buffered symbols, continue with the first frame that is not `confirmed`."""
        self._next_frame = confirmed
        self._finished = confirmed  # the number of frames that ended before the buffered symbols
        self._unsent_bytes = b""  # of the frame that is under way
        self._frame_ends: deque[int] = deque()  # as positions in the buffered symbols

    def take(self, size: int, step: int, confirmed: int, queued: int) -> tuple[Bytes, FrameCounts]:
        """Return the next `size` symbols, and advance by `step` of them; the others are returned again next time.

        Also return the counts of frames at the end of that step. Only the first `queued` frames may be begun.
        """
        while self._first_frame < confirmed:
            self._frames.popleft()
            self._first_frame += 1
        while len(self._symbols) < size:
            self._append_block(queued)
        taken = np.array(self._symbols[:size], dtype=np.uint8)
        self._symbols = self._symbols[step:]
        self._frame_ends = deque(end - step for end in self._frame_ends)
        while self._frame_ends and self._frame_ends[0] + _SETTLING_SYMBOLS <= 0:
            self._frame_ends.popleft()
            self._finished += 1
        return taken, FrameCounts(self._finished, self._next_frame)

    def _append_block(self, queued: int) -> None:
        """Append the symbols of one block: the next of a frame, or a random one if there is none to send."""
        code = self._code
        if not self._unsent_bytes and self._next_frame < queued:
            self._symbols += code.path_to_anchor(self._word)
            self._unsent_bytes = self._frame(self._next_frame)
            self._word = code.anchor
            self._next_frame += 1
        block, self._word = code.encode(self._unsent_bytes[:BLOCK_BYTES] or self._rng.bytes(BLOCK_BYTES), self._word)
        self._symbols += block
        if len(self._unsent_bytes) == BLOCK_BYTES:
            self._frame_ends.append(len(self._symbols))
        self._unsent_bytes = self._unsent_bytes[BLOCK_BYTES:]

    def _frame(self, number: int) -> bytes:
        """Return the frame with this number, making frames from the queued messages as far as is needed."""
        while number >= self._first_frame + len(self._frames):
            if frame := next(self._messages[0], None):
                self._frames.append(frame)
            else:
                self._messages.popleft()
        return self._frames[number - self._first_frame]
