"""Tektronix's ISF: the answers to the queries WFMOutpre? and CURVe?, as its programmer manuals define them."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rtencoder.common.arrays import Array
from rtencoder.common.errors import RtencoderError
from rtencoder.files.binary.blocks import Block, Sliced

_CURVE = re.compile(rb":CURVE?\s*(?:#(\d))?", re.IGNORECASE)
_SETTING = re.compile(r'(\w+)\s+("[^"]*"|[^;]*)')
_KINDS = {"RI": "i", "RP": "u", "FP": "f"}
_PREAMBLE = 1 << 16  # bytes, at most


def is_isf(start: bytes) -> bool:
    """Whether a file that begins with `start` is an ISF file."""
    return b":CURV" in start[:8192].upper() and b"BYT_N" in start[:8192].upper()


def isf_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return a block for each curve in an ISF file, scaled to the curve's own unit."""
    blocks, place, size = list[Block](), 0, path.stat().st_size
    with open(path, "rb") as file:
        while found := _CURVE.search(preamble := file.read(_PREAMBLE)):
            if not found[1]:
                raise RtencoderError("this ISF file's curve is text; save it with binary encoding, or as CSV")
            digits = preamble[found.end() :][: int(found[1])]
            start = place + found.end() + len(digits)
            length = int(digits) if digits.isdigit() else size - start  # "#0" runs to the end
            if start + length > size:
                say(f"warning: the file is truncated: its curve should hold {length} bytes, and has {size - start}")
            try:
                blocks.append(
                    _block(path, preamble[: found.start()].decode("latin-1"), start, min(length, size - start), say)
                )
            except (LookupError, ValueError, TypeError, ZeroDivisionError) as error:
                raise RtencoderError(f"the ISF preamble is damaged: {error!r}") from None
            place = file.seek(min(size, start + length))
    return blocks


def _block(path: Path, preamble: str, start: int, length: int, say: Callable[[str], None]) -> Block:
    pairs = [(key.upper(), value.strip(' "\r\n')) for key, value in _SETTING.findall(preamble)]

    def setting(short: str, default: str | None = None) -> str:
        """Return the last value of the preamble's key that begins with `short`, since keys may be abbreviated."""
        return ([default] * (default is not None) + [value for key, value in pairs if key.startswith(short)])[-1] or ""

    order = "<" if setting("BYT_O", "MSB").upper().startswith("LSB") else ">"
    dtype = np.dtype(f"{order}{_KINDS[setting('BN_F').upper()]}{int(setting('BYT_N'))}")
    scale, offset, zero = float(setting("YMU")), float(setting("YOF", "0")), float(setting("YZE", "0"))
    width = 2 if setting("PT_F", "Y").upper().startswith("ENV") else 1
    if width == 2:
        say("warning: this is an envelope; its two columns are the least and the most of each interval")
    step, name = width * float(setting("XIN", "0")), setting("WFI", "").partition(",")[0].strip().upper() or "CH1"

    def read(part: slice) -> Array:
        stored = np.fromfile(
            path, dtype, width * (part.stop - part.start), offset=start + width * part.start * dtype.itemsize
        )
        return np.asarray((stored.astype(float) - offset) * scale + zero)

    rate = 1 / step if 0 < step < np.inf and setting("XUN", "s").lower() == "s" else None
    names = (name,) if name.startswith("CH") else (name, "CH1")  # a stored trace, such as REF1
    rows = length // (width * dtype.itemsize)
    return Sliced(dtype=np.dtype(float), rows=rows, width=width, names=names, rate=rate, read=read)
