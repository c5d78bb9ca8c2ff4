"""The server's counters, in the form that the `stats` and `recent` requests return."""

import time
from collections import Counter
from typing import Any

from rtencoder.kernels.flags import FLAG_NAMES
from rtencoder.server import ledger as at
from rtencoder.server.ledger import Ledger
from rtencoder.wire.latency import percentiles

_PATIENCE_NS = 10 * 10**9  # how long points are kept for a monitor after its last request


class Stats:
    """The totals in the ledger, and the errors and undelivered results that only Python counts."""

    def __init__(self, ledger: Ledger) -> None:
        self.undelivered = 0
        self.errors: Counter[str] = Counter()
        self._ledger, self._start = ledger, time.monotonic()

    def report(self, streams: int) -> dict[str, Any]:
        """The answer to a `stats` request."""
        record = self._ledger.totals[0]
        totals = {key: int(record[key]) for key in ("batches", "compiled_batches", "points")}
        totals["lost"], totals["lost_samples"] = record["lost"].tolist()
        totals["repeated"] = int(record["repeated"][at.POINTS])
        totals |= {key: int(record[key]) for key in ("restarts", "consumers")}
        flagged = dict(zip((*FLAG_NAMES, "any"), self._ledger.counts.tolist(), strict=True))
        return {
            "uptime": time.monotonic() - self._start,
            "streams": streams,
            **totals,
            "errors": self.errors.total(),
            "errors_by_code": dict(self.errors),
            "undelivered": self.undelivered,
            "flagged": flagged,
            "flagged_share": {name: count / max(1, totals["points"]) for name, count in flagged.items()},
            "service_us": percentiles(self._ledger.service_ns[: totals["batches"]] / 1e3),
        }

    def recent(self, name: str) -> dict[str, Any]:
        """Answer a `recent` request with the points and results kept since the previous one."""
        totals = self._ledger.totals[0]
        kept = (part[: totals["kept_count"]].tobytes() for part in (self._ledger.kept_points, *self._ledger.kept))
        answer = {"stream": name, **dict(zip(("points", "symbols", "flags", "next"), kept, strict=True))}
        totals["kept_count"], totals["kept_until_ns"] = 0, time.monotonic_ns() + _PATIENCE_NS
        return answer

    def summary(self) -> str:
        """Return a one-line summary to print when the server stops."""
        totals = self._ledger.totals[0]
        counts = f"{totals['points']} points in {totals['batches']} batches, with {self.errors.total()} errors"
        return f"stopped after {counts}; {self.undelivered} results not delivered"
