"""Sending a stream in batches, paced or flat out."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rtencoder.arrays import Floats
from rtencoder.client.client import Client


@dataclass
class Sent:
    """What became of a stream. It is kept up to date, so that an interrupted sender can report it too."""

    count: int = 0
    dropped: int = 0
    seconds: float = 0.0


def rebatch(chunks: Iterable[Floats], size: int) -> Iterator[Floats]:
    """The same rows, in batches of `size` and a last one of the rest."""
    rest = None
    for chunk in chunks:
        rows = chunk if rest is None else np.concatenate([rest, chunk])
        whole = len(rows) - len(rows) % size
        yield from (rows[first : first + size] for first in range(0, whole, size))
        rest = rows[whole:] if whole < len(rows) else None
    if rest is not None:
        yield rest


def send_all(
    client: Client, batches: Iterable[tuple[int, Floats, bool]], rate: float | None, sent: Sent, waveform: bool = False
) -> None:
    """Send (seq, rows, arrives) batches, tagged with the time. The last carries `end`, even after Ctrl-C."""
    source, send, empty = iter(batches), client.send_samples if waveform else client.send, np.zeros((0, 2))
    batch = next(source, (0, empty, True))
    start = time.perf_counter()
    try:
        while True:
            (seq, rows, arrives), following = batch, next(source, None)
            if rate:  # a batch is due when its last row would have been measured
                time.sleep(max(0.0, start + (seq + len(rows)) / rate - time.perf_counter()))
            if arrives:
                send(rows, seq=seq, tag=time.time_ns(), end=following is None)
            else:
                sent.dropped += len(rows)
            if seq == 0:  # the wait for the server is not owed as a backlog
                start = time.perf_counter() - (len(rows) / rate if rate else 0)
            sent.count, sent.seconds = seq + len(rows), time.perf_counter() - start
            if following is None:
                break
            batch = following
    except KeyboardInterrupt:
        client.timeout = 0.5
        send(empty, seq=sent.count, end=True)
        client.close()
        raise
    if not arrives:
        send(empty, seq=sent.count, end=True)
