"""The control socket: requests and batches from REQ and DEALER clients, answered to their senders."""

from collections import deque
from typing import Any

import zmq

from rtencoder.server.service import Service
from rtencoder.wire import refusals
from rtencoder.wire.endpoints import Socket
from rtencoder.wire.protocol import Message
from rtencoder.wire.refusals import Refusal

MAX_BACKLOG = 32 << 20  # bytes of answers held for a client that is not reading them
_MAX_TOTAL = 4 * MAX_BACKLOG  # for all such clients
_OVERHEAD = 200  # bytes that Python spends on each answer held


class Backlog:
    """Answers that a client has not taken yet."""

    def __init__(self) -> None:
        self.answers: deque[list[bytes]] = deque()
        self.size = 0


class Control:
    """Serves the ROUTER socket. Answers to a slow client are queued here, within limits.

    By itself, a ROUTER would either drop those answers or stall every client.
    """

    def __init__(self, sock: Socket, service: Service) -> None:
        self._sock, self._service = sock, service
        self._backlogs: dict[bytes, Backlog] = {}

    @property
    def waiting(self) -> bool:
        """Whether answers are held back, so that `flush` should be called again soon."""
        return bool(self._backlogs)

    def answer(self) -> None:
        """Receive one message from the socket, and queue its answer."""
        *envelope, last = self._sock.recv_multipart(copy=False)
        self._take([*(part.bytes for part in envelope), last.buffer])

    def flush(self) -> None:
        """Send the answers that their clients have room for."""
        for client in list(self._backlogs):
            self._flush(client)

    def abandon(self) -> None:
        """Count what is still held back as not delivered."""
        self._service.stats.undelivered += sum(len(backlog.answers) for backlog in self._backlogs.values())

    def _take(self, frames: list[Any]) -> None:
        # The envelope is the client's identity and, if it is a REQ, all up to an empty frame.
        body = frames.index(b"") + 1 if b"" in frames[:-1] else 1
        backlog = self._backlogs.setdefault(frames[0], Backlog())
        total = sum(other.size for other in self._backlogs.values())
        if backlog.size > 2 * MAX_BACKLOG or (backlog.size and total > 2 * _MAX_TOTAL):
            self._service.stats.undelivered += 1  # the client has not read even the refusals
            return
        if backlog.size > MAX_BACKLOG or (backlog.size and total > _MAX_TOTAL):
            refusal = Refusal(
                "overloaded", f"{backlog.size} bytes of answers are waiting; read them before sending more"
            )
            answer = self._service.refuse(refusal, _readable(frames[-1]))
        elif len(frames) - body > 1:
            answer = self._service.refuse(refusals.multipart(len(frames) - body))
        else:
            answer = self._service.answer(frames[body], control=True)
        backlog.answers.append([*frames[:body], answer])
        backlog.size += len(answer) + _OVERHEAD

    def _flush(self, client: bytes) -> None:
        backlog = self._backlogs[client]
        try:
            while backlog.answers:
                self._sock.send_multipart(backlog.answers[0], zmq.DONTWAIT)
                backlog.size -= len(backlog.answers.popleft()[-1]) + _OVERHEAD
        except zmq.Again:
            return
        except zmq.ZMQError:  # the client has gone
            self._service.stats.undelivered += len(backlog.answers)
        del self._backlogs[client]


def _readable(frame: bytes) -> Message:
    try:
        return refusals.unpack(frame)
    except Refusal:
        return {}
