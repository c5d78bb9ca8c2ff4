"""The express lane: a compiled loop that receives, answers and sends the batches that simply follow on.

A server that has just woken finds the processor's caches cold, and each step of Python then costs microseconds.
The lane takes no such step. It serves one stream, the latest, and hands back the first frame that is anything else.
Its results equal those of `service.py`.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import msgpack
import numba
import numpy as np
import zmq

from rtencoder.arrays import Array, Bytes, Floats, Ints
from rtencoder.jit import compiled
from rtencoder.kernels.fused import encode_and_check_inline
from rtencoder.stream import libzmq
from rtencoder.stream.endpoints import Socket
from rtencoder.stream.express import HEADER_ROOM, NO_RUN, lay_out_result, read_batch
from rtencoder.stream.protocol import MAX_POINTS
from rtencoder.stream.recent import KEPT
from rtencoder.stream.service import Service
from rtencoder.stream.streams import Stream

_BATCHES = 4096  # in one stint
_SPINS = 100_000  # tries for a frame, before a spinning lane lets Python look at its signals
_DONTWAIT, _CLOCK = int(zmq.DONTWAIT), getattr(time, "CLOCK_MONOTONIC", 0)


class Stint(NamedTuple):
    """How many batches the lane served, and what stopped it: a `frame` that it left, or a reply that is `unsent`."""

    batches: int
    frame: memoryview | None
    more: bool
    unsent: bytes


class Lane:
    """The lane between a server's sockets. `libzmq.link` must have succeeded."""

    def __init__(self, service: Service, source: Socket, sink: Socket, tap: Socket | None, spin: bool) -> None:
        self._service, self._horizon = service, service.horizon
        self._sockets = source.underlying, sink.underlying, tap.underlying if tap else 0, _SPINS * spin
        self._out = np.empty(MAX_POINTS * (2 + self._horizon) + HEADER_ROOM, np.uint8)  # untouched pages cost nothing
        # Made here, since Numba would free it once it had taken its address for the last time.
        self._message = np.empty(libzmq.MESSAGE_WORDS, np.int64)
        self._times = np.empty(_BATCHES, np.int64)
        self._kept = np.empty((KEPT, 2)), np.empty((3, KEPT), np.uint8)
        self._running, self._wanted = threading.Lock(), False
        self._call("", Stream(), self._times[:0])  # compiles

    def run(self) -> Stint | None:
        """Serve the latest stream until something else comes. None if there is none, or the lane is closed."""
        if self._wanted or not self._running.acquire(blocking=False):
            return None
        try:
            if not (latest := self._service.latest()):
                return None
            batches, points, frame, more, unsent = self._call(*latest, self._times)
            if batches:
                kept, (symbols, flags, ahead) = self._kept[0][:points], self._kept[1][:, :points]
                opening = {"symbols": symbols, "flags": flags, "ahead": ahead, "horizon": min(1, self._horizon)}
                self._service.credit(points, self._times[:batches], kept, opening)
            return Stint(batches, frame.data if more >= 0 else None, more > 0, self._out[:unsent].tobytes())
        finally:
            self._running.release()

    @contextmanager
    def closed(self, nudge: Callable[[], None]) -> Iterator[None]:
        """Keep the lane from running, while another thread uses the service. `nudge` sends it a frame to stop at."""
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
        place = packed, stream.next, run, stream.memory
        return _serve(self._service.tables, self._sockets, place, self._message, self._out, times, *self._kept)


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
def _keep(
    points: Array, symbols: Bytes, flags: Bytes, ahead: Bytes, first: int, kept: Floats, kept_results: Bytes
) -> None:
    """Keep a stint's first points and their results, in case a monitor wants them."""
    for i in range(min(len(symbols), KEPT - first)):
        kept[first + i, 0], kept[first + i, 1] = points[2 * i], points[2 * i + 1]
        kept_results[0, first + i], kept_results[1, first + i] = symbols[i], flags[i]
        kept_results[2, first + i] = ahead[i, 0] if ahead.shape[1] else 0


@compiled
def _serve(
    tables: tuple[Any, ...],
    sockets: tuple[int, int, int, int],
    place: tuple[Bytes, int, int, Ints],
    message: Ints,
    out: Bytes,
    times: Ints,
    kept: Floats,
    kept_results: Bytes,
) -> tuple[int, int, Bytes, int, int]:
    """Batches and points served; the frame left, and its MORE flag or -1 for no frame; bytes of `out` not sent."""
    (cells, items, horizon, lengths, bits, counts), (source, sink, tap, spins) = tables, sockets
    name, seq, run, memory = place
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
        symbols, flags, ahead = out[s : s + count], out[f : f + count], out[a:end].reshape(count, horizon)
        encode_and_check_inline(
            cells, items, horizon, lengths, bits, counts, data, size, 0, memory, symbols, flags, ahead
        )
        times[batches] = _now(clock) - start
        if libzmq.send(sink, out.ctypes.data, end, _DONTWAIT) < 0:
            unsent = end
        elif tap:
            libzmq.send(tap, out.ctypes.data, end, _DONTWAIT)
        if size == 8:
            _keep(np.frombuffer(data, np.float64), symbols, flags, ahead, points, kept, kept_results)
        else:
            _keep(np.frombuffer(data, np.float32), symbols, flags, ahead, points, kept, kept_results)
        batches, points = batches + 1, points + count
    libzmq.msg_close(message.ctypes.data)
    return batches, points, left, more, unsent
