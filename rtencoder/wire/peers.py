"""Who is connected to a socket, and who was turned away. ZeroMQ tells this only as a stream of events."""

import struct
import time
from collections.abc import Callable

import zmq

from rtencoder.wire.endpoints import Socket

_OPENED = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_WATCHED = _OPENED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
_RETRIED_WITHIN, _HANDSHAKE_WITHIN = 0.5, 2.0  # seconds


class Peers:
    """Make it before the socket binds or connects. `seen` is told each descriptor that opens (True) or closes.

    Only one that is `tended`, by frequent calls of `update`, hears of retries, which would otherwise pile up.
    """

    def __init__(
        self, sock: Socket, tended: bool = False, seen: Callable[[int, bool], None] = lambda fd, opened: None
    ) -> None:
        self.descriptors: dict[int, float] = {}  # with the time at which each opened
        self.count = 0  # of those whose handshake is done
        self.denials = 0  # of the `failures`, those for a key that is not allowed
        self._without_handshake = 0  # connections, open or closed, that have had no handshake
        self._sock, self._seen, self._dropped = sock, seen, 0.0
        address = f"inproc://events-{id(self)}-{time.monotonic_ns()}"
        self.events = sock.context.socket(zmq.PAIR)
        self.events.rcvhwm = 0  # a full queue would stop ZeroMQ's own thread
        sock.monitor(address, _WATCHED | zmq.EVENT_CONNECT_RETRIED * tended)
        self.events.connect(address)

    def update(self) -> None:
        """Take in what has happened."""
        while self.events.poll(0):
            event, fd = struct.unpack("=HI", self.events.recv_multipart()[0])
            self._dropped = time.monotonic() if event == zmq.EVENT_DISCONNECTED else 0.0
            if event & _OPENED:
                self.descriptors[fd] = time.monotonic()
                self._seen(fd, True)
            elif event == zmq.EVENT_DISCONNECTED:
                self.descriptors.pop(fd, None)
                self._seen(fd, False)
            self._without_handshake += bool(event & _OPENED) - (event == zmq.EVENT_HANDSHAKE_SUCCEEDED)
            self.denials += event == zmq.EVENT_HANDSHAKE_FAILED_AUTH
            self.count = min(self.count + (event == zmq.EVENT_HANDSHAKE_SUCCEEDED), len(self.descriptors))

    @property
    def failures(self) -> int:
        """Handshakes that have failed for certain. No event says whose succeeded, so a new peer's may be under way."""
        recently = time.monotonic() - _HANDSHAKE_WITHIN
        return max(0, self._without_handshake - sum(opened > recently for opened in self.descriptors.values()))

    def forgive(self) -> None:
        """Count failures anew."""
        self._without_handshake, self.denials = self._without_handshake - self.failures, 0

    def gave_up(self) -> bool:
        """For a tended socket that connects: true once, if its peer broke a rule, so that ZeroMQ does not retry."""
        if not 0 < self._dropped < time.monotonic() - _RETRIED_WITHIN:
            return False
        self._dropped = 0.0
        return True

    def close(self) -> None:
        """Call before the socket closes."""
        self._sock.monitor(None, 0)
        self.events.close(linger=0)
