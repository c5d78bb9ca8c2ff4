"""From a stream of results back to the message."""

import zlib
from dataclasses import replace

from rtencoder.kernels.values import Result
from rtencoder.link.code import Code
from rtencoder.link.frames import Header
from rtencoder.link.modem import message_cycles
from rtencoder.link.repair import Repairer, SequenceRepairer
from rtencoder.link.scanner import DamagedFrame, IntactFrame, Scanner, ScanResult
from rtencoder.partition.model import Partition

_MAX_GAP_BLOCKS = 32  # in blocks; the parity corrects only 10, so a longer gap need not be filled out


class Demodulator:
    """Repairs a stream's symbols, and passes each frame or beacon in them to a subclass's `_take`.

    If `eager`, it does more work in order to report them sooner.
    """

    def __init__(self, partition: Partition, code: Code, eager: bool = False) -> None:
        self._partition = partition
        self._code = code
        self._eager = eager
        self._scanner = Scanner(code, eager)
        self._repairer: Repairer | SequenceRepairer | None = None

    @property
    def repaired(self) -> int:
        """How many symbols the repair has changed."""
        return self._repairer.changed if self._repairer else 0

    def feed(self, result: Result, lost: int = 0, detected: bool = False) -> None:
        """Take in the next result, after `lost` missing points. It may have been `detected` in a waveform."""
        if self._repairer is None:
            graph = self._code.graph
            horizon = result.ahead.shape[1]
            detected |= self._partition.fit is not None  # an observer's points follow from each other too
            self._repairer = SequenceRepairer(graph) if detected else Repairer(self._partition, graph, horizon)
        symbols = self._repairer.feed(result, min(lost, _MAX_GAP_BLOCKS * self._code.length), self._eager)
        for found in self._scanner.feed(symbols):
            self._take(found)

    def flush(self) -> None:
        """Decode whatever remains, at the end of a stream."""
        for found in self._scanner.feed(self._repairer.flush()) + self._scanner.flush() if self._repairer else ():
            self._take(found)

    def _take(self, found: ScanResult) -> None:
        raise NotImplementedError


class MessageAssembly:
    """Collects the frames of one message. `header` is that of any of its frames."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.payloads: dict[int, bytes] = {}

    @property
    def complete(self) -> bool:
        """Whether every frame has come."""
        return len(self.payloads) == self.header.frames

    def owns(self, header: Header) -> bool:
        """Return whether the frame with this header belongs to the message."""
        return replace(header, number=self.header.number) == self.header

    def message(self) -> tuple[bytes, list[range]]:
        """Return the message, with zeros for the missing bytes, and the ranges of those bytes."""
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
        self.corrected = 0  # the number of blocks that the parity has corrected
        self.damaged = 0  # the number of frames that could not be read
        self.cut_short = False  # whether the signal stopped before the message's end
        self.others: set[Header] = set()  # the headers of later messages, which are passed over
        self._assembly: MessageAssembly | None = None

    @property
    def header(self) -> Header | None:
        """The header of the first intact frame, if there has been one."""
        return self._assembly.header if self._assembly else None

    @property
    def complete(self) -> bool:
        """Whether every frame has come."""
        return bool(self._assembly and self._assembly.complete)

    @property
    def cycles_a_bit(self) -> float:
        """The cycles that the message takes for each of its bits, including all the framing."""
        assert self.header is not None
        return message_cycles(self._code, self.header.length) / max(1, 8 * self.header.length)

    def twin(self) -> "Receiver":
        """Return a fresh receiver for the same link."""
        return Receiver(self._partition, self._code)

    def message(self) -> tuple[bytes, list[range]]:
        """Return the message, with zeros for the missing bytes, and the ranges of those bytes."""
        assert self._assembly
        return self._assembly.message()

    def _take(self, found: ScanResult) -> None:
        if isinstance(found, DamagedFrame):
            self.damaged = self.damaged + (not found.cut)
            self.cut_short = found.cut
        elif isinstance(found, IntactFrame):
            self._assembly = self._assembly or MessageAssembly(found.header)
            if self._assembly.owns(found.header):
                self._assembly.payloads[found.header.number] = found.payload
                self.corrected += found.corrected
                self.cut_short = found.header.number + 1 < found.header.frames
            else:
                self.others.add(replace(found.header, number=0))
