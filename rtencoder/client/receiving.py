"""Taking in a stream of results until it ends, and keeping account of it."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from rtencoder.client.accounts import RENUMBERED, SHARED_NAME, SHARED_OUTPUT, Reply
from rtencoder.client.client import Client
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.tally import Tally
from rtencoder.kernels.values import Result
from rtencoder.partition.model import Partition
from rtencoder.wire.latency import percentiles
from rtencoder.wire.protocol import Message
from rtencoder.wire.refusals import Refusal

if TYPE_CHECKING:  # it loads Numba and SciPy, which printing symbols does not need
    from rtencoder.link.receiver import Demodulator, Receiver

UNREAD = (
    "warning: more results had come, and are lost with this receiver. "
    "Send one stream for each `receive`, or read them all with --follow"
)

_UNREAD_WAIT = 0.05  # seconds
_TOLD = 20  # the number of gaps and repeats that are each reported
_PLAUSIBLE_NS = 3600 * 10**9  # a tag this close to now is a time of sending


class Reception:
    """Reads the replies that reach `client`, and reports losses, repeats, restarts and refusals through `say`."""

    def __init__(self, client: Client, partition: Partition, say: Callable[[str], None]) -> None:
        self.tally = Tally()
        self.lost = self.lost_samples = self.restarts = self.errors = self._breaks = 0
        self.line: Message | None = None  # the detector's latest report on the line
        self._refused, self._noted = "", set[str]()
        self.latencies_ns: deque[int] = deque(maxlen=100_000)
        self._client, self._alphabet, self._say = client, partition.alphabet, say

    def replies(self, follow: bool = False, awaited: Callable[[str], bool] = lambda stream: False) -> Iterator[Reply]:
        """Yield each reply until every stream that was seen has ended, or for ever with `follow`.

        Raises `Refusal` if the last open stream, or an `awaited` stream, ends with a refused batch.
        """
        open_runs: dict[str, set[int | None]] = {}
        while True:
            try:
                reply = self._client.receive()
            except Refusal as refusal:
                self.errors += 1
                if str(refusal) != self._refused:
                    self._say(str(refusal))
                self._refused = str(refusal)
                if refusal.ended is not None:
                    open_runs.pop(refusal.ended, None)
                    if awaited(refusal.ended) or not (open_runs or follow):
                        raise Refusal(refusal.code, "the stream has ended, and its last batch was refused") from None
                continue
            self._account(reply)
            yield reply
            runs = set() if reply.restart else open_runs.get(reply.stream, set())
            open_runs[reply.stream] = runs - {reply.run} if reply.end else runs | {reply.run}
            if not open_runs[reply.stream]:
                del open_runs[reply.stream]
            if not open_runs and not follow:
                return

    def collect(self, receiver: "Receiver", stream: str | None = None) -> "Receiver":
        """Feed `receiver` one stream, by default the first to come, until that ends or the message is complete.

        If the line may have mirrored the symbols, a twin receiver decodes the mirrored symbols. Returns the receiver
        that found the message.
        """
        upright, mirrored, only = receiver, receiver.twin(), None

        def awaited(ended: str) -> bool:
            return stream in (None, ended)

        try:
            for reply in self.replies(True, awaited):
                stream = reply.stream if stream is None else stream
                if only is None and reply.stream == stream and SHARED_NAME in reply.notes:
                    only = reply.run
                if reply.stream != stream or only not in (None, reply.run):
                    continue
                if not mirrored.header:
                    _feed(upright, reply, reply)
                if reply.line and "mirror" in reply.line and not upright.header:
                    _feed(mirrored, reply, _mirrored(reply, reply.line["mirror"]))
                if reply.end:
                    break
                if upright.complete or mirrored.complete:
                    self._drain(stream)  # or the next receiver would find the stream's tail
                    break
        except (TimeoutError, KeyboardInterrupt, Refusal) as reason:  # what has come is still worth keeping
            if not self.tally.points:
                raise
            self._say(str(reason) or "interrupted")
        upright.flush()
        mirrored.flush()
        if mirrored.header and self.line:
            self.line["inverted"] ^= True
        return mirrored if mirrored.header else upright

    def follow(self, upright: "Demodulator", mirrored: "Demodulator", stream: str | None) -> None:
        """Feed one stream to both demodulators, run after run, until Ctrl-C or the client's timeout."""
        try:
            for reply in self.replies(True):
                if reply.stream == (stream := reply.stream if stream is None else stream):
                    _feed(upright, reply, reply)
                    if reply.line and "mirror" in reply.line:
                        _feed(mirrored, reply, _mirrored(reply, reply.line["mirror"]))
                    for receiver in (upright, mirrored) if reply.end else ():
                        receiver.flush()
        except (TimeoutError, KeyboardInterrupt) as reason:
            if not self.tally.points:
                raise
            self._say(str(reason) or "interrupted")
        upright.flush()
        mirrored.flush()

    def _drain(self, stream: str, seconds: float = 2.0) -> None:
        """Read on until `stream` ends, if it does so soon."""
        self._client.timeout, deadline = seconds, time.monotonic() + seconds
        with suppress(TimeoutError):
            for reply in self.replies(follow=True):
                if (reply.end and reply.stream == stream) or time.monotonic() > deadline:
                    return

    def tell_of_unread(self) -> None:
        """Warn, before closing, if results are unread. ZeroMQ delivers them in advance and cannot take them back."""
        if self.tally.points and self._client._has_unread(_UNREAD_WAIT):
            self._say(UNREAD)

    def summary(self) -> str:
        """Return a few lines of text on the symbols, flags, losses and latency."""
        lost = f"{self.lost} points" + f" and {self.lost_samples} samples" * bool(self.lost_samples)
        restarts = f"; {self.restarts} restart(s), before which more may be missing" * bool(self.restarts)
        lines = [self.tally.summary(), f"lost: {lost}; refused: {self.errors} batches{restarts}"]
        if self.latencies_ns:
            times = percentiles(self.latencies_ns)
            lines.append(
                "latency from the transmitter: " + ", ".join(f"{name} {ns / 1e6:.3f} ms" for name, ns in times.items())
            )
        return "\n".join(lines)

    def _account(self, reply: Reply) -> None:
        if type(reply.tag) is int and abs(age := time.time_ns() - reply.tag) < _PLAUSIBLE_NS:
            self.latencies_ns.append(age)
        if ((reply.symbols >= self._alphabet) & (reply.symbols < 255)).any():
            raise RtencoderError(
                f"the server sends symbols beyond this partition's {self._alphabet}: it has another partition"
            )
        self.tally.add(reply)
        self.lost, self.line, self._refused = self.lost + reply.lost, reply.line or self.line, ""
        where = f"stream {reply.stream!r}: " if reply.stream else ""
        self.lost_samples, self.restarts = self.lost_samples + reply.lost_samples, self.restarts + reply.restart
        for note in (where + note for note in reply.notes):
            if note not in self._noted:
                self._noted.add(note)
                self._say(note)
        if reply.restart and RENUMBERED not in reply.notes:
            self._say(f"{where}the transmitter restarted, or another has taken its name")
        if SHARED_NAME in reply.notes and self.restarts:  # the other sender's arrival was miscounted as a restart
            self.restarts -= 1
        gone = "lost, or taken by the other consumer," if SHARED_OUTPUT in reply.notes else "lost"
        breaks = {
            f"points {gone}": reply.lost,
            f"samples {gone}": reply.lost_samples,
            "repeated points left out": reply.repeated,
        }
        for what in filter(breaks.get, breaks):
            self._breaks += 1
            if self._breaks <= _TOLD:
                self._say(f"{where}{breaks[what]} {what} before point {reply.seq}")
            elif self._breaks.bit_count() == 1:  # at powers of two, so as not to flood the terminal
                self._say(f"{self._breaks} gaps and repeats so far; the summary will count what is lost")


def _mirrored(result: Result, mirror: list[int]) -> Result:
    symbols = result.symbols.tobytes().translate(bytes(mirror).ljust(256, b"\xff"))
    return Result(np.frombuffer(symbols, np.uint8), result.flags, result.ahead)


def _feed(receiver: "Demodulator", reply: Reply, result: Result) -> None:
    if reply.restart:
        receiver.flush()
    receiver.feed(result, reply.lost, detected=reply.line is not None)
