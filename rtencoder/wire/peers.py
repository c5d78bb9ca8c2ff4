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
    """Tracks a socket's connections and failed handshakes. Create it before the socket binds or connects.

    `seen` is called with each descriptor that opens (True) or closes (False). Retry events would pile up, so they are
    requested only if the socket is `tended` by frequent calls of `update`.
    """

    def __init__(
        self, sock: Socket, tended: bool = False, seen: Callable[[int, bool], None] = lambda fd, opened: None
    ) -> None:
        self.descriptors: dict[int, float] = {}  # with the time at which each opened
        self.count = 0  # the connections whose handshake is complete
        self.denials = 0  # of the `failures`, those for a key that is not allowed
        self._without_handshake = 0  # connections, open or closed, that have had no handshake
        self._sock, self._seen, self._dropped = sock, seen, 0.0
        address = f"inproc://events-{id(self)}-{time.monotonic_ns()}"
        self.events = sock.context.socket(zmq.PAIR)
        self.events.rcvhwm = 0  # a full queue would stop ZeroMQ's own thread
        sock.monitor(address, _WATCHED | zmq.EVENT_CONNECT_RETRIED * tended)
        self.events.connect(address)

    def update(self) -> None:
        """Process the socket's pending events."""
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
        """The number of handshakes known to have failed.

        The events do not say whose handshake succeeded, so a recent connection is assumed to be still in progress.
        """
        recently = time.monotonic() - _HANDSHAKE_WITHIN
        return max(0, self._without_handshake - sum(opened > recently for opened in self.descriptors.values()))

    def forgive(self) -> None:
        """Reset the counts of failures and denials."""
        self._without_handshake, self.denials = self._without_handshake - self.failures, 0

    def gave_up(self) -> bool:
        """Return True, once, if ZeroMQ has dropped a peer that broke a rule and will not reconnect.

        This works only for a `tended` socket that connects.
        """
        if not 0 < self._dropped < time.monotonic() - _RETRIED_WITHIN:
            return False
        self._dropped = 0.0
        return True

    def close(self) -> None:
        """Stop monitoring. Call this before the socket closes."""
        self._sock.monitor(None, 0)
        self.events.close(linger=0)
