"""Opening and closing streams in the ledger."""

import secrets
import time

import numpy as np

from rtencoder.common.arrays import Bytes
from rtencoder.frontend.stream import SampleStream
from rtencoder.server.ledger import MAX_STREAMS, NO_RUN, SLOTS, Ledger, bucket_of
from rtencoder.wire.refusals import Refusal
from rtencoder.wire.sequence import Run, Runs

MAX_DETECTORS = 64  # streams of a signal, each of which holds a few megabytes
IDLE_SECONDS = 600


class Streams(Runs[int]):
    """Assigns a ledger slot to each run. The compiled loop finds the `shown` runs through the ledger's hash table."""

    def __init__(self, ledger: Ledger) -> None:
        super().__init__()
        self.shown = 0
        self.detectors: dict[int, SampleStream] = {}
        self._ledger, self._free = ledger, list(reversed(range(SLOTS)))
        bucket_of(self.name_in(0), NO_RUN)  # compile it before the first batch

    def name_in(self, slot: int) -> Bytes:
        """Return the name of the stream in `slot`, as UTF-8 bytes."""
        return self._ledger.names[slot, : self._ledger.streams[slot]["name_length"]]

    def admit_detector(self, name: str, run: Run) -> None:
        """Raise a refusal if this stream needs a new detector, and no room can be made within MAX_DETECTORS."""
        if len(self.detectors) < MAX_DETECTORS or self._open.get(name, {}).get(run) in self.detectors:
            return
        self.forget_displaced(0)
        self._close_idle()
        replaces = any(slot in self.detectors for slot in self._open.get(name, {}).values())
        if len(self.detectors) >= MAX_DETECTORS and not replaces:
            raise _too_many(f"{MAX_DETECTORS} waveforms")

    def _make(self, name: str, run: Run) -> int:
        if self.shown >= MAX_STREAMS:
            self._close_idle()
        if self.shown >= MAX_STREAMS:
            raise _too_many(f"{MAX_STREAMS} streams")
        slot, encoded = self._free.pop(), np.frombuffer(name.encode(), np.uint8)
        self._ledger.names[slot, : len(encoded)] = encoded
        self._ledger.streams[slot] = self._ledger.check_memory[slot] = 0
        stream = self._ledger.streams[slot]
        stream["run"], stream["name_length"] = NO_RUN if run is None else run, len(encoded)
        stream["epoch"] = secrets.randbits(52)  # 52 bits fit any language's numbers.
        stream["last_seen_ns"] = time.monotonic_ns()
        self._show(slot, True)
        return slot

    def _show(self, account: int, shown: bool) -> None:
        following = self._ledger.streams["next_in_bucket"]
        links, place = self._ledger.buckets, bucket_of(self.name_in(account), self._ledger.streams[account]["run"])
        self.shown += 1 if shown else -1
        if shown:
            following[account], links[place] = links[place], account
            return
        while links[place] != account:
            links, place = following, links[place]
        links[place] = following[account]

    def _release(self, account: int) -> None:
        self._free.append(account)
        self.detectors.pop(account, None)

    def _close_idle(self) -> None:
        stale = time.monotonic_ns() - IDLE_SECONDS * 10**9
        for name, run, slot in list(self):
            if self._ledger.streams[slot]["last_seen_ns"] < stale:
                self.close(name, run)


def _too_many(what: str) -> Refusal:
    return Refusal("too_many_streams", f"{what} are open, which is the limit; close some with `end`")
