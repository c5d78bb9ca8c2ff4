"""A compiled loop that receives, answers and sends the plain batches of any open stream.

A server that has just woken finds the processor's caches cold, and each step of Python then costs microseconds. This
loop runs no Python. It returns to Python with the first frame that it cannot handle.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numba
import numpy as np
import zmq

from rtencoder.common.arrays import Bytes, Floats, Ints
from rtencoder.jit import compiled
from rtencoder.server import ledger as at
from rtencoder.server import libzmq
from rtencoder.server.batches import Front, answer_points, answer_samples
from rtencoder.server.compiled_msgpack import copy, read_batch
from rtencoder.server.ledger import Ledger, bucket_of, is_named
from rtencoder.server.service import Service
from rtencoder.wire.endpoints import Socket
from rtencoder.wire.protocol import MAX_FRAME, MAX_POINTS, MAX_SAMPLES

_SPINS = 100_000  # attempts to receive a frame, before a spinning loop returns so that Python can handle signals
_DONTWAIT, _CLOCK = int(zmq.DONTWAIT), getattr(time, "CLOCK_MONOTONIC", 0)
_BATCHES = 4096  # the most batches in one run of the loop


class Stint(NamedTuple):
    """The outcome of one run of the loop: the batches served, and any `unsent` reply or `frame` left for Python."""

    batches: int
    unsent: bytes
    frame: memoryview  # empty if the frame was too long
    length: int  # of the frame; -1 for none
    more: bool


class CompiledLoop:
    """The compiled loop that connects a server's sockets. `libzmq.link` must have succeeded."""

    def __init__(self, service: Service, source: Socket, sink: Socket, tap: Socket | None, spin: bool) -> None:
        self._out, self._ledger, self._front = service.ledger.out, tuple(service.ledger), service.front
        self._sockets = source.underlying, sink.underlying, tap.underlying if tap else 0, _SPINS * spin
        # Allocated in Python, since Numba would free an array after taking its address.
        self._message = np.empty(libzmq.MESSAGE_WORDS, np.int64)
        self._running, self._wanted = threading.Lock(), False
        prepare(service.ledger, service.front)

    def run(self) -> Stint | None:
        """Serve batches until something needs Python. Return None if another thread holds the loop closed."""
        if self._wanted or not self._running.acquire(blocking=False):
            return None
        try:
            batches, unsent, frame, length, more = _serve(
                self._ledger, self._front, self._sockets, self._message, _BATCHES
            )
            return Stint(batches, self._out[:unsent].tobytes(), frame.data, length, more)
        finally:
            self._running.release()

    @contextmanager
    def closed(self, nudge: Callable[[], None]) -> Iterator[None]:
        """Keep the loop from running while another thread uses the service. `nudge` sends a frame that stops it."""
        self._wanted, patience = True, 0.0
        while not self._running.acquire(timeout=patience):
            nudge()
            patience = 0.01
        try:
            yield
        finally:
            self._wanted = False
            self._running.release()


def prepare(ledger: Ledger, front: Front | None) -> None:
    """Compile the loop, or load it from the cache. Only the arguments' types matter."""
    _serve(tuple(ledger), front, (0, 0, 0, 0), np.empty(libzmq.MESSAGE_WORDS, np.int64), 0)


@compiled
def _now(clock: Ints) -> int:
    libzmq.clock_gettime(_CLOCK, clock.ctypes.data)
    return int(clock[0] * 10**9 + clock[1])


@compiled
def _numbers(data: Bytes, size: int) -> Floats:
    """Read bytes as numbers of `size` bytes. float64 is viewed in place; float32 and int16 are widened."""
    if size == 8:
        return np.frombuffer(data, np.float64)
    values, singles, shorts = (
        np.empty(len(data) // size),
        np.frombuffer(data[: len(data) & ~3], np.float32),
        np.frombuffer(data, np.int16),
    )
    for k in range(len(values)):
        values[k] = singles[k] if size == 4 else shorts[k]
    return values


@compiled
def _serve(
    plain: tuple[Any, ...], front: Front | None, sockets: tuple[int, ...], message: Ints, most: int
) -> tuple[int, int, Bytes, int, bool]:
    """Serve up to `most` batches. Return the fields of `Stint`, with the unsent reply's length for its bytes."""
    ledger, (source, sink, tap, spins), address = Ledger(*plain), sockets, message.ctypes.data
    clock, out, channels = np.empty(2, np.int64), ledger.out, 0 if front is None else front[1][0]
    batches, unsent, left, length, more = 0, 0, out[:0], -1, False
    libzmq.msg_init(address)
    while batches < most and not unsent:
        for _ in range(max(1, spins)):
            length = libzmq.msg_recv(address, source, _DONTWAIT if spins else 0) + 0
            if length >= 0:
                break
        if length < 0:  # interrupted by a signal, or the spins ran out
            break
        start, frame = _now(clock), numba.carray(libzmq.msg_data(address), length, np.uint8)
        name, run, seq, data, size, of_samples, written = read_batch(frame, out)
        slot, more = ledger.buckets[bucket_of(name, run)], libzmq.msg_more(address) != 0
        while slot != at.NO_SLOT and not (
            ledger.streams[slot]["run"] == run and is_named(ledger.streams, ledger.names, slot, name)
        ):
            slot = ledger.streams[slot]["next_in_bucket"]
        row, rows = (size * channels, MAX_SAMPLES) if of_samples else (2 * size * (size > 2), MAX_POINTS)
        if more or slot == at.NO_SLOT or not row or len(data) % row or len(data) > rows * row:
            left = np.empty(length if length <= MAX_FRAME else 0, np.uint8)
            copy(left, 0, frame[: len(left)])
            break
        values, length = _numbers(data, size), -1
        if not of_samples:
            written = answer_points(
                plain, slot, seq, False, values.reshape(len(values) // 2, 2), out[:0], written, start
            )
        elif front is not None:
            written = answer_samples(plain, front, slot, seq, False, values, written, start)
        ledger.service_ns[(ledger.totals[0]["batches"] - 1) % at.TIMED] = _now(clock) - start
        ledger.totals[0]["compiled_batches"] += 1
        # A send that may not wait would act on an outdated view of the queue, so this one may wait.
        if libzmq.send(sink, out.ctypes.data, written, 0) < 0:
            unsent = written
        elif tap:
            libzmq.send(tap, out.ctypes.data, written, _DONTWAIT)
        batches += 1
    libzmq.msg_close(address)
    return batches, unsent, left, length, more
