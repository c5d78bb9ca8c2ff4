"""Encoding a file as one stream, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.files.signal import read_signal
from rtencoder.files.table import Reading, Table
from rtencoder.files.writing.results import Columns, write_results
from rtencoder.files.writing.samples import STANDARD
from rtencoder.frontend.stream import UNBROKEN, Breaks, SampleReader, cycles_in
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.tally import Tally
from rtencoder.kernels.values import Located, Result
from rtencoder.partition.model import Partition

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


def read_points(partition: Partition, source: Path, reading: Reading, say: Callable[[str], None]) -> Iterator[Floats]:
    """Return a file's section points in chunks. There is always at least one chunk, which may be empty."""
    return chain([np.zeros((0, 2))], read_rows(partition, read_table(partition, source, reading, say), say))


def read_cycles(
    partition: Partition, reader: SampleReader, source: Path, reading: Reading, say: Callable[[str], None]
) -> Iterator[Located]:
    """Return the cycles in a file of samples, or on standard input, in chunks. Finding none is an error at the end."""
    channels, resampled = len(reader.columns), 1.0
    chunks: Iterable[tuple[Floats, Breaks]]
    if reader.kind == "states":
        table = Table(source, reading, channels, waveform=False, say=say)
        if len(table.columns) != channels:
            raise RtencoderError(
                f"--states reads {channels} columns, for {', '.join(reader.columns)}, not {len(table.columns)}"
            )
        chunks = ((rows, UNBROKEN) for rows in table.chunks())
    elif reader.kind == "signal" or source == STANDARD:
        if channels > 1:
            raise RtencoderError(f"standard input gives one channel, and this partition reads {channels}")
        signal, resampled = read_signal(source, reading, reader.columns[0], say)
        chunks = ((samples[:, None], UNBROKEN) for samples in signal)
    else:
        chunks = _with_breaks(partition, read_table(partition, source, reading, say), say)
    return cycles_in(reader.open(0, resampled), chunks, channels, say)


def _with_breaks(partition: Partition, table: Table, say: Callable[[str], None]) -> Iterator[tuple[Floats, Breaks]]:
    done = 0
    for rows in read_rows(partition, table, say):
        yield rows, Breaks(joins=table.joins - done, spoiled=table.spoiled[table.spoiled >= done] - done)
        done += len(rows)


def write_encoding(partition: Partition, results: Iterable[Result], output: Path) -> Tally:
    """Write the results of one stream, with the flags that a server would add to them."""
    checker, memory, tally = Checker(partition), new_memory(), Tally()

    def chunks() -> Iterator[Columns]:
        for result in results:
            checker.check(result, memory, np.flatnonzero(result.joined) if isinstance(result, Located) else ())
            tally.add(result)
            more: Columns = {"index": result.index, "points": result.points} if isinstance(result, Located) else {}
            if partition.front_end:  # results from a return map's front end are written without the points
                del more["points"]
            yield {"symbols": result.symbols, "flags": result.flags, "ahead": result.ahead, **more}

    write_results(output, chunks())
    return tally
