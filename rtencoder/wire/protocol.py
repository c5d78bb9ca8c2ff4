"""The version and limits of the messages, each one frame that holds one msgpack map. See docs/protocol.md."""

from typing import Any

VERSION = 1

MAX_POINTS = 1 << 20
MAX_SAMPLES = 2 * MAX_POINTS
MAX_FRAME = 24 << 20  # room for MAX_POINTS as a bin or as an array
MAX_NAME = 256
MAX_SEQ = 1 << 62

Message = dict[Any, Any]
