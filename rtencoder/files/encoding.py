"""Encoding a file as one stream, in bounded memory."""

from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from rtencoder.arrays import Floats, Ints
from rtencoder.errors import RtencoderError
from rtencoder.files.results import Columns, write_results
from rtencoder.files.table import Reading, Table
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.tally import Tally
from rtencoder.partition.model import Partition


def read_table(partition: Partition, source: Path, reading: Reading, say: Callable[[str], None]) -> Table:
    """The columns of `source` that this partition reads: its recording's channels, or x and y."""
    front = partition.front_end
    count = front.channels if front else 2
    table = Table(source, reading, count, front.columns if front else partition.origin.labels, bool(front), say)
    if len(table.columns) != count:
        raise RtencoderError(f"this partition reads {count} column(s), not {len(table.columns)}")
    return table


def read_points(
    partition: Partition, source: Path, reading: Reading, say: Callable[[str], None]
) -> Iterator[tuple[Floats, Ints | None]]:
    """The file's section points in chunks, at least one; and for a waveform, the sample of each."""
    table, front = read_table(partition, source, reading, say), partition.front_end
    sampler = Sampler(front) if front else None
    for rows in chain([np.zeros((0, len(table.columns)))], table.chunks(finite=bool(front))):
        yield sampler.feed(rows) if sampler else (rows, None)


def encode_file(
    partition: Partition, source: Path, reading: Reading, output: Path, say: Callable[[str], None]
) -> Tally:
    """Write the same symbols, flags and predictions that a server would give for the rows of `source`."""
    if output.exists() and source.exists() and output.samefile(source):
        raise RtencoderError(f"{output} is the input, and would be overwritten")
    encoder, checker, memory, tally = Encoder(partition), Checker(partition), new_memory(), Tally()

    def chunks() -> Iterator[Columns]:
        for points, index in read_points(partition, source, reading, say):
            result = encoder.encode(points)
            checker.check(result, memory)
            tally.add(result)
            yield {"symbols": result.symbols, "flags": result.flags, "ahead": result.ahead} | (
                {} if index is None else {"index": index}
            )
        if partition.front_end and not tally.points:
            raise RtencoderError(
                f"{source}: no cycles were found; is the signal constant, or in other units than the recording?"
            )

    write_results(output, chunks())
    return tally
