"""What a transmitter can send: a free run, a message, a waveform, or a file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from rtencoder.arrays import Floats
from rtencoder.errors import RtencoderError
from rtencoder.files.encoding import read_rows, read_table
from rtencoder.files.table import Reading
from rtencoder.frontend.observation.playback import played
from rtencoder.link.line import Line
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import flow_of
from rtencoder.systems.free_run import run_free
from rtencoder.systems.signals import mean_cycle, signal_of


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The options of `rtencoder transmit` that choose its source."""

    count: int | None
    message: bytes | None
    waveform: float | None
    signal: str | None
    line: Line
    replay: Path | None
    dynamic_noise: float
    gap: float
    guard: float
    system: Path | None

    def __post_init__(self) -> None:
        if (self.count is not None) + (self.message is not None) + bool(self.replay) > 1 or (
            self.replay and self.waveform
        ):
            raise RtencoderError("choose one of --count, --message and --replay; the last takes no --waveform")
        if self.dynamic_noise and self.message is None:
            raise RtencoderError("--dynamic-noise needs --message: unsteered, the oscillator may leave its attractor")
        if not self.waveform and (self.signal or self.line != Line()):
            raise RtencoderError("--signal, --ebn0, --clock-error, --band and --echo need --waveform")
        if self.line.ebn0 is not None and self.message == b"":
            raise RtencoderError("an empty message has no bits, so --ebn0 means nothing for it")

    @property
    def endless(self) -> bool:
        """Whether only Ctrl-C would stop it."""
        return self.count is None and self.message is None and not self.replay


@dataclass(frozen=True)
class Source:
    """Chunks of points or of `samples`; the width of each column, for the noise; and a report for the end."""

    chunks: Iterator[Floats]
    width: Floats
    samples: bool = False
    report: Callable[[], str] | None = None

    @property
    def unit(self) -> str:
        """What a row is."""
        return "samples" if self.samples else "points"


def open_source(
    partition: Partition, wanted: Wanted, reading: Reading, seed: int, say: Callable[[str], None]
) -> Source:
    """The source that the options ask for."""
    if wanted.replay:
        chunks = read_rows(partition, read_table(partition, wanted.replay, reading, say), say)
        return (
            _of_samples(chunks, None, partition.columns) if partition.columns else Source(chunks, partition.frame.width)
        )
    if partition.front_end:
        raise RtencoderError("this partition was built from a recording, and has no equations to run; use --replay")
    flow, report, cycles_a_bit = flow_of(partition, wanted.system), None, 1.0
    signal = signal_of(flow, wanted.signal) if wanted.waveform else None
    if wanted.message is None:
        chunks = run_free(flow, partition, seed, wanted.count)
    else:  # these bring SciPy with them
        from rtencoder.link.clearance import make_graph
        from rtencoder.link.code import Code
        from rtencoder.link.modem import message_cycles
        from rtencoder.link.transmitter import Transmitter

        code = Code(make_graph(partition, wanted.gap, wanted.guard))
        steered = Transmitter(flow, partition, code, seed, wanted.dynamic_noise)
        chunks, report = steered.send(wanted.message), steered.summary
        cycles_a_bit = message_cycles(code, len(wanted.message)) / max(1, 8 * len(wanted.message))
    if signal and wanted.waveform:
        chunks = wanted.line.carry(signal, chunks, wanted.waveform, mean_cycle(flow, partition), cycles_a_bit, seed)
        return _of_samples((samples[:, None] for samples in chunks), report)
    if partition.fit:
        return _of_samples((samples for samples, _ in played(flow, partition.fit, chunks)), report, partition.columns)
    return Source(chunks, partition.frame.width, False, report)


def _of_samples(chunks: Iterator[Floats], report: Callable[[], str] | None, columns: Sequence[str] = ("",)) -> Source:
    """A waveform's width is taken from its first chunk."""
    first = next(chunks, np.zeros((0, len(columns))))
    return Source(chain([first], chunks), np.ptp(first, axis=0) if len(first) else np.ones(len(columns)), True, report)
