"""What the server counts."""

import time
from collections import Counter, deque
from typing import Any

import numpy as np

from rtencoder.arrays import Ints
from rtencoder.kernels.marks import FLAG_NAMES


class Stats:
    """Totals since the start, and the service times of the latest batches."""

    def __init__(self) -> None:
        self.batches = self.points = self.lost = self.lost_samples = self.repeated = self.restarts = (
            self.undelivered
        ) = 0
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


def percentiles(times: np.typing.ArrayLike) -> dict[str, float]:
    """p50, p99, p99.9 and the maximum; all 0 if there are no times."""
    ordered = np.sort(times).tolist() or [0.0]
    shares = {"p50": 0.5, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
    return {name: float(ordered[min(len(ordered) - 1, int(share * len(ordered)))]) for name, share in shares.items()}
