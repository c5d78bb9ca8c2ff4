"""Round trips and throughput through a real server, beside a bare relay of the same frames."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from time import perf_counter_ns
from typing import Any, NamedTuple

import msgpack
import numpy as np
import zmq

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.server.launch import ANY_PORT, await_ready, child, local_server
from rtencoder.wire.endpoints import Socket
from rtencoder.wire.latency import percentiles

SIZES = (1, 16, 256, 4096, 65_536)
STREAMS = (1, 8, 1000)
_SAMPLES = 256
_ROUNDS = 10
_DEEP = "serve --queue 1000"  # the relay's queues; shorter ones bound memory, but cost wake-ups
_WINDOW = 8  # batches in flight, when measuring throughput


class _Load(NamedTuple):
    """Frames of `size` points or samples, of so many `streams` in turn."""

    frames: list[bytes]
    size: int
    streams: int
    label: str


@dataclass(frozen=True)
class Link:
    """The two ends of a pipeline."""

    push: Socket
    pull: Socket

    def closed_loop(self, frames: list[bytes], seconds: float) -> list[int]:
        """Round-trip times in ns, each batch sent when the last has come back."""
        times: list[int] = []
        stop = perf_counter_ns() + seconds * 1e9
        while (start := perf_counter_ns()) < stop:
            self.push.send(frames[len(times) % len(frames)], copy=False)
            self.pull.recv(copy=False)
            times.append(perf_counter_ns() - start)
        return times

    def paced(self, frames: list[bytes], seconds: float, rate: float) -> list[int]:
        """Times in ns from when each batch was due, so that a stall counts against all that it holds up."""
        count, start, sent = max(2, int(seconds * rate)), perf_counter_ns(), 0
        times: list[int] = []
        while len(times) < count:
            wait = start + sent * 1e9 / rate - perf_counter_ns()
            if sent < count and wait <= 0 and sent - len(times) < _WINDOW:
                self.push.send(frames[sent % len(frames)], copy=False)
                sent += 1
            elif sent > len(times):
                self.pull.recv(copy=False)
                times.append(int(perf_counter_ns() - start - len(times) * 1e9 / rate))
            elif wait > 200_000:  # sleep overshoots, so the last stretch is spun
                time.sleep((wait - 200_000) / 1e9)
        return times

    def throughput(self, frames: list[bytes], seconds: float, window: int = _WINDOW) -> float:
        """Batches a second, with so many in flight."""
        start, sent = perf_counter_ns(), 0
        while sent < window or perf_counter_ns() < start + seconds * 1e9:
            self.push.send(frames[sent % len(frames)], copy=False)
            sent += 1
            if sent >= window:
                self.pull.recv(copy=False)
        for _ in range(window - 1):
            self.pull.recv(copy=False)
        return sent * 1e9 / (perf_counter_ns() - start)


@contextmanager
def _link(name: str, partition: Path, transport: str) -> Iterator[Link]:
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        source, sink = (f"ipc://{folder}/{end}" if transport == "ipc" else ANY_PORT for end in ("in", "out"))
        if name == "relay":
            endpoints = await_ready(stack.enter_context(child(source, sink, module="rtencoder.bench.relay")))
        else:
            endpoints = stack.enter_context(local_server(partition, "--in", source, "--out", sink, *name.split()[1:]))[
                1
            ]
        context = stack.enter_context(zmq.Context())
        push, pull = (stack.enter_context(context.socket(kind)) for kind in (zmq.PUSH, zmq.PULL))
        for sock, role in ((push, "in"), (pull, "out")):
            sock.linger, sock.rcvtimeo, sock.sndtimeo = 0, 20_000, 20_000
            sock.connect(endpoints[role])
        try:
            yield Link(push, pull)
        except zmq.Again:
            raise RtencoderError(f"{name} stopped answering") from None


def measure_pipeline(
    partition: Path, points: Floats, transport: str, seconds: float, rate: float, recording: tuple[Path, Floats]
) -> list[dict[str, Any]]:
    """A row for each batch size and contender. They take turns; `seconds` is spent on each figure.

    A spinning server would rob the others of a core, so it is measured apart, between two spells of the relay.
    A `recording` is a partition with a front end, and samples for it.
    """
    rows, ones = [], [_of_points(points, 1, streams) for streams in STREAMS]
    with _link("relay", partition, transport) as relay:
        with _link("serve", partition, transport) as server:
            with _link(_DEEP, partition, transport) as deep:
                rows += _rows({"relay": relay, "serve": server, _DEEP: deep}, ones[0], seconds, rate)
            for load in (*ones[1:], *(_of_points(points, size, 1) for size in SIZES[1:])):
                rows += _rows({"relay": relay, "serve": server}, load, seconds, rate)
        with _link("serve", recording[0], transport) as server:
            rows += _rows({"relay": relay, "serve": server}, _of_samples(recording[1]), seconds, rate)
        for load in ones:
            before = _rows({"relay": relay}, load, seconds, rate)[0]
            with _link("serve --spin", partition, transport) as server:
                row = _rows({"serve --spin": server}, load, seconds, rate)[0]
            after = _rows({"relay": relay}, load, seconds, rate)[0]
            rows.append(row | _ratios(row, min(before, after, key=lambda spell: spell["closed_loop_us"]["p50"])))
    return [{"transport": transport, **row} for row in rows]


def _of_points(points: Floats, size: int, streams: int) -> _Load:
    batches = [points[i : i + size].tobytes() for i in range(0, len(points), size)[:4000]]
    names = [{"stream": f"channel {k}"} for k in range(streams)] if streams > 1 else [{}]
    frames = [msgpack.packb({"v": 1, **name, "points": data}) for data, name in zip(batches, cycle(names))]
    return _Load(frames, size, streams, f", {streams} streams" * (streams > 1))


def _of_samples(samples: Floats) -> _Load:
    batches = (samples[i : i + _SAMPLES].astype("<f4") for i in range(0, len(samples) - _SAMPLES + 1, _SAMPLES))
    frames = [msgpack.packb({"v": 1, "dtype": "f4", "samples": rows.tobytes()}) for rows in islice(batches, 4000)]
    return _Load(frames, _SAMPLES, 1, ", samples")


def _rows(links: dict[str, Link], load: _Load, seconds: float, rate: float) -> list[dict[str, Any]]:
    frames, size = load.frames, load.size
    for link in links.values():
        for frame in frames[: load.streams]:  # opens them
            link.push.send(frame)
            link.pull.recv()
    rate = min(rate, 1e4 * rate / size)  # large batches are offered less often
    turns: dict[str, list[tuple[list[int], list[int], float]]] = {name: [] for name in links}
    for turn in range(_ROUNDS + 1):
        for name, link in links.items():
            spell = seconds / _ROUNDS
            figures = link.closed_loop(frames, spell), link.paced(frames, spell, rate), link.throughput(frames, spell)
            turns[name] += [figures] if turn else []  # the first turn only warms up
    rows = []
    for name, figures_by_turn in turns.items():
        closed, paced, rates = zip(*figures_by_turn, strict=True)
        rows.append({
            "name": name + load.label,
            "batch": size,
            "closed_loop_us": percentiles(np.concatenate(closed) / 1e3),
            "offered_batches_a_second": rate,
            "paced_us": percentiles(np.concatenate(paced) / 1e3),
            "points_a_second": float(np.median(rates)) * size,
        })  # fmt: skip
    return rows[:1] + [row | _ratios(row, rows[0]) for row in rows[1:]]


def _ratios(row: dict[str, Any], relay: dict[str, Any]) -> dict[str, Any]:
    ratios = {key: row["closed_loop_us"][key] / relay["closed_loop_us"][key] for key in ("p50", "p99")}
    return {"to_relay": {**ratios, "points_a_second": row["points_a_second"] / relay["points_a_second"]}}
