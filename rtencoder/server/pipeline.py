"""The pipeline: PULL, encode, PUSH, with back-pressure from end to end."""

import secrets
import threading
import time
from collections import deque
from contextlib import nullcontext, suppress
from typing import Any

import zmq

from rtencoder.common.errors import RtencoderError
from rtencoder.server import libzmq
from rtencoder.server.compiled_loop import CompiledLoop
from rtencoder.server.control import Control
from rtencoder.server.service import Service
from rtencoder.server.sockets import Sockets
from rtencoder.wire import refusals
from rtencoder.wire.protocol import MAX_FRAME
from rtencoder.wire.refusals import Refusal

_TICK = 100  # ms between checks of the stop flag
_LARGE = 1 << 16
# The compiled loop is skipped for _REST frames, once it has served no batch more than _VAIN times in a row.
_REST, _VAIN = 64, 4
# The most frames read ahead while the consumer is stalled; and the most when refused frames are included.
_AHEAD, _REFUSED_AHEAD = 8, 1024
_RCVMORE = int(zmq.RCVMORE)
_GRACE = 0.4  # seconds for queued batches to be answered at exit, and as long again for the results to leave


class Server:
    """`run` serves until `stop` is called, which a signal handler may do, and then closes the sockets."""

    def __init__(self, service: Service, sockets: Sockets, spin: bool) -> None:
        self.unread = False  # whether batches were still coming in at exit
        self._service, self._sockets, self._mode = service, sockets, zmq.DONTWAIT if spin else 0
        self._input, self._output, self._tap = sockets.input, sockets.output, sockets.tap
        self._keyed = self._input.type == zmq.SUB  # a publisher may put a key before each frame
        self._stopping, self._stalled, self._pumping = False, False, True
        self._failure: BaseException | None = None
        self._large = False  # pyzmq is fastest if it copies only small frames; the last frame's size predicts the next
        self._nudge = secrets.token_bytes(16)
        self._waiting: deque[Any] = deque()  # frames and refusals, in order
        self._loop: CompiledLoop | None = None
        if service.speaks_msgpack and libzmq.link():
            self._loop = CompiledLoop(service, self._input, self._output, self._tap, spin)

    def stop(self) -> None:
        """Make `run` return."""
        self._stopping = True

    def run(self) -> bool:
        """Serve until stopped, then close. Return False if results queued on the out socket could not be sent."""
        tender = threading.Thread(target=self._tend)
        tender.start()
        try:
            try:
                self._pump()
            finally:
                self._pumping = False
                tender.join()
            self._drain()
        finally:
            flushed = self._sockets.close(self._output, _GRACE)
        if self._failure:
            raise RtencoderError(f"the control socket's thread failed, so the server has stopped: {self._failure!r}")
        return flushed

    def _pump(self) -> None:
        # A plain blocking `recv`: a poll, or even a time-out's timer, costs more than encoding a small batch.
        rest = vain = 0
        while not self._stopping:
            if self._waiting:
                self._answer(self._waiting.popleft())
            elif self._loop and not rest and (stint := self._loop.run()):
                if stint.length >= 0:
                    self._take(stint.frame, stint.length, stint.more)
                    vain = 0 if stint.batches else vain + bool(self._waiting)
                    rest = _REST * (vain > _VAIN and bool(self._waiting))
                self._deliver(stint.unsent)
            else:
                with suppress(zmq.Again):
                    self._receive(self._mode)
                    rest -= rest > 0

    def _receive(self, mode: int) -> None:
        frame: Any
        if self._large:
            frame = self._input.recv(mode, copy=False)
            more = frame.more
        else:
            frame = self._input.recv(mode)
            more = bool(self._input.get(_RCVMORE))
        self._take(frame, len(frame), more)

    def _take(self, frame: Any, length: int, more: bool) -> None:
        """Queue a received message, or its refusal. On a nudge from the control thread, reconnect and report losses."""
        parts = 1
        while more:
            frame = self._input.recv(copy=False)
            parts, length, more = parts + 1, len(frame), frame.more
        self._large = length > _LARGE
        if parts > 1 + self._keyed:
            self._waiting.append(refusals.multipart(parts))
        elif length > MAX_FRAME:
            self._waiting.append(refusals.too_long(length))
        elif length != len(self._nudge) or bytes(frame) != self._nudge:
            self._waiting.append(frame)
        else:
            self._sockets.reconnect("in", "out", "tap")
            while self._sockets.losses:
                self._waiting.append(self._sockets.losses.popleft())

    def _answer(self, item: Any) -> None:
        self._deliver(self._service.reject(item) if isinstance(item, Refusal) else self._service.answer(item))

    def _deliver(self, reply: bytes) -> None:
        if not reply:  # raw mode may have nothing to say
            return
        while True:
            try:
                self._output.send(reply, 0, False)
                break
            except zmq.Again:
                if not self._await_room():
                    self._service.stats.undelivered += 1
                    return
        if self._tap is not None:
            self._tap.send(reply, copy=False)  # PUB drops rather than waits

    def _await_room(self) -> bool:
        """Wait briefly for room on the out socket. Return False if the reply should be given up.

        Meanwhile a few input frames are read ahead, so that frames over the size limit are dropped and not queued.
        """
        if self._stopping:
            self._stalled = self._stalled or not self._output.poll(_TICK, zmq.POLLOUT)
            return not self._stalled
        held, poller = [len(item) for item in self._waiting if not isinstance(item, Refusal)], zmq.Poller()
        poller.register(self._output, zmq.POLLOUT)
        if len(held) < _AHEAD and sum(held) < MAX_FRAME / 2 and len(self._waiting) < _REFUSED_AHEAD:
            poller.register(self._input, zmq.POLLIN)
        if self._output not in dict(poller.poll(_TICK)):
            self._sockets.reconnect("out")
            if self._input in poller and self._input.poll(0):
                self._large = True
                self._receive(0)
        return True

    def _drain(self) -> None:
        """Answer what has already arrived, so that it is either delivered or counted."""
        deadline = time.monotonic() + _GRACE
        while time.monotonic() < deadline and (self._waiting or self._input.poll(20)):
            if self._waiting:
                self._answer(self._waiting.popleft())
            else:
                self._receive(0)
        self.unread = bool(self._waiting or self._input.poll(0))

    def _tend(self) -> None:
        try:
            self._serve_control()
        except BaseException as failure:
            self._failure, self._stopping = failure, True
            while self._pumping:
                self._wake()
                time.sleep(0.01)

    def _serve_control(self) -> None:
        """Serve the control socket. Also wake the pipeline at each tick, since a signal may fail to interrupt it."""
        control, poller, due = Control(self._sockets.control, self._service), zmq.Poller(), 0.0
        for sock in (self._sockets.control, *self._sockets.watched):
            poller.register(sock, zmq.POLLIN)
        while self._pumping:
            ready = dict(poller.poll(1 if control.waiting else _TICK))
            if ready.pop(self._sockets.control, None):
                with self._loop.closed(self._wake) if self._loop else nullcontext():
                    control.answer()
            control.flush()
            if ready or time.monotonic() > due:
                self._service.ledger.totals[0]["consumers"] = self._sockets.tend()
            if time.monotonic() > due:
                self._wake()
                due = time.monotonic() + _TICK / 1000
        control.abandon()

    def _wake(self) -> None:
        with suppress(zmq.Again):
            self._sockets.waker.send(self._nudge, zmq.DONTWAIT)
