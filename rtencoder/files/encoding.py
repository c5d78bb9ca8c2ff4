"""Encoding a file as one stream, in bounded memory."""

from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from rtencoder.errors import RtencoderError
from rtencoder.files.results import Columns, write_results
from rtencoder.files.table import Reading, Table
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.tally import Tally
from rtencoder.partition.model import Partition


def encode_file(
    partition: Partition, source: Path, reading: Reading, output: Path, say: Callable[[str], None]
) -> Tally:
    """Write the same symbols, flags and predictions that a server would give for the rows of `source`."""
    table = Table(source, reading, 2)
    if len(table.columns) != 2:
        raise RtencoderError(f"this partition reads points, which need 2 columns, not {len(table.columns)}")
    if output.exists() and output.samefile(source):
        raise RtencoderError(f"{output} is the input, and would be overwritten")
    for note in table.notes:
        say(note)
    encoder, checker, memory, tally = Encoder(partition), Checker(partition), new_memory(), Tally()

    def chunks() -> Iterator[Columns]:
        for points in chain([np.zeros((0, 2))], table.chunks()):  # an empty input still gets its headers
            result = encoder.encode(points)
            checker.check(result, memory)
            tally.add(result)
            yield {"symbols": result.symbols, "flags": result.flags, "ahead": result.ahead}

    write_results(output, chunks())
    return tally
