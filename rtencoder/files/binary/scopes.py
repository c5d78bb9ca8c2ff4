"""Oscilloscopes' own binary files, through RigolWFM.

RigolWFM ignores some fields that the makers define: in LeCroy's template LECROY_2_3, and in the binary header format of
Keysight's InfiniiVision User's Guide. Those fields are read here.
"""

import importlib
import io
import struct
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from rtencoder.common.errors import RtencoderError
from rtencoder.files.binary.blocks import Block, sliced
from rtencoder.files.extra import library

_UNCHECKED = "Siglent", "Rohde & Schwarz", "Yokogawa"  # readers not checked against a file of known values
_LECROY_SWEEPS = 0, 1, 7, 8  # the record types that are one value at each time: single, interleaved or in sequence
_KEYSIGHT_FLOATS, _KEYSIGHT_HERTZ = 1, 6  # the buffer type of a normal trace; and the unit of a spectrum's x


def maker_of(path: Path, start: bytes, raw: bool) -> str | None:
    """Return the oscilloscope's maker from the file's signature, or None.

    If the user says that the file is `raw`, a signature that samples could match by chance is ignored.
    """
    if start.startswith((b"AG10", b"AG01", b"AG03")) and b"\0" in start[:16]:
        return "Keysight"
    if b"WAVEDESC\0" in start[:64]:
        return "LeCroy"
    if b"WFM#" in start[:12] or b"LLWFM" in start[:16]:
        return "Tektronix"
    if start.startswith(b"<?xml") and b'SaveItemType="Data"' in start:
        return "Rohde & Schwarz"
    if b"$PublicInfo" in start or (b"NR_PT:" in start and b"YMU:" in start):
        return "Yokogawa"
    slight = b"\xa5\xa5\xa4\x01", b"\xa5\xa5\x38\0", b"\xa5\xa5\0\0", b"\xa1\xa5\0\0", b"\x01\xff\xff\xff", b"\2\0\0\0"
    if start.startswith((b"RG01", b"RG03")) or (start.startswith(slight) and path.suffix.lower() == ".wfm"):
        return "Rigol"
    if raw or b"\0" not in start:
        return None
    try:  # Siglent's have no signature, only fields that must agree
        model = importlib.import_module("RigolWFM.wfm").detect_model(str(path))
    except Exception:
        return None
    return "Siglent" if model.startswith("Siglent") else "Rigol" if start.startswith(slight[:4]) else None


def scope_blocks(maker: str, path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return the analogue channels of an oscilloscope's file, in volts."""
    if maker == "Keysight":
        return _keysight(path, say)
    printed = io.StringIO()
    with library("RigolWFM.wfm", f"a {maker} waveform") as wfm, redirect_stdout(printed), redirect_stderr(printed):
        capture = wfm.Wfm.from_file(str(path))
    if maker in _UNCHECKED:
        say(f"warning: the reader of {maker}'s files has not been checked; compare the values with the scope's screen")
    if getattr(capture, "frame_count", 1) > 1:
        say(f"warning: only the first of {capture.frame_count} frames is read")
    if maker == "LeCroy":
        return _lecroy(path, next(channel for channel in capture.channels if channel.volts is not None), say)
    return [
        block
        for channel in capture.channels
        if channel.volts is not None
        for block in sliced(
            np.asarray(channel.volts),
            f"CH{channel.channel_number}",
            rate=1 / channel.seconds_per_point if channel.seconds_per_point > 0 else None,
        )
    ]


def _lecroy(path: Path, channel: Any, say: Callable[[str], None]) -> list[Block]:
    """Return a LeCroy trace's valid points at their true rate. A sequence also gets times that restart each segment."""
    volts, name, step = np.asarray(channel.volts), f"CH{channel.channel_number}", channel.seconds_per_point
    with path.open("rb") as file:
        start = file.read(1024)
    descriptor = start[start.index(b"WAVEDESC") :]
    if not descriptor[16:].startswith(b"LECROY_2_"):
        say("warning: the reader of this LeCroy template has not been checked; compare the values with the screen")
        return sliced(volts, name, rate=1 / step if step > 0 else None)
    order = "<" if descriptor[34] else ">"
    first, last, _, sparsing, _, segments = struct.unpack_from(f"{order}6i", descriptor, 124)
    (record_type,) = struct.unpack_from(f"{order}h", descriptor, 316)
    if record_type not in _LECROY_SWEEPS or descriptor[244:246].upper() == b"HZ":
        raise RtencoderError("it holds a spectrum, a histogram or an envelope; save the channel's own trace")
    step *= max(sparsing, 1)
    valid = slice(first, last + 1) if 0 <= first < last else slice(None)
    if padding := len(volts) - len(volts[valid]):
        say(f"{padding} points of padding are left out")
    blocks = sliced(volts[valid], name, rate=1 / step if step > 0 else None)
    if 1 < segments < len(volts):
        blocks += sliced((np.arange(len(volts)) % (len(volts) // segments) * step)[valid], "time (s)")
    return blocks


def _keysight(path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return a Keysight file's analogue traces.

    It uses RigolWFM's low-level parser, since the layer above turns holes into zeros and calls any trace a channel.
    """
    with library("RigolWFM.agilent_agxx_bin", "a Keysight waveform") as parser:
        waveforms = parser.AgilentAgxxBin.from_bytes(path.read_bytes()).waveforms
    segments: dict[str, list[Any]] = {}
    for waveform in waveforms:
        label = waveform.wfm_header.waveform_label.strip() or "1"
        if int(waveform.wfm_header.x_units) == _KEYSIGHT_HERTZ:
            say(f"{label} is left out: it is a spectrum")
        elif [int(buffer.data_header.buffer_type) for buffer in waveform.buffers] == [_KEYSIGHT_FLOATS]:
            segments.setdefault(f"CH{label}" if label.isdigit() else label, []).append(waveform)
        else:
            say(f"{label} is left out: it is digital, or an envelope from peak detection")
    blocks, times = [], []
    for name, parts in segments.items():
        step = parts[0].wfm_header.x_increment
        traces = [np.frombuffer(part.buffers[0].data_raw, "<f4") for part in parts]
        blocks += sliced(np.concatenate(traces), name, rate=1 / step if step > 0 else None)
        if len(parts) > 1:
            times = sliced(np.concatenate([np.arange(len(trace)) * step for trace in traces]), "time (s)")
    return blocks + times
