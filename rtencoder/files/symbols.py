"""Reading symbols, a byte each, that another program has produced, such as the observer in C.

As text, a digit is a symbol, a letter from `a` on is a flagged symbol, and `?` is a lost point. As binary, the low bits
are the symbol, the top bit flags it, and 255 is a lost point. White space is ignored.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rtencoder.common.errors import RtencoderError
from rtencoder.files.writing.samples import STANDARD
from rtencoder.kernels.flags import NO_SYMBOL, NOT_FINITE, UNCERTAIN, UNSURE
from rtencoder.kernels.values import Result

_SPACE, _GARBLED = 254, 253
_CHUNK = 1 << 16
# If more than this share of the bytes, plus _EXCUSED, are not symbols, the input is something else. A serial line
# garbles a few.
_MOST_GARBLED, _EXCUSED = 0.05, 64


def read_symbols(path: Path, alphabet: int, say: Callable[[str], None]) -> Iterator[Result]:
    """Yield symbols as they arrive from a file, serial port or standard input. A garbled byte is a lost point."""
    meanings, own = np.full(256, _GARBLED, np.uint8), np.arange(alphabet)
    meanings[list(b" \t\r\n")], meanings[[ord("?"), NO_SYMBOL]] = _SPACE, NO_SYMBOL
    meanings[own], meanings[ord("0") + own] = own, own
    meanings[UNSURE + own], meanings[ord("a") + own] = UNSURE + own, UNSURE + own
    count = garbled = 0
    with ExitStack() as stack:
        source = sys.stdin if path == STANDARD else stack.enter_context(open(path, "rb", buffering=0))
        try:
            while data := os.read(source.fileno(), _CHUNK):
                read = meanings[np.frombuffer(data, np.uint8)]
                read = read[read != _SPACE]
                count, garbled = count + len(read), garbled + int(np.count_nonzero(read == _GARBLED))
                if garbled > _EXCUSED + _MOST_GARBLED * count:
                    raise RtencoderError(
                        f"{path}: {garbled} of its first {count} bytes are none of this partition's {alphabet} "
                        "symbols. Is it the observer's output, at the right baud rate? Samples go after --input"
                    )
                lost = read >= _GARBLED
                flags = np.where(lost, NOT_FINITE, UNCERTAIN * (read >= UNSURE)).astype(np.uint8)
                symbols = np.where(lost, NO_SYMBOL, read % UNSURE).astype(np.uint8)
                yield Result(symbols, flags, np.zeros((len(read), 0), np.uint8))
        finally:
            if garbled:
                say(f"warning: {garbled} byte(s) of {path} are no symbols, and count as lost points")
