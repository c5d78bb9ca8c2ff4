"""Binding, connecting and closing sockets, without ZeroMQ's silent hazards."""

import ipaddress
import os
import socket
import stat
import time

import zmq

from rtencoder.common.errors import RtencoderError
from rtencoder.wire import ipc

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]


def attach(sock: Socket, endpoint: str, bind: bool) -> str:
    """Bind or connect, and return the endpoint with any wildcard port filled in."""
    scheme, _, address = endpoint.partition("://")
    if scheme not in ("tcp", "ipc") or not address:
        raise RtencoderError(f"{endpoint!r} is not an endpoint; write tcp://HOST:PORT or ipc://PATH")
    port = address.rpartition(":")[2]
    # ZeroMQ would take port 70000 for 4464.
    if scheme == "tcp" and not (
        ":" in address and ((port.isdecimal() and int(port) < 65536) or (bind and port == "*"))
    ):
        raise RtencoderError(f"{endpoint} needs a port from 0 to 65535, as in tcp://127.0.0.1:7450")
    sock.ipv6 = "[" in address
    # A socket that only reads would never learn that its peer's host has gone. ZeroMQ's own heartbeats would cut a
    # link that is merely backed up.
    sock.tcp_keepalive, sock.tcp_keepalive_idle, sock.tcp_keepalive_intvl, sock.tcp_keepalive_cnt = 1, 10, 5, 4
    try:
        if not bind:
            sock.connect(endpoint)
            return endpoint
        if scheme == "ipc":
            _refuse_if_taken(address)
        sock.bind(endpoint.replace("://localhost:", "://127.0.0.1:"))
    except zmq.ZMQError as error:
        raise RtencoderError(
            f"cannot {'bind' if bind else 'connect to'} {endpoint}: {zmq.strerror(error.errno or 0)}"
        ) from None
    return sock.getsockopt_string(zmq.LAST_ENDPOINT)


def _refuse_if_taken(path: str) -> None:
    """Raise an error unless an ipc path is free or a dead server's socket. ZeroMQ would delete whatever is there."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise RtencoderError(f"cannot bind ipc://{path}: the path is in use by a file that is not a socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(path)
        except ConnectionRefusedError:
            return
        except OSError:
            pass
    raise RtencoderError(f"cannot bind ipc://{path}: Address already in use")


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach a socket bound here."""
    host = endpoint.partition("://")[2].rpartition(":")[0].strip("[]")
    try:
        return endpoint.startswith("ipc://") or host in ("localhost", "lo") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def close_all(context: Context, sending: Socket | None, seconds: float) -> bool:
    """Close every socket, giving `sending` some `seconds` to empty its queue. Return False if it could not."""
    start, links = time.monotonic(), []
    if sending is not None:
        links = ipc.hold_open(sending.getsockopt_string(zmq.LAST_ENDPOINT))
        sending.close(linger=int(seconds * 1000))
    context.destroy(linger=0)
    in_time = sending is None or time.monotonic() - start < 0.95 * seconds
    return ipc.release(links, start + seconds) and in_time
