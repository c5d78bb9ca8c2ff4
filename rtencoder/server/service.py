"""One frame in, one frame out: all that the server does, apart from its sockets."""

import threading
from collections.abc import Callable
from functools import partial
from time import perf_counter_ns
from typing import Any

import msgpack
import numpy as np

from rtencoder import __version__
from rtencoder.arrays import Floats, Ints
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.sample_stream import RecordingStream, SampleStream, Section, SignalStream
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.fused import encode_and_check_tuples
from rtencoder.kernels.grid import make_grid
from rtencoder.kernels.values import Result
from rtencoder.partition.model import Partition
from rtencoder.partition.summary import summarise
from rtencoder.server.recent_points import Recent
from rtencoder.server.stats import Stats
from rtencoder.server.streams import MAX_DETECTORS, MAX_STREAMS, Stream, Streams
from rtencoder.wire import refusals
from rtencoder.wire.protocol import MAX_FRAME, MAX_POINTS, VERSION, Message
from rtencoder.wire.refusals import Refusal


class Service:
    """Answers batches and requests. The pipeline and the control socket share one, and so share streams."""

    speaks_msgpack = True  # on the pipeline

    def __init__(self, partition: Partition, horizon: int | None = None, cylinders: Cylinders | None = None) -> None:
        self.stats = Stats()
        self.horizon = partition.checked_horizon(horizon)
        self._checker = Checker(partition)
        self._streams, self._recent, self._cylinders = Streams(), Recent(), cylinders
        self.channels = 0  # of the samples that it takes
        self._new_waveform: Callable[[], SampleStream]
        if front := partition.front_end:
            self.channels, self._new_waveform = front.channels, partial(RecordingStream, front)
            self._new_waveform().feed(np.zeros((1, front.channels)), None, None, False)
        elif cylinders:
            encoder = Encoder(partition, self.horizon)
            self.channels, self._new_waveform = 1, partial(SignalStream, cylinders, encoder)
            self._checker.check(encoder.empty(0), new_memory())
        self._latest: str | None = None
        self.table, self.rules = make_grid(partition, self.horizon), self._checker.rules
        self._encode = partial(encode_and_check_tuples, tuple(self.table), tuple(self.rules))
        self._resize(0)
        self._encode((b"", 8, 0), new_memory(), self._out)  # Numba works out a call's types the first time
        self._pack = msgpack.Packer().pack
        self._lock = threading.Lock()
        limits = {"points": MAX_POINTS, "frame_bytes": MAX_FRAME, "streams": MAX_STREAMS}
        self._info = {
            **summarise(partition),
            "horizon": self.horizon,
            "version": __version__,
            "limits": limits,
        }
        if cylinders:
            self._info["waveform"] = {"signal": cylinders.signal, "samples_a_cycle": cylinders.cycle}
            limits["waveform_streams"] = MAX_DETECTORS

    def answer(self, frame: Any, control: bool = False) -> bytes:
        """The result of a batch, the answer to a request if it came by the control socket, or an error."""
        start = perf_counter_ns()
        message: Message = {}
        try:
            refusals.check_size(frame)
            message = refusals.unpack(frame)
            refusals.check_version(message)
            if control and "op" in message:
                return self._request(message["op"])
            with self._lock:
                result = self._batch(message, start)
                reply: bytes = self._pack(result)
                if not control:
                    self._latest = result["stream"]
                self.stats.service_ns.append(perf_counter_ns() - start)
            return reply
        except Refusal as refusal:
            return self.refuse(refusal, message)

    def refuse(self, refusal: Refusal, message: Message | None = None) -> bytes:
        """Count an error, and return its frame."""
        with self._lock:
            self.stats.errors[refusal.code] += 1
        return refusals.pack_error(refusal, message or {})

    def reject(self, refusal: Refusal) -> bytes:
        """What goes out on the pipeline for an error that belongs to no batch."""
        return self.refuse(refusal)

    def latest(self) -> tuple[str, Stream] | None:
        """The stream of the pipeline's latest batch, if it is still open."""
        if self._latest is None or self._latest not in self._streams:
            return None
        return self._latest, self._streams[self._latest]

    def credit(self, points: int, service_ns: Ints, first_points: Floats, their_results: Message) -> None:
        """Count batches of the latest stream that `compiled_loop.py` has served."""
        assert self._latest is not None
        stream = self._streams[self._latest]
        stream.next, stream.seen = stream.next + points, perf_counter_ns()
        self.stats.batches += len(service_ns)
        self.stats.compiled_batches += len(service_ns)
        self.stats.points += points
        self.stats.service_ns.extend(service_ns.tolist())
        if stream.seen < self._recent.until:
            self._recent.add(first_points.tobytes(), 8, {"stream": self._latest, **their_results})

    def _batch(self, batch: Message, now: int) -> Message:
        name, seq, run, end = refusals.read_header(batch)
        notes = made = None
        if "samples" in batch:
            data, notes, made = self._section(batch, name, seq, run, end)
            size, count, seq = 8, len(data) // 16, 0 if "restart" in notes else None
        else:
            data, size, count = refusals.read_points(batch)
        stream = self._streams[name]
        stream.seen = now
        if seq is None:
            seq = stream.next if run == stream.run else 0
        reply: Message = {"v": VERSION, "stream": name, "seq": seq, "horizon": self.horizon}
        if seq == stream.next and run == stream.run:
            stream.next += count
            repeated = 0
        else:
            repeated = self._reposition(stream, seq, count, run, reply)
        if count != self._count:
            self._resize(count)
        if made is None:
            self._encode((data, size, repeated), stream.memory, self._out)
        else:
            self._adopt(made, stream)
        self.stats.batches += 1
        self.stats.points += count - repeated
        reply["symbols"], reply["flags"], reply["ahead"] = self._parts
        if notes:
            reply.update(notes)
        if now < self._recent.until:
            self._recent.add(data, size, reply)
        if "tag" in batch:
            reply["tag"] = batch["tag"]
        if run is not None:
            reply["run"] = run
        if "end" in batch:
            reply["end"] = end
        if end:
            del self._streams[name]
        return reply

    def _section(self, batch: Message, name: str, seq: int | None, run: int | None, end: bool) -> Section:
        """The points in a batch of samples."""
        samples = refusals.read_samples(batch, self.channels)
        if self._cylinders:
            self._streams.admit_detector(name)
        stream = self._streams[name]
        stream.waveform = stream.waveform or self._new_waveform()
        data, notes, made = stream.waveform.feed(samples, seq, run, end)
        if "lost_samples" in notes:
            stream.memory = new_memory()
            self.stats.lost_samples += notes["lost_samples"]
        return data, notes, made

    def _adopt(self, result: Result, stream: Stream) -> None:
        """Check and send a result that a front end has made, with its own doubts in it."""
        self._checker.check(result, stream.memory)
        for out, made in zip(self._out, (result.symbols, result.flags, result.ahead), strict=True):
            out[:] = made

    def _reposition(self, stream: Stream, seq: int, count: int, run: int | None, reply: Message) -> int:
        """Report a batch that does not follow on, and return how many of its points came before."""
        lost, repeated, restart = stream.place(seq, count, run)
        if lost or restart:
            stream.memory = new_memory()
        reply.update(
            {key: value for key, value in (("lost", lost), ("repeated", repeated), ("restart", restart)) if value}
        )
        self.stats.lost += lost
        self.stats.repeated += repeated
        self.stats.restarts += restart
        return repeated

    def _resize(self, count: int) -> None:
        out = np.empty(count * (2 + self.horizon), dtype=np.uint8)
        self._count, view = count, out.data
        self._out = out[:count], out[count : 2 * count], out[2 * count :].reshape(count, self.horizon)
        self._parts = view[:count], view[count : 2 * count], view[2 * count :]

    def _request(self, op: object) -> bytes:
        if op == "info":
            answer = self._info
        elif op == "stats":
            with self._lock:
                answer = self.stats.report(self._checker.counts, len(self._streams))
        elif op == "recent":
            with self._lock:
                answer = self._recent.take(perf_counter_ns())
        else:
            raise Refusal("bad_request", '`op` must be "info", "stats" or "recent"')
        frame: bytes = msgpack.packb({"v": VERSION, "op": op, **answer})
        return frame
