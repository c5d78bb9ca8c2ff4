"""A driver for a process outside: samples come, and inputs go. Every way out ends with the input at rest."""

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

_MOST = 1 << 20  # bytes in a frame, or in one read, by the format

# Budgets.
_ANSWERED = 64 * _MOST  # bytes, up to which a request that is too large still gets its answer
_AFTER_STOP, _AFTER_SILENCE = 2.0, 5.0  # seconds for which a last request is awaited


class Responder(Protocol):
    """What answers the samples that come over a link."""

    row: int  # bytes in a sample
    samples: int  # that have been answered
    rest: float
    trouble: str  # why the samples stopped
    say: Callable[[str], None]

    @property
    def going(self) -> bool:
        """Whether it wants more samples."""

    def inputs(self, data: bytes) -> bytes:
        """One float32 for each whole sample."""


def as_singles(wanted: Floats, rest: float) -> Array:
    """Inputs as float32. They are rounded towards their `rest`, so that none passes its limit."""
    single = wanted.astype("<f4")
    beyond = np.abs(single - np.float64(rest)) > np.abs(wanted - rest)
    return np.where(beyond & (wanted != rest), np.nextafter(single, np.float32(rest)), single)


class Relay:
    """Takes samples of a `kind` through a driver. It tells `say` of each change in its status, and `log` of all."""

    def __init__(
        self,
        driver: "Driver",
        channels: int,
        kind: np.dtype[Any],
        say: Callable[[str], None],
        log: TextIO | None = None,
    ) -> None:
        self.driver, self.rest, self.row, self.say = driver, driver.rest, kind.itemsize * channels, say
        self.samples = self.sent = 0  # and bytes of messages
        self.expecting = False  # whether more messages may be queued
        self.trouble = ""  # why the samples or the messages stopped
        self._channels, self._kind, self._log, self._status = channels, kind, log, ""
        if log:
            log.write("sample,input,miss,status\n")

    @property
    def going(self) -> bool:
        """Whether there is more to send, and it still can."""
        return (self.expecting or self.driver.busy) and not self.driver.fault

    def send(self, message: bytes) -> None:
        """Queue a message."""
        self.driver.send(message)
        self.sent += len(message)

    def inputs(self, data: bytes) -> bytes:
        """One for each whole sample. Once it is no longer `going`, they are at rest."""
        driver, samples = self.driver, np.frombuffer(data, self._kind).astype(float)
        values = []
        for sample in (samples if self._channels == 1 else samples.reshape(-1, self._channels)).tolist():
            values.append(driver.step(sample) if self.going else driver.rest)
            if self._log:
                self._log.write(f"{self.samples},{values[-1]:.9g},{driver.miss:.4g},{driver.status}\n")
            self.samples += 1
            if driver.status != self._status:
                self._status = driver.status
                self.say(f"sample {self.samples}: {driver.status}")
        return as_singles(np.array(values), driver.rest).tobytes()

    def conclude(self) -> None:
        """Raise unless all has gone."""
        if cause := self.driver.fault or self.trouble:
            raise RtencoderError(cause + ", before the message had gone" * (self.driver.busy and not self.driver.fault))
        if self.driver.busy:
            raise RtencoderError(f"the samples ended after {self.samples}, before the message had gone")


def over_pipes(relay: Responder, source: int, sink: io.BufferedWriter, timeout: float, patient: bool) -> None:
    """Each sample from the descriptor is answered as soon as it has come. If `patient`, the first may take any time."""
    data = b""
    try:
        relay.say("ready")
        while relay.going:
            wait = None if patient and not relay.samples else timeout
            if os.name == "posix" and not select.select([source], [], [], wait)[0]:  # Windows cannot poll a pipe
                relay.trouble = f"no sample came for {timeout:g} s"
                return
            if not (more := os.read(source, _MOST)):
                return
            data += more
            whole = len(data) - len(data) % relay.row
            sink.write(relay.inputs(data[:whole]))
            sink.flush()
            data = data[whole:]
    finally:
        with suppress(BrokenPipeError):  # the other end has gone, and has no input left to rest
            sink.write(np.array([relay.rest], "<f4").tobytes())
            sink.flush()


def over_socket(relay: Responder, endpoint: str, timeout: float) -> None:
    """A REP socket answers each frame of samples with as many inputs. An empty answer means: rest, and stop."""
    with zmq.Context() as context, context.socket(zmq.REP) as sock:
        sock.linger, sock.maxmsgsize = 1000, _ANSWERED
        endpoint = attach(sock, endpoint, bind=True)
        if not is_local(endpoint):
            relay.say(f"warning: {endpoint} is open to other machines, unencrypted and to anyone")
        grace = _AFTER_STOP
        try:
            relay.say(f"ready {endpoint}")
            while sock.poll(round(1000 * timeout) if relay.samples else None):
                if not (answer := _answer(relay, sock.recv_multipart())):
                    return
                sock.send(answer)
            relay.trouble, grace = f"no sample came for {timeout:g} s", _AFTER_SILENCE
        finally:
            _tell_to_rest(sock, grace)


def _answer(relay: Responder, request: list[bytes]) -> bytes:
    data, *others = request
    if data and (others or len(data) % relay.row or len(data) > _MOST):
        raise RtencoderError(
            f"a request must be one frame of whole samples, {relay.row} bytes each and up to {_MOST} in all; it had "
            f"{len(data)} bytes" + f", and {len(others)} more frame(s)" * bool(others)
        )
    return relay.inputs(data) if data and relay.going else b""


def _tell_to_rest(sock: zmq.Socket[bytes], grace: float) -> None:
    """A REP socket can only answer, so it answers the request in hand, or else the next."""
    with suppress(zmq.ZMQError):
        if not sock.poll(0, zmq.POLLOUT):
            if not sock.poll(round(1000 * grace)):
                return
            sock.recv_multipart()
        sock.send(b"")
