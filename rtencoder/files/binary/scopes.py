"""Oscilloscopes' own binary files, through RigolWFM."""

import importlib
import io
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from rtencoder.files.binary.blocks import Block, sliced
from rtencoder.files.extra import library

_UNCHECKED = "Siglent", "Rohde & Schwarz", "Yokogawa"  # against any file whose values are known


def maker_of(path: Path, start: bytes, raw: bool) -> str | None:
    """By the file's signature. One that samples could have by chance does not count, if they are said to be `raw`."""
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
    """The analogue channels, in volts."""
    printed = io.StringIO()
    with library("RigolWFM.wfm", f"a {maker} waveform") as wfm, redirect_stdout(printed), redirect_stderr(printed):
        capture = wfm.Wfm.from_file(str(path))
    if maker in _UNCHECKED:
        say(f"warning: the reader of {maker}'s files has not been checked; compare the values with the scope's screen")
    if getattr(capture, "frame_count", 1) > 1:
        say(f"warning: only the first of {capture.frame_count} frames is read")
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
