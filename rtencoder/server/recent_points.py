"""The latest points, kept only while a monitor is asking for them."""

from typing import Any

import numpy as np

KEPT = 512
_PATIENCE_NS = 10 * 10**9


class Recent:
    """A run of consecutive points of one stream. Once it is full, a batch costs it one comparison."""

    def __init__(self) -> None:
        self.until = 0  # perf_counter_ns() before which batches are wanted
        self._parts: list[tuple[bytes, ...]] = []
        self._count, self._stream = 0, ""

    def add(self, data: bytes, size: int, result: dict[str, Any]) -> None:
        """Keep the start of a batch, given as its points' bytes and its result."""
        if self._count and result["stream"] != self._stream:
            return
        count, horizon = min(len(result["symbols"]), KEPT - self._count), result["horizon"]
        points = np.frombuffer(data, f"<f{size}", 2 * count).astype(float).tobytes()
        ahead = bytes(result["ahead"][: count * horizon : horizon or 1])
        self._parts += [(points, bytes(result["symbols"][:count]), bytes(result["flags"][:count]), ahead)] * bool(count)
        self._count, self._stream = self._count + count, result["stream"]
        if self._count == KEPT:
            self.until = 0

    def take(self, now: int) -> dict[str, Any]:
        """The answer to a `recent` request: what has been kept since the last."""
        answer = {
            key: b"".join(part[i] for part in self._parts)
            for i, key in enumerate(("points", "symbols", "flags", "next"))
        }
        self._parts, self._count, self.until = [], 0, now + _PATIENCE_NS
        return {"stream": self._stream, **answer}
