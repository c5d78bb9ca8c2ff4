"""Encoding a file as one stream, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from rtencoder.common.arrays import Bools, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.files.signal import read_signal
from rtencoder.files.table import Reading, Table
from rtencoder.files.writing.results import Columns, write_results
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detected, Detector
from rtencoder.frontend.encoded import encode_crossings, encode_sampled
from rtencoder.frontend.observation.observer import Observed
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.tally import Tally
from rtencoder.kernels.values import Located, Result
from rtencoder.partition.model import Partition
from rtencoder.partition.plane import Plane
from rtencoder.wire.line import NO_SIGNAL, describe_line

_SAME_RATE = 0.01


def read_table(partition: Partition, source: Path, reading: Reading, say: Callable[[str], None]) -> Table:
    """The columns of `source` that this partition reads: its recording's channels, or x and y."""
    names = partition.columns or partition.origin.labels
    count, table = len(names), Table(source, reading, len(names), names, bool(partition.columns), say)
    if len(table.columns) != count:
        raise RtencoderError(f"this partition reads {count} column(s), not {len(table.columns)}")
    return table


def read_rows(partition: Partition, table: Table, say: Callable[[str], None]) -> Iterator[Floats]:
    """The table's points, or its samples, which should come at the rate of the partition's recording."""
    rate = partition.rate
    yield from table.chunks(bool(partition.front_end), rate)
    if rate and table.rate and abs(table.rate / rate - 1) > _SAME_RATE:
        say(
            f"warning: the file has {table.rate:.6g} samples a second, and the partition was built for {rate:.6g}; "
            "unless only the unit of time differs, its symbols cannot be trusted"
        )


def read_points(
    partition: Partition, source: Path, reading: Reading, say: Callable[[str], None]
) -> Iterator[tuple[Floats, Ints | None, Bools]]:
    """The file's section points in chunks, at least one; for a waveform, their samples; and which span a gap."""
    table, front = read_table(partition, source, reading, say), partition.front_end
    sampler = Sampler(front) if front else None
    for rows in chain([np.zeros((0, len(table.columns)))], read_rows(partition, table, say)):
        if front and sampler:
            points, index = sampler.feed(rows)
            yield points, index, table.near_break(index, front.taps.shape[1] - front.delay, front.delay + 1)
        else:
            yield rows, None, np.zeros(len(rows), dtype=bool)


def sample_file(encoder: Encoder, source: Path, reading: Reading, say: Callable[[str], None]) -> Iterator[Located]:
    """The cycles that a partition's front end finds in a file."""
    chunks = read_points(encoder.partition, source, reading, say)
    return encode_sampled(encoder, ((points, np.asarray(index), broken) for points, index, broken in chunks))


def _read_states(source: Path, reading: Reading, say: Callable[[str], None]) -> Iterator[Floats]:
    table = Table(source, reading, 3, waveform=False, say=say)
    if len(table.columns) != 3:
        raise RtencoderError(f"--states reads 3 columns, for x, y and z, not {len(table.columns)}")
    return table.chunks()


def detect_file(
    cylinders: Cylinders, encoder: Encoder, source: Path, reading: Reading, say: Callable[[str], None]
) -> Iterator[Detected]:
    """The cycles in a file of a signal's samples, in chunks. If it has no signal, that is an error at the end."""
    chunks, resampled = read_signal(source, reading, cylinders.signal, say)
    detector = Detector(cylinders, encoder, resampled)
    yield from map(detector.feed, chunks)
    yield detector.feed(np.zeros(0), last=True)
    if not detector.meter.cycles:
        raise RtencoderError(NO_SIGNAL)
    say(describe_line(detector.meter.report()))


def encode_file(
    partition: Partition,
    source: Path,
    reading: Reading,
    output: Path,
    say: Callable[[str], None],
    plane: Plane | None = None,
    cycles: Iterable[Located] | None = None,
) -> Tally:
    """Write the same symbols, flags and predictions that a server would give for the rows of `source`.

    With a `plane`, the rows are states of a flow, and their crossings are encoded. A signal's samples come as the
    `cycles` that a detector or an observer finds in them.
    """
    encoder, checker, memory, tally = Encoder(partition), Checker(partition), new_memory(), Tally()

    if plane:
        cycles = encode_crossings(encoder, plane, _read_states(source, reading, say), say)
    elif partition.front_end and not cycles:
        cycles = sample_file(encoder, source, reading, say)

    def chunks() -> Iterator[Columns]:
        plain = (encoder.encode(points) for points, *_ in read_points(partition, source, reading, say))
        results: Iterable[Result] = cycles or plain
        for result in results:
            checker.check(result, memory, np.flatnonzero(result.joined) if isinstance(result, Observed) else ())
            tally.add(result)
            more: Columns = {"index": result.index, "points": result.points} if isinstance(result, Located) else {}
            if partition.front_end:  # its files have never had these columns
                del more["points"]
            yield {"symbols": result.symbols, "flags": result.flags, "ahead": result.ahead, **more}

    write_results(output, chunks())
    return tally
