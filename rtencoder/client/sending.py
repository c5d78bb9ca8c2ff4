"""Sending a stream in batches, paced or flat out."""

import socket
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import zmq

from rtencoder.client.client import Client
from rtencoder.common.arrays import Floats
from rtencoder.wire.endpoints import Socket

_QUEUED = 1 << 17  # bytes that may wait in ZeroMQ's queue
_WRITABLE = 0.62  # the fraction of a socket's buffer just above which the kernel stops calling it writable
_POLLOUT = int(zmq.POLLOUT)
_PARTING = 5.0  # seconds to wait for the server after Ctrl-C
_UNSENT = getattr(socket, "TCP_NOTSENT_LOWAT", None)


def rebatch(chunks: Iterable[Floats], size: int) -> Iterator[Floats]:
    """Yield the rows of `chunks` in batches of `size`. The last batch may be shorter."""
    rest = None
    for chunk in chunks:
        rows = chunk if rest is None else np.concatenate([rest, chunk])
        whole = len(rows) - len(rows) % size
        yield from (rows[first : first + size] for first in range(0, whole, size))
        rest = rows[whole:] if whole < len(rows) else None
    if rest is not None:
        yield rest


class Sender(Client):
    """Sends one stream in batches of `size` rows, and keeps a count that is true whenever it is interrupted.

    Messages in ZeroMQ's queue are lost when the process ends, but bytes that the kernel has accepted are still
    delivered. So the queue is kept short, and room for it is reserved in the kernel's buffer until the end.
    """

    def __init__(self, size: int, waveform: bool, **options: Any) -> None:
        super().__init__(**options)
        self.count = self.dropped = 0
        self.seconds, self._flushed = 0.0, False
        self._size, self._waveform, self._depth = size, waveform, min(1000, 2 + _QUEUED // (100 + 16 * size))

    def send_all(
        self, batches: Iterable[tuple[int, Floats, bool]], rate: float | None, say: Callable[[str], None]
    ) -> None:
        """Send (seq, rows, arrives) batches, tagged with the time, and close. The last has `end`, even after Ctrl-C."""
        try:
            ended = self._send_each(iter(batches), rate)
        except KeyboardInterrupt:
            with suppress(TimeoutError):
                if self.count:
                    self.timeout = min(self.timeout, _PARTING)
                    self._finish(False, say)
            raise
        self._finish(ended, say)

    def summary(self, unit: str) -> str:
        """Return a line of text on how much of the stream was sent, dropped or left unsent."""
        text = f"sent {self.count} {unit} in {self.seconds:.2f} s"
        text += f"; the channel dropped {self.dropped}" * bool(self.dropped)
        unsent = min(self.count, (self._depth + 2) * self._size + _QUEUED // 4)
        return text + f"; up to {unsent} of the last never left, nor did the end of the stream" * (not self._flushed)

    def _send_each(self, source: Iterator[tuple[int, Floats, bool]], rate: float | None) -> bool:
        """Send each batch, paced at `rate` rows a second if given. Return whether the end of the stream was sent."""
        following, start, arrives = next(source, None), time.perf_counter(), False
        while following:
            (seq, rows, arrives), following = following, next(source, None)
            if rate:  # a batch is due when its last row would have been measured
                time.sleep(max(0.0, start + (seq + len(rows)) / rate - time.perf_counter()))
            if arrives:
                self._await_room()
            # The count is set first, so that the stream's end accounts for a batch that Ctrl-C interrupts.
            self.count = seq + len(rows)
            if arrives:
                self._send(rows, seq, following is None)
            else:
                self.dropped += len(rows)
            if seq == 0:  # the time spent waiting for the server is not made up afterwards
                start = time.perf_counter() - (len(rows) / rate if rate else 0)
                self._hold_back(1)
            self.seconds = time.perf_counter() - start
        return arrives

    def _finish(self, ended: bool, say: Callable[[str], None]) -> None:
        self._hold_back(0)
        if not ended:
            if self.count and not self._socket(zmq.PUSH).poll(200, zmq.POLLOUT):
                say(f"waiting up to {self.timeout:g} s for the server to take the end of the stream")
            self._send(np.zeros((0, 2)), self.count, True)
        self.close()
        self._flushed = True

    def _send(self, rows: Floats, seq: int, end: bool) -> None:
        (self.send_samples if self._waveform else self.send)(rows, seq=seq, tag=time.time_ns(), end=end)

    def _await_room(self) -> None:
        sock = self._socket(zmq.PUSH)
        if not int(sock.events) & _POLLOUT:
            self._hold_back(2)  # a writer that waits is woken only at half of the limit
            try:
                if not sock.poll(int(1000 * self.timeout), zmq.POLLOUT):
                    raise self._not_accepted(zmq.PUSH)
            finally:
                self._hold_back(1)

    def _hold_back(self, times: int) -> None:
        """Cap the kernel's unsent bytes at `times` the amount that leaves room for ZeroMQ's queue; 0 lifts the cap."""
        if _UNSENT and (peers := self._peers.get(zmq.PUSH)):
            peers.update()  # the connection may be a new one
            for fd in peers.descriptors:
                with suppress(OSError), socket.fromfd(fd, socket.AF_INET, socket.SOCK_STREAM) as link:
                    usable = int(_WRITABLE * link.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF))
                    link.setsockopt(socket.IPPROTO_TCP, _UNSENT, times * max(_QUEUED, usable - 3 * _QUEUED) or 1 << 30)

    def _new_socket(self, kind: int) -> Socket:
        sock = super()._new_socket(kind)
        sock.sndhwm = self._depth
        return sock
