"""Lines as they are typed, for a transmitter that must not wait for them."""

import os
import threading
import time
from collections.abc import Iterator
from queue import Empty, Queue

_HASTE = 1.05  # the most by which the nominal rate is exceeded, so that a player with a fast clock is never starved
_SLACK = 2.0  # seconds of output that may be made at once, to fill a player's buffer
_WAITING = 64  # lines


def typed(descriptor: int, pause: float) -> Iterator[bytes | None]:
    """Yield each typed line with its newline, and None for each `pause` seconds without one.

    A caller that reads more slowly than that sets the pace itself.
    """
    lines = Queue[bytes | OSError](_WAITING)
    threading.Thread(target=_read, args=(descriptor, lines), daemon=True).start()
    due = -_SLACK
    while True:
        due = max(due, time.monotonic() - _SLACK)
        try:
            line = lines.get(timeout=max(1e-3, due - time.monotonic()))
        except Empty:
            due += pause / _HASTE
            yield None
            continue
        if isinstance(line, OSError):
            raise line
        if not line:
            return
        yield line


def _read(descriptor: int, lines: Queue[bytes | OSError]) -> None:
    """Put each line read from `descriptor` into the queue, and an empty line at the end of the input.

    It avoids a buffered file, whose lock Python would need at exit.
    """
    rest = bytearray()
    try:
        while data := os.read(descriptor, 1 << 16):
            *ends, start = data.split(b"\n")
            for end in ends:
                lines.put(bytes(rest + end + b"\n"))
                rest.clear()
            rest += start
    except OSError as error:
        lines.put(error)
    if rest:
        lines.put(bytes(rest))
    lines.put(b"")
