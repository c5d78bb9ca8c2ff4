"""A file of a fitted oscillator's samples, through the observer."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from rtencoder.common.errors import RtencoderError
from rtencoder.files.encoding import read_rows, read_table
from rtencoder.files.signal import read_signal
from rtencoder.files.table import Reading
from rtencoder.files.writing.samples import STANDARD
from rtencoder.frontend.observation.observer import Observed, Observer, Oscillator
from rtencoder.kernels.flags import NO_SYMBOL

NOT_FOLLOWED = (
    "Is it the fitted oscillator's signal, from the same channel, in the recording's units and at its rate? "
    "If the oscillator has changed, fit it again"
)

_MOST_LOST = 0.1  # the share of cycles from which the user is told


def observe_file(
    oscillator: Oscillator, source: Path, reading: Reading, say: Callable[[str], None]
) -> Iterator[Observed]:
    """Its cycles, in chunks. If the signal is never found, that is an error at the end."""
    return followed(_observed(oscillator, source, reading, say), str(source), say)


def followed(parts: Iterable[Observed], source: str, say: Callable[[str], None]) -> Iterator[Observed]:
    """The same for any observer's results."""
    cycles = lost = 0
    for found in parts:
        cycles, lost = cycles + len(found.symbols), lost + int(np.count_nonzero(found.symbols == NO_SYMBOL))
        yield found
    if cycles == lost:
        raise RtencoderError(f"{source}: no cycle in it follows the fitted equations. {NOT_FOLLOWED}")
    if lost > _MOST_LOST * cycles:
        say(f"warning: the signal was lost for {lost} of {cycles} cycles, which are flagged. {NOT_FOLLOWED}")


def _observed(oscillator: Oscillator, source: Path, reading: Reading, say: Callable[[str], None]) -> Iterator[Observed]:
    observer, partition, done = Observer(oscillator), oscillator.encoder.partition, 0
    if source == STANDARD:
        if len(partition.columns) > 1:
            raise RtencoderError(f"standard input gives one channel, and this partition reads {len(partition.columns)}")
        yield from (observer.feed(chunk[:, None]) for chunk in read_signal(source, reading, "", say)[0])
    else:
        table = read_table(partition, source, reading, say)
        for rows in read_rows(partition, table, say):
            yield observer.feed(rows, joins=table.joins - done)
            done += len(rows)
    yield observer.feed(np.zeros((0, len(partition.columns))), last=True)
