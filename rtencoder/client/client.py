"""A small client for a running server."""

import os
import secrets
from dataclasses import dataclass, field
from typing import Any, Self

import msgpack
import numpy as np
import zmq
from numpy.typing import ArrayLike

from rtencoder.client.accounts import Accounts, Reply
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.values import as_numbers, as_points
from rtencoder.wire import defaults, refusals
from rtencoder.wire.endpoints import Context, Socket, attach, close_all
from rtencoder.wire.keys import secure_client
from rtencoder.wire.peers import Peers
from rtencoder.wire.protocol import VERSION, Message
from rtencoder.wire.refusals import Refusal

__all__ = ["Client", "Reply"]


@dataclass
class _Sent:
    """A stream's name and run, and the index of the next item to send."""

    stream: str
    seq: int = 0
    run: int = field(default_factory=lambda: secrets.randbits(32))


class Client:
    """Talks to `rtencoder serve`. Each socket opens on first use. One thread at a time may use a client.

    Args:
        to, source, control: The server's in, out and control endpoints.
        stream: The name of the stream that `send` adds to. Batches by the control socket could overtake those in
            the pipeline, so `encode` has a stream of its own: this name with "/control" after it.
        timeout: Seconds after which any call gives up with a TimeoutError.
        bind: Bind the sockets, for a server that connects.
        key, server_key: For CURVE, this client's .key_secret file and the server's .key file.
    """

    def __init__(
        self,
        to: str = defaults.IN,
        source: str = defaults.OUT,
        control: str = defaults.CONTROL,
        *,
        stream: str = "",
        timeout: float = 10.0,
        bind: bool = False,
        key: str | os.PathLike[str] | None = None,
        server_key: str | os.PathLike[str] | None = None,
    ) -> None:
        if (key is None) != (server_key is None):
            raise RtencoderError("CURVE needs both this client's secret key and the server's public key")
        self._endpoints: dict[int, str] = {zmq.PUSH: to, zmq.PULL: source, zmq.DEALER: control}
        self._bind = bind
        self._keys = (key, server_key) if key and server_key else None
        self._context: Context = zmq.Context()
        self._sockets: dict[int, Socket] = {}
        self._sent: dict[int, _Sent] = {zmq.PUSH: _Sent(stream), zmq.DEALER: _Sent(f"{stream}/control")}
        self._peers: dict[int, Peers] = {}
        self._accounts = Accounts()
        self.timeout = timeout

    @property
    def timeout(self) -> float:
        """Seconds after which a call gives up. It may be changed at any time."""
        return self._timeout

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        if not 0 < seconds < 2e6:
            raise RtencoderError(f"the timeout must be a positive number of seconds, not {seconds}")
        self._timeout = seconds
        for sock in self._sockets.values():
            sock.sndtimeo = sock.rcvtimeo = max(1, int(seconds * 1000))

    def send(self, points: ArrayLike, *, seq: int | None = None, tag: Any = None, end: bool = False) -> None:
        """Push a batch into the pipeline. It waits while the pipeline is full."""
        self._submit(zmq.PUSH, _points_fields(points), seq, tag, end)

    def send_samples(self, samples: ArrayLike, *, seq: int | None = None, tag: Any = None, end: bool = False) -> None:
        """Push a waveform's samples, (n,) or (n, channels), to a server that has a front end."""
        array = as_numbers(samples, "samples")
        if array.ndim not in (1, 2):
            raise RtencoderError(f"samples must have the shape (n,) or (n, channels), not {array.shape}")
        name = array.dtype.str[1:] if array.dtype.str[1:] in ("i2", "f4") else "f8"
        self._submit(
            zmq.PUSH, ({"samples": array.astype(f"<{name}").tobytes(), "dtype": name}, len(array)), seq, tag, end
        )

    def receive(self) -> Reply:
        """The next result from the pipeline. An error from the server is raised as an RtencoderError."""
        return self._accounts.reply(self._read(zmq.PULL))

    def encode(self, points: ArrayLike, *, end: bool = False) -> Reply:
        """Send a batch by the control socket, and wait for its result."""
        self._submit(zmq.DEALER, _points_fields(points), None, None, end)
        return self._accounts.reply(self._read(zmq.DEALER))

    def info(self) -> dict[str, Any]:
        """The server's partition and limits."""
        return self._request("info")

    def stats(self) -> dict[str, Any]:
        """The server's counts and service times."""
        return self._request("stats")

    def close(self) -> None:
        """Wait until all queued batches have been sent, and close. Raises TimeoutError if they cannot be sent."""
        if not self._close(self._sockets.get(zmq.PUSH)):
            raise TimeoutError(
                f"the last batches could not be delivered to {self._endpoints[zmq.PUSH]} in {self._timeout:g} s"
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self._close(None)

    def _close(self, sending: Socket | None) -> bool:
        while self._peers:
            self._peers.popitem()[1].close()
        return self._context.closed or close_all(self._context, sending, self._timeout)

    def _has_unread(self, seconds: float) -> bool:
        return bool(self._socket(zmq.PULL).poll(int(seconds * 1000)))

    def _request(self, op: str) -> Message:
        self._write(zmq.DEALER, {"v": VERSION, "op": op})
        return self._read(zmq.DEALER)

    def _submit(self, kind: int, payload: tuple[Message, int], seq: int | None, tag: Any, end: bool) -> None:
        (fields, count), sent = payload, self._sent[kind]
        seq = sent.seq if seq is None else int(seq)
        batch = {"v": VERSION, "stream": sent.stream, "seq": seq, "run": sent.run, **fields}
        if tag is not None:
            batch["tag"] = tag
        if end:
            batch["end"] = True
        self._write(kind, batch)
        sent.seq, sent.run = (0, sent.run + 1) if end else (seq + count, sent.run)

    def _write(self, kind: int, message: Message) -> None:
        try:
            self._socket(kind).send(msgpack.packb(message, default=_plain), copy=False)
        except zmq.Again:
            raise self._not_accepted(kind) from None

    def _not_accepted(self, kind: int) -> TimeoutError:
        return self._timed_out(kind, "nothing was accepted by", "is its output being read")

    def _read(self, kind: int) -> Message:
        try:
            message = refusals.unpack(self._socket(kind).recv())
        except zmq.Again:
            question = "is anything being sent, or does another consumer take the results"
            raise self._timed_out(kind, "nothing came from", question if kind == zmq.PULL else "is it busy") from None
        if "error" in message:
            refusal = Refusal(message["error"], f"the server refused a message: {message.get('message')}")
            refusal.ended = message.get("stream", "") if message.get("end") else None
            raise refusal
        return message

    def _timed_out(self, kind: int, what: str, question: str) -> TimeoutError:
        peers = self._peers[kind]
        peers.update()
        if peers.count:
            cause = f"The server is connected; {question}?"
        elif peers.denials:
            cause = "The server refuses this client's key; is it among the server's --allow?"
        elif peers.failures:
            keys = "is --server-key that server's" if self._keys else "does it need --key and --server-key"
            cause = f"Something answers there, but not as expected; is it the right socket, and {keys}?"
        else:
            cause = "Is the server running?"
        if kind == zmq.DEALER:  # a late answer must not be taken for that of the next request
            self._peers.pop(kind).close()
            self._sockets.pop(kind).close(linger=0)
        return TimeoutError(f"{what} {self._endpoints[kind]} in {self._timeout:g} s. {cause}")

    def _socket(self, kind: int) -> Socket:
        if self._context.closed:
            raise RtencoderError("the client is closed")
        if kind not in self._sockets:
            sock = self._new_socket(kind)
            if self._keys:
                secure_client(sock, *self._keys)
            peers = Peers(sock)
            try:
                attach(sock, self._endpoints[kind], self._bind)
            except RtencoderError:
                peers.close()
                raise
            self._sockets[kind], self._peers[kind] = sock, peers
            self.timeout = self._timeout
        return self._sockets[kind]

    def _new_socket(self, kind: int) -> Socket:
        sock = self._context.socket(kind)
        sock.linger = 0
        sock.immediate = True  # with no server, wait and time out, rather than queue in silence
        return sock


def _points_fields(points: ArrayLike) -> tuple[Message, int]:
    array = as_points(points)
    return {"points": array.tobytes(), "dtype": f"f{array.itemsize}"}, len(array)


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise RtencoderError(f"a {type(value).__name__} cannot be sent as a tag")
