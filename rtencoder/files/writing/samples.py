"""Writing a transmitter's rows to WAV, .npy or SigMF, a chunk at a time."""

import io
import json
import struct
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtencoder import __version__
from rtencoder.common.arrays import Floats
from rtencoder.common.atomic import check_writable, replacing
from rtencoder.common.errors import RtencoderError

if sys.platform == "linux":
    import fcntl

AUDIO_RATE = 48_000  # samples a second, where none is given
STANDARD = Path("-")

_SIGMF = ".sigmf", ".sigmf-meta", ".sigmf-data"
_LEVELLED = 1 << 19  # the first samples, from which a WAV file's level is set
_PEAK = 1 << 14  # half of full scale, which leaves room for later peaks and for a filter's overshoot
_LIVE_PIPE = 4096  # bytes
_UNKNOWN = 0xFFFFFFFF  # the size of a WAV stream


def check_output(path: Path, samples: bool) -> None:
    """Refuse a name whose format is unknown, or cannot hold section points."""
    if path.suffix.lower() != ".npy" and not samples:
        raise RtencoderError(f"{path}: section points go to a .npy file; for a signal, give --waveform")
    if path != STANDARD:
        if path.suffix.lower() not in (".wav", ".npy", *_SIGMF):
            raise RtencoderError(f"{path}: the output must end in .wav, .npy, .sigmf or .sigmf-meta, or be -")
        check_writable(path)


def write_rows(
    path: Path,
    chunks: Iterable[Floats],
    width: int,
    rate: float | None,
    say: Callable[[str], None],
    exact: bool = False,
    typical: Floats | None = None,
) -> int:
    """Write (n, width) chunks in the format that the suffix names, and count the rows. Standard output gets WAV.

    A WAV file has 16-bit samples centred on the signal's mean, or floats if the values must stay `exact`. A live
    signal's first rows cannot be waited for, so its level is set from the `typical` rows.
    """
    rate, suffix = rate or AUDIO_RATE, path.suffix.lower()
    levels = iter(chunks) if exact else _levelled(iter(chunks), width, typical, say)
    if path == STANDARD:
        if sys.stdout.isatty():
            raise RtencoderError("standard output is a terminal; pipe it to a player, or name a file")
        if typical is not None and sys.platform == "linux":
            # It may not be a pipe. A pipe of the usual size would delay a new line by a thousand cycles.
            with suppress(OSError):
                fcntl.fcntl(sys.stdout, fcntl.F_SETPIPE_SZ, _LIVE_PIPE)
        return _write_wav(sys.stdout.buffer, levels, width, rate, False, exact)
    if suffix in _SIGMF:
        return _write_sigmf(path, chunks, width, rate)
    with replacing(path) as file:
        if suffix == ".wav":
            return _write_wav(file, levels, width, rate, file.seekable(), exact)
        return _write_npy(file, chunks, width)


def _write_all(file: BinaryIO, chunks: Iterable[Floats], dtype: str) -> int:
    rows = 0
    for chunk in chunks:
        file.write(chunk.astype(dtype).tobytes())
        file.flush()
        rows += len(chunk)
    return rows


def _write_npy(file: BinaryIO, chunks: Iterable[Floats], width: int) -> int:
    def header(rows: int) -> None:  # NumPy pads it, so that the count can grow in place
        shape = (rows, width) if width > 1 else (rows,)
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})

    header(0)
    rows = _write_all(file, chunks, "<f8")
    file.seek(0)
    header(rows)
    return rows


def _write_wav(
    file: BinaryIO,
    chunks: Iterator[Floats],
    width: int,
    rate: float,
    amend: bool,
    exact: bool,
) -> int:
    """Write a WAV file and return its rows. The standard library's writer needs the length first, unknown in a pipe."""
    kind, size = (3, 4) if exact else (1, 2)
    block = size * width
    if rate != round(rate) or rate * block > _UNKNOWN:
        raise RtencoderError(f"a WAV file's --rate must be a whole number below 2^31, not {rate:g}")

    def header(length: int) -> bytes:
        form = struct.pack("<IHHIIHH", 16, kind, width, int(rate), int(rate) * block, block, 8 * size)
        return (
            b"RIFF"
            + struct.pack("<I", min(length + 36, _UNKNOWN))
            + b"WAVEfmt "
            + form
            + b"data"
            + struct.pack("<I", length)
        )

    first = next(chunks, np.zeros((0, width)))  # if that fails, nothing has been written
    file.write(header(_UNKNOWN))
    rows = _write_all(file, chain([first], chunks), "<f4" if exact else "<i2")
    if amend:
        file.seek(0)
        file.write(header(min(block * rows, _UNKNOWN)))
    file.flush()
    return rows


def _levelled(
    chunks: Iterator[Floats], width: int, typical: Floats | None, say: Callable[[str], None]
) -> Iterator[Floats]:
    first: list[Floats] = [np.zeros((0, width))]
    while typical is None and sum(map(len, first)) < _LEVELLED and (chunk := next(chunks, None)) is not None:
        first.append(chunk)
    head, clipped = np.concatenate(first), 0
    like = head if typical is None else typical
    centre = like.mean(axis=0) if len(like) else 0.0
    scale = _PEAK / (np.abs(like - centre).max(initial=0) or 1)
    for chunk in chain([head], chunks):
        levels = np.round((chunk - centre) * scale)
        clipped += int(np.count_nonzero(np.abs(levels) > 32767))
        yield np.clip(levels, -32767, 32767)
    if clipped:
        say(f"warning: {clipped} samples were clipped; .npy and SigMF keep any value")


def _write_sigmf(path: Path, chunks: Iterable[Floats], width: int, rate: float) -> int:
    """Write SigMF as a pair of files or, for .sigmf, as an archive of the pair. Return the number of rows."""
    about = {"datatype": "rf32_le", "sample_rate": rate, "num_channels": width, "version": "1.2.0"}
    described = {f"core:{key}": value for key, value in {**about, "recorder": f"rtencoder {__version__}"}.items()}
    meta = json.dumps(
        {"global": described, "captures": [{"core:sample_start": 0}], "annotations": []}, indent=2
    ).encode()
    if path.suffix.lower() != ".sigmf":
        with replacing(path.with_suffix(".sigmf-meta")) as side, replacing(path.with_suffix(".sigmf-data")) as file:
            side.write(meta)
            return _write_all(file, chunks, "<f4")
    with replacing(path) as file, tempfile.TemporaryFile(dir=path.parent) as spool:
        rows = _write_all(spool, chunks, "<f4")
        with tarfile.open(fileobj=file, mode="w", format=tarfile.PAX_FORMAT) as archive:
            for suffix, content in ((".sigmf-meta", io.BytesIO(meta)), (".sigmf-data", spool)):
                member = tarfile.TarInfo(f"{path.stem}/{path.stem}{suffix}")
                member.size = content.seek(0, io.SEEK_END)
                content.seek(0)
                archive.addfile(member, content)
    return rows
