"""A compiled loop that receives, answers and sends the batches that simply follow on.

A server that has just woken finds the processor's caches cold, and each step of Python then costs microseconds.
The loop takes no such step. It serves one stream, the latest, and hands back the first frame that is anything else.
Its results equal those of `service.py`.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import msgpack
import numba
import numpy as np
import zmq

from rtencoder.arrays import Array, Bytes, Floats, Ints
from rtencoder.jit import compiled
from rtencoder.kernels.checks import Rules
from rtencoder.kernels.fused import Batch, encode_and_check
from rtencoder.kernels.layout import Answers, Table
from rtencoder.server import libzmq
from rtencoder.server.compiled_msgpack import HEADER_ROOM, NO_RUN, lay_out_result, read_batch
from rtencoder.server.recent_points import KEPT
from rtencoder.server.service import Service
from rtencoder.server.streams import Stream
from rtencoder.wire.endpoints import Socket
from rtencoder.wire.protocol import MAX_POINTS

_BATCHES = 4096  # in one stint
_SPINS = 100_000  # tries for a frame, before a spinning loop lets Python look at its signals
_DONTWAIT, _CLOCK = int(zmq.DONTWAIT), getattr(time, "CLOCK_MONOTONIC", 0)


class Stint(NamedTuple):
    """How many batches the loop served, and what stopped it: a `frame` that it left, or a reply that is `unsent`."""

    batches: int
    frame: memoryview | None
    more: bool
    unsent: bytes


class _Sockets(NamedTuple):
    """libzmq's own handles."""

    source: int
    sink: int
    tap: int  # 0 for none
    spins: int  # 0 to wait asleep


class _Place(NamedTuple):
    """Where the stream stands."""

    name: Bytes  # packed
    seq: int
    run: int
    memory: Ints


class _Buffers(NamedTuple):
    """Room to work in. It is made in Python, since Numba would free an array once it had taken its address."""

    message: Ints  # a zmq_msg_t
    reply: Bytes
    kept_points: Floats  # a stint's first, in case a monitor wants them
    kept: Answers  # their results, with one prediction each


class CompiledLoop:
    """The loop between a server's sockets. `libzmq.link` must have succeeded."""

    def __init__(self, service: Service, source: Socket, sink: Socket, tap: Socket | None, spin: bool) -> None:
        self._service, self._horizon = service, service.horizon
        self._sockets = _Sockets(source.underlying, sink.underlying, tap.underlying if tap else 0, _SPINS * spin)
        self._buffers = _Buffers(
            message=np.empty(libzmq.MESSAGE_WORDS, np.int64),
            reply=np.empty(MAX_POINTS * (2 + self._horizon) + HEADER_ROOM, np.uint8),  # untouched pages cost nothing
            kept_points=np.empty((KEPT, 2)),
            kept=Answers(*np.empty((3, KEPT), np.uint8)),
        )
        self._times = np.empty(_BATCHES, np.int64)
        self._running, self._wanted = threading.Lock(), False
        self._call("", Stream(), self._times[:0])  # compiles

    def run(self) -> Stint | None:
        """Serve the latest stream until something else comes. None if there is none, or the loop is closed."""
        if self._wanted or not self._running.acquire(blocking=False):
            return None
        try:
            if not (latest := self._service.latest()):
                return None
            batches, points, frame, more, unsent = self._call(*latest, self._times)
            if batches:
                symbols, flags, ahead = (field[:points] for field in self._buffers.kept)
                opening = {"symbols": symbols, "flags": flags, "ahead": ahead, "horizon": min(1, self._horizon)}
                self._service.credit(points, self._times[:batches], self._buffers.kept_points[:points], opening)
            return Stint(batches, frame.data if more >= 0 else None, more > 0, self._buffers.reply[:unsent].tobytes())
        finally:
            self._running.release()

    @contextmanager
    def closed(self, nudge: Callable[[], None]) -> Iterator[None]:
        """Keep the loop from running, while another thread uses the service. `nudge` sends it a frame to stop at."""
        self._wanted, patience = True, 0.0
        while not self._running.acquire(timeout=patience):
            nudge()
            patience = 0.01
        try:
            yield
        finally:
            self._wanted = False
            self._running.release()

    def _call(self, name: str, stream: Stream, times: Ints) -> tuple[int, int, Bytes, int, int]:
        packed, run = np.frombuffer(msgpack.packb(name), np.uint8), NO_RUN if stream.run is None else stream.run
        place = _Place(packed, stream.next, run, stream.memory)
        return _serve(self._service.table, self._service.rules, self._sockets, place, self._buffers, times)


@compiled
def _now(clock: Ints) -> int:
    libzmq.clock_gettime(_CLOCK, clock.ctypes.data)
    return int(clock[0] * 10**9 + clock[1])


@compiled
def _receive(message: Ints, source: int, spins: int) -> int:
    """The length of the next frame, or -1 if a signal or the end of the spinning came first."""
    length: int = libzmq.msg_recv(message.ctypes.data, source, _DONTWAIT if spins else 0)
    while length < 0 and spins:
        length, spins = libzmq.msg_recv(message.ctypes.data, source, _DONTWAIT), spins - 1
    return length


@compiled
def _keep(points: Array, answers: Answers, first: int, buffers: _Buffers) -> None:
    """Keep a batch that starts at point `first` of its stint, as far as there is room."""
    kept_points, kept = buffers.kept_points, buffers.kept
    for i in range(min(len(answers.symbols), KEPT - first)):
        kept_points[first + i, 0], kept_points[first + i, 1] = points[2 * i], points[2 * i + 1]
        kept.symbols[first + i], kept.flags[first + i] = answers.symbols[i], answers.flags[i]
        kept.ahead[first + i] = answers.ahead[i, 0] if answers.ahead.shape[1] else 0


@compiled
def _serve(
    table: Table, rules: Rules, sockets: _Sockets, place: _Place, buffers: _Buffers, times: Ints
) -> tuple[int, int, Bytes, int, int]:
    """Batches and points served; the frame left, and its MORE flag or -1 for no frame; bytes of reply not sent."""
    source, sink, tap, spins = sockets
    name, seq, run, memory = place
    message, out, horizon = buffers.message, buffers.reply, table.horizon
    clock = np.empty(2, np.int64)
    batches, points, left, more, unsent = 0, 0, np.empty(0, np.uint8), -1, 0
    libzmq.msg_init(message.ctypes.data)
    while batches < len(times) and not unsent:
        length = _receive(message, source, spins)
        if length < 0:
            break
        start, frame = _now(clock), numba.carray(libzmq.msg_data(message.ctypes.data), length, np.uint8)
        first, count, size, written = read_batch(frame, name, seq + points, run, out)
        if count < 0 or libzmq.msg_more(message.ctypes.data):
            left, more = frame.copy(), libzmq.msg_more(message.ctypes.data)
            break
        s, f, a = lay_out_result(out, written, name, seq + points, count, horizon)
        data, end = frame[first : first + 2 * size * count], a + count * horizon
        answers = Answers(out[s : s + count], out[f : f + count], out[a:end].reshape(count, horizon))
        encode_and_check(table, rules, Batch(data, size, 0), memory, answers)
        times[batches] = _now(clock) - start
        if libzmq.send(sink, out.ctypes.data, end, _DONTWAIT) < 0:
            unsent = end
        elif tap:
            libzmq.send(tap, out.ctypes.data, end, _DONTWAIT)
        if size == 8:
            _keep(np.frombuffer(data, np.float64), answers, points, buffers)
        else:
            _keep(np.frombuffer(data, np.float32), answers, points, buffers)
        batches, points = batches + 1, points + count
    libzmq.msg_close(message.ctypes.data)
    return batches, points, left, more, unsent
