"""What the server counts."""

import time
from collections import Counter, deque
from typing import Any

import numpy as np

from rtencoder.arrays import Ints
from rtencoder.kernels.marks import FLAG_NAMES
from rtencoder.wire.latency import percentiles


class Stats:
    """Totals since the start, and the service times of the latest batches."""

    def __init__(self) -> None:
        self.batches = self.points = self.undelivered = 0
        self.compiled_batches = 0  # those that the compiled loop served
        self.lost = self.lost_samples = self.repeated = self.restarts = 0
        self.errors: Counter[str] = Counter()
        self.service_ns: deque[int] = deque(maxlen=8192)
        self._start = time.monotonic()

    def report(self, flag_counts: Ints, streams: int) -> dict[str, Any]:
        """The answer to a `stats` request."""
        flagged = dict(zip((*FLAG_NAMES, "any"), flag_counts.tolist(), strict=True))
        return {
            "uptime": time.monotonic() - self._start,
            "streams": streams,
            "batches": self.batches,
            "compiled_batches": self.compiled_batches,
            "points": self.points,
            "errors": self.errors.total(),
            "errors_by_code": dict(self.errors),
            "lost": self.lost,
            "lost_samples": self.lost_samples,
            "repeated": self.repeated,
            "restarts": self.restarts,
            "undelivered": self.undelivered,
            "flagged": flagged,
            "flagged_share": {name: count / max(1, self.points) for name, count in flagged.items()},
            "service_us": percentiles(np.array(self.service_ns) / 1e3),
        }
