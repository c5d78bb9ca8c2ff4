"""Answering any frame with one frame. The frame is parsed and checked here, and `batches.py` computes the result."""

import threading
from time import monotonic_ns
from typing import Any

import msgpack
import numpy as np

from rtencoder import __version__
from rtencoder.common.arrays import Floats
from rtencoder.frontend.stream import Breaks, SampleReader
from rtencoder.kernels.checks import Checker
from rtencoder.kernels.grid import make_grid
from rtencoder.partition.model import Partition
from rtencoder.partition.summary import summarise
from rtencoder.server import ledger as at
from rtencoder.server.batches import admit, answer_points, answer_samples, front_of
from rtencoder.server.compiled_msgpack import ENTRIES, open_result
from rtencoder.server.stats import Stats
from rtencoder.server.streams import MAX_DETECTORS, Streams
from rtencoder.wire import refusals
from rtencoder.wire.protocol import MAX_FRAME, MAX_POINTS, VERSION, Message
from rtencoder.wire.refusals import Refusal
from rtencoder.wire.sequence import Arrival


class Service:
    """Answers batches and requests. The pipeline and the control socket share one, and so share streams."""

    speaks_msgpack = True  # on the pipeline

    def __init__(self, partition: Partition, horizon: int | None = None, reader: SampleReader | None = None) -> None:
        self.horizon = partition.checked_horizon(horizon)
        self.ledger = at.new_ledger(make_grid(partition, self.horizon), Checker(partition).rules)
        self.stats, self._streams = Stats(self.ledger), Streams(self.ledger)
        self._plain, self._lock = tuple(self.ledger), threading.Lock()
        self.channels = 0  # the number of channels in a batch of samples; 0 if it takes only points
        self.front = front_of(partition)
        self._reader = reader
        limits = {"points": MAX_POINTS, "frame_bytes": MAX_FRAME, "streams": at.MAX_STREAMS}
        self._info = {**summarise(partition), "horizon": self.horizon, "version": __version__, "limits": limits}
        if partition.front_end:
            self.channels = partition.front_end.channels
        elif reader:
            self.channels, self._info = len(reader.columns), self._info | reader.info
            limits["waveform_streams"] = MAX_DETECTORS
        for key in ("points", "samples")[: 1 + bool(self.channels)]:  # so that nothing compiles in mid-stream
            self._batch({key: b"", "end": True})
        self.ledger.totals.fill(0)

    def answer(self, frame: Any, control: bool = False) -> bytes:
        """Return the reply to a frame: a batch's result, the answer to a `control` request, or an error."""
        message: Message = {}
        try:
            refusals.check_size(len(frame))
            message = refusals.unpack_batch(frame)
            refusals.check_version(message)
            with self._lock:
                return self._request(message["op"]) if control and "op" in message else self._batch(message)
        except Refusal as refusal:
            refusal.__traceback__ = refusal.__context__ = None  # or a reference cycle would keep the frame alive
            return self.refuse(refusal, message)

    def refuse(self, refusal: Refusal, message: Message | None = None) -> bytes:
        """Count an error, and return its frame."""
        with self._lock:
            self.stats.errors[refusal.code] += 1
        return refusals.pack_error(refusal, message or {})

    def reject(self, refusal: Refusal) -> bytes:
        """Return the frame to send on the pipeline for an error that belongs to no batch."""
        return self.refuse(refusal)

    def _batch(self, batch: Message) -> bytes:
        now, out, (name, given, run, end) = monotonic_ns(), self.ledger.out, refusals.read_header(batch)
        of_samples = "samples" in batch
        values = refusals.read_samples(batch, self.channels) if of_samples else refusals.read_points(batch)
        if of_samples and self._reader:
            self._streams.admit_detector(name, run)
        slot, arrival = self._streams.find(name, run, given)
        seq, restart = at.NO_SEQ if given is None else given, arrival is Arrival.RESTART
        more = {key: value for key, value in (("run", run), ("end", end)) if value is not None and key in batch}
        more |= {"tag": batch["tag"]} if "tag" in batch else {}
        if not of_samples:
            length = answer_points(self._plain, slot, seq, restart, values, out[:0], open_result(out), now)
        elif self.front:
            length = answer_samples(self._plain, self.front, slot, seq, restart, values, open_result(out), now)
        else:
            length = self._detect(slot, seq, restart, values, more)
        out[ENTRIES] += len(more)
        reply = b"".join([out[:length].data, msgpack.packb(more)[1:]])
        self.ledger.service_ns[(self.ledger.totals[0]["batches"] - 1) % at.TIMED] = monotonic_ns() - now
        if end:
            self._streams.close(name, run)
        return reply

    def _detect(self, slot: int, seq: int, restart: bool, samples: Floats, more: Message) -> int:
        """Pass samples through the stream's detector, and return the result's length. Extra fields go into `more`."""
        assert self._reader
        detectors, out = self._streams.detectors, self.ledger.out
        seq, lost, repeated, restart, written = admit(
            self._plain, slot, at.SAMPLES, seq, len(samples) // self.channels, restart, open_result(out)
        )
        if restart or slot not in detectors:
            detectors[slot], lost = self._reader.open(seq, 1.0), 0
        found = detectors[slot].feed(samples.reshape(-1, self.channels)[repeated:], bool(more.get("end")), Breaks(lost))
        more |= {"index": found.index.tobytes(), **detectors[slot].report()}
        made = np.concatenate([found.symbols, found.flags, found.ahead.ravel()])
        return answer_points(self._plain, slot, at.NO_SEQ, False, np.array(found.points), made, written, monotonic_ns())

    def _request(self, op: object) -> bytes:
        if op == "info":
            answer = self._info
        elif op == "stats":
            answer = self.stats.report(self._streams.shown)
        elif op == "recent":
            answer = self.stats.recent(self._streams.name_in(at.WATCHED).tobytes().decode())
        else:
            raise Refusal("bad_request", '`op` must be "info", "stats" or "recent"')
        frame: bytes = msgpack.packb({"v": VERSION, "op": op, **answer})
        return frame
