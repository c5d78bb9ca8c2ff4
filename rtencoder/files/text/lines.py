"""A text file's encoding, and its lines in bounded memory."""

import codecs
import io
from collections.abc import Iterator

from rtencoder.common.errors import RtencoderError
from rtencoder.files.compression import Opener

_CHUNK = 1 << 22  # characters
_LONGEST = 1 << 25  # characters in a line
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str | None:
    """Return the encoding of a file that starts with `head`, or None if it is not text.

    All code pages agree on digits, so cp1252 stands for any of them.
    """
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    controls = len(head.rstrip(b"\0")) - len(head.rstrip(b"\0").translate(None, bytes(range(9))))
    if controls > 2 + 0.005 * len(head.rstrip(b"\0")) or (head and not head.strip(b"\0")):
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def passages(source: Opener, encoding: str, size: int | None = None) -> Iterator[str]:
    """Yield the text in runs of whole lines, of about `size` characters. Only the last may lack its newline."""
    with io.TextIOWrapper(source(), encoding, errors="replace") as file:
        while text := file.read(size or _CHUNK):
            rest = file.readline(_LONGEST)
            if len(rest) == _LONGEST:
                raise RtencoderError(f"a line is longer than the limit of {_LONGEST >> 20} Mi characters")
            yield text + rest
