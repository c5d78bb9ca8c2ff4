"""A consumer's own count of each stream's points, since the server cannot see losses downstream of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rtencoder.common.arrays import Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.values import Result
from rtencoder.wire.protocol import Message
from rtencoder.wire.sequence import Arrival, Run, Runs, place

SHARED_NAME = "two transmitters share this stream's name; they are counted apart, but give each its own --stream"
SHARED_OUTPUT = "another consumer is connected, and takes some of the results; for a second copy, use `serve --tap`"
RENUMBERED = "the server has restarted, or forgot the stream; what was under way cannot be counted without `seq`"


@dataclass(slots=True, eq=False)
class Reply(Result):
    """A result, with its place in its stream.

    Attributes:
        seq: The index of its first point.
        lost: The points between the previous reply of this stream and this one, wherever they were lost. In a
            stream's first reply, only those that never reached the server.
        repeated: How many points had come before. They are left out, so that each is seen once.
        restart: Whether the stream began again.
        index, lost_samples: For a waveform, the sample of each point; and the samples missing, counted as `lost` is.
        line: From a server with --waveform, its detector's report so far: the `line` of docs/protocol.md.
        run: The sender's run number, which tells apart two senders that share a name.
        notes: Sentences for a person, on anything else that bears on the count.
    """

    stream: str = ""
    seq: int = 0
    lost: int = 0
    repeated: int = 0
    restart: bool = False
    end: bool = False
    tag: Any = None
    index: Ints | None = None
    lost_samples: int = 0
    line: dict[str, Any] | None = None
    run: int | None = None
    notes: tuple[str, ...] = ()


@dataclass(slots=True)
class _Account:
    """The indices of the next point and sample expected. `offset` continues the count if a new server starts at 0."""

    due: int = 0
    due_sample: int = 0
    epoch: int | None = None
    offset: int = 0
    last_index: int = -1


class Accounts(Runs[_Account]):
    """Turns the server's results into replies, keeping count of each stream's lost and repeated points."""

    def reply(self, result: Message) -> Reply:
        """Return the `Reply` for the next result, and update its stream's account."""
        try:
            symbols, flags = np.frombuffer(result["symbols"], np.uint8), np.frombuffer(result["flags"], np.uint8)
            ahead = np.frombuffer(result["ahead"], np.uint8).reshape(len(symbols), result["horizon"])
            reply = Reply(symbols, flags, ahead, result["stream"], result["seq"], end=bool(result.get("end")))
            reply.tag, reply.line, reply.run = result.get("tag"), result.get("line"), result.get("run")
            reply.index = np.frombuffer(result["index"], "<i8") if "index" in result else None
            self._enter(result, reply)
        except (KeyError, TypeError, ValueError):
            raise RtencoderError("what came is not a result of rtencoder's; is that the right endpoint?") from None
        if skip := reply.repeated:
            reply.symbols, reply.flags, reply.ahead = symbols[skip:], flags[skip:], ahead[skip:]
            reply.index = None if reply.index is None else reply.index[skip:]
        if reply.end:
            self.close(reply.stream, reply.run)
        return reply

    def _enter(self, result: Message, reply: Reply) -> None:
        epoch, first_sample = result.get("epoch"), result.get("sample_seq")
        account, arrival = self.find(reply.stream, reply.run, reply.seq if epoch is None else first_sample)
        reply.restart, reply.lost_samples = arrival is Arrival.RESTART, result.get("lost_samples", 0)
        if arrival in (Arrival.FIRST, Arrival.RESTART):
            account.due = reply.seq - result.get("lost", 0)
            account.due_sample = (first_sample or 0) - reply.lost_samples
            if account.due:
                reply.notes += (f"joined after {account.due} points, which went to another consumer",)
        reply.notes += (SHARED_NAME,) * (arrival is Arrival.RETURN) + (SHARED_OUTPUT,) * ("consumers" in result)
        renumbered, account.epoch = None not in (epoch, account.epoch) and epoch != account.epoch, epoch
        if first_sample is not None and reply.index is not None:
            _enter_samples(account, reply, reply.index, first_sample, result["sample_count"], renumbered)
        elif renumbered:
            account.due, reply.restart, reply.notes = 0, True, (*reply.notes, RENUMBERED)
        seq, count = reply.seq + account.offset + reply.repeated, len(reply.symbols) - reply.repeated
        may_restart = reply.run is None and epoch is None
        reply.lost, repeated, restart, account.due = place(account.due, seq, count, may_restart)
        reply.seq, reply.repeated, reply.restart = seq + repeated, reply.repeated + repeated, reply.restart or restart

    def _make(self, name: str, run: Run) -> _Account:
        return _Account()


def _enter_samples(account: _Account, reply: Reply, index: Ints, first: int, count: int, renumbered: bool) -> None:
    reply.lost_samples, repeated, restart, account.due_sample = place(
        account.due_sample, first, count, reply.run is None
    )
    if restart:
        account.due, account.offset, account.last_index, reply.restart = 0, 0, -1, True
    elif renumbered:
        account.offset = account.due
    if repeated:  # a new server cannot know that these samples are repeats
        reply.repeated = int(np.searchsorted(index, account.last_index, "right"))
        account.offset -= reply.repeated
    if len(index):
        account.last_index = max(account.last_index, int(index[-1]))
