"""Recognising a file's format from its content, and opening it."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from rtencoder.common.errors import RtencoderError
from rtencoder.files import compression
from rtencoder.files.binary import containers, isf, scopes, sigmf, sound
from rtencoder.files.binary.blocks import BinaryTable, Block, sliced
from rtencoder.files.binary.npy import npy_blocks, npz_blocks
from rtencoder.files.binary.raw import raw_blocks
from rtencoder.files.binary.wav import CodedWave, is_wav, wav_blocks
from rtencoder.files.extra import INSTALL
from rtencoder.files.text import workbook
from rtencoder.files.text.lines import encoding_of
from rtencoder.files.text.table import TextTable

Say = Callable[[str], None]
Reader = Callable[[Path, Say], list[Block]]

_START = 1 << 16
_SOUNDS = {
    b"fLaC": "FLAC",
    b"FORM": "AIFF",
    b"RIFX": "WAV",
    b"riff": "Wave64",
    b".snd": "AU",
    b"caff": "CAF",
    b"OggS": "Ogg",
}
_UNREAD = {
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"PAR1": "a Parquet file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard file",
    b"PK\x03\x04": "an archive of several files",
}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The user's options for reading a file: its columns, by name or index from 0, and what the file cannot state."""

    columns: tuple[str, ...] = ()
    decimal: str | None = None
    raw_type: str | None = None
    raw_channels: int = 1


@dataclass(frozen=True)
class Opened:
    """A file's format and content. Anything unpacked is kept in the folder `scratch` while this object lives."""

    format: str
    source: TextTable | BinaryTable
    scratch: TemporaryDirectory[str] | None = None


def open_file(path: Path, reading: Reading, say: Say, nested: bool = False) -> Opened:
    """Open any kind of file. A `nested` one has been unpacked, and is not unpacked again."""
    if path.exists() and not path.is_file():
        raise RtencoderError("this is not a regular file")
    start = _start(partial(open, path, "rb"))
    if not nested and (packed := compression.unpacker(path, start)):
        method, name, whole = packed

        def source() -> io.BufferedReader:
            return io.BufferedReader(compression.Salvaged(whole, say), _START)

        inner = _start(source)
        if (
            not reading.raw_type
            and encoding_of(inner)
            and not (isf.is_isf(inner) or scopes.maker_of(path, inner, True))
        ):
            return Opened(f"text, in {method}", _text(source, inner, reading, say))
        scratch = TemporaryDirectory()
        compression.unpack(source, target := Path(scratch.name, f"unpacked{Path(name).suffix}"))
        opened = open_file(target, reading, say, nested=True)
        return replace(opened, format=f"{opened.format}, in {method}", scratch=opened.scratch or scratch)
    names = compression.members(path, start)
    if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(names) or start.startswith(b"\xd0\xcf\x11\xe0"):
        scratch = TemporaryDirectory()
        workbook.save_as_text(path, target := Path(scratch.name, "sheet"), say)
        return Opened("spreadsheet", _text(partial(open, target, "rb"), b"", reading, say), scratch)
    if known := _binary(path, start, names, bool(reading.raw_type)):
        if reading.raw_type:
            say(f"--raw-type is not used, since this file says what it holds: {known[0]}")
        return Opened(known[0], BinaryTable(known[1](path, say), reading.columns, say))
    if start.replace(b"\0", b"").startswith(b"Title:") and b"Plotname:" in start.replace(b"\0", b""):
        raise RtencoderError("this is a SPICE raw file, which cannot be read; export the traces as text")
    if reading.raw_type:
        return Opened("raw", BinaryTable(raw_blocks(path, reading.raw_type, reading.raw_channels, say), (), say))
    if start[:4] in _UNREAD:
        raise RtencoderError(f"this is {_UNREAD[start[:4]]}, which cannot be read; save the signal as CSV or .npy")
    if not encoding_of(start) or path.suffix.lower() in (".bin", ".raw", ".iq"):
        raise RtencoderError(
            "this is not text, nor any binary format that says what it holds. For raw samples with no header, "
            f"give --raw-type. A Siglent scope's file needs the suffix .bin, and {INSTALL}"
        )
    return Opened("text", _text(partial(open, path, "rb"), start, reading, say))


def _start(source: compression.Opener) -> bytes:
    with source() as file:
        return bytes(file.read(_START))


def _text(source: compression.Opener, start: bytes, reading: Reading, say: Say) -> TextTable | BinaryTable:
    table = TextTable(source, encoding_of(start) or "utf-8", reading.decimal, say)
    if not table.sideways:
        return table
    say(f"the values lie along {len(table.sideways)} row(s), which are read as columns")
    return BinaryTable([block for row in table.sideways for block in sliced(row)], (), say)


def _binary(path: Path, start: bytes, names: list[str], raw: bool) -> tuple[str, Reader] | None:
    if start.startswith(b"\x93NUMPY"):
        return "npy", npy_blocks
    if any(name.endswith(".npy") for name in names):
        return "npz", npz_blocks
    if is_wav(start):
        return "WAV", _any_wav
    if containers.is_hdf5(path):
        return "MAT 7.3" if start.startswith(b"MATLAB") else "HDF5", containers.hdf5_blocks
    if start[124:128] in (b"\0\1IM", b"\1\0MI") or containers.is_mat4(start, path.stat().st_size):
        return "MAT", containers.mat_blocks
    if start.startswith(b"TDSm"):
        return "TDMS", containers.tdms_blocks
    if start[:4] in _SOUNDS and b"\0" in start[:64]:
        return _SOUNDS[start[:4]], sound.sound_blocks
    if not raw and sound.is_mp3(start):
        return "MP3", sound.sound_blocks
    if sigmf.is_sigmf(path, start) and not (raw and path.suffix == sigmf.DATA):
        return "SigMF", sigmf.sigmf_blocks
    if isf.is_isf(start):
        return "Tektronix", isf.isf_blocks
    if maker := scopes.maker_of(path, start[:8192], raw):
        return maker, partial(scopes.scope_blocks, maker)
    return None


def _any_wav(path: Path, say: Say) -> list[Block]:
    try:
        return wav_blocks(path, say)
    except CodedWave:
        return sound.sound_blocks(path, say)
