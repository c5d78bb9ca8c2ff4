"""From a stream of results back to the message."""

import zlib
from dataclasses import replace

from rtencoder.kernels.values import Result
from rtencoder.link.code import Code
from rtencoder.link.frames import Header
from rtencoder.link.modem import message_cycles
from rtencoder.link.repair import Repairer, SequenceRepairer
from rtencoder.link.scanner import Damaged, Found, IntactFrame, Scanner
from rtencoder.partition.model import Partition

_LONGEST_HOLE = 32  # blocks. Derived: the parity mends 10, so a longer hole need not be counted out


class Demodulator:
    """Repairs a stream's symbols, and finds what they carry. If `eager`, it does more work to tell of that sooner."""

    def __init__(self, partition: Partition, code: Code, eager: bool = False) -> None:
        self._partition, self._code, self._eager, self._scanner = partition, code, eager, Scanner(code, eager)
        self._repairer: Repairer | SequenceRepairer | None = None

    @property
    def repaired(self) -> int:
        """How many symbols the repair has changed."""
        return self._repairer.changed if self._repairer else 0

    def feed(self, result: Result, lost: int = 0, detected: bool = False) -> None:
        """Take in the next result, after `lost` missing points. It may have been `detected` in a waveform."""
        if self._repairer is None:
            graph, horizon = self._code.graph, result.ahead.shape[1]
            detected |= self._partition.fit is not None  # an observer's points follow from each other too
            self._repairer = SequenceRepairer(graph) if detected else Repairer(self._partition, graph, horizon)
        symbols = self._repairer.feed(result, min(lost, _LONGEST_HOLE * self._code.length), self._eager)
        for found in self._scanner.feed(symbols):
            self._take(found)

    def flush(self) -> None:
        """Make what can be made of the rest, at the end of a stream."""
        for found in self._scanner.feed(self._repairer.flush()) + self._scanner.flush() if self._repairer else ():
            self._take(found)

    def _take(self, found: Found) -> None:
        raise NotImplementedError


class Assembly:
    """The frames of one message, of which `header` is any's."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.payloads: dict[int, bytes] = {}

    @property
    def complete(self) -> bool:
        """Whether every frame has come."""
        return len(self.payloads) == self.header.frames

    def owns(self, header: Header) -> bool:
        """Whether a frame is of this message."""
        return replace(header, number=self.header.number) == self.header

    def message(self) -> tuple[bytes, list[range]]:
        """The message, with zeros for the bytes that are missing, and which those are."""
        data = bytearray(self.header.length)
        missing: list[range] = []
        for number in range(self.header.frames):
            span = replace(self.header, number=number).span
            if number in self.payloads:
                data[span.start : span.stop] = self.payloads[number]
            elif missing and missing[-1].stop == span.start:
                missing[-1] = range(missing[-1].start, span.stop)
            else:
                missing.append(span)
        if not missing and zlib.crc32(data) != self.header.checksum:  # some frame fooled its own checksum
            missing = [range(len(data))]
        return bytes(data), missing


class Receiver(Demodulator):
    """Collects the frames of the first message that it meets, wherever in the stream it joins."""

    def __init__(self, partition: Partition, code: Code) -> None:
        super().__init__(partition, code)
        self.corrected = 0  # blocks that the parity has made good
        self.damaged = 0  # frames
        self.cut_short = False  # whether the signal stopped before the message's end
        self.others: set[Header] = set()  # of the later messages that it has met, and passed over
        self._assembly: Assembly | None = None

    @property
    def header(self) -> Header | None:
        """That of the first intact frame."""
        return self._assembly.header if self._assembly else None

    @property
    def complete(self) -> bool:
        """Whether every frame has come."""
        return bool(self._assembly and self._assembly.complete)

    @property
    def cycles_a_bit(self) -> float:
        """Of the message, with all that frames it."""
        assert self.header is not None
        return message_cycles(self._code, self.header.length) / max(1, 8 * self.header.length)

    def twin(self) -> "Receiver":
        """A fresh receiver for the same link."""
        return Receiver(self._partition, self._code)

    def message(self) -> tuple[bytes, list[range]]:
        """The message, with zeros for the bytes that are missing, and which those are."""
        assert self._assembly
        return self._assembly.message()

    def _take(self, found: Found) -> None:
        if isinstance(found, Damaged):
            self.damaged, self.cut_short = self.damaged + (not found.cut), found.cut
        elif isinstance(found, IntactFrame):
            self._assembly = self._assembly or Assembly(found.header)
            if self._assembly.owns(found.header):
                self._assembly.payloads[found.header.number] = found.payload
                self.corrected += found.corrected
                self.cut_short = found.header.number + 1 < found.header.frames
            else:
                self.others.add(replace(found.header, number=0))
