"""Encoding a file as one stream, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, product
from pathlib import Path

import numpy as np

from rtencoder.arrays import Bools, Floats, Ints
from rtencoder.errors import RtencoderError
from rtencoder.files.results import Columns, write_results
from rtencoder.files.signal import read_signal
from rtencoder.files.table import Reading, Table
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detected, Detector
from rtencoder.frontend.observation.observer import Observed
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.frontend.states_to_points import CrossingFinder, Found
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.marks import UNCERTAIN, UNSURE
from rtencoder.kernels.tally import Tally
from rtencoder.kernels.values import Result
from rtencoder.partition.model import Partition
from rtencoder.partition.plane import Plane
from rtencoder.wire.line import NO_SIGNAL, describe_line

_SAME_RATE = 0.01
_CAUTION = 2  # times a crossing's estimated error
_COARSE = 0.01  # widths of error that earn a warning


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


def read_crossings(plane: Plane, source: Path, reading: Reading, say: Callable[[str], None]) -> Iterator[Found]:
    """The crossings of the trajectory in a file, in chunks, at least one."""
    table, finder = Table(source, reading, 3, waveform=False, say=say), CrossingFinder(plane)
    if len(table.columns) != 3:
        raise RtencoderError(f"--states reads 3 columns, for x, y and z, not {len(table.columns)}")
    yield from map(finder.feed, table.chunks())
    yield finder.feed(np.zeros((0, 3)), last=True)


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
    cycles: Iterable[Detected | Observed] | None = None,
) -> Tally:
    """Write the same symbols, flags and predictions that a server would give for the rows of `source`.

    With a `plane`, the rows are states of a flow, and their crossings are encoded. A signal's samples come as the
    `cycles` that a detector or an observer finds in them.
    """
    if output.exists() and source.exists() and output.samefile(source):
        raise RtencoderError(f"{output} is the input, and would be overwritten")
    encoder, checker, memory, tally = Encoder(partition), Checker(partition), new_memory(), Tally()

    def of_points() -> Iterator[tuple[Result, Columns]]:
        for points, index, broken in read_points(partition, source, reading, say):
            result = encoder.encode(points)
            result.flags[broken] |= UNCERTAIN
            result.ahead[broken] |= UNSURE
            yield result, {} if index is None else {"index": index}
        if partition.front_end and not tally.points:
            raise RtencoderError(
                f"{source}: no cycles were found; is the signal constant, or in other units than the recording?"
            )

    def of_states(plane: Plane) -> Iterator[tuple[Result, Columns]]:
        coarse = 0
        for found in read_crossings(plane, source, reading, say):
            coarse += int((found.errors > _COARSE * partition.frame.width).any(axis=1).sum())
            yield _encode_roughly_known(encoder, found), {"index": found.samples, "points": found.points}
        if not tally.points:
            raise RtencoderError(
                f"{source}: the trajectory never crosses the section ({plane}); is it x, y, z in order?"
            )
        if coarse:
            say(
                f"warning: {coarse} of {tally.points} crossings are placed only roughly; sample more finely, and evenly"
            )

    def of_signal(cycles: Iterable[Detected | Observed]) -> Iterator[tuple[Result, Columns]]:
        for found in cycles:
            yield found, {"index": found.index, "points": found.points}

    def chunks() -> Iterator[Columns]:
        for result, more in of_states(plane) if plane else of_signal(cycles) if cycles else of_points():
            checker.check(result, memory, np.flatnonzero(result.joined) if isinstance(result, Observed) else ())
            tally.add(result)
            yield {"symbols": result.symbols, "flags": result.flags, "ahead": result.ahead, **more}

    write_results(output, chunks())
    return tally


def _encode_roughly_known(encoder: Encoder, found: Found) -> Result:
    """Flag each symbol, and mark each prediction, that is not the same all round the point's box of error."""
    result, width = encoder.encode(found.points), encoder.partition.frame.width
    reach = _CAUTION * np.minimum(found.errors, width)
    for corner in product((-1, 1), repeat=2):
        other = encoder.encode(found.points + corner * reach)
        doubtful = (other.symbols != result.symbols) | (other.flags != 0)
        result.flags[doubtful & (result.flags == 0)] = UNCERTAIN
        result.ahead[other.ahead != result.ahead] |= UNSURE
    return result
