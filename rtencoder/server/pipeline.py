"""The pipeline: PULL, encode, PUSH, with back-pressure from end to end."""

import secrets
import threading
import time
from collections import deque
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq

from rtencoder.server import libzmq
from rtencoder.server.compiled_loop import CompiledLoop
from rtencoder.server.control import Control
from rtencoder.server.service import Service
from rtencoder.wire import defaults, ipc, refusals
from rtencoder.wire.endpoints import Context, Socket, attach, close_all, is_local

_BACKSTOP = 256 << 20  # a longer frame cuts its sender off, before it is read
_TICK = 100  # ms between looks at the stop flag
_LARGE = 1 << 16
_REST = 256  # frames without the loop, after it was entered in vain
_RCVMORE = int(zmq.RCVMORE)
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
        self._stopping, self._pumping = False, True
        self._large = False  # pyzmq is quickest if it copies small frames, and the last frame is the best guess
        self._nudge = secrets.token_bytes(16)
        self._context: Context = zmq.Context()
        self._gate = None
        self._loop: CompiledLoop | None = None
        self._rest = 0
        self._watch: ipc.TailWatch | None = None
        self._losses: deque[int] = deque()  # bytes; the tending thread finds them, and the pipeline reports them
        try:
            if settings.key:
                from rtencoder.wire.keys import Gate  # asyncio comes with it, so only when asked for

                self._gate = Gate(self._context, settings.key, settings.allow)
            self._input = self._open("in", zmq.PULL, settings.input)
            self._output = self._open("out", zmq.PUSH, settings.output)
            self._control = self._open("control", zmq.ROUTER, settings.control)
            self._tap = self._open("tap", zmq.PUB, settings.tap) if settings.tap else None
            self._input.bind("inproc://wake")
            self._waker = self._context.socket(zmq.PUSH)
            self._waker.sndhwm = 1
            self._waker.connect("inproc://wake")
            if service.speaks_msgpack and libzmq.link():
                self._loop = CompiledLoop(service, self._input, self._output, self._tap, settings.spin)
        except BaseException:
            self._close(None)
            raise

    def stop(self) -> None:
        """Make `run` return, within two seconds."""
        self._stopping = True

    def run(self) -> bool:
        """Serve, then close. False if results that had been handed to the out socket could not leave."""
        tender = threading.Thread(target=self._tend)
        tender.start()
        try:
            self._pump()
        finally:
            self._pumping = False
            tender.join()
        self._drain()
        return self._close(self._output)

    def _pump(self) -> None:
        # A plain blocking `recv`: a poll, or even a time-out's timer, costs more than encoding a small batch.
        mode = zmq.DONTWAIT if self._settings.spin else 0
        while not self._stopping:
            if self._loop and not self._rest and (stint := self._loop.run()):
                self._deliver(stint.unsent)
                if stint.frame is not None and self._serve(stint.frame, stint.more) and not stint.batches:
                    self._rest = _REST
                continue
            try:
                self._serve_one(mode)
                self._rest -= self._rest > 0
            except zmq.Again:
                pass

    def _serve_one(self, mode: int) -> None:
        frame: Any
        if self._large:
            frame = self._input.recv(mode, copy=False)
            more = frame.more
        else:
            frame = self._input.recv(mode)
            more = bool(self._input.get(_RCVMORE))
        self._serve(frame, more)

    def _serve(self, frame: Any, more: bool) -> bool:
        """Answer a frame. False if it was only a nudge."""
        if more:
            reply = self._service.reject(refusals.multipart(1 + len(self._input.recv_multipart(copy=False))))
        elif len(frame) == len(self._nudge) and bytes(frame) == self._nudge:
            while self._losses:
                self._deliver(self._service.reject(refusals.cut_short(self._losses.popleft())))
            return False
        else:
            reply = self._service.answer(frame)
        self._deliver(reply)
        self._large = len(frame) > _LARGE
        return True

    def _deliver(self, reply: bytes) -> None:
        if not reply:  # raw mode may have nothing to say
            return
        while True:
            try:
                self._output.send(reply, 0, False)
                break
            except zmq.Again:
                if self._stopping:
                    self._service.stats.undelivered += 1
                    self._output.sndtimeo = 0
                    return
        if self._tap is not None:
            self._tap.send(reply, copy=False)  # PUB drops rather than waits

    def _drain(self) -> None:
        """Answer what has already arrived, so that it is either delivered or counted."""
        deadline = time.monotonic() + _GRACE
        while time.monotonic() < deadline and self._input.poll(20):
            self._serve_one(0)
        self.unread = bool(self._input.poll(0))

    def _tend(self) -> None:
        """Serve the control socket. Between times, wake a pipeline that is idle or in its loop: a signal may not."""
        control, stats = Control(self._control, self._service), self._service.stats
        due, batches = 0.0, -1
        poller = zmq.Poller()
        for sock in (self._control, *([self._watch.events] if self._watch else [])):
            poller.register(sock, zmq.POLLIN)
        while self._pumping:
            if self._control in dict(poller.poll(1 if control.waiting else _TICK)):
                with self._loop.closed(self._wake) if self._loop else nullcontext():
                    control.answer()
            control.flush()
            if self._watch and (lost := self._watch.lost()):
                self._losses.append(lost)
            if time.monotonic() > due:
                if stats.batches == batches or self._losses:
                    self._wake()
                due, batches = time.monotonic() + _TICK / 1000, stats.batches
        control.abandon()

    def _wake(self) -> None:
        with suppress(zmq.Again):
            self._waker.send(self._nudge, zmq.DONTWAIT)

    def _open(self, role: str, kind: int, endpoint: str) -> Socket:
        sock, bind = self._context.socket(kind), role not in self._settings.connect
        options: dict[int, Any] = {
            zmq.RCVHWM: self._settings.queue,
            zmq.SNDHWM: 64 if role == "tap" else self._settings.queue,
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
        if role == "in" and ipc.at_risk(endpoint):
            self._watch = ipc.TailWatch(sock, endpoint)
        self.endpoints[role] = attach(sock, endpoint, bind)
        if bind and not self._gate and not is_local(endpoint):
            self.exposed.append(endpoint)
        return sock

    def _close(self, sending: Socket | None) -> bool:
        if self._gate:
            self._gate.close()
        return close_all(self._context, sending, _GRACE)
