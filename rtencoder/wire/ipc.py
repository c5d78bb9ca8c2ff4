"""Guards against a loss that is peculiar to ipc on Linux.

If a sender closes while the receiver's queue is full, libzmq throws away what is still in the kernel's buffer,
though the sender saw it leave. So our senders hold the connection open until it has been read, and the server
reports what another sender loses in this way. Both work on a duplicate of libzmq's own descriptor.
"""

import os
import socket
import struct
import sys
import time

_UNREAD, _UNTAKEN = 0x541B, 0x5411  # the ioctls SIOCINQ and SIOCOUTQ


def at_risk(endpoint: str) -> bool:
    """Whether a connection on this endpoint can lose its last bytes when the sender closes."""
    return sys.platform == "linux" and endpoint.startswith("ipc://")


def hold_open(endpoint: str) -> list[socket.socket]:
    """Return duplicates of this process's connections on `endpoint`, which keep those connections open."""
    if not at_risk(endpoint) or not os.path.isdir("/proc/self/fd"):
        return []
    return [link for fd in os.listdir("/proc/self/fd") if (link := _duplicate(int(fd), endpoint))]


def release(links: list[socket.socket], deadline: float) -> bool:
    """Close `links` once their peers have read everything. False if the deadline came first."""
    try:
        while any(_queued(link, _UNTAKEN) for link in links):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return True
    finally:
        for link in links:
            link.close()


class TailWatch:
    """Counts the bytes that are lost unread when senders to an ipc socket close."""

    def __init__(self, endpoint: str) -> None:
        self._endpoint, self._lost = endpoint, 0
        self._links: dict[int, socket.socket | None] = {}

    def see(self, fd: int, opened: bool) -> None:
        """Note that the connection with descriptor `fd` has opened or closed."""
        if link := self._links.pop(fd, None):
            with link:
                self._lost += 0 if opened else _queued(link, _UNREAD)
        if opened and at_risk(self._endpoint):
            self._links[fd] = _duplicate(fd, self._endpoint)

    def lost(self) -> int:
        """The bytes thrown away since the last call."""
        lost, self._lost = self._lost, 0
        return lost


def _duplicate(fd: int, endpoint: str) -> socket.socket | None:
    path = endpoint.removeprefix("ipc://")
    name = os.path.basename(path.replace("@", "\0", path.startswith("@")))
    try:
        if not os.readlink(f"/proc/self/fd/{fd}").startswith("socket:"):
            return None
        link = socket.socket(fileno=os.dup(fd))
    except OSError:
        return None
    try:
        # The name is as the binding side spelled it, which may be relative to another folder.
        ends = link.getpeername(), link.getsockname()
        if link.family == socket.AF_UNIX and name in (os.path.basename(os.fsdecode(end)) for end in ends):
            return link
    except OSError:
        pass
    link.close()
    return None


def _queued(link: socket.socket, request: int) -> int:
    import fcntl

    return int(struct.unpack("i", fcntl.ioctl(link, request, bytes(4)))[0])
