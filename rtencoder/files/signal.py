"""One signal, from a file or from standard input."""

import io
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.files.binary.blocks import numbers
from rtencoder.files.binary.raw import sample_type
from rtencoder.files.binary.wav import STALE, Wave, are_samples, is_wav, read_header
from rtencoder.files.table import Reading, Table
from rtencoder.files.writing.samples import AUDIO_RATE, STANDARD


def read_signal(path: Path, reading: Reading, name: str, say: Callable[[str], None]) -> tuple[Iterator[Floats], float]:
    """Return a signal's chunks, and its resampling factor: its sample rate over a transmitter's usual rate."""
    if path == STANDARD:
        pipe = cast(io.BufferedReader, sys.stdin.buffer)
        wave = _format_of(pipe, reading, say)
        return _piped(pipe, wave, _column_of(wave, reading, say), say), wave.rate / AUDIO_RATE
    table = Table(path, reading, 1, [name], say=say)
    if len(table.columns) != 1:
        raise RtencoderError(f"a waveform is one column, not {len(table.columns)}")
    return (rows[:, 0] for rows in table.chunks()), (table.stated_rate or AUDIO_RATE) / AUDIO_RATE


def _format_of(pipe: io.BufferedReader, reading: Reading, say: Callable[[str], None]) -> Wave:
    if pipe.isatty():
        raise RtencoderError("standard input is a terminal; pipe a recorder to it, or name a file")
    if reading.raw_type:
        return Wave(sample_type(reading.raw_type, say), reading.raw_channels, AUDIO_RATE, None)
    if not is_wav(start := pipe.read(12)):
        raise RtencoderError(f"standard input is {'not WAV; for raw samples, give --raw-type' if start else 'empty'}")
    return read_header(pipe)


def _column_of(wave: Wave, reading: Reading, say: Callable[[str], None]) -> int:
    width = wave.channels * (2 if wave.dtype.kind == "c" else 1)
    if not reading.columns and width > 1:
        say(f"reading column 0, of {width}")
    name, *others = reading.columns or ("0",)
    if others or not name.isdecimal() or int(name) >= width:
        raise RtencoderError(f"give one --column, from 0 to {width - 1}")
    return int(name)


def _piped(pipe: io.BufferedReader, wave: Wave, column: int, say: Callable[[str], None]) -> Iterator[Floats]:
    """Yield one column of the samples in a pipe, as soon as they arrive."""
    row, data, left = wave.channels * wave.dtype.itemsize, b"", wave.size or sys.maxsize
    while more := pipe.read1(min(left, 1 << 20)):
        data, left = data + more, left - len(more)
        if rows := len(data) // row:
            yield numbers(data[: rows * row], wave.dtype).reshape(rows, -1)[:, column].astype(float)
            data = data[rows * row :]
        if not left and are_samples(following := pipe.read(8)):
            say(STALE.format(wave.size))
            data, left = data + following, sys.maxsize
