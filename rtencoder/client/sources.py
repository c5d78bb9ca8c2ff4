"""What a transmitter can send: a free run, a message, a waveform, or a file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from rtencoder.client.keyboard import typed
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.files.encoding import read_rows, read_table
from rtencoder.files.table import Reading
from rtencoder.files.writing.samples import AUDIO_RATE
from rtencoder.frontend.observation.playback import simulate_recording
from rtencoder.link.line import Line
from rtencoder.partition.model import Partition, points_of
from rtencoder.systems.catalogue import flow_of
from rtencoder.systems.free_run import run_free
from rtencoder.systems.signals import mean_cycle, signal_of

_IDLE_RATE = 1500  # points a second on a live link with nothing to send: the cycles of `--waveform 32` at 48 kHz
_TYPICAL = 4096  # cycles


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The options of `rtencoder transmit` that choose its source."""

    count: int | None
    message: bytes | None
    lines: int | None  # in place of a message: the file descriptor from which lines of text are read
    waveform: float | None
    signal: str | None
    line: Line
    replay: Path | None
    dynamic_noise: float
    gap: float
    guard: float
    system: Path | None

    def __post_init__(self) -> None:
        if (self.count is not None) + self.steered + bool(self.replay) > 1 or (self.replay and self.waveform):
            raise RtencoderError("choose one of --count, --message and --replay; the last takes no --waveform")
        if self.dynamic_noise and not self.steered:
            raise RtencoderError("--dynamic-noise needs --message: unsteered, the oscillator may leave its attractor")
        if not self.waveform and (self.signal or self.line != Line()):
            raise RtencoderError("--signal, --ebn0, --clock-error, --band and --echo need --waveform")
        if self.line.ebn0 is not None and self.message == b"":
            raise RtencoderError("an empty message has no bits, so --ebn0 means nothing for it")

    @property
    def steered(self) -> bool:
        """Whether the oscillator is steered to carry a message, either given or typed later."""
        return self.message is not None or self.lines is not None

    @property
    def endless(self) -> bool:
        """Whether only Ctrl-C would stop it."""
        return self.count is None and not self.steered and not self.replay


@dataclass(frozen=True)
class Source:
    """Chunks of points or `samples` to send, each column's width for scaling the noise, and a final report."""

    chunks: Iterator[Floats]
    width: Floats
    samples: bool = False
    report: Callable[[], str] | None = None
    typical: Floats | None = None  # example rows, for a live source whose own rows are not yet available

    @property
    def unit(self) -> str:
        """The name of the rows, for messages: "samples" or "points"."""
        return "samples" if self.samples else "points"


def open_source(
    partition: Partition, wanted: Wanted, reading: Reading, seed: int, rate: float | None, say: Callable[[str], None]
) -> Source:
    """The source that the options ask for. A live one makes about `rate` rows a second."""
    if wanted.replay:
        chunks = read_rows(partition, read_table(partition, wanted.replay, reading, say), say)
        return (
            _of_samples(chunks, None, partition.columns) if partition.columns else Source(chunks, partition.frame.width)
        )
    if partition.front_end:
        raise RtencoderError("this partition was built from a recording, and has no equations to run; use --replay")
    flow, report, cycles_a_bit, typical = flow_of(partition, wanted.system), None, 1.0, None
    signal = signal_of(flow, wanted.signal) if wanted.waveform else None
    if not wanted.steered:
        chunks = run_free(flow, partition, seed, wanted.count)
    else:  # imported here, because these load SciPy
        from rtencoder.link.budget import LinkBudget
        from rtencoder.link.clearance import make_graph
        from rtencoder.link.code import BLOCK_BYTES, Code
        from rtencoder.link.modem import message_cycles
        from rtencoder.link.transmitter import Transmitter

        code = Code(make_graph(partition, wanted.gap, wanted.guard))
        if signal and wanted.waveform:
            LinkBudget(signal, partition, code, wanted.waveform).check()
        steered = Transmitter(flow, partition, code, seed, wanted.dynamic_noise)
        if wanted.lines is None:
            chunks, length = steered.send(wanted.message or b""), len(wanted.message or b"")
            cycles_a_bit = message_cycles(code, length) / max(1, 8 * length)
        else:
            rows = wanted.waveform or (partition.fit.cycle if partition.fit else 1)  # rows per cycle
            pause = code.length * rows / (rate or (AUDIO_RATE if rows > 1 else _IDLE_RATE))
            typical, cycles_a_bit = steered.random_run(_TYPICAL), code.length / (8 * BLOCK_BYTES)
            chunks = steered.converse(typed(wanted.lines, pause))
        report = steered.summary

    def sampled(points: Iterable[Floats]) -> Iterator[Floats]:
        if signal and wanted.waveform:
            line = wanted.line.carry(
                signal, points, wanted.waveform, mean_cycle(flow, partition), cycles_a_bit, seed, typical
            )
            return (samples[:, None] for samples in line)
        assert partition.fit
        return (samples for samples, _ in simulate_recording(flow, partition.fit, points))

    if not (signal or partition.fit):
        return Source(map(points_of, chunks), partition.frame.width, False, report)
    if typical is None:
        return _of_samples(sampled(chunks), report, ("",) if signal else partition.columns)
    like = np.concatenate(list(sampled([typical])))
    return Source(sampled(chunks), np.ptp(like, axis=0), True, report, like)


def _of_samples(chunks: Iterator[Floats], report: Callable[[], str] | None, columns: Sequence[str] = ("",)) -> Source:
    """Return a source of samples, whose columns' widths are measured on the first chunk."""
    first = next(chunks, np.zeros((0, len(columns))))
    return Source(chain([first], chunks), np.ptp(first, axis=0) if len(first) else np.ones(len(columns)), True, report)
