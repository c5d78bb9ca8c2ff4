"""Connecting a driver to another process, which sends samples and receives inputs over pipes or a socket.

However the exchange ends, the input is left at rest.
"""

import io
import os
import select
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol, TextIO

import numpy as np
import zmq

from rtencoder.common.arrays import Array, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.wire.endpoints import attach, is_local

if TYPE_CHECKING:  # `probe` needs no kernels, and starts sooner without them.
    from rtencoder.drive.driver import Driver

_MAX_FRAME_BYTES = 1 << 20  # in a frame, or in one read; part of the protocol
_MAX_REQUEST_BYTES = 64 * _MAX_FRAME_BYTES  # up to which a request that is too large still gets its answer
# Seconds for which a last request is awaited, so that it can be told to rest.
_GRACE_AFTER_STOP = 2.0
_GRACE_AFTER_SILENCE = 5.0


class Responder(Protocol):
    """An object that answers each sample from a link with an input."""

    sample_bytes: int  # over all channels
    samples: int  # how many have been answered
    rest: float  # the input's value when it does not act
    stop_reason: str  # why the samples stopped
    say: Callable[[str], None]

    @property
    def active(self) -> bool:
        """Whether it wants more samples."""

    def inputs(self, data: bytes) -> bytes:
        """Return one float32 input for each sample in `data`, which holds whole samples."""


def to_float32(wanted: Floats, rest: float) -> Array:
    """Convert inputs to float32, rounding towards `rest` so that none exceeds its limit."""
    single = wanted.astype("<f4")
    beyond = np.abs(single - np.float64(rest)) > np.abs(wanted - rest)
    return np.where(beyond & (wanted != rest), np.nextafter(single, np.float32(rest)), single)


class Relay:
    """A `Responder` that passes samples of dtype `kind` through a driver.

    It reports each change of the driver's status to `say`, and writes a CSV line for every sample to `log`.
    """

    def __init__(
        self,
        driver: "Driver",
        channels: int,
        kind: np.dtype[Any],
        say: Callable[[str], None],
        log: TextIO | None = None,
    ) -> None:
        self.driver = driver
        self.rest = driver.rest
        self.sample_bytes = kind.itemsize * channels
        self.say = say
        self.samples = 0
        self.sent = 0  # bytes of messages that have been queued
        self.expecting = False  # whether more messages may be queued
        self.stop_reason = ""  # why the samples or the messages stopped
        self._channels = channels
        self._kind = kind
        self._log = log
        self._status = ""
        if log:
            log.write("sample,input,miss,status\n")

    @property
    def active(self) -> bool:
        """Whether there is more to send, and the driver has not given up."""
        return (self.expecting or self.driver.busy) and not self.driver.fault

    def send(self, message: bytes) -> None:
        """Queue a message."""
        self.driver.send(message)
        self.sent += len(message)

    def inputs(self, data: bytes) -> bytes:
        """Return one float32 input for each sample in `data`.

        Once the relay is not `active`, the inputs are at rest.
        """
        driver = self.driver
        samples = np.frombuffer(data, self._kind).astype(float)
        values = []
        for sample in (samples if self._channels == 1 else samples.reshape(-1, self._channels)).tolist():
            values.append(driver.step(sample) if self.active else driver.rest)
            if self._log:
                self._log.write(f"{self.samples},{values[-1]:.9g},{driver.miss:.4g},{driver.status}\n")
            self.samples += 1
            if driver.status != self._status:
                self._status = driver.status
                self.say(f"sample {self.samples}: {driver.status}")
        return to_float32(np.array(values), driver.rest).tobytes()

    def conclude(self) -> None:
        """Raise an error unless every message has been sent."""
        if cause := self.driver.fault or self.stop_reason:
            raise RtencoderError(cause + ", before the message had gone" * (self.driver.busy and not self.driver.fault))
        if self.driver.busy:
            raise RtencoderError(f"the samples ended after {self.samples}, before the message had gone")


def over_pipes(relay: Responder, source: int, sink: io.BufferedWriter, timeout: float, patient: bool) -> None:
    """Answer each sample from the file descriptor `source` as soon as it arrives.

    The exchange ends after `timeout` seconds with no sample; but if `patient`, the first sample may take any time.
    """
    data = b""
    try:
        relay.say("ready")
        while relay.active:
            wait = None if patient and not relay.samples else timeout
            if os.name == "posix" and not select.select([source], [], [], wait)[0]:  # Windows cannot poll a pipe
                relay.stop_reason = f"no sample came for {timeout:g} s"
                return
            if not (more := os.read(source, _MAX_FRAME_BYTES)):
                return
            data += more
            whole = len(data) - len(data) % relay.sample_bytes
            sink.write(relay.inputs(data[:whole]))
            sink.flush()
            data = data[whole:]
    finally:
        with suppress(BrokenPipeError):  # the other end has gone, and has no input left to rest
            sink.write(np.array([relay.rest], "<f4").tobytes())
            sink.flush()


def over_socket(relay: Responder, endpoint: str, timeout: float) -> None:
    """Answer each frame of samples on a REP socket with as many inputs. An empty answer means: rest, and stop."""
    with zmq.Context() as context, context.socket(zmq.REP) as sock:
        sock.linger, sock.maxmsgsize = 1000, _MAX_REQUEST_BYTES
        endpoint = attach(sock, endpoint, bind=True)
        if not is_local(endpoint):
            relay.say(f"warning: {endpoint} is open to other machines, unencrypted and to anyone")
        grace = _GRACE_AFTER_STOP
        try:
            relay.say(f"ready {endpoint}")
            while sock.poll(round(1000 * timeout) if relay.samples else None):
                if not (answer := _answer(relay, sock.recv_multipart())):
                    return
                sock.send(answer)
            relay.stop_reason = f"no sample came for {timeout:g} s"
            grace = _GRACE_AFTER_SILENCE
        finally:
            _tell_to_rest(sock, grace)


def _answer(relay: Responder, request: list[bytes]) -> bytes:
    """Return the inputs for one request, or nothing if the exchange is over."""
    data, *others = request
    if data and (others or len(data) % relay.sample_bytes or len(data) > _MAX_FRAME_BYTES):
        raise RtencoderError(
            f"a request must be one frame of whole samples, {relay.sample_bytes} bytes each and up to "
            f"{_MAX_FRAME_BYTES} in all; it had {len(data)} bytes" + f", and {len(others)} more frame(s)" * bool(others)
        )
    return relay.inputs(data) if data and relay.active else b""


def _tell_to_rest(sock: zmq.Socket[bytes], grace: float) -> None:
    """Send the empty answer. A REP socket can only reply, so with no request pending, wait `grace` seconds for one."""
    with suppress(zmq.ZMQError):
        if not sock.poll(0, zmq.POLLOUT):
            if not sock.poll(round(1000 * grace)):
                return
            sock.recv_multipart()
        sock.send(b"")
