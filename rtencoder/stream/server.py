"""The pipeline: PULL, encode, PUSH, with back-pressure from end to end."""

import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq

from rtencoder.stream import defaults, protocol
from rtencoder.stream.control import Control
from rtencoder.stream.endpoints import Context, Socket, attach, close_all, is_local
from rtencoder.stream.service import Service

_BACKSTOP = 256 << 20  # a longer frame cuts its sender off, before it is read
_TICK = 100  # ms between looks at the stop flag: a signal handler does not wake `recv`
_GRACE = 0.5  # seconds for what is queued to drain at exit, and as long again to leave


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The server's sockets. `connect` names those of "in", "out", "control" and "tap" that do not bind."""

    input: str = defaults.IN
    output: str = defaults.OUT
    control: str = defaults.CONTROL
    tap: str | None = None
    connect: tuple[str, ...] = ()
    queue: int = 8
    spin: bool = False
    key: Path | None = None
    allow: tuple[Path, ...] = ()


class Server:
    """Opens its sockets when made. `run` serves until `stop` is called, which a signal handler may do."""

    def __init__(self, service: Service, settings: Settings) -> None:
        self.endpoints: dict[str, str] = {}
        self.exposed: list[str] = []  # bound beyond this machine, without CURVE
        self.unread = False  # whether batches were still coming in at exit
        self._service, self._settings = service, settings
        self._stopping = False
        self._context: Context = zmq.Context()
        self._gate = None
        try:
            if settings.key:
                from rtencoder.stream.curve import Gate  # asyncio comes with it, so only when asked for

                self._gate = Gate(self._context, settings.key, settings.allow)
            self._input = self._open("in", zmq.PULL, settings.input)
            self._output = self._open("out", zmq.PUSH, settings.output)
            self._control = self._open("control", zmq.ROUTER, settings.control)
            self._tap = self._open("tap", zmq.PUB, settings.tap) if settings.tap else None
        except BaseException:
            self._close(None)
            raise

    def stop(self) -> None:
        """Make `run` return, within two seconds."""
        self._stopping = True

    def run(self) -> bool:
        """Serve, then close. False if results that had been handed to the out socket could not leave."""
        control = threading.Thread(target=Control(self._control, self._service).run, args=(lambda: self._stopping,))
        control.start()
        try:
            self._pump()
            self._drain()
        finally:
            self._stopping = True
            control.join()
            flushed = self._close(self._output)
        return flushed

    def _pump(self) -> None:
        # Blocking calls with a time-out, and no poll: a poll would cost more than encoding a small batch.
        receive, answer, tap = self._input.recv, self._service.answer, self._tap
        mode = zmq.DONTWAIT if self._settings.spin else 0
        while not self._stopping:
            try:
                frame = receive(mode, False)
            except zmq.Again:
                continue
            reply = self._refuse_multipart() if frame.more else answer(frame)
            self._deliver(reply)
            if tap is not None:
                tap.send(reply, copy=False)  # PUB drops rather than waits

    def _refuse_multipart(self) -> bytes:
        return self._service.refuse(protocol.multipart(1 + len(self._input.recv_multipart(copy=False))))

    def _deliver(self, reply: bytes) -> None:
        while True:
            try:
                self._output.send(reply, 0, False)
                return
            except zmq.Again:
                if self._stopping:
                    self._service.stats.undelivered += 1
                    self._output.sndtimeo = 0
                    return

    def _drain(self) -> None:
        """Answer what has already arrived, so that it is either delivered or counted."""
        deadline = time.monotonic() + _GRACE
        while time.monotonic() < deadline and self._input.poll(20):
            frame = self._input.recv(copy=False)
            self._deliver(self._refuse_multipart() if frame.more else self._service.answer(frame))
        self.unread = bool(self._input.poll(0))

    def _open(self, role: str, kind: int, endpoint: str) -> Socket:
        sock, bind = self._context.socket(kind), role not in self._settings.connect
        options: dict[int, Any] = {
            zmq.RCVHWM: self._settings.queue,
            zmq.SNDHWM: 64 if role == "tap" else self._settings.queue,
            zmq.RCVTIMEO: _TICK,
            zmq.SNDTIMEO: _TICK,
        }
        if bind:  # a socket that connects would never reconnect after the backstop
            options[zmq.MAXMSGSIZE] = _BACKSTOP
        elif kind == zmq.PUSH:
            options[zmq.IMMEDIATE] = 1  # queue nothing for a peer that is not there
        if kind == zmq.ROUTER:
            options[zmq.ROUTER_MANDATORY] = 1
        for option, value in options.items():
            sock.setsockopt(option, value)
        if self._gate:
            self._gate.secure(sock)
        self.endpoints[role] = attach(sock, endpoint, bind)
        if bind and not self._gate and not is_local(endpoint):
            self.exposed.append(endpoint)
        return sock

    def _close(self, sending: Socket | None) -> bool:
        if self._gate:
            self._gate.close()
        return close_all(self._context, sending, _GRACE)
